"""One table in every binary format and every kind of frame."""

import sys
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from gramfed_client.sources import ReadOptions
from gramfed_client.sources.opening import open_reader
from gramfed_core.data.schema import Kind, Schema

DATA = {
    "x": [0.1, None, -2.5e-12, 1234.5],
    "n": [1, 2, 3, 2**40],
    "sex": ["f", "m", "M", "f"],
    "born": [date(2024, 1, 31), date(2000, 1, 1), date(1969, 12, 31), date(1970, 1, 2)],
    "seen": [
        datetime(1970, 1, 2),
        datetime(2000, 1, 1),
        datetime(2024, 1, 31, 0, 1, 2),
        datetime(1970, 1, 1),
    ],
}
SCHEMA = Schema(("n", "x", "born", "seen"), {"sex": ("m", "f")}, ("n",))
EXPECTED = [[1, 0.1, 19_753, 86_400], [3, -2.5e-12, -1, 1_706_659_262], [2**40, 1234.5, 1, 0]]
KINDS = {"x": Kind.NUMBER, "n": Kind.NUMBER, "sex": Kind.TEXT, "born": Kind.DAYS, "seen": Kind.SECONDS}
WRITERS = {
    "csv": lambda path: pd.DataFrame(DATA).to_csv(path),
    "parquet": lambda path: pyarrow.parquet.write_table(pa.table(DATA), path, row_group_size=3),
    "parquet with an index": lambda path: pd.DataFrame(DATA, index=[7, 3, 9, 1]).to_parquet(path),
    "arrow": lambda path: pl.DataFrame(DATA).write_ipc(path, compression="zstd"),
    "arrow stream": lambda path: pl.DataFrame(DATA).write_ipc_stream(path),
    "xlsx": lambda path: pl.DataFrame(DATA).write_excel(path.with_suffix(".xlsx"), position="B3"),
    "stata": lambda path: pyreadstat.write_dta(pd.DataFrame(DATA), path),
    "old stata": lambda path: pyreadstat.write_dta(pd.DataFrame(DATA), path, version=10),
    "spss": lambda path: pyreadstat.write_sav(pd.DataFrame(DATA), path),
    "packed spss": lambda path: pyreadstat.write_sav(pd.DataFrame(DATA), path, compress=True),
    "xpt": lambda path: pyreadstat.write_xport(pd.DataFrame(DATA), path),
}
FRAMES = {
    "dict": lambda: DATA,
    "pandas": lambda: pd.DataFrame(DATA).astype({"born": "datetime64[s]", "sex": "category"}),
    "nullable pandas": lambda: pd.DataFrame(DATA).convert_dtypes(),
    "indexed pandas": lambda: pd.DataFrame(DATA).set_index(["x", "n"]),
    "polars": lambda: pl.DataFrame(DATA).cast({"sex": pl.Categorical}),
    "arrow table": lambda: pa.table(DATA),
}
# DATA on the sheet "data", and the cells 45%, TRUE and #DIV/0! on the sheet "odd".
XLS = Path(__file__).with_name("sample.xls")


def saved(site, form):
    WRITERS[form](site.folder / "data")
    return next(site.folder.glob("data*"))


def workbook(site, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(site.folder / "a.xlsx")
    return site.folder / "a.xlsx"


@pytest.mark.parametrize("form", [*WRITERS, *FRAMES, "xls"])
def test_every_format_gives_the_same(site, form):
    data = XLS if form == "xls" else FRAMES[form]() if form in FRAMES else saved(site, form)
    flags = {"sheet": "data"} if form == "xls" else {}
    result = site.read(data, SCHEMA, **flags)
    assert result.numbers == EXPECTED
    assert (result.codes, result.groups) == ({"sex": [1, 0, 1]}, {"n": [0, 1, 2]})
    assert result.stats.missing == {"n": 0, "x": 1, "born": 0, "seen": 0, "sex": 0}
    assert result.stats.kinds == {name: KINDS[name] for name in SCHEMA.numbers}
    assert site.kinds(data, **flags) == KINDS
    assert [profile.distinct for profile in site.table(data, **flags).profile()] == [3, 4, 2, 4, 4]


@pytest.mark.parametrize("form", ["parquet", "arrow", "xlsx", "stata", "old stata", "spss", "xpt"])
def test_a_file_cut_short(site, form):
    path = saved(site, form)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    assert site.refusal(path).startswith(path.name)


@pytest.mark.parametrize(("form", "module"), [("parquet", "pyarrow"), ("spss", "pyreadstat")])
def test_an_absent_library(site, monkeypatch, form, module):
    path = saved(site, form)
    monkeypatch.setitem(sys.modules, module, None)
    assert site.refusal(path).endswith(f"pip install {module.partition('.')[0]}")


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport])
@pytest.mark.parametrize("rows", [20, 23])
def test_statistical_files_in_several_blocks(site, monkeypatch, write, rows):
    monkeypatch.setattr("gramfed_client.sources.stat_packages.block_rows", lambda width: 1)
    write(pd.DataFrame({"x": np.arange(rows) + 0.5}), site.folder / "a")
    result = site.read(site.folder / "a")
    assert result.column == [row + 0.5 for row in range(rows)]
    assert result.places[-1] == f"a, row {rows}"


def test_missing_values_of_spss_and_stata(site):
    path = site.folder / "a"
    pyreadstat.write_sav(pd.DataFrame({"x": [1, 98, 99]}), path, missing_ranges={"x": [{"lo": 90, "hi": 99}]})
    assert site.read(path).column == [1]
    pyreadstat.write_dta(pd.DataFrame({"x": [1.0, "a"]}), path, missing_user_values={"x": ["a"]})
    assert site.read(path).column == [1]


@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_the_numbers_of_stata_up_to_their_limits(site, monkeypatch, version, order):
    monkeypatch.setattr("gramfed_client.sources.stata_numbers._PIECE", 100)
    ends = {"Int8": 100, "Int16": 32_740, "Int32": 2_147_483_620, "float32": 2.0**126, "float64": 8.9e307}
    columns = {f"x{kind}": pd.Series([1, None, -end, end, 0], dtype=kind) for kind, end in ends.items()}
    table = pd.DataFrame({"ward": ["a", "b", "a", "b", "north"], "note": "long", **columns})
    more = {"convert_strl": ["note"]} if version > 114 else {}
    table.to_stata(path := site.folder / "a", version=version, byteorder=order, write_index=False, **more)
    reader = open_reader(path, "a", ReadOptions())
    assert reader._layout
    assert reader.first_rows(9) == [list(table.ward), ["long"] * 5, *([1, None, -end, end, 0] for end in ends.values())]


@pytest.mark.parametrize("version", range(8, 16))
def test_every_version_of_stata_with_notes_and_lettered_missing_values(site, version):
    table, path = pd.DataFrame({"x": [1.5, "a", "z", -2.0], "ward": list("abcd")}), site.folder / "a"
    pyreadstat.write_dta(table, path, version=version, missing_user_values={"x": ["a", "z"]})
    if version <= 12:
        before, end, rows = path.read_bytes().partition(bytes(5) + np.float64(1.5).tobytes())
        path.write_bytes(before + b"\x01\x46\0\0\0" + b"x".ljust(33, b"\0") + b"note1".ljust(37, b"\0") + end + rows)
    result = site.read(path, Schema(("x",), {"ward": tuple("abcd")}))
    assert (result.column, result.codes["ward"]) == ([1.5, -2], [0, 3])


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_level_matches_code_or_label(site, write):
    path = site.folder / "a"
    write(pd.DataFrame({"x": [1, 2]}), path, variable_value_labels={"x": {1: "Low", 2: "3"}})
    assert site.read(path, Schema(levels={"x": ("2", "1")})).codes["x"] == [1, 0]
    assert site.read(path, Schema(levels={"x": ("3", "low")})).codes["x"] == [1, 0]
    assert "is another" in site.refusal(path, Schema(levels={"x": ("1", "2", "3")}))


def test_a_stata_date_with_its_own_display_format(site):
    path = site.folder / "a"
    pyreadstat.write_dta(pd.DataFrame({"x": [3654.0]}), path, variable_format={"x": "%tdDD/NN/CCYY"})
    assert site.read(path).column == [1]


def test_elapsed_hours_in_an_xls_file_are_no_date(site):
    path = site.folder / "a.xls"
    path.write_bytes(XLS.read_bytes().replace(b"yyyy-mm-dd hh:mm", b"[hh]:mm:ss.000;@"))
    assert site.read(path, "born", sheet="data").column == [days * 86_400 for days in (45_322, 36_526, 25_568, 25_570)]


def test_sheets_are_not_guessed(site):
    path = workbook(site, one=[["x"], [1]], two=[["x"], [2]])
    assert "--sheet with one of: one, two" in site.refusal(path)
    assert 'no sheet "three"' in site.refusal(path, sheet="three")
    assert site.read(path, sheet="Two").column == [2]


def test_a_cover_sheet_is_passed_over(site):
    assert site.read(workbook(site, cover=[["Heart study"], ["Do not edit."]], data=[["x"], [2]])).column == [2]


def test_text_in_a_sheet_may_be_ambiguous(site):
    assert "is ambiguous" in site.refusal(workbook(site, data=[["x"], [987], ["3.092"]]))


def test_a_sheet_as_people_type_it(site):
    rows = [
        ["Heart study"],
        [],
        ["id", "x"],
        ["a", 1.234],
        [],
        ["b", " 2.5"],
        ["c", "#N/A"],
        ["d", 3, "note"],
    ]
    result = site.read(workbook(site, data=rows))
    assert result.column == [1.234, 2.5, 3]
    assert result.places == ["a.xlsx, row 4", "a.xlsx, row 6", "a.xlsx, row 8"]
    assert site.read(workbook(site, data=[["x"], [1.234], ["2,5"]]), decimal=",").column == [1.234, 2.5]


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (["b", "#DIV/0!"], "is not a number"),
        (["Total", 9], "summary row"),
        (["b", date.today()], "not a number"),
    ],
)
def test_bad_rows_of_a_sheet(site, last, words):
    message = site.refusal(workbook(site, data=[["id", "x"], ["a", 1], last]))
    assert message.startswith("a.xlsx, row 3")
    assert words in message


def test_a_percentage_is_what_the_cell_shows(site):
    path = site.folder / "a.xlsx"
    pl.DataFrame({"x": [0.07, 0.12345]}).write_excel(path, column_formats={"x": "0.0%"})
    result = site.read(path)
    assert result.column == [7, 12.345]
    assert result.stats.notes == ['a.xlsx, column "x": read 5% as 5.']
    assert site.read(XLS, "share flag", sheet="odd").numbers == [[45, 1]]
    assert '"#DIV/0!" is not a number' in site.refusal(XLS, "error", sheet="odd")


def test_a_workbook_that_unpacks_too_far(site, monkeypatch):
    monkeypatch.setattr("gramfed_core.limits.WORKBOOK_BYTES", 1_000)
    assert "unpacks to more" in site.refusal(saved(site, "xlsx"))


LOCAL = datetime(1970, 1, 1, 2, 0, 1, tzinfo=timezone(timedelta(hours=2)))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.array([True, False]), [1, 0]),
        (np.array([0.5, -999.9], dtype=np.float32), [0.5]),
        (np.array([1, 2], dtype=">i2"), [1, 2]),
        (np.ma.array([1.0, 2.0], mask=[True, False]), [2]),
        (np.array(["1970-01-03", "NaT"], dtype="M8[D]"), [2]),
        ([1, "2.5", None, float("nan"), Decimal("0.1"), np.int8(3)], [1, 2.5, 0.1, 3]),
        (pl.Series([Decimal("1234567890123456.7891")]), [1234567890123456.7891]),
        ([LOCAL], [1]),
        (pd.Series([LOCAL]), [1]),
        (pl.Series([LOCAL.astimezone(UTC)]).dt.convert_time_zone("Asia/Tokyo"), [1]),
    ],
    ids=range(10),
)
def test_types_in_memory(site, values, expected):
    assert site.read({"x": values}, missing=("-999.9",)).column == expected


def test_a_date_beyond_the_year_9999(site):
    data = {"x": [1, 2], "end": np.array(["12000-01-01", "2000-01-01"], dtype="M8[D]")}
    assert site.kinds(data) == {"x": Kind.NUMBER, "end": Kind.DAYS}
    assert "outside the years" in site.refusal(data, Schema(labels=("end",)))


def test_an_array_has_numbered_columns_and_is_left_alone(site):
    array = np.array([[1.0, 2.0], [3.0, 9.0]], order="F")
    assert site.read(array, "x2 x1", missing=("9",)).numbers == [[2, 1]]
    assert array.tolist() == [[1, 2], [3, 9]]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"x": [1, 2], "y": [1]}, "equally long"),
        ({"x": [1.0, np.inf]}, 'the data, row 2, column "x": the value is infinite'),
        ({"x": [1j]}, "is not a number"),
        (pl.DataFrame({"x": [[1]]}), "the type List"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), "more than one column"),
        (np.zeros((2, 2, 2)), "2-D array"),
        (None, "2-D array"),
    ],
    ids=range(7),
)
def test_bad_frames(site, data, words):
    assert words in site.refusal(data)
