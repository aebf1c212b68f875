"""Instruments and errors in two dimensions against AER, plm and sandwich, as make_instrument_answers.R stored them."""

import numpy as np
import pytest

import gramfed
from support.instruments import CASES, SITES, assert_matches, plan_of
from support.totals import run

QUICK = ("two hc3", "collinear residuals", "by both", "twoways", "newey-west fixed 3", "two-way indefinite")


def _check_tests(found, stored):
    """AER's table has a row for each first stage, then Wu–Hausman and Sargan, with df, statistic and p."""
    classical = np.array(stored["classical"], dtype=float)
    tests = [*found.first_stage.values(), found.wu_hausman]
    np.testing.assert_allclose([[t.df, t.df_resid, t.statistic, t.p] for t in tests], classical[:-1], 1e-8)
    assert (found.sargan.df if found.sargan else 0) == classical[-1, 0]
    if "robust" in stored:
        robust = [*found.robust_first_stage.values(), found.robust_wu_hausman]
        np.testing.assert_allclose([t.statistic for t in robust], [row[2] for row in stored["robust"][:-1]], 1e-8)
    return classical[-1, 2]


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES])
def test_exact_sums(name):
    result = gramfed.local(SITES, plan_of(name))
    model = assert_matches(result, name)
    assert any("not positive definite" in warning for warning in model.warnings) == ("indefinite" in name)
    if stored := CASES[name]["tests"]:
        sargan = _check_tests(model.instruments, stored)
        absorbed = model.n - model.df_resid - len(model.coef)  # AER's n counts the rows that its dummies use up
        if model.instruments.sargan:
            assert model.instruments.sargan.statistic == pytest.approx(sargan * (1 - absorbed / model.n), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two hc1", "collinear residuals", "twoways", "newey-west pooled 2"])
def test_fast_sums(name):
    assert_matches(gramfed.local(SITES, plan_of(name, precision="fast")), name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "category as instrument",
        "by both",
        "fixed by firm",
        "newey-west twoways 3 instruments",
        "driscoll-kraay fixed 3 instruments",
        "driscoll-kraay logistic",
        "two-way both private",
    ],
)
def test_trusted_members_get_r_s_answers(name, tmp_path):
    assert_matches(run(tmp_path, SITES, plan_of(name), trust="members").result, name)
