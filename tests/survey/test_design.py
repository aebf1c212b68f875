"""What [survey] refuses, what it hides, and how it reaches a study and a consortium."""

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.disclosure.publication import published
from gramfed_core.plan import parse_plan, plan_from, plan_text
from support import consortium, memory

ROWS = pd.DataFrame(
    {
        "stratum": list("aaaabbbb"),
        "unit": ["u1", "u1", "u2", "u2", "u1", "u2", "u3", "u3"],
        "y": [1.0, 2, 3, 5, 2, 4, 6, 1],
        "w": [2.0, 2, 2, 2, 3, 3, 3, 3],
        "size": [4.0] * 4 + [9] * 4,
    }
)
DESIGN = {"weights": "w", "strata": "stratum", "psu": "unit", "fpc": "size"}
PLAN = {"columns": ["y"], "levels": {"stratum": ["a", "b", "unsampled"]}, "survey": DESIGN}


def test_a_totals_error_by_hand():
    # The units' totals are 6 and 16 in a, and 6, 12 and 21 in b.
    result = gramfed.local([ROWS.iloc[[0, 1, 4]], ROWS.iloc[[2, 3, 5, 6, 7]]], PLAN)
    assert result.survey.total[0] == pytest.approx(61)
    assert result.survey.total_se[0] ** 2 == pytest.approx((1 - 2 / 4) * 2 * 50 + (1 - 3 / 9) * 3 / 2 * 114)
    assert (result.survey.n_strata, result.survey.n_psu, result.survey.df) == (2, 5, 3)
    assert result.columns == ("y",) and result.correlation_ci is None


@pytest.mark.parametrize("left_out", [{"w": 0.0}, {"y": np.nan}])
def test_a_unit_with_no_usable_row_still_counts(left_out):
    rows = pd.concat([ROWS[:2].assign(**left_out), ROWS[2:]])
    survey = gramfed.local(rows, PLAN).survey
    assert survey.total_se[0] ** 2 == pytest.approx((1 - 2 / 4) * 2 * 128 + 114)  # 0 and 16 in a
    assert (survey.df, survey.column_df) == (3, 2)


def test_sites_can_be_the_strata():
    plan = {"columns": ["y"], "survey": DESIGN | {"strata": "@site"}}
    result = gramfed.local([ROWS[:4], ROWS[4:]], plan)
    assert result.survey.total_se[0] ** 2 == pytest.approx(164)
    assert not result.warnings  # of the labels that both sites have


def test_a_unit_at_two_sites_is_refused_until_the_units_are_listed():
    sites = [ROWS[:7], ROWS[7:].assign(unit="U3")]
    with pytest.raises(gramfed.GramfedError, match=r'"unit" is at several sites.*\(1 in all\).*under \[levels\]'):
        gramfed.local(sites, PLAN)
    listed = PLAN | {"levels": PLAN["levels"] | {"unit": ["u1", "u2", "u3"]}}
    assert gramfed.local(sites, listed).survey.total_se[0] ** 2 == pytest.approx(164)


def test_one_spanning_unit_is_found_among_thousands():
    rows = pd.DataFrame({"unit": np.arange(6_000), "w": 2.0, "y": np.arange(6_000) % 7})
    plan = {"columns": ["y"], "survey": {"weights": "w", "psu": "unit"}}
    assert gramfed.local([rows[:3_000], rows[3_000:]], plan).survey.n_psu == 6_000
    with pytest.raises(gramfed.GramfedError, match="1 in all"):
        gramfed.local([rows[:3_001], rows[3_000:]], plan)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS[2:], 'only one primary unit in stratum "a" of "stratum"'),
        (ROWS.assign(size=[4] * 4 + [9, 9, 9, 8]), '`fpc` varies within stratum "b"'),
        (ROWS.assign(size=2), 'less than the number of sampled units in stratum "b"'),
        (ROWS.assign(size=[0.5] * 4 + [9] * 4), 'less than the number of sampled units in stratum "a"'),
        (ROWS.assign(w=-ROWS.w), "is negative"),
        *((ROWS.assign(**{name: ROWS[name][1:]}), f'"{name}": the value is missing') for name in DESIGN.values()),
    ],
)
def test_a_faulty_design_is_refused(rows, message):
    with pytest.raises(gramfed.GramfedError, match=message):
        gramfed.local(rows, PLAN)


def model(formula="y ~ size", **keys):
    return {"model": [{"formula": formula, **keys}]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bootstrap": {}}, "`bootstrap` has no design-based errors"),
        ({"shrinkage": {}}, "`shrinkage` has no design-based errors"),
        ({"components": 1}, "`components` has no design-based errors"),
        ({"curve": [{"formula": "Surv(y, size) ~ 1"}]}, "`curve` has no design-based errors"),
        (model("y ~ size + (1 | unit)"), "is a mixed model"),
        (model("y ~ size | w"), "is a model with instruments"),
        (model(errors="hc1"), r"errors.* is settled by \[survey\]"),
        (model(impute=5), "impute.* has no design-based errors"),
        (model(penalty="lasso"), "penalty.* has no design-based errors"),
        (model(weights="size"), "cannot differ"),
        ({"table": [{"columns": ["y"], "by": "stratum", "nonparametric": True}]}, "nonparametric.* no design-based"),
        ({"levels": {}}, r"list all strata under \[levels\]"),
        ({"survey": {"psu": "unit"}}, "weights.* is missing"),
    ],
)
def test_what_has_no_design_based_errors_is_refused_by_name(keys, message):
    with pytest.raises(gramfed.GramfedError, match=message):
        gramfed.local(ROWS, PLAN | keys)


def clustered(**keys):
    """Fit a model to one unstratified sample of units: under [survey], and with errors clustered by the unit."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"unit": np.arange(900) // 15, "x": random.normal(size=900), "w": random.uniform(1, 9, 900)})
    rate = np.exp(rows.x / 2 + random.normal(0, 0.4, 60)[rows.unit])
    rows = rows.assign(count=random.poisson(3 * rate), time=random.exponential(1 / rate), dead=rows.index % 4 > 0)
    sites = [part for _, part in rows.assign(kind=np.minimum(rows["count"] // 3, 2)).groupby(rows.unit % 3)]
    plans = {"survey": {"weights": "w", "psu": "unit"}, "model": [keys]}, model(**keys, weights="w", cluster="unit")
    return [gramfed.local(sites, plan | {"levels": {"kind": [0, 1, 2]}}).models["main"] for plan in plans]


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"formula": "count ~ x", "family": "negative-binomial"}, 1),
        ({"formula": "kind ~ x", "family": "multinomial"}, 1),
        ({"formula": "Surv(time, dead) ~ x", "ties": "breslow", "times": [2]}, 60 / 59),  # which Cox's leave out
    ],
)
def test_with_no_strata_any_models_errors_are_the_clustered_ones(keys, factor):
    survey, plain = clustered(**keys)
    np.testing.assert_allclose(survey.vcov, plain.vcov * factor, rtol=1e-4)
    assert survey.design_df == 59 and survey.theta_se is None and survey.null_loglik is None and repr(survey)
    with pytest.raises(gramfed.GramfedError, match="has design-based errors"):
        survey.lrtest(survey)


def test_a_cox_model_gives_no_median_follow_up_since_that_has_no_weights():
    survey, plain = clustered(formula="Surv(time, dead) ~ x")
    assert "Median follow-up" in plain.methods() and "Median follow-up" not in survey.methods()


def test_a_model_predicts_and_scores_rows_that_name_no_unit(tmp_path, cli):
    result = gramfed.local(ROWS, PLAN | model("y ~ w"))
    means = [2.75, 3.25]  # of y, where w is 2 and 3
    assert result.models["main"].predict({"w": [2, 3]}) == pytest.approx(means)
    result.save(tmp_path / "result")
    (tmp_path / "new.csv").write_text("w\n2\n3\n")
    cli("score", tmp_path / "result", "--data", tmp_path / "new.csv", "--out", tmp_path / "scores.csv")
    assert pd.read_csv(tmp_path / "scores.csv").main_prediction.tolist() == pytest.approx(means)


def test_a_model_needs_degrees_of_freedom():
    result = gramfed.local(ROWS, PLAN | model("y ~ w", subset="y > 3") | {"rows": "own"})
    assert "1 degrees of freedom" in result.failed["main"]


def test_stored_sums_give_no_model_with_the_errors_of_a_simple_sample(tmp_path):
    gramfed.local(ROWS, PLAN | {"columns": ["y", "w"]}).save(tmp_path / "study")
    assert gramfed.load(tmp_path / "study").survey.total[0] == pytest.approx(61)
    with pytest.raises(gramfed.GramfedError, match="is a survey"):
        gramfed.analyze(tmp_path / "study", "y ~ w")


def test_the_text_that_sites_approve_gives_the_same_plan():
    table = {"table": [{"columns": ["y"], "by": "stratum", "tests": True}]}
    models = [{"formula": "y ~ size", "family": "poisson"}, {"formula": "Surv(y, w > 2) ~ size", "times": [5]}]
    plan = plan_from(
        PLAN | {"model": [each | {"name": f"m{i}"} for i, each in enumerate(models)]} | table, sites=["a", "b"]
    )
    assert parse_plan(plan_text(plan)) == plan


def households(site):
    random = np.random.default_rng(site)
    band = ["few"] * (site == 0) * 2 + ["some"] * 20 + ["many"] * 30
    rows = pd.DataFrame({"band": band, "y": random.normal(size=len(band)), "w": random.uniform(2, 9, len(band))})
    return rows.assign(kind=random.choice(["p", "q"], len(band)))


@pytest.mark.slow
def test_a_small_groups_errors_and_totals_are_hidden(tmp_path):
    plan = {
        "levels": {"band": ["few", "some", "many"], "kind": ["p", "q"]},
        "survey": {"weights": "w"},
        "table": [{"name": "t", "columns": ["y", "kind"], "by": "band"}],
    }
    sites = memory.sites_of("abc", tmp_path, households, trust="members")
    result = memory.finish(memory.Board("abc", **plan), sites)[0]
    y, kind = result.tables["t"].columns.values()
    for figures in (y.total, y.se, y.total_se, y.median_ci, kind.totals["p"], kind.shares_se["q"]):
        assert np.isnan(figures[0]).all() and not np.isnan(figures[1:]).any()
    shown = published(result).tables["t"]
    assert np.isnan(shown.columns["y"].total[1]) and shown.columns["y"].df[0] is None  # or the rest would give them
    assert "hidden" in repr(shown).partition("Design-based estimates")[2]


@pytest.mark.slow
def test_a_consortiums_questions_inherit_its_design(lab):
    codebook = '[derive]\nw = "1 + x4^2"\n[survey]\nweights = "w"\n'
    group = consortium.Group(lab, policy=consortium.TRUST, codebook=codebook).enrol()
    fit = group.answer(model("x1 ~ 1")).models["main"]
    y, w = group.pooled()[:, 0], 1 + group.pooled()[:, 3] ** 2
    scores = w * (y - np.average(y, weights=w)) / w.sum()
    assert fit.errors == "survey" and fit.se[0] ** 2 == pytest.approx(len(y) * scores.var(ddof=1))


def test_a_number_has_the_same_decimals_in_every_group():
    x = np.append(np.arange(200) % 9, np.arange(200) * 1.0)  # the second group's errors are much larger
    rows = pd.DataFrame({"x": x, "g": np.repeat(["a", "b"], 200), "w": 2.0})
    plan = {"levels": {"g": ["a", "b"]}, "survey": {"weights": "w"}, "table": [{"columns": ["x"], "by": "g"}]}
    _, *lines = gramfed.local(rows, plan).tables["table1"].tables()[-1]
    assert len(lines) == 6 and {len(line[2].split()[0].partition(".")[2]) for line in lines} == {2}
