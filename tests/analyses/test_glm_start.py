"""Generalised linear models start from the sites' own fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gramfed
from gramfed_core.analyses.glm import start as glm_start
from gramfed_core.analyses.glm.start import GlmWorking
from support.data import pooled

FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def table(seed, rows, family="binomial"):
    random = np.random.default_rng(seed)
    x, z = random.normal(size=rows), random.integers(2, size=rows)
    eta = 1.5 * x + z - 2.5
    y = eta > random.logistic(size=rows) if family == "binomial" else random.poisson(np.exp(eta))
    return pd.DataFrame({"y": y * 1, "x": x, "z": z})


def fitted(tables, family="binomial"):
    model = gramfed.local(tables, {"model": [{"formula": "y ~ x + z", "family": family}]}).models["main"]
    theirs = smf.glm("y ~ x + z", pooled(tables), family=FAMILIES[family]).fit(method="newton", tol=1e-14)
    assert [*model.coef, *model.se] == pytest.approx([*theirs.params, *theirs.bse], rel=1e-8)
    return model


@pytest.mark.parametrize("family", FAMILIES)
def test_the_start_saves_rounds(family, monkeypatch):
    tables = [table(seed, 800, family) for seed in range(3)]
    rounds = fitted(tables, family).iterations
    monkeypatch.setattr(GlmWorking, "learner", lambda self, rows: None)
    assert rounds <= 5 and fitted(tables, family).iterations >= rounds + 2


def test_a_sample_of_sorted_rows_does_as_well(monkeypatch):
    monkeypatch.setattr(glm_start, "SAMPLE_CELLS", 6 * 1_000)
    tables = [table(seed, 6_000).sort_values("y") for seed in range(2)]
    first, again = fitted(tables), fitted(tables)
    assert first.iterations <= 5 and (first.coef == again.coef).all()


def test_sites_of_one_row_or_one_outcome_or_their_own_separation():
    rows = table(0, 300)
    apart = table(1, 20).assign(y=lambda t: (t.x > 0) * 1)
    assert fitted([rows[rows.y == 1], rows[rows.y == 0], table(2, 1), apart]).iterations <= 7


def test_a_step_on_all_rows_makes_up_for_the_sample(monkeypatch):
    monkeypatch.setattr(glm_start, "SAMPLE_CELLS", 6 * 1_000)
    tables = [table(0, 60_000)]
    stepped = fitted(tables)
    monkeypatch.setattr(glm_start.GlmOwnFit, "sequel", lambda self: None)
    assert stepped.iterations < fitted(tables).iterations


@pytest.mark.parametrize(("theta", "log_mean", "released"), [(0.3, 1, 10), (3, -1, 9), (10, -1, 10), (50, 3, 8)])
def test_a_negative_binomial_takes_no_more_rounds_than_in_the_first_release(theta, log_mean, released):
    random = np.random.default_rng(0)
    x = random.normal(size=(1_500, 3))
    y = random.negative_binomial(theta, theta / (theta + np.exp(log_mean + x @ [0.5, -0.3, 0.1])))
    tables = [dict(zip("abc", x[i::3].T, strict=True), y=y[i::3]) for i in range(3)]
    result = gramfed.local(tables, {"model": [{"formula": "y ~ a + b + c", "family": "negative-binomial"}]})
    assert result.models and result.rounds <= released
