"""Plans that could give a plausible wrong number, and advice that could mislead."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats

import gramfed
from gramfed.operations.draft import draft
from gramfed.render.report.word import _widths
from gramfed_client.sources import Table
from gramfed_core.errors import DataError, GramfedError, PlanError
from gramfed_core.names import suggestion
from gramfed_core.plan import parse_plan

TIMES = [1.0, 2, 3, 4, 5]
DIED = [1, 1, 0, 1, 0]
CURVE = {"curve": [{"name": "km", "formula": "Surv(t, s) ~ 1", "times": [5]}]}


def panel(periods):
    x = np.random.default_rng(0).normal(size=(4, len(periods)))
    y = 2 * np.roll(x, 1, axis=1) + 0.001 * np.sin(np.arange(x.size)).reshape(x.shape)
    return pd.DataFrame({"id": np.repeat(range(4), len(periods)), "p": periods * 4, "x": x.ravel(), "y": y.ravel()})


@pytest.mark.parametrize(
    "periods",
    [
        ["wave1", "wave2", "wave9", "wave10"],
        ["Q3 2020", "Q4 2020", "Q1 2021", "Q2 2021"],
        ["Nov 2020", "Dec 2020", "Jan 2021", "Feb 2021"],
        ["baseline", "6 weeks", "6 months", "1 year"],
        ["January", "February", "March", "April"],
    ],
)
def test_periods_are_drafted_and_held_in_the_order_of_time(periods):
    rows, model = panel(periods), [{"formula": "y ~ lag(x)", "unit": "id", "time": "p"}]
    drafted = parse_plan(draft("a", Table([rows]).profile())).question.levels["p"]
    assert list(drafted) == periods
    assert gramfed.local([rows], {"levels": {"p": drafted}, "model": model}).models["main"].coef[1] == pytest.approx(
        2, 0.01
    )
    with pytest.raises(PlanError, match="not in the order of time"):
        gramfed.local([rows], {"levels": {"p": sorted(periods)}, "model": model})


def test_a_package_s_prefix():
    def fit(term):
        model = [{"formula": f"y ~ {term}", "unit": "id", "time": "p"}]
        return gramfed.local([panel([1, 2, 3])], {"levels": {"p": [1, 2, 3]}, "model": model}).models["main"]

    assert fit("plm::lag(base::I(x), k = 1)").coef[1] == pytest.approx(2, 0.01)
    for term in ("dplyr::lag(x)", "stats::lag(x)"):
        with pytest.raises(PlanError, match="package's prefix"):
            fit(term)


def survival(data, **plan):
    return gramfed.local([data], CURVE | plan).curves["km"].survival.ravel()[0]


@pytest.mark.parametrize(
    ("event", "other"), [("Dead", "Alive"), ("yes", "no"), ("relapse", "no relapse"), ("Non-survivor", "Survivor")]
)
def test_the_event_is_the_level_that_says_so(event, other):
    data = {"t": TIMES, "s": [event if died else other for died in DIED]}
    for levels in ([event, other], [other, event]):
        assert survival(data, levels={"s": levels}) == pytest.approx(4 / 5 * 3 / 4 * 1 / 2)


@pytest.mark.parametrize("levels", [["home", "hospital"], ["relapse", "death"]])
def test_an_event_that_is_not_evident_is_asked_for(levels):
    with pytest.raises(PlanError, match="not evident") as caught:
        survival({"t": TIMES, "s": [levels[died] for died in DIED]}, levels={"s": levels})
    assert all(f'== "{level}"' in str(caught.value) for level in levels)


def test_competing_risks_need_censoring_as_their_first_level():
    levels = ["dead", "alive", "moved"]
    with pytest.raises(PlanError, match="must be censoring"):
        survival({"t": TIMES, "s": [levels[died] for died in DIED]}, levels={"s": levels})


@pytest.mark.parametrize(
    ("labels", "is_refused"),
    [
        ({1: "Dead", 2: "Alive"}, True),
        ({1: "Yes", 2: "No"}, True),
        ({0: "Died", 1: "Censored"}, True),
        ({1: "Home", 2: "Hospital"}, True),
        ({1: "Alive at last visit", 2: "Dead"}, False),
        ({0: "In hospital", 1: "Discharged"}, False),
    ],
)
def test_value_labels_must_bear_out_the_coding(tmp_path, labels, is_refused):
    frame = pd.DataFrame({"t": TIMES, "s": np.add(DIED, min(labels), dtype=float)})
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_value_labels={"s": labels})
    if is_refused:
        with pytest.raises(DataError, match="cannot be taken as the event"):
            survival(path)
    else:
        assert survival(path) == pytest.approx(0.3)


def test_a_subset_of_ones_is_not_taken_for_events():
    data = {"t": TIMES, "s": [1, 1, 1, 2, 2]}
    with pytest.raises(GramfedError, match="those rows have no event"):
        survival(data, subset="t < 4")
    assert (
        survival(data, subset="t < 4", curve=[CURVE["curve"][0] | {"formula": "Surv(t, s == 2) ~ 1", "times": [3]}])
        == 1
    )


DATES = {"start": ["2020-08-31", "2020-09-01", "2021-01-01"], "y": [1.0, 2, 4]}


@pytest.mark.parametrize(
    "subset",
    [
        *("start >= 2020-09-01", "start >= 2020 - 9 - 1", "start >= 01/09/2020", "start >= as.Date(2020/09/01)"),
        *("start - 2020-09-01 >= 0", "start >= 2020", "start >= 20200901", "start >= 2020-09", "start > 1.9.2020"),
    ],
)
def test_a_date_without_quotes_is_refused(subset):
    with pytest.raises(GramfedError, match="in quotes"):
        gramfed.local([DATES], {"columns": ["y"], "subset": subset})


@pytest.mark.parametrize("subset", ["start >= '2020-09-01'", "start >= 18506", "y/1/2/2000 > 0.0003"])
def test_what_only_resembles_a_bare_date(subset):
    assert gramfed.local([DATES], {"columns": ["y"], "subset": subset}).mean[0] == 3


@pytest.mark.parametrize(("text", "values"), [("x^0", [1, 1, 1]), ("1^x", [1, 1, 1]), ("x^k", [4, 1]), ("x^0.5", [2])])
def test_powers_of_a_missing_value_follow_r(text, values):
    data = {"x": [4, None, None], "k": [1, 0, 2]}
    result = gramfed.local([data, dict(data)], {"columns": ["v"], "derive": {"v": text}})
    assert (result.n, result.mean[0]) == (2 * len(values), np.mean(values))


@pytest.mark.parametrize(
    "text",
    ['columns =\u00a0["age"]', "columns = [“age”]", '```toml\rcolumns = ["age"]\r```', '\u200bcolumns\u202f= ["age"]'],
)
def test_a_plan_pasted_from_a_word_processor(text):
    assert parse_plan(text).question.columns == ("age",)


def test_genotypes_in_a_draft_a_model_and_an_expression():
    rows = pd.DataFrame({"g": ["AA", "Aa", "aa"] * 2, "y": [0.5, 2, 6, 1.5, 4, 8]})
    levels = parse_plan(draft("a", Table([rows]).profile())).question.levels
    assert levels == {"g": ("AA", "Aa", "aa")}
    models = [{"formula": "y ~ g"}, {"formula": "y ~ I(g == 'aa')"}, {"formula": "y ~ as.character(g)"}]
    found = [each.coef for each in gramfed.local([rows], {"levels": levels, "model": models}).models.values()]
    assert np.concatenate(found) == pytest.approx([1, 2, 6, 2, 5, 7, -4, -6])


def test_a_group_of_one_row_keeps_the_analysis_of_variance():
    groups = {"a": [1.0, 2, 4], "b": [3.0, 5, 9], "c": [7.0]}
    data = {"g": [name for name, xs in groups.items() for _ in xs], "x": np.hstack(list(groups.values()))}
    plan = {"levels": {"g": list(groups)}, "table": [{"name": "t", "columns": ["x"], "by": "g", "tests": True}]}
    test = gramfed.local([data], plan).tables["t"].columns["x"].test
    assert test.p == pytest.approx(stats.f_oneway(*groups.values()).pvalue)


def test_common_rows_say_so_when_they_cost_one_row():
    rows = pd.DataFrame(np.random.default_rng(1).normal(size=(50, 3)), columns=["y", "x", "z"])
    plan = {"model": [{"name": "short", "formula": "y ~ x"}, {"name": "long", "formula": "y ~ x + z"}]}
    assert not gramfed.local([rows], plan).warnings
    rows.loc[0, "z"] = np.nan
    [warning] = gramfed.local([rows], plan).warnings
    assert '(z) are left out of model "short" too' in warning
    assert not gramfed.local([rows], plan | {"rows": "own"}).warnings


def test_a_small_subset_is_not_blamed_on_missing_values(tmp_path):
    rows = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 2)), columns=["y", "x"]).assign(k=range(200))
    rows.loc[100, "x"] = np.nan
    (tmp_path / "policy.toml").write_text("")
    with pytest.raises(GramfedError, match="subset") as caught:
        gramfed.local(
            [rows, rows + 1, rows - 1], {"columns": ["y", "x"], "subset": "k < 5"}, policy=tmp_path / "policy.toml"
        )
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        *[("log", "logit"), ("ordinal", "binomial"), ("weights", "tests"), ("x4", "x3"), ("sbp", "dbp")],
        *[("weight", "height"), ("stage II", "stage III"), ("ER+", "ER-"), ("dose_a", "dose_b"), ("1.5", "15")],
    ],
)
def test_a_similar_name_with_another_meaning_is_not_suggested(typed, known):
    assert not suggestion(typed, [known])


@pytest.mark.parametrize(("typed", "known"), [("poison", "poisson"), ("wieght", "weight"), ("Visit 2", "visit_2")])
def test_a_slip_of_the_keyboard_is_suggested(typed, known):
    assert known in suggestion(typed, [known, "age"])


@pytest.mark.parametrize("groups", [5, 12])
def test_a_wide_table_in_word_has_room_for_its_p_values(groups):
    heading = ["", *(f"arm {i} (n = 20)" for i in range(groups)), "p"]
    assert _widths([heading, ["age", *["154.1 (112.3 to 160.2)"] * groups, "0.123"]])[-1] >= 570
