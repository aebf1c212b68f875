"""What a model tells the engine before any row is read: its queries, its coefficients, and what its totals show."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed_core.engine.outline import Outline
from gramfed_core.plan import plan_from
from support.data import LEVELS, patients, pooled

SITES = [patients(site) for site in range(3)]


def outlined(formula, rows="own", **keys):
    plan = {"rows": rows, "levels": LEVELS, "model": [{"formula": formula, **keys}]}
    outline = Outline(plan_from(plan, sites=list("abc")).question)
    return outline, outline.question.analyses[0]


@pytest.mark.parametrize("rows", ["own", "common"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x",
        "y ~ 0 + arm * x",
        "y ~ x:arm",
        "y ~ x + x:cut(z, c(-9, 3, 99))",
        "y ~ x + offset(z)",
        "y ~ x + x:arm + offset(x)",
        "y ~ x | z",
    ],
)
def test_a_classical_linear_model_is_one_plain_matrix(formula, rows):
    outline, _ = outlined(formula, rows)
    [query] = outline.queries
    assert query.is_plain and outline.most_rounds == 1


@pytest.mark.parametrize("rows", ["own", "common"])
@pytest.mark.parametrize("offset", ["x", "z"])
def test_that_matrix_gives_the_offset_and_the_empty_levels(offset, rows):
    model = {"formula": f"y ~ x + x:arm + offset({offset})"}
    plan = {"rows": rows, "levels": {"arm": ["none", *LEVELS["arm"]]}, "model": [model]}
    ours, theirs = (
        gramfed.local(SITES, plan).models["main"],
        smf.ols(f"I(y - {offset}) ~ x + x:arm", pooled(SITES)).fit(),
    )
    assert ours.empty_levels == {"arm": ("none",)}
    np.testing.assert_allclose([ours.coef, ours.se], [theirs.params, theirs.bse], rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "keys", "count"),
    [
        ("y ~ x + arm", {}, 4),
        ("y ~ 0 + x", {}, 1),
        ("y ~ x | z + w", {}, 2),
        ("y ~ x + z", {"effects": "fixed", "unit": "ward"}, 2),
        ("Surv(w, died) ~ x + strata(@site)", {}, 1),
        ("y ~ x + z + arm", {"penalty": "lasso"}, 1),
    ],
)
def test_the_unpenalised_coefficients_are_counted(formula, keys, count):
    outline, model = outlined(formula, **keys)
    assert model.coefficients(outline.scope(model)) == count


@pytest.mark.parametrize(
    ("formula", "keys", "shows"),
    [
        ("y ~ x", {"effects": "fixed", "unit": "@site"}, True),
        ("y ~ x", {"cluster": ["ward", "@site"]}, True),
        ("y ~ x + (1 | @site)", {}, True),
        ("y ~ x", {"heterogeneity": "x"}, True),
        ("y ~ x + (1 | ward)", {}, False),
        ("y ~ x", {"cluster": "ward"}, False),
        ("Surv(w, died) ~ x + strata(@site)", {}, False),
    ],
)
def test_a_model_says_whether_it_shows_a_site_s_own_sums(formula, keys, shows):
    assert outlined(formula, **keys)[1].shows_site_sums is shows
