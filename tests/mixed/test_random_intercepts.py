"""Random intercepts against lme4's stored answers, and what they refuse."""

import re

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.analyses.mixed.linear import LinearMixed
from gramfed_core.errors import ModelError, PlanError
from support import totals
from support.mixed import ANSWERS, LEVELS, ROWS, fit, model_of, sites_in

CASES = ANSWERS["mixed"]


def check(model, case, tolerance):
    kept = ~np.isnan(model.coef)
    assert [term for term, is_kept in zip(model.terms, kept, strict=True) if is_kept] == case["terms"]
    np.testing.assert_allclose((model.coef[kept] - case["coef"]) / case["se"], 0, atol=tolerance)
    np.testing.assert_allclose(model.se[kept], case["se"], rtol=tolerance)
    within = case["sigma"] ** 2 if model.family == "gaussian" else np.pi**2 / 3
    expected = case["between"], within, case["between"] / (case["between"] + within), case["units"]
    found = model.sigma_unit**2, model.components.within, model.icc, model.units
    assert found == pytest.approx(expected, rel=tolerance, abs=1e-8)
    assert model.loglik == pytest.approx(case["loglik"], abs=10 * tolerance)


@pytest.mark.parametrize("name", CASES)
def test_against_lme4(name):
    model = model_of(rows=ROWS if "site" in name else ROWS.assign(site=ROWS.site % 2), **CASES[name]["model"])
    check(model, CASES[name], 2e-4 if "logistic" in name else 1e-6)
    assert model.components.is_exact
    assert (model.sigma_unit == 0) == ("boundary" in name) == any("boundary" in each for each in model.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unbalanced", "logistic"])
def test_trusted_members_get_the_exact_answer(name, tmp_path):
    sites = sites_in(ROWS.assign(site=ROWS.site % 3))
    result = totals.run(tmp_path, sites, plan(**CASES[name]["model"]), trust="members").result
    check(result.models["main"], CASES[name], 2e-4)
    assert result.models["main"].components.is_exact


def plan(**model):
    return {"levels": LEVELS, "model": [model]}


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("died", "binomial")])
def test_awkward_input_changes_nothing(outcome, family):
    """Rows in any order, a huge origin, an empty level, missing values, and a site that has no row left."""
    expected = model_of(f"{outcome} ~ x + sex + (1 | id)", family=family)
    lacking = ROWS.head(12).assign(site=9, far=np.nan)
    rows = pd.concat([ROWS, lacking, ROWS.head(5).assign(id=np.nan)]).sample(frac=1, random_state=1)
    keys = plan(formula=f"{outcome} ~ far + sex + (1 | id)", family=family) | {"levels": {"sex": ["none", "f", "m"]}}
    model = gramfed.local(sites_in(rows), keys | {"rows": "own"}).models["main"]
    assert (model.n, model.units, model.empty_levels) == (expected.n, 120, {"sex": ("none",)})
    np.testing.assert_allclose([model.coef[1:], model.se[1:]], [expected.coef[1:], expected.se[1:]], rtol=2e-5)


def test_sizes_that_are_too_many_to_sum_apart_are_merged_with_a_warning(monkeypatch):
    monkeypatch.setattr(LinearMixed, "_most_bands", 3)
    model = model_of(**CASES["unbalanced"]["model"])
    assert not model.components.is_exact and model.components.bands and "too many sizes" in model.warnings[0]
    stated = float(re.search(r"about (\S+) standard errors", model.warnings[0])[1])
    assert 0 < abs((model.coef - CASES["unbalanced"]["coef"]) / model.se).max().round(1) <= stated < 1


def test_a_subset_and_two_sites():
    expected = model_of("y ~ x + (1 | id)", ROWS[ROWS.visit > 1])
    model = model_of("y ~ x + (1 | id)", ROWS.assign(site=ROWS.site % 2), subset="visit > 1")
    assert (model.units, model.icc) == (expected.units, pytest.approx(expected.icc, rel=1e-10))


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("died ~ x + (x | id)", {"family": "binomial"}, "random slope is for linear"),
        ("y ~ x + (1 + x | year)", {}, "share its units"),
        ("y ~ x + (1 + x || id)", {}, "always correlated"),
        ("y ~ x + (1 | id) + (1 | @site)", {}, "crossed or nested"),
        ("y ~ x + (1 | site/id)", {}, "nested random effects"),
        ("y ~ x + (1 | sex:id)", {}, "one column"),
        ("y ~ x * (1 | id)", {}, "on its own"),
        ("y ~ x + (1 | id)", {"weights": "z"}, '"weights" cannot be combined'),
        ("y ~ x + (1 | id)", {"errors": "hc1"}, '"errors" cannot be combined'),
        ("y ~ x + (1 | id)", {"heterogeneity": "x"}, '"heterogeneity" cannot be combined'),
        ("y ~ x + (1 | id) | z", {}, "instruments"),
        ("count ~ x + (1 | id)", {"family": "poisson"}, "not for a Poisson"),
        ("died ~ x + (1 | year)", {"family": "binomial"}, "share its units"),
        ("Surv(time, died) ~ x + strata(@site) + (1 | id)", {}, "not for a Cox"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(formula, keys, words):
    with pytest.raises(PlanError, match=words):
        fit(formula, **keys)


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("y ~ x + (1 | row)", "gaussian", "No unit has two rows"),
        ("died ~ x + (1 | row)", "binomial", "No unit has two rows"),
        ("level ~ x + (1 | id)", "gaussian", "left to explain within units"),
        ("y ~ x + arm + (1 | arm)", "gaussian", "tell all units apart"),
        ("I(level > 10) ~ z + (1 | id)", "binomial", "hardly varies within units"),
        ('I(died * (arm != "c")) ~ arm + (1 | id)', "binomial", 'Separation: "arm: c"'),
        pytest.param("I(x > 0) ~ x + (1 | id)", "binomial", 'Separation: "x"', marks=pytest.mark.slow),
        ("I(z > 0) ~ x + (1 | id)", "binomial", "Separation"),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_its_cause(formula, family, words):
    rows = ROWS.assign(row=range(len(ROWS)), level=ROWS.groupby("id").y.transform("first"), site=0)
    assert words in fit(formula, rows, family=family).failed["main"]


def test_predictions_and_tests():
    formulas = {"small": "died ~ x + (1 | id)", "large": "died ~ x + sex + (1 | id)", "plain": "died ~ x"}
    models = [{"name": name, "formula": text, "family": "binomial"} for name, text in formulas.items()]
    models += [{"name": "reml", "formula": "y ~ x + (1 | id)"}, {"name": "null", "formula": "y ~ (1 | id)"}]
    small, large, plain, reml, null = gramfed.local([ROWS], {"levels": LEVELS, "model": models}).models.values()
    test = large.lrtest(small)
    assert (test.df, test.chisq) == (1, pytest.approx(2 * (CASES["logistic"]["loglik"] - small.loglik), abs=1e-4))
    assert reml.predict({"x": 2.0}) == pytest.approx(reml.coef @ [1, 2])
    assert reml.wald(["x"]).p == pytest.approx(reml.p[1])
    with pytest.raises(ModelError, match="differ in their random intercept"):
        large.lrtest(plain)
    with pytest.raises(ModelError, match="REML"):
        reml.lrtest(null)
    with pytest.raises(ModelError, match="one variance"):
        reml.predict({"x": 2.0}, interval="prediction")


def test_a_saved_result_gives_its_own_model_and_refits_no_other(tmp_path):
    result = fit("y ~ x + z + (1 | id)")
    result.save(tmp_path / "saved")
    assert "Intraclass correlation" in repr(loaded := gramfed.load(tmp_path / "saved")) and repr(loaded) == repr(result)
    assert gramfed.analyze(tmp_path / "saved", formula="y ~ z + x + (1|id)").models["main"].icc
    assert "has a random intercept" in gramfed.analyze(tmp_path / "saved", formula="y ~ x + z").warnings[0]
    with pytest.raises(PlanError, match="needs a study of its own"):
        gramfed.analyze(tmp_path / "saved", formula="y ~ x + (1 | id)")
