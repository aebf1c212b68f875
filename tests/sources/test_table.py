"""Names, several files, the survey of columns and the account of a pass."""

import json
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest

from gramfed_client.sources import ColumnProfile, ReadOptions, ReadStats, Table
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError
from support.system import only_unix


@pytest.mark.parametrize("name", ["heart", "penguins", "wine"])
def test_public_data_match_r(site, shared, name):
    expected = json.loads((shared / name / "expected.json").read_text())
    columns = expected.get("columns") or ["age", "trestbps", "chol", "thalach", "oldpeak"]
    result = site.read(tuple(shared / name / file for file in expected["files"]), Schema(tuple(columns)))
    assert (result.stats.rows_read, result.stats.rows_used) == (expected["rows"], expected["n"]["value"])
    np.testing.assert_allclose(np.cov(result.numbers, rowvar=False), expected["cov"]["value"], rtol=1e-11)


def test_files_are_matched_by_name(site):
    files = ("Âge,y\n1,2\n,3\n", " Y ;A\u0302GE;z\n4,5;3;q\n")
    result = site.read(files, "âge y")
    assert result.numbers == [[1, 2], [3, 4.5]]
    assert result.places == ["a.csv, line 2", "b.csv, line 2"]
    assert (result.stats.rows_read, result.stats.rows_used) == (3, 2)
    assert result.stats.missing == {"âge": 1, "y": 0}


def test_rename_and_ignore(site):
    assert site.read("a,x\n1,2\n", rename=(("A", "x"), ("x", "a"))).column == [1]
    assert site.read("a,x\n1,2\n", rename=(("a", "x"),), ignore=("x",)).column == [1]
    assert list(site.kinds("a,b,c\n1,2,3\n", rename=(("a", "X"),), ignore=("B",))) == ["X", "c"]
    assert site.read("x,y,y\n1,2,3\n").column == [1]


@pytest.mark.parametrize(
    ("data", "flags", "words"),
    [
        ("xx,y\n1,2\n", {}, 'a.csv has no column "x". Did you mean "xx"?'),
        (("x\n1\n", "y\n1\n"), {}, 'b.csv has no column "x"'),
        ("x,X\n1,2\n", {}, 'more than one column "x" (numbers 1, 2)'),
        ("x,a\n1,2\n", {"rename": (("a", "x"),)}, "more than one column"),
        ("x\n1\n", {"ignore": ("x",)}, "which the setting `ignore` leaves out"),
        ("x,secret\n1,2\n", {"ignore": ("secrte",)}, 'Did you mean "secret"?'),
        ("x\n1\n", {"rename": (("q", "y"),)}, '`rename` names "q"'),
        (("x\n1\n", "x\n1\n"), {}, "a.csv and b.csv are the same data"),
        (("x\n1\n", "x\n2024-01-31\n"), {}, "numbers in one file and dates in b.csv"),
        (("x\n2024-01-31\n", "x\n2024-01-31 10:00\n"), {}, "under [dates]"),
        ("x\n1\n", {"separator": "ab"}, "separator cannot be"),
        ("x\n1\n", {"decimal": ";"}, "decimal mark cannot be"),
        ("x\n1\n", {"decimal": ",", "thousands": "comma"}, "the same character"),
        ("x\n1\n", {"encoding": "hex"}, "encoding cannot be"),
        ("x\n1\n", {"date_order": "ymd"}, "order of dates cannot be"),
        ("x\n1\n", {"header_line": 0}, "header line cannot be"),
        ("x\n1\n", {"header_line": 9}, "no column names on line 9"),
    ],
)
def test_refusals(site, data, flags, words):
    assert words in site.refusal(data, **flags)


@only_unix
def test_paths(site, tmp_path):
    (tmp_path / "a").write_text("x\n1\n")
    (tmp_path / "link").symlink_to(tmp_path / "a")
    assert "the same data" in site.refusal((tmp_path / "a", tmp_path / "link"))
    assert "cannot be read" in site.refusal(tmp_path / "absent")


def test_passes_repeat_until_the_file_changes(site):
    table = site.table("x\n1\n")
    for each in (table, table, pickle.loads(pickle.dumps(table))):
        assert [rows.numbers.tolist() for rows in each.read(Schema(("x",)))] == [[[1]]]
    (site.folder / "a.csv").write_text("x\n1\n2\n")
    with pytest.raises(DataError, match="changed while it was in use"):
        list(table.read(Schema(("x",))))


def test_kinds_of_column(site, small_chunks):
    rows = [f"{i},,,{'oops' if i == 3 else i},a{i},true,{i if i == 5 else 'n.d.'}" for i in range(300)]
    data = "\n".join([",late,empty,stray,text,flag,scarce", *rows, "300,5,NA,1,b,false,1"])
    assert site.kinds(data, missing=("n.d.",)) == {
        "late": Kind.NUMBER,
        "empty": Kind.EMPTY,
        "stray": Kind.NUMBER,
        "text": Kind.TEXT,
        "flag": Kind.NUMBER,
        "scarce": Kind.NUMBER,
    }


def test_a_column_that_one_file_lacks_is_not_lost(site):
    files = ("x\n1\n", "x,y\n2,3\n")
    with pytest.raises(DataError, match=r'b\.csv has the column "y", and a\.csv does not'):
        site.kinds(files)
    assert site.kinds(files, ignore=("y",)) == {"x": Kind.NUMBER}


def test_profile(site):
    assert site.table("id;dose;sex\n1;10,0;m\n2;2,5;F\n3;?;M\n4;10;\n").profile() == [
        ColumnProfile("id", Kind.NUMBER, 4, 0, 4, ("1", "2", "3", "4"), whole=True, increasing=True),
        ColumnProfile("dose", Kind.NUMBER, 4, 1, 2, ("2.5", "10"), whole=False, increasing=False),
        ColumnProfile("sex", Kind.TEXT, 4, 1, 2, ("F", "m"), whole=False, increasing=False),
    ]
    assert site.table({"x": range(21)}).profile()[0].values == ()


def test_no_complete_row_is_no_error(site):
    result = site.read("x,y\n1,?\n2,\n", "x y")
    assert result.numbers == []
    assert result.stats.kinds == {"x": Kind.NUMBER, "y": Kind.EMPTY}
    assert result.stats.missing == {"x": 0, "y": 2}


def test_accounts_merge_and_pickle():
    a = ReadStats(["a"], 3, 2, {"x": 1, "y": 0}, {"x": Kind.EMPTY}, lambda share: None)
    b = ReadStats(["b"], 5, 1, {"x": 4, "y": 0}, {"x": Kind.DAYS})
    assert pickle.loads(pickle.dumps(a)) + b == ReadStats(["a", "b"], 8, 3, {"x": 5, "y": 0}, {"x": Kind.DAYS})
    assert pickle.loads(pickle.dumps(ReadOptions(sheet="s"))) == ReadOptions(sheet="s")
    with pytest.raises(DataError, match='Column "x" holds dates in one file'):
        b + ReadStats(kinds={"x": Kind.SECONDS})


def test_progress_rises_to_one(site, small_chunks):
    shares = []
    table = site.table(("x\n" + "1\n" * 500, "x\n" + "2\n" * 500))
    list(table.read(Schema(("x",)), ReadStats(progress=shares.append)))
    assert len(shares) > 4
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] == 1


def test_an_abandoned_pass_leaves_no_thread(site, small_chunks):
    blocks = site.table("x\n" + "1\n" * 2_000).read(Schema(("x",)))
    next(blocks)
    blocks.close()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("gramfed-read")]


def test_text_needs_no_other_library(tmp_path):
    (tmp_path / "a.csv").write_text("x,d,g\n1 ,2024-01-31,a\nNA,,b\n")
    script = """
import sys
from gramfed_client.sources import Table
from gramfed_core.data.schema import Schema
table = Table(["a.csv"])
print("polars" in sys.modules)
table.profile(), list(table.read(Schema(("x", "d"), {"g": ("a", "b")}, ("g",))))
print(sorted({"pandas", "pyarrow", "openpyxl", "pyreadstat"} & set(sys.modules)))
"""
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert output.stdout.split() == ["False", "[]"], output.stderr


def test_no_source():
    with pytest.raises(DataError, match="no data"):
        Table([])


def test_missing_values_are_kept_in_optional_columns(site):
    schema = Schema(("x", "y"), {"c": ("p", "q")}, ("g",), optional=frozenset("ycg"))
    read = site.read("x,y,c,g\n1,,q,\n,2,p,first\n3,4,,second\n", schema)
    assert str(read.numbers) == "[[1.0, nan], [3.0, 4.0]]"
    assert (read.codes, read.groups) == ({"c": [1, -1]}, {"g": [-1, 0]})
    assert read.stats.missing == dict.fromkeys("xycg", 1)
