"""Codebooks, --recode, levels in other words, and the advice for text where a number belongs."""

import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import gramfed
from gramfed.operations.reading import read_options
from gramfed_client.sources import ReadOptions
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import GramfedError


def text(cells):
    return "x,y\n" + "".join(
        f'"{cell}",{row}\n' if "," in cell else f"{cell},{row}\n" for row, cell in enumerate(cells)
    )


def category(*levels, **spec):
    return Schema(levels={"x": levels}, codebook={"x": ColumnSpec(**spec)})


def labelled(site, values, labels, dtype=float):
    table = pd.DataFrame({"x": np.array(values, dtype=dtype)})
    table.to_stata(site.folder / "a.dta", value_labels={"x": labels}, write_index=False, version=118)
    return site.folder / "a.dta"


@pytest.mark.parametrize("data", ["x,y\n0,0\n5,0\nn.d.,1\n", "x,y\n0.0,0\n5,0\n", {"x": [0.0, 5.0], "y": [0, 0]}])
def test_a_columns_missing_codes_are_its_own(site, data):
    schema = Schema(("x", "y"), codebook={"x": ColumnSpec(missing=("0", "N.D."))})
    assert site.read(data, schema).numbers == [[5, 0]]


def test_a_range(site, small_chunks):
    schema = Schema(("x",), codebook={"x": ColumnSpec(missing=("0",), range=(50, 700))})
    assert site.read(text(["50", "0", "700", ""]), schema).column == [50, 700]
    message = site.refusal(text(["60"] * 300 + ["700.5"]), schema)
    assert message.startswith('a.csv, line 302, column "x": "700.5" is outside the plan\'s range [50, 700]')
    assert site.read(text(["60", "700.5"]), schema, recode=(("x", "700.5", "NA"),)).column == [60]
    tenth = Schema(("x",), codebook={"x": ColumnSpec(range=(0, 0.1))})
    assert len(site.read({"x": np.float32([0.1])}, tenth).column) == 1


def test_spellings_merge_levels_after_the_sites_own_recodes(site):
    schema = category("no", "yes", spellings={"yes": ("current", "former"), "no": ("never",)}, missing=("9",))
    result = site.read(text(["Current", "never", "9", "ex", "yes"]), schema, recode=(("X", "ex", "former"),))
    assert result.codes["x"] == [1, 0, 1, 1]


@pytest.mark.parametrize(
    ("column", "words"),
    [({"spellings": {"yse": ["y"]}}, 'Did you mean "yes"'), ({"range": [0, 1]}, "applies to numbers")],
)
def test_a_codebook_must_fit_the_levels(column, words):
    with pytest.raises(GramfedError, match=words):
        gramfed.local({"x": ["no"]}, {"columns": ["x"], "levels": {"x": ["no", "yes"]}, "column": {"x": column}})


@pytest.mark.parametrize("data", [text(["1", "2.0", "<5", "7"]), {"x": [1, 2, "<5", 7]}])
def test_recodes_are_made_at_once(site, data):
    recode = (("x", "1", "2"), ("x", "2", "1"), ("x", "<5", "2.5"), ("x", "7", ""), ("x", "typo", "0"))
    result = site.read(data, recode=recode)
    assert result.column == [2, 1, 2.5]
    assert result.stats.notes[0].endswith('the recoding found no "typo".')


def test_recodes_count_before_the_columns_are_chosen_and_go_by_either_name(site):
    flags = {"rename": (("a", "x"),), "recode": (("a", "low", "1"), ("x", "high", "2"))}
    assert site.kinds("a\nlow\nhigh\n", **flags) == {"x": Kind.NUMBER}
    assert site.read("a\nlow\nhigh\n", **flags).column == [1, 2]
    assert "which is not a column" in site.refusal("x\n1\n", recode=(("z", "1", "2"),))
    assert "two meanings" in site.refusal("x\n1\n", recode=(("x", "1", "2"), ("x", "1.0", "3")))


def test_flags_add_to_a_settings_file_and_override_it(tmp_path):
    (tmp_path / "site.toml").write_text(
        'header-line = 2\ndecimal = "comma"\nmissing = [-9]\nrename = { Alter = "age" }\n'
        '[recode.sex]\nW = "female"\nM = "man"\n'
    )
    flags = {"decimal": "point", "sheet": None, "missing": "-", "recode": ["sex:m=male", "age:<=5=>=0"]}
    assert read_options({"settings": tmp_path / "site.toml", **flags}) == ReadOptions(
        header_line=2,
        decimal="point",
        missing=("-9", "-"),
        rename=(("Alter", "age"),),
        recode=(("sex", "W", "female"), ("sex", "m", "male"), ("age", "<=5", ">=0")),
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('decimel = "comma"', 'Did you mean "decimal"'),
        ("decimal = 1", "needs text"),
        ('header_line = "2"', "whole number"),
        ('recode = ["a=b"]', "COLUMN:FROM=TO"),
        ('recode = { a = "b" }', "COLUMN:FROM=TO"),
        ('rename = "a"', "LOCAL=PLAN"),
        ("missing = [[1]]", "single value"),
    ],
)
def test_faulty_settings(tmp_path, content, words):
    (tmp_path / "site.toml").write_text(content)
    with pytest.raises(GramfedError, match=words):
        gramfed.local({"a": [1, 2]}, settings=tmp_path / "site.toml")


PAIRS = [("no", "yes"), ("N", "Y"), ("FALSE", "TRUE"), ("0", "1"), ("Unchecked", "Checked"), ("f", "t")]


@pytest.mark.parametrize("cells", PAIRS)
@pytest.mark.parametrize("levels", PAIRS)
def test_yes_and_no_in_other_words_are_matched_and_told(site, levels, cells):
    result = site.read(text(cells), category(*reversed(levels)))
    assert result.codes["x"] == [1, 0]
    told = f'a.csv, column "x": read "{cells[0]}" as "{levels[0]}", "{cells[1]}" as "{levels[1]}".'
    assert result.stats.notes == ([] if levels == cells else [told])


def test_a_label_says_which_code_is_yes(site):
    assert site.read(labelled(site, [1, 2], {1: "N", 2: "Y"}), category("no", "yes")).codes["x"] == [0, 1]


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["1", "2"], ("no", "yes")),
        (["0", "1"], ("no", "yes", "unknown")),
        (["yes"], ("0", "1", "2")),
        (["F", "F"], ("0", "1")),
        (["yes"], ("1", "2")),
        (["unknown"], ("a", "b")),
        (["None"], ("mild", "severe")),
    ],
)
def test_what_may_be_a_level_is_neither_guessed_nor_called_missing(site, cells, levels):
    message = site.refusal(text(cells), category(*levels))
    assert "--recode" in message and "--missing" not in message


def test_typographic_dashes_and_quotes(site):
    schema = Schema(("child's age",), {"x": ("18-39", "don’t know", "<=17")})
    result = site.read("x,child’s age\n18–39,1\nDon't know,2\n≤17,3\n", schema)
    assert result.codes["x"] == [0, 1, 2]


@pytest.mark.parametrize(
    ("cells", "levels", "expected"),
    [
        (["389", "0389"], ("0389", "389"), [1, 0]),
        (["250.10", "250.1"], ("250.1", "250.10"), [1, 0]),
        (["01", "02"], ("1", "2"), [0, 1]),
        (["42", "486"], ("042", "486"), [0, 1]),
        (["2.5", "2.50"], ("2.5", "5"), [0, 0]),
    ],
)
def test_the_zeros_of_a_code(site, cells, levels, expected):
    assert site.read(text(cells), category(*levels)).codes["x"] == expected


@pytest.mark.parametrize(
    ("data", "levels", "words"),
    [
        (text(["042", "0042"]), ("042", "486"), '"0042" is not among'),
        (text(["0389", "389"]), ("389", "486"), '"0389" is not among'),
        (text(["250.1", "250.10"]), ("250.1", "486"), '"250.10" is not among'),
        ({"x": [389]}, ("0389", "389"), "stored as a number"),
    ],
)
def test_two_codes_are_never_merged(site, data, levels, words):
    assert words in site.refusal(data, category(*levels))


@pytest.mark.parametrize(
    ("values", "levels"),
    [(["M", "F", None], ["F", "M"]), (["yes", "no"], ["no", "yes"]), (pd.Categorical([10, 2]), ["2", "10"])],
)
def test_a_category_used_as_a_number_gets_the_line_to_add(site, values, levels):
    message = site.refusal(pd.DataFrame({"x": values}))
    assert tomllib.loads(message[message.index("\n[levels]") :].partition("\nTo")[0]) == {"levels": {"x": levels}}
    assert "--missing" not in message


@pytest.mark.parametrize("cell", ["yes", "none", "negative", "<5", "5 kg", "3-4", "about 30", "120/80"])
def test_no_advice_drops_a_real_value(site, cell):
    assert "--missing" not in site.refusal(text(["1", "2", cell]))


@pytest.mark.parametrize("cell", ["n.d.", "not done", "Unknown", "-", "#DIV/0!"])
def test_the_advice_for_a_marker(site, cell):
    assert "--missing" in site.refusal(text(["1", "2", cell]))


def test_the_markers_of_programs(site):
    assert site.read(text(["1", "#NULL!", "\\N", "<NA>", ".a", ".Z", "#NV", "(null)", "2"])).column == [1, 2]


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
def test_a_label_can_mark_a_missing_value(site, dtype):
    path = labelled(site, [1, 2, 999], {1: "poor", 999: "Don’t know"}, dtype)
    assert "has a label that marks a missing value" in site.refusal(path)
    assert site.read(path, missing=("don't know",)).column == [1, 2]
    assert site.read(path, missing=("999",)).column == [1, 2]
    assert site.read(path, recode=(("x", "999", "999"),)).column == [1, 2, 999]
    assert site.read(path, category("2", "poor"), missing=("999",)).codes["x"] == [1, 0]


def test_na_may_be_a_group(site):
    schema = Schema(labels=("x",))
    assert '"NA" may be a group' in site.refusal(text(["ZA", "NA", "BW"]), schema)
    assert site.read(text(["ZA", "NA", "BW"]), schema, recode=(("x", "NA", "NA_"),)).groups["x"] == [0, 1, 2]
    assert site.read(text(["ZA", "NA", "BW"]), schema, missing=("NA",)).groups["x"] == [0, 1]
    assert site.read(text(["p1", "NA", "p2"]), schema).groups["x"] == [0, 1]
    assert site.read('"x","y"\n"ZA",1\nNA,2\n"BW",3\n', schema).groups["x"] == [0, 1]


def test_identifiers_that_would_merge(site):
    schema = Schema(labels=("x",))
    assert "single precision" in site.refusal({"x": np.float32([2**24 + 2, 5])}, schema)
    keys = [b"\xff\x01", b"\xfe\x01", b"a ", b" a", b"A ", b"NA", b"\xff\x01"]
    assert site.read({"x": keys}, schema).groups["x"] == [0, 1, 2, 3, 4, 5, 0]


def test_lists_of_answers_are_no_decimals(site):
    assert "list of answers" in site.refusal('x,y\n1,3.5\n"1,3",5.5\n')
    assert "list of answers" in site.refusal(text(["1", "1,3", "2,4"]))
    assert "list of answers" in site.refusal({"x": [1, "3,1"], "y": [0.5, 1.5]})
    assert site.read(text(["1", "1,3", "2,4"]), decimal=",").column == [1, 1.3, 2.4]
    assert site.read("x;y\n1;a\n1,3;a\n2,4;a\n").column == [1, 1.3, 2.4]


# 2024-01-31 is day 19,753.
@pytest.mark.parametrize(
    ("cell", "hours"),
    [
        ("20240131", 0),
        (20240131, 0),
        (202401311800, 18),
        ("20240131180000+0600", 12),
        ("20240131T180000Z", 18),
        ("Wednesday, January 31st, 2024", 0),
        ("Wed, 31 Jan 2024 06:00:00 GMT", 6),
        ("Wed Jan 31 06:00:00 UTC 2024", 6),
        ("2024-Jan-31", 0),
        ("31. Januar 2024", 0),
        ("31 de enero de 2024", 0),
        ("2024年1月31日", 0),
        ("2024-01-31 6:00 p.m.", 18),
        ("2024-01-30 24:00", 0),
        ("31-JAN-2024 06.00.00.000000 PM", 18),
        ("2024-01-31T07:00:00+01:00[Europe/Paris]", 6),
    ],
)
def test_forms_of_dates(site, cell, hours):
    assert site.read({"x": [cell]}, Schema(("x",), dates={"x": Kind.DAYS})).column == [19_753 + hours / 24]


def test_eight_digits_that_end_with_the_year(site):
    schema = Schema(("x",), dates={"x": Kind.DAYS})
    assert "--date-order" in site.refusal(text(["31012024"]), schema)
    assert site.read(text(["31012024"]), schema, date_order="dmy").column == [19_753]


def test_dates_that_pass_for_numbers_are_pointed_out(site):
    assert "look like dates" in site.read(text(["20240131", "20240201", "20231130"])).stats.notes[0]
    assert "days since 1900" in site.read("start\n45322\n45323\n44000\n", "start").stats.notes[0]
    assert "days since 1900" in site.read("date\n45322\n45323\n44000\n", "date").stats.notes[0]


def test_dates_half_converted_in_different_blocks(site, small_chunks):
    dates = ["2024-01-01"] * 200 + ["2024-02-01"] + ["2024-01-01"] * 200
    assert "may be swapped" in site.refusal(text([*dates, "14/02/2024"]))
    assert site.read(text([*dates, "2024-01-31", *dates, "14/02/2024"])).column[-1] == 19_767


def test_dates_that_a_spreadsheet_half_converted(site):
    assert "may be swapped" in site.refusal(text(["2024-02-01 00:00:00", "14/02/2024"]))
    assert site.read(text(["2024-01-31", "2024-02-01", "14/02/2024"])).column == [19_753, 19_754, 19_767]


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("YEAR4.", 1),
        ("MONNAME.", 1),
        ("QTR.", 1),
        ("WEEKDAY.", 1),
        ("DEUDFDD.", 1),
        ("YEARGRP.", 3654),
        ("BEST.", 3654),
    ],
)
def test_date_formats_of_sas(site, shown, expected):
    pyreadstat.write_xport(pd.DataFrame({"x": [3654.0]}), site.folder / "a", variable_format={"x": shown})
    assert site.read(site.folder / "a").column == [expected]
