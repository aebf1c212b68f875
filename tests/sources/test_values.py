"""What a cell means: numbers, missing values, dates, levels and labels."""

import random
import time
from fractions import Fraction

import pytest

from gramfed_core.data.schema import Kind, Schema
from gramfed_core.portable import flag


def column(cells, separator=","):
    """A file whose column x has these cells, which are separated by bars."""
    fields = (f'"{cell}"' if separator in cell else cell for cell in cells.split("|"))
    return f"x{separator}other\n" + "".join(f"{field}{separator}a\n" for field in fields)


@pytest.mark.parametrize(
    ("cells", "flags", "expected"),
    [
        (".7|1e-3|+5|5.|1E+2|007", {}, [0.7, 0.001, 5, 5, 100, 7]),
        ("−1.5|1e−3| 2 |\u00a03", {}, [-1.5, 0.001, 2, 3]),
        (",7|1,5e3|-0,123", {}, [0.7, 1500, -0.123]),
        ("２９．６|－１", {}, [29.6, -1]),
        ("45%|7.5 %", {}, [45, 7.5]),
        ("$5|-$1,200.50|$-3|4", {}, [5, -1200.5, -3, 4]),
        ("1.200,50 €|3 €", {}, [1200.5, 3]),
        ("CHF 1'200.50", {}, [1200.5]),
        ("12,34,567.5|1,234", {}, [1234567.5, 1234]),
        ("true|FALSE|True", {}, [1, 0, 1]),
        ("1,234|2,5", {}, [1.234, 2.5]),
        ("1,234|1,234,567", {}, [1234, 1234567]),
        ("1.234|1.234.567", {}, [1234, 1234567]),
        ("1,234", {"decimal": "comma"}, [1.234]),
        ("1,234", {"decimal": "."}, [1234]),
        ("1,234", {"thousands": ","}, [1234]),
        ("1,234", {"thousands": "none"}, [1.234]),
        ("1.234", {"decimal": ","}, [1234]),
        ("1_234", {"thousands": "_"}, [1234]),
        ("1||NA|n/a|NaN|null|?|.|#N/A| na |2", {}, [1, 2]),
        ("-200|-200.0|-2e2|1.5", {"missing": ("-200",)}, [1.5]),
        ("-200|-200,0|1,5", {"missing": ("-200",)}, [1.5]),
        ("99.9|1.5", {"missing": ("99,9",)}, [1.5]),
        ("Not done|-|inf|1", {"missing": ("not done", "-", "inf")}, [1]),
        ("45%|-1", {"missing": ("-1",)}, [45]),
    ],
)
@pytest.mark.parametrize("separator", ",;")
def test_numbers(site, cells, flags, expected, separator):
    assert site.read(column(cells, separator), **flags).column == expected


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("1|2O.5", '"2O.5" is not a number. If it marks a missing value, pass --missing 2O.5.'),
        ("1|<5", flag("--recode", "x:<5=NUMBER")),
        ("1|a\x1b[2J", '"a\\x1b[2J" is not'),
        ("1|1,234", "is ambiguous"),
        ("1.5|1,234", "is ambiguous"),
        ("1|-Infinity", "infinite"),
        ("1 |1e999", "infinite"),
        ("$1|€1", "currency"),
        *((f"1|{cell}", "is not a number") for cell in ("1 2", "1,2,3", "1_000", "0x10", "5 kg", "(5)", "--1", "$")),
    ],
)
def test_bad_numbers(site, cells, words):
    message = site.refusal(column(cells))
    assert message.startswith('a.csv, line 3, column "x": ')
    assert words in message


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("x,y\n1.234,1\n", 1.234),
        ('x,y\n"1,234",2.5\n', 1234),
        ("x;y\n1,234;2,5\n", 1.234),
        ("x;y\n1.234;2,5\n", 1234),
        ("x;y\n1.234;2.5\n", 1.234),
        ("x;y\n1.5;2,5\n", 1.5),
    ],
)
def test_other_columns_are_evidence(site, data, expected):
    assert site.read(data).column == [expected]


@pytest.mark.parametrize("data", ["x;y\n1.234;1\n", "x;y\n1,234;2.5\n", "x;y;z\n1,234;2.5;2,5\n"])
def test_too_little_evidence(site, data):
    assert "is ambiguous" in site.refusal(data)


@pytest.mark.parametrize("form", ["{}.{}e{}", " {}.{}e{} ", "{},{}e{}", "€{},{}e{}"])
def test_text_is_correctly_rounded(site, form):
    draw = random.Random(1).randrange
    parts = [(draw(10**9), draw(10**25), draw(-200, 200)) for _ in range(300)]
    # Just above and exactly at the middle between two floats.
    parts += [(2**53 + 1, "0" * 30 + "1", 0), (2**53 + 1, 0, 0)]
    expected = [float(Fraction("{}.{}e{}".format(*part))) for part in parts]
    assert site.read(column("|".join(form.format(*part) for part in parts), ";")).column == expected


def test_a_bad_cell_counts_in_a_dropped_row_but_not_in_an_unused_column(site):
    assert 'column "y"' in site.refusal("x,y\n1,2\n,oops\n", "x y")
    assert site.read("x,y\n1,2\n3,oops\n").column == [1, 3]


# 2024-01-31 is day 19,753.
DAY, MIDNIGHT = 19_753, 19_753 * 86_400


@pytest.mark.parametrize(
    ("cells", "flags", "kind", "expected"),
    [
        ("2024-01-31|2024/1/31|NA|1969-12-31", {}, Kind.DAYS, [DAY, DAY, -1]),
        ("31 Jan 2024|January 31, 2024|31JAN2024|31-jan-2024", {}, Kind.DAYS, [DAY] * 4),
        ("01.02.2024|31.01.2024", {}, Kind.DAYS, [DAY + 1, DAY]),
        ("2/1/2024|1/31/2024", {}, Kind.DAYS, [DAY + 1, DAY]),
        ("01/02/2024", {"date_order": "dmy"}, Kind.DAYS, [DAY + 1]),
        ("01/02/2024", {"date_order": "mdy"}, Kind.DAYS, [DAY - 29]),
        ("2024-01-31 00:00:00", {}, Kind.DAYS, [DAY]),
        ("2024-01-31|01/01/1900", {"missing": ("1900-01-01",)}, Kind.DAYS, [DAY]),
        ("2024-01-31|2024-01-31T00:01:02.5", {}, Kind.SECONDS, [MIDNIGHT, MIDNIGHT + 62.5]),
        ("2024-01-31T01:00+01:00|2024-01-30 22:00:01-0200", {}, Kind.SECONDS, [MIDNIGHT, MIDNIGHT + 1]),
        ("1/31/2024 12:01 AM|1/31/2024 1:00 pm", {}, Kind.SECONDS, [MIDNIGHT + 60, MIDNIGHT + 46_800]),
        ("2024-01-31 00:00:05.25||2024-01-31T00:00:06Z", {}, Kind.SECONDS, [MIDNIGHT + 5.25, MIDNIGHT + 6]),
        ("31JAN2024:00:00:05|2024-01-31T00:00:06Z", {}, Kind.SECONDS, [MIDNIGHT + 5, MIDNIGHT + 6]),
    ],
)
def test_dates(site, cells, flags, kind, expected):
    result = site.read(column(cells), **flags)
    assert result.column == expected
    assert result.stats.kinds["x"] is site.kinds(column(cells), **flags)["x"] is kind


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("01/02/2024|03/04/2024", "--date-order"),
        ("31/01/2024|01/31/2024", 'line 3, column "x": "01/31/2024" contradicts'),
        ("2024-02-30", "not in the calendar"),
        ("2023-02-29 10:00:00", "not in the calendar"),
        ("31/01/24", "century"),
        ("2024-01-30|2024-01-31|45000", '"45000" is not a date'),
    ],
)
def test_bad_dates(site, cells, words):
    assert words in site.refusal(column(cells))


def test_the_plan_pins_the_unit(site):
    days, seconds = (Schema(("x",), dates={"x": unit}) for unit in (Kind.DAYS, Kind.SECONDS))
    assert site.read(column("2024-01-31"), seconds).column == [MIDNIGHT]
    assert site.read(column("2024-01-31 12:00"), days).column == [DAY + 0.5]
    assert "is not a date" in site.refusal(column("19753"), days)
    assert "plain number" in site.refusal({"x": [19753.0]}, days)


def test_late_dates_settle_order_and_unit(site, small_chunks):
    assert site.read(column("01/02/2024|" * 200 + "31/01/2024")).column == [DAY + 1] * 200 + [DAY]
    data = column("2024-01-31 00:00|" * 200 + "2024-01-31 00:01")
    assert site.read(data).column == [MIDNIGHT] * 200 + [MIDNIGHT + 60]
    assert site.kinds(data)["x"] is Kind.SECONDS


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be changed here")
def test_the_machine_zone_has_no_say(site, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-9")
        time.tzset()
        values = site.read(column("2024-01-31 00:01")).column
    time.tzset()
    assert values == [MIDNIGHT + 60]


@pytest.mark.parametrize(
    ("cells", "declared", "expected"),
    [
        ("1.0|2|1,0|?", ("2", "3", "1"), [2, 0, 2]),
        (" Male|FEMALE|", ("female", "male"), [1, 0]),
        ("NA|EU|NULL", ("EU", "NA"), [1, 0]),
        ("TRUE|false", ("0", "1"), [1, 0]),
    ],
)
def test_levels(site, cells, declared, expected):
    assert site.read(column(cells), Schema(levels={"x": declared})).codes["x"] == expected


def test_a_marker_is_a_level_only_where_it_is_declared(site):
    schema = Schema(("y",), {"x": ("EU", "NA", "9")}, missing=("9",))
    result = site.read("x,y\nNA,1\nEU,NA\n9,2\nEU,9\n", schema)
    assert (result.codes["x"], result.column) == ([1, 2], [1, 2])


def test_an_undeclared_level(site):
    message = site.refusal(column("a|c"), Schema(levels={"x": ("a", "b")}))
    assert message.startswith('a.csv, line 3, column "x": "c" is not among the plan\'s levels (a, b)')


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("b| a |b|NA|a", [0, 1, 0, 1]),
        ("1|1.0|2", [0, 0, 1]),
        ("007|008|007", [0, 1, 0]),
        ("9007199254740992|9007199254740993", [0, 1]),
        ("12e3|1200e1|1e55", [0, 1, 2]),
    ],
)
def test_labels(site, cells, expected):
    assert site.read(column(cells), Schema(labels=("x",))).groups["x"] == expected


@pytest.mark.parametrize(
    ("cells", "words"),
    [("007|7", "one group or two"), ("ab|AB", "one group or two"), ("1|1.23457E+15", "lost its last digits")],
)
def test_doubtful_labels(site, cells, words):
    assert words in site.refusal(column(cells), Schema(labels=("x",)))


def test_groups_count_complete_rows_across_files(site):
    files = ("g,x\n9,\n7,1\n8,2\n", {"x": [3, 4], "G": [9.0, 7.0]})
    result = site.read(files, Schema(("x", "g"), labels=("g",)))
    assert result.groups["g"] == [0, 1, 2, 0]
    assert result.numbers == [[1, 7], [2, 8], [3, 9], [4, 7]]


def test_the_advice_quotes_a_marker_that_ends_with_a_full_stop(site):
    assert site.refusal("x\n1\nk.A.\n").endswith('pass --missing "k.A.".')
