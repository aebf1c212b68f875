"""A coefficient's heterogeneity against metafor's stored answers, and the sites that have no estimate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from gramfed_core.errors import PlanError
from support.mixed import ANSWERS, ROWS, fit, model_of, sites_in

CASES = ANSWERS["heterogeneity"]
ITERATED = ("robust", "separated", "cox")
FIGURES = ("sites", "q", "p", "i2", "tau2", "coef", "se")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in ITERATED)) for name in CASES])
def test_against_metafor(name):
    case = CASES[name]
    model = model_of(**case["model"])
    found = model.heterogeneity
    assert [getattr(found, key) for key in FIGURES] == pytest.approx([case[key] for key in FIGURES], rel=2e-6)
    assert (found.term, found.sites_without) == (case["term"], 6 - case["sites"])
    assert any("5 of 6 sites" in warning for warning in model.warnings) == (case["sites"] == 5)


def test_the_scale_of_the_outcome_does_not_matter():
    found = model_of("y ~ x + sex", ROWS.assign(y=(ROWS.y + 1e6 * ROWS.x) * 1e-18), heterogeneity="x").heterogeneity
    assert (found.q, found.tau2 * 1e36) == pytest.approx((CASES["linear"]["q"], CASES["linear"]["tau2"]), rel=1e-6)


def test_a_site_where_the_term_stands_for_another_has_no_estimate():
    rows = ROWS.assign(z=np.where(ROWS.site == 0, 2 * ROWS.x, ROWS.z))
    assert model_of("y ~ x + z", rows, heterogeneity="x").heterogeneity.sites == 5


def test_the_model_stays_where_no_two_sites_have_an_estimate():
    model = model_of("y ~ x + site", heterogeneity="site")
    assert model.heterogeneity is None and "Fewer than two sites" in model.warnings[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"heterogeneity": "arm"}, 'several coefficients. Name one of "armb", "armc"'),
        ({"heterogeneity": "z"}, "no term of the formula"),
        ({"heterogeneity": "x", "impute": 5}, "cannot be combined"),
        ({"heterogeneity": "x", "cluster": "@site"}, "no such errors"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(PlanError, match=words):
        fit("y ~ x + arm", **keys)


def test_an_estimate_that_rests_on_one_man_counts_like_any_other():
    first, second, *_ = sites_in()
    tables = [pd.concat([first[first.sex == "f"], first[first.sex == "m"].head(1)]), second]
    found = model_of("y ~ sex", pd.concat(tables), heterogeneity="sex").heterogeneity
    (b1, s1), (b2, s2) = ((f.params.iloc[1], f.bse.iloc[1]) for f in (smf.ols("y ~ sex", t).fit() for t in tables))
    assert (found.sites, found.q) == (2, pytest.approx((b1 - b2) ** 2 / (s1**2 + s2**2)))
