"""What may be published: the rules, and the files that obey them."""

import csv
import io
import json
import os
import re
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import gramfed
from gramfed.cli.terminal import show_result
from gramfed.operations.result_files import contents, save
from gramfed_core.disclosure.publication import published, without_small_groups
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen
from gramfed_core.result import result_from_json
from gramfed_core.storage import joined
from support.data import ROOT
from support.trial import CODEBOOK, ROWS, table_plan

NOTE = "A number is hidden if it rests on fewer than 3 people (10 for a spread, a quartile or a curve)"
NEWER_KEYS = ("protection", "confidential", "min_count", "min_rows")
STAGES = {"levels": CODEBOOK["levels"] | {"stage": ["i", "ii", "iii", "iv"]}}


def study(rows, plan, min_count=3, **fields):
    """A result with all its numbers, as from sites with these thresholds."""
    return replace(gramfed.local(rows, CODEBOOK | plan), min_count=min_count, min_rows=10, **fields)


def changed(column, where, value):
    rows = ROWS.copy()
    rows.loc[where, column] = value
    return rows


def files_of(result):
    return {name: joined(content) for name, content in contents(result).items()}


def lines_of(result, file):
    """A table's lines by their names. Of two with one name, the last."""
    text = files_of(result)[file].decode("utf-8-sig")
    return {name.strip(): cells for name, *cells in csv.reader(io.StringIO(text))}


def page_of(result):
    return re.sub(r"<[^>]*>", " ", files_of(result)["report.html"].decode().partition("<body>")[2])


def crosstab(counts, min_count=3):
    """The published counts of a table with these, whose last line is the missing values, and its published n."""
    levels, groups = [f"l{i}" for i in range(len(counts) - 1)], [f"g{j}" for j in range(counts.shape[1])]
    rows = [([*levels, None][i], groups[j]) for (i, j), n in np.ndenumerate(counts) for _ in range(n)]
    plan = {"levels": {"x": levels, "by": groups}, "derive": {}, "table": [{"columns": ["x"], "by": "by"}]}
    [table] = published(study(pd.DataFrame(rows, columns=["x", "by"]), plan, min_count)).tables.values()
    return np.array([*table.columns["x"].counts.values(), table.columns["x"].missing, table.n], dtype=float)


def follows(whole, shown, cell):
    """Whether a count is the same in every table that has the shown cells, with its margins as the last lines."""
    lines, columns = whole.shape
    across = np.kron(np.eye(lines), [*[1] * (columns - 1), -1])
    down = np.kron([*[1] * (lines - 1), -1], np.eye(columns))
    hidden = np.isnan(shown)
    bounds = Bounds(np.where(hidden, np.minimum(whole, 1), whole).ravel(), np.where(hidden, 1e4, whole).ravel())
    aim, fits = np.eye(whole.size)[np.ravel_multi_index(cell, whole.shape)], LinearConstraint([*across, *down], 0, 0)
    ends = (sign * milp(sign * aim, constraints=fits, bounds=bounds, integrality=1).fun for sign in (1, -1))
    return all(round(end) == whole[cell] for end in ends)


@pytest.mark.parametrize("tables", [8, pytest.param(150, marks=pytest.mark.slow)])
def test_no_small_count_is_shown_or_follows_from_the_margins(tables):
    random, tried = np.random.default_rng(tables), 0
    for _ in range(tables):
        min_count, counts = (
            int(random.choice([3, 5])),
            random.choice([0, 0, 1, 1, 2, 3, 7, 40], random.integers([3, 2], 5)),
        )
        counts[0, 0] += 20
        whole = np.pad(counts, (0, 1))
        whole[-1, :-1] = counts.sum(axis=0)
        whole[:, -1] = whole.sum(axis=1)
        shown = crosstab(counts, min_count)
        assert (np.isnan(shown) | (shown == whole)).all()
        for cell in map(tuple, np.argwhere((whole > 0) & (whole < min_count))):
            tried += 1
            assert not follows(whole, shown, cell), (counts, shown, cell)
    assert tried > tables


def test_no_more_is_hidden_than_it_takes():
    counts = np.array([[50, 60, 55], [9, 1, 20], [30, 12, 8], [0, 0, 0]])
    assert np.argwhere(np.isnan(crosstab(counts))).tolist() == [[1, 1], [1, 2], [2, 1], [2, 2]]
    assert not np.isnan(crosstab(counts, min_count=1)).any()


def test_a_rare_flag_keeps_its_count_in_the_result_and_loses_its_shares_and_tests_in_the_report():
    rare = [*ROWS.index[ROWS.arm == "a"][:12], ROWS.index[ROWS.arm == "b"][0]]
    result = study(ROWS.assign(hiv=ROWS.index.isin(rare) * 1), table_plan(["hiv", "age"], "arm", tests=True))
    lines = lines_of(result, "table-1-t.csv")
    assert lines["hiv"] == ["hidden", "hidden", "13 (3.1%)", "hidden", "hidden"] and "hidden" not in lines["age"]
    assert json.loads(files_of(result)["result.json"])["tables"]["t"]["columns"]["hiv"]["counts"]["1"] == [12, 1, 13]
    assert page_of(result).count(NOTE) == 2  # under the table, and in the methods


def test_a_group_of_two_has_no_output_even_in_the_result_and_takes_another_with_it_in_the_report():
    rows = changed("stage", [7, 8], "iv")
    result = study(rows, table_plan(["age", "arm"], "stage", tests=True) | STAGES)
    table, groups = without_small_groups(result.tables["t"], 3), rows.groupby("stage").age
    age, arm = table.columns.values()
    assert table.n == (*groups.size(), 420) and "fewer than 3 people" in table.warnings[-1]
    np.testing.assert_allclose(age.mean[:4], [*groups.mean()[:3], np.nan])
    assert np.isnan([age.sd[3], age.q1[3], age.median[3], age.q3[3], arm.shares["a"][3], age.smd]).all()
    assert [count is None for count in arm.counts["a"]] == [False, False, False, True, False] and age.test is None

    lines = lines_of(replace(result, sections={"tables": {"t": table}}), "table-1-t.csv")
    for name in ("n", "Mean (SD)", "a", "b"):
        assert {i for i, cell in enumerate(lines[name]) if cell == "hidden"} == {3, groups.size()[:3].argmin()}, name


def test_a_group_of_five_has_its_mean_but_no_spread_or_quartiles():
    rows = changed("stage", range(5), "iv")
    lines = lines_of(study(rows, table_plan(["age"], "stage") | STAGES), "table-1-t.csv")
    assert [lines[name][3] for name in ("n", "Mean (SD)", "Median (Q1 to Q3)")] == [
        "5",
        f"{ROWS.age[:5].mean():.1f} (hidden)",
        "hidden",
    ]
    # The overall SD less the others would give it back, and so would the standardised difference.
    smallest = rows.groupby("stage").size()[:3].argmin()
    assert {i for i, cell in enumerate(lines["Mean (SD)"]) if "(hidden)" in cell} == {3, smallest}
    assert lines["age"][5] == "hidden" and sum("hidden" in cell for cells in lines.values() for cell in cells) == 4


@pytest.mark.parametrize(("keys", "is_hidden"), [({"tests": True}, True), ({"nonparametric": True}, False)])
def test_only_welch_s_test_goes_with_a_hidden_spread(keys, is_hidden):
    rows = ROWS.assign(arm=np.where(ROWS.index < 5, "b", "a"))
    age = published(study(rows, table_plan(["age"], "arm", **keys))).tables["t"].columns["age"]
    assert np.isnan(age.sd).tolist() == [True, True, False] and (age.test is None) == is_hidden


@pytest.mark.parametrize(("people", "hidden"), [(9, ["5%", "50%", "90%"]), (24, ["5%", "90%"]), (25, ["5%"]), (50, [])])
def test_a_quantile_needs_as_many_people_beyond_it_as_a_quartile_of_ten(people, hidden):
    rows = ROWS.assign(arm=np.where(ROWS.index < people, "b", "a"))
    table = published(study(rows, table_plan(["age"], "arm", quantiles=[0.05, 0.5, 0.9]))).tables["t"]
    quantiles, small = table.columns["age"].quantiles, table.groups.index("b")
    assert [name for name, values in quantiles.items() if np.isnan(values[small])] == hidden
    assert not np.isnan([values[-1] for values in quantiles.values()]).any()


@pytest.mark.parametrize(("few", "hidden"), [((5, 0), 2), ((4, 5), 3), ((5, 5), 2)])
def test_hidden_spreads_and_covariances_together_rest_on_ten_people(few, hidden):
    stages = np.repeat(["i", "ii", "iii", "iv"], [*few, 100, 320 - sum(few)])
    plan = table_plan(["age"], "stage") | STAGES | {"covariance": [{"name": "c", "by": "stage", "columns": ["age"]}]}
    result = published(study(ROWS.assign(stage=stages), plan))
    for spreads in (result.tables["t"].columns["age"].sd[:4], result.covariances["c"].covariance.ravel()):
        assert np.isnan(spreads).sum() - few.count(0) == hidden and np.isfinite(spreads[3])


def test_a_survey_s_errors_do_not_give_a_small_domain_s_spread_back():
    rows = ROWS.assign(stage=np.repeat(["i", "ii", "iii"], [5, 100, 315]), w=1 + ROWS.index % 3)
    result = study(rows, table_plan(["age"], "stage") | {"survey": {"weights": "w"}})
    age = published(result).tables["t"].columns["age"]
    assert np.isnan([age.sd, age.se, age.deff, age.total_se]).tolist() == [[True, True, False, False]] * 4
    assert np.isfinite(age.mean).all() and "NA" not in page_of(result)


def test_one_missing_value_follows_neither_from_the_flow_nor_from_a_warning():
    models = [{"name": "a", "formula": "day ~ age"}, {"name": "b", "formula": "crp ~ age"}]
    result = study(changed("age", 3, np.nan), {"rows": "own", "model": models})
    assert any("of 420 rows" in warning and "crp 70, age 1." in warning for warning in result.warnings)
    lines, page = lines_of(result, "table-flow.csv"), page_of(result)
    assert (lines["At the sites"], lines["age"], lines["crp"]) == (["hidden"], ["hidden"], ["70"])
    assert "crp 70, age (hidden)." in page and "420" not in page and "419" in page


def test_a_warning_quotes_no_small_count():
    warnings = ("Only 2 rows and 1 person, of 12 rows, 1,002 rows and 3 events.",)
    [warning] = published(study(ROWS, {"columns": ["age"]}, warnings=warnings)).warnings
    assert warning == "Only a few rows and a few people, of 12 rows, 1,002 rows and 3 events."


@pytest.mark.parametrize("formula", ["died ~ stage", "died ~ stage + age"])
def test_a_level_with_two_events_loses_them_and_so_does_the_next(formula):
    rows = changed("died", ROWS.index[(ROWS.stage == "ii") & (ROWS.died == 1)][2:], 0)
    result = study(rows, {"model": [{"formula": formula, "family": "binomial"}]})
    lines, events = lines_of(result, "table-1-main.csv"), rows.groupby("stage").died.sum()
    assert {level for level in events.index if lines[level][1] == "hidden"} == set(events.nsmallest(2).index)
    assert [lines[level][0] for level in events.index] == rows.groupby("stage").size().astype(str).tolist()
    assert (lines["ii"][2] == "hidden") == ("+" not in formula)  # a crude odds ratio would give the count back


@pytest.mark.parametrize(
    ("levels", "hidden"),
    [
        (["i", "ii", "iii", "iv"], {"stageiv"}),
        (["iv", "i", "ii", "iii"], {"(Intercept)", "stagei", "stageii", "stageiii"}),
    ],
)
def test_coefficients_that_rest_on_a_level_of_two_are_hidden_wherever_they_stand(levels, hidden):
    models = [{"name": "a", "formula": "age ~ stage + male"}, {"name": "b", "formula": "age ~ male"}]
    result = study(changed("stage", [7, 8], "iv"), {"levels": {"stage": levels}, "model": models})
    model = published(result).models["a"]
    assert {term for term, coef in zip(model.terms, model.coef, strict=True) if np.isnan(coef)} == hidden
    latex = files_of(result)["models.tex"].decode()
    assert latex.count("& hidden") == len(hidden) and NOTE in latex and "not estimable" not in page_of(result)
    assert lines_of(result, "table-1-a.csv")[levels[-1]] == ["hidden", "", "", ""]


def test_a_count_that_a_table_hides_is_not_shown_by_a_model_or_the_covariance():
    plan = table_plan(["stage"]) | STAGES | {"columns": ["stage"]}
    plan["model"] = [{"formula": "died ~ stage + age", "family": "binomial"}]
    result = published(study(changed("stage", [0, 1], "iv").assign(died=np.arange(420) % 2), plan))
    in_table = {level for level, [count] in result.tables["t"].columns["stage"].counts.items() if count is None}
    in_model = {level for level, count in result.models["main"].event_counts.groups["stage"].items() if count.n is None}
    in_means = {
        name.removeprefix("stage") for name, mean in zip(result.columns, result.mean, strict=True) if np.isnan(mean)
    }
    assert "iv" in in_table and len(in_table) > 1 and in_table == in_model and in_means == in_table - {"i"}


def test_calibration_groups_hide_small_numbers_of_events():
    result = study(ROWS, {"model": [{"formula": "died ~ age", "family": "binomial", "checks": True}]}, min_count=8)
    whole, checks = result.models["main"].checks, published(result).models["main"].checks
    is_small = np.array([0 < min(events, n - events) < 8 for n, events in zip(whole.n, whole.events, strict=True)])
    is_hidden = np.array([events is None for events in checks.events])
    assert is_small.any() and is_hidden[is_small].all() and not is_hidden.all()
    assert (np.isnan(checks.observed) == is_hidden).all() and NOTE.replace("3", "8") in page_of(result)


def test_a_small_number_of_imputed_values_is_hidden():
    result = study(changed("age", [3, 4], np.nan), {"model": [{"formula": "day ~ age + crp", "impute": 3}]})
    assert result.models["main"].imputation.imputed == {"age": 2, "crp": 70}
    assert "age (number hidden) and crp (70 missing)" in page_of(result)


def curves(stages, died=1, **plan):
    """Row i leaves at time i + 1."""
    rows = pd.DataFrame({"t": np.arange(len(stages)) + 1, "died": died, "stage": stages})
    curve = {"name": "c", "formula": "Surv(t, died == 1) ~ stage"}
    return study(rows, {"derive": {}, "levels": {"stage": sorted(set(stages))}, "curve": [curve]} | plan)


def test_a_curve_needs_ten_people_and_shows_no_small_number_at_risk():
    result = curves(["b"] * 5 + ["a"] * 36)
    files = files_of(result)
    medians, figure = lines_of(result, "table-1-c.csv"), files["figure-1-c.svg"].decode()
    assert medians["a"][:3] == ["36", "36", "23.5"] and medians["b"] == ["5", "5", "hidden", "hidden"]
    assert re.findall(r"\n  40,(\w+)", files["table-2-c.csv"].decode()) == ["hidden"] * 2  # 2 at risk in a
    assert ">a<" in figure and ">b<" not in figure and ">hidden<" in figure and NOTE in page_of(result)


def test_two_events_follow_neither_from_their_curve_nor_from_a_cox_model_s_total():
    cox = [{"formula": "Surv(t, died == 1) ~ stage", "family": "cox"}]
    result = curves(["a", "b"] * 20, [1] * 4 + [1, 0] * 18, model=cox)
    assert result.models["main"].events == 22 and "events = hidden" in page_of(result)
    shown = published(result).curves["c"]
    assert np.isnan(shown.survival).all(axis=1).tolist() == [False, True] and set(shown.events[1]) == {None}


def test_a_group_of_two_has_no_curve_even_in_the_result(tmp_path):
    result = curves(["b"] * 2 + ["a"] * 30 + ["c"] * 40)
    save(replace(result, sections={"curves": {"c": without_small_groups(result.curves["c"], 3)}}), tmp_path)
    curve = gramfed.load(tmp_path).curves["c"]
    assert np.isnan([curve.median[1], *curve.survival[1], *curve.steps[1].times]).all() and curve.logrank is None
    assert curve.sizes == (30, 2, 40) and set(curve.at_risk[1]) == {None} and curve.median[0] == 17.5
    assert published(gramfed.load(tmp_path)).curves["c"].sizes == (None, None, 40)


def test_an_analysis_that_states_no_facts_is_not_published():
    @frozen
    class Oldest(Estimate):
        age: float

        def tables(self):
            return [f"The oldest is {self.age}."]

        def methods(self):
            return ""

    result = study(ROWS, {"columns": ["male"]}, sections={"tables": {"oldest": Oldest(103.25)}})
    assert "103.25" not in page_of(result) and "“oldest” is only in result.json" in page_of(result)
    assert "103.25" in page_of(replace(result, min_count=1, min_rows=1))


def test_a_result_of_the_last_release_shows_its_hidden_numbers_as_hidden():
    result = gramfed.local(ROWS, table_plan(["age", "stage"], "arm"))
    stored = json.loads(files_of(result)["result.json"])
    age, stage = stored["tables"]["t"]["columns"].values()
    age["mean"][0] = stage["counts"]["i"][0] = stage["shares"]["i"][0] = stored["flow"]["missing"]["age"] = None
    age["exact"][1] = False
    old = result_from_json({key: stored[key] for key in stored if key not in NEWER_KEYS}, result.moments)
    lines = lines_of(old, "table-1-t.csv")
    assert lines["Mean (SD)"][0] == lines["i"][0] == "hidden" and lines["Median (Q1 to Q3)"][1].startswith("≈")
    assert "rests on too few people" in page_of(old) and "CONFIDENTIAL.txt" not in files_of(old)


def unpacked(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_the_zip_has_the_loose_files_for_publication_and_no_number_with_all_its_digits():
    trial = ROOT / "examples" / "trial"
    plan = 'columns = ["age"]\n' + (trial / "study.toml").read_text("utf-8")
    result = replace(
        gramfed.local(sorted(trial.glob("*.csv")), trial / "study.toml"), plan=plan, min_count=3, min_rows=10
    )
    files = files_of(result)
    packed = unpacked(files["publication.zip"])
    assert packed.items() <= files.items() and files == files_of(result)
    assert files.keys() - packed.keys() == {
        *("publication.zip", "result.json", "moments.bin", "numbers.xlsx", "CONFIDENTIAL.txt"),
        *("covariance.csv", "correlation.csv", "models.csv"),
    }
    for name, content in packed.items():
        text = b" ".join(unpacked(content).values()) if name.endswith("x") and name != "models.tex" else content
        text = re.sub(rb"<cols>.*?</cols>", b"", text)  # the widths of a sheet's columns
        assert not re.findall(rb"\.(?!0{5})\d{5}", text), name


@pytest.mark.skipif(os.name != "posix", reason="Windows has no modes")
def test_the_digits_of_a_trusted_study_are_private_and_marked(tmp_path, capsys):
    def private():
        return {path.name for path in out.iterdir() if not path.stat().st_mode & 0o077}

    result, out = study(ROWS, {"model": [{"formula": "age ~ male"}]}, protection="trusted"), tmp_path / "out"
    mask = os.umask(0o022)
    try:
        save(result, out)
        assert private() == {
            "result.json",
            "moments.bin",
            "numbers.xlsx",
            "covariance.csv",
            "correlation.csv",
            "models.csv",
        }
        assert set(re.findall(r"\w+\.\w+", (out / "CONFIDENTIAL.txt").read_text())) == {*private(), "publication.zip"}
        assert json.loads((out / "result.json").read_text())["confidential"] is True
        assert gramfed.analyze(out).confidential and gramfed.analyze(out).min_count == 3
        show_result(result, saved_in=out)
        assert "".join(capsys.readouterr()).count("confidential") == 1

        save(replace(result, protection="matrix"), out)
        assert not private() and not (out / "CONFIDENTIAL.txt").exists() and not gramfed.load(out).confidential
    finally:
        os.umask(mask)


ONE_GAP = changed("age", 3, np.nan).assign(t=np.arange(420) % 50 + 1, row=np.arange(420))
RISK = {"name": "m", "formula": "died ~ arm + age", "family": "binomial"}
CURVE = {"name": "c", "formula": "Surv(t, died) ~ arm"}


def subtraction_warnings(result):
    return [warning for warning in result.warnings if "would subtract" in warning]


@pytest.mark.parametrize("outcome", ["died", "dead", "I(died > 0)"])
@pytest.mark.parametrize("table", [(["died"], "arm"), (["arm"], "fate")])
def test_a_model_that_lost_one_row_hides_the_counts_that_a_table_states(outcome, table):
    model = RISK | {"formula": f"{outcome} ~ arm + age", "checks": True, "margins": True, "exposure": "arm"}
    derive = {"dead": "died == 1", "fate": 'ifelse(dead, "dead", "alive")'}
    plan = table_plan(*table) | {"derive": derive, "model": [model]}
    result = study(ONE_GAP, plan)
    shown = published(result)
    whole, model = result.models["m"], shown.models["m"]
    assert {(each.n, each.events) for each in model.event_counts.groups["arm"].values()} == {(None, None)}
    assert model.event_counts.overall.events is None and None in model.checks.events and set(model.margins.n) == {None}
    assert "null deviance" not in page_of(result) and "nearly the same rows" in page_of(result)
    assert model.n == 419 and (model.coef == whole.coef).all() and (model.se == whole.se).all()
    assert not shown.tables["t"].hidden and "`require`" in subtraction_warnings(shown)[0]

    mended = published(study(ONE_GAP, plan | {"require": ["age"]}))
    assert mended.models["m"].event_counts == whole.event_counts and not subtraction_warnings(mended)


@pytest.mark.parametrize(("lost", "is_hidden"), [(0, False), (1, True), (2, True), (3, False)])
def test_the_rows_that_count_are_those_with_a_value_and_a_crude_odds_ratio_goes_with_them(lost, is_hidden):
    rows = changed("died", range(400, 420), np.nan)
    rows.loc[rows.index[rows.arm == "a"][:lost], "age"] = np.nan
    models = [RISK, RISK | {"name": "crude", "formula": "died ~ arm"}]
    model = published(study(rows, table_plan(["died"], "arm") | {"model": models})).models["crude"]
    assert (model.event_counts.overall.events is None) == is_hidden == np.isnan(model.ratio_ci[1]).all()


def test_a_crude_hazard_ratio_stays_since_it_gives_no_count_back():
    models = [{"name": "m", "formula": "Surv(t, died) ~ arm"}]
    plan = table_plan(["died"], "arm") | {"model": models, "columns": ["age"]}
    model = published(study(ONE_GAP, plan)).models["m"]
    assert model.event_counts.groups["arm"]["b"].events is None and np.isfinite(model.ratio_ci).all()


def test_one_row_lost_from_a_group_is_enough():
    lost = [*ROWS.index[ROWS.arm == "a"][:9], ROWS.index[ROWS.arm == "b"][0]]
    result = published(study(changed("age", lost, np.nan), table_plan(["died"], "arm") | {"model": [RISK]}))
    counts = result.models["m"].event_counts
    assert counts.groups["arm"]["b"].events is None and counts.groups["arm"]["b"].n and counts.overall.events


def test_a_count_that_no_other_analysis_states_is_kept():
    counts = published(study(ONE_GAP, table_plan(["stage"]) | {"model": [RISK]})).models["m"].event_counts
    assert [each.events for each in counts.groups["arm"].values()] == [*ONE_GAP.drop(3).groupby("arm").died.sum()]


@pytest.mark.parametrize(
    ("plan", "file"),
    [
        ({"curve": [CURVE], "model": [{"name": "m", "formula": "Surv(t, died) ~ arm + age"}]}, "m"),
        ({"model": [RISK, RISK | {"name": "all", "formula": "died ~ arm + male"}]}, "m"),
        ({"curve": [CURVE, CURVE | {"name": "fewer", "subset": "row != 3"}]}, "fewer"),
        ({"table": [{"name": n, "columns": ["died"], "by": "arm", "subset": f"row > {n}"} for n in "12"]}, "2"),
    ],
)
def test_of_two_analyses_that_differ_by_a_person_one_hides_its_counts(plan, file):
    result = study(ONE_GAP, plan | {"rows": "own"})
    tables = {name: lines_of(result, name) for name in files_of(result) if name.startswith("table-")}
    [lines, *_] = (each for name, each in tables.items() if name.endswith(f"-{file}.csv"))
    cells = [lines[name] for name in (("n", "died") if "table" in plan else ("a", "b"))]
    assert [each[:2] for each in cells] == [["hidden", "hidden"]] * 2
    assert "table" in plan or "hidden" not in cells[1][2:]
    [warning] = subtraction_warnings(published(result))
    assert warning.startswith(f"Some counts of “{file}”")
