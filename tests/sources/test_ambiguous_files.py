"""Files and databases that could give a plausible wrong number. Each gives the right one, or names the cause."""

import datetime
import importlib
import sqlite3
from contextlib import closing

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import gramfed
from gramfed_client.sources.libraries import library
from gramfed_core.data.schema import Schema
from gramfed_core.errors import DataError, StudyError

TYPED = [5.6, 5.7, 6.4, 6.5, 0.1]


def parquet(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(columns).write_parquet(path)
    return path


@pytest.mark.parametrize(
    "column",
    [
        np.float32(TYPED),
        np.float16(TYPED),
        list(np.float32(TYPED)),
        pd.Series(TYPED, dtype="Float32"),
        pd.Series(TYPED, dtype="float[pyarrow]"),
    ],
)
def test_single_precision_is_the_decimal_that_was_typed(site, column):
    assert site.read({"x": column}).column == TYPED


def test_a_threshold_keeps_the_values_on_it(tmp_path):
    plan = {"columns": ["within"], "derive": {"within": "x >= 5.7 & x <= 6.4"}}
    assert gramfed.local([parquet(tmp_path / "a.parquet", x=np.float32(TYPED))], plan).mean[0] == pytest.approx(0.4)


@pytest.mark.parametrize(
    "data",
    [
        "x,y\n01:30:00,1\n26:00:00.5,2\nNA,3\n-0:00:10,4\n",
        "x;y\n0 days 01:30:00;1\n1 day, 2:00:00,5;2\n-1 days +23:59:50;4\n",
        pd.DataFrame({"x": pd.to_timedelta([5400, 93600.5, None, -10], "s")}),
        {"x": [datetime.timedelta(seconds=each) for each in (5400, 93600.5, -10)]},
    ],
)
def test_durations_are_seconds(site, data):
    result = site.read(data)
    assert result.column == [5400, 93600.5, -10]
    assert "as seconds" in result.stats.notes[0]


def test_times_of_day_and_a_spreadsheet_s_durations(site, tmp_path):
    assert site.read(pl.DataFrame({"x": [datetime.time(1, 30)]})).column == [5400]
    book = openpyxl.Workbook()
    for row in (["x", "y"], [datetime.time(1, 30), 1], [datetime.timedelta(hours=26), 2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert site.read(tmp_path / "a.xlsx").column == [5400, 93600]


def test_doubtful_durations(site):
    assert "hours and minutes, or minutes and seconds" in site.refusal("x,y\n1:30,1\n2:15,2\n")
    assert '"90" is not a duration' in site.refusal("x,y\n01:30:00,1\n90,2\n")
    warnings = gramfed.local([{"x": ["01:30:00", "00:10:00"]}, {"x": [90, 10]}], {"columns": ["x"]}).warnings
    assert any("count as seconds" in each for each in warnings)


def test_a_portable_file_of_spss(site, tmp_path):
    frame = pd.DataFrame({"x": [1.5, np.nan, 5.7], "day": [datetime.date(1970, 1, day) for day in (2, 3, 4)]})
    pyreadstat.write_por(frame, tmp_path / "a.por")
    assert site.read(tmp_path / "a.por", "x day").numbers == [[1.5, 1], [5.7, 3]]


@pytest.mark.parametrize(
    "data",
    [
        "x\ty\tlast\n1\t71\t168\t\n2\t84\t181\t\n",
        "x,y,last\n9,71,168,\n2,84,181,\n",
        "x;y;last\nann;71;168;\nbob;84;181;\n",
        "id,x,last\n1,101,71,\n2,102,84,\n3,105,60,\n",
    ],
)
def test_row_names_beside_an_empty_last_column(site, data):
    assert "one name fewer" in site.refusal(data)
    assert site.read(data, row_names=True).column[:2] == [71, 84]


@pytest.mark.parametrize("marker", ["_delta_log/0.json", ".hoodie/hoodie.properties", "metadata/v1.metadata.json"])
@pytest.mark.parametrize("given", ["", "data/year=2024", "data/year=2024/a.parquet"])
def test_any_part_of_a_versioned_table_is_refused(site, tmp_path, marker, given):
    parquet(tmp_path / "t/data/year=2024/a.parquet", x=[1.0])
    (tmp_path / "t" / marker).parent.mkdir()
    (tmp_path / "t" / marker).write_text("{}")
    assert "keeps deleted rows" in site.refusal(tmp_path / "t" / given)


@pytest.mark.parametrize("given", ["year=2024", "year=2024/month=3", "year=2024/month=3/a.parquet"])
def test_a_named_partition_keeps_its_columns(site, tmp_path, given):
    parquet(tmp_path / "year=2024/month=3/a.parquet", x=[1.0])
    assert site.read(tmp_path / given, "x year month").numbers == [[1, 2024, 3]]


def test_a_partition_named_na_may_be_a_group(site, tmp_path):
    for number, name in enumerate(("BW", "NA", "ZA")):
        (tmp_path / f"t/g={name}").mkdir(parents=True)
        (tmp_path / f"t/g={name}/a.csv").write_text(f'"x","note"\n{number},"a"\n')
    schema = Schema(("x",), labels=("g",))
    assert "may be a group" in site.refusal(tmp_path / "t", schema)
    assert site.read(tmp_path / "t", schema, recode=(("g", "NA", "NA_"),)).groups["g"] == [0, 1, 2]
    assert site.read(tmp_path / "t", schema, missing=("NA",)).column == [0, 2]


@pytest.mark.parametrize(
    ("declared", "stored", "converted"),
    [
        ("DATE", 86400 * 3, "datetime(x, 'unixepoch')"),
        ("datetime", 3, "date(x * 86400, 'unixepoch')"),
        ("TIMESTAMP", 2440590.5, "datetime(x)"),
    ],
)
def test_a_number_in_a_date_column_of_sqlite(site, tmp_path, declared, stored, converted):
    with closing(sqlite3.connect(path := tmp_path / "a.db")) as connection:
        connection.executescript(f"CREATE TABLE t (x {declared}, y); INSERT INTO t VALUES ({stored}, 1)")
    assert converted in site.refusal(path, table="t")
    assert "declared as a date" in site.refusal(path, query="SELECT x FROM t; -- all rows")
    assert site.read(path, query=f"SELECT {converted} AS x FROM t").column == [3]
    assert site.read(path, query="SELECT x + 0 AS x FROM t").column == [stored]
    assert site.read(path, "y", table="t").column == [1]


@pytest.mark.parametrize("label", ["Total", ""])
@pytest.mark.parametrize(
    "plan",
    [
        {"columns": ["age", "cost"], "column": {"age": {"range": [18, 110]}}},
        {"curve": [{"formula": "Surv(age, died) ~ 1"}]},
    ],
)
def test_a_total_is_named_whatever_else_it_breaks(tmp_path, label, plan):
    rows = [(f"p{i}", 40 + i * i % 17, 100 + 7 * i, i % 2) for i in range(12)]
    rows.append((label, *(sum(row[j] for row in rows) for j in (1, 2, 3))))
    pd.DataFrame(rows, columns=["id", "age", "cost", "died"]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match=r"line 14: .*summary row") as caught:
        gramfed.local([tmp_path / "a.csv"], plan)
    assert "--recode" not in str(caught.value)


def test_levels_that_differ_only_in_case(site):
    data, schema = "g,x\nAA,1\nAa,2\naa,3\naA,4\n", Schema(levels={"g": ("AA", "Aa", "aa")})
    assert '"aA" is not among' in site.refusal(data, schema)
    assert site.read(data, schema, recode=(("g", "aA", "Aa"),)).codes["g"] == [0, 1, 2, 1]
    alleles = tuple(("g", text, str(text.count("a"))) for text in ("AA", "Aa", "aa", "aA"))
    assert site.read(data, "g", recode=alleles).column == [0, 1, 2, 1]


def test_sites_that_share_few_columns_may_hold_the_same_people():
    sites = [{"id": [1, 2, 3], "age": [5, 7, 6], "sbp": [1, 4, 2]}, {"id": [1, 2, 3], "chol": [3, 3, 4]}]
    with pytest.raises(StudyError, match="Most numeric columns are not shared by all sites: age, sbp, chol"):
        gramfed.local(sites)
    assert gramfed.local(sites, {"columns": ["id"]}).n == 6


@pytest.mark.parametrize(
    ("source", "words"),
    [("import absent_helper", "pip install absent_helper"), ("raise ImportError('no libfoo.so')", "no libfoo.so")],
)
def test_a_failed_import_names_its_true_cause(tmp_path, monkeypatch, source, words):
    (tmp_path / "some_reader.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.invalidate_caches()
    with pytest.raises(DataError, match=words):
        library("some_reader", "a.parquet")
