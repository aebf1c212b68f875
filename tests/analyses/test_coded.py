"""A category of many levels is summed by its codes, and gives what its columns of 0 and 1 would."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gramfed
from gramfed_core.engine import transform
from gramfed_core.errors import DataError
from gramfed_core.moments import running
from gramfed_core.moments.accumulator import Accumulator
from gramfed_core.moments.coded import CodedRows, ScaledProduct, one_below_another, side_by_side

LEVELS = 24


def coded_and_dense(n=3_000, order=lambda level: level):
    """Columns 1 and 6 are numbers. Level 3 has most rows, level 4 none, and level 7 is the reference."""
    random = np.random.default_rng(0)
    codes = order(random.choice([0, 2, 3, 5, 7], n, p=[0.05, 0.05, 0.7, 0.1, 0.1]))
    numbers = random.normal(size=(n, 2)) + np.array([1e6, 0])
    dense = np.eye(8)[codes, :7]
    dense[:, [1, 6]] = numbers
    return CodedRows(numbers, np.array([1, 6]), codes, np.zeros(7)), dense


def test_coded_rows_act_as_their_matrix():
    coded, dense = coded_and_dense(600)
    centre, left = dense.mean(axis=0), np.linspace(-1, 2, 600)
    coded, dense = coded - centre, dense - centre
    for index in [np.s_[:, :4], np.s_[:, (6, 2, 1)], np.s_[:, (6, 1)], np.s_[:, -1], np.s_[:, 2], np.s_[5:9], left > 0]:
        assert np.array_equal(coded[index], dense[index])
    assert np.array_equal(side_by_side([left, coded, dense]), np.column_stack([left, dense, dense]))
    assert coded @ np.arange(7.0) == pytest.approx(dense @ np.arange(7.0), abs=1e-13)
    assert left @ coded == pytest.approx(left @ dense, abs=1e-11)


def test_dense_blocks_join_coded_ones():
    coded, dense = coded_and_dense(600)
    joined = one_below_another([dense[:200], coded[200:300], coded[300:]])
    assert isinstance(joined, CodedRows) and np.array_equal(joined, dense)


@pytest.mark.parametrize("order", [lambda level: level, np.sort])
@pytest.mark.parametrize("weights", [None, np.resize([0.1, 0.0, 7.3], 3_000)])
def test_sums_by_code_lose_no_digit(order, weights):
    coded, dense = coded_and_dense(order=order)
    exact = Accumulator(precision="exact").update(dense, weights).moments()
    assert Accumulator(precision="exact").update(coded, weights).moments() == exact
    fast = Accumulator(precision="fast")
    for part in (np.s_[:1_600], np.s_[1_600:]):
        fast.update(coded[part], None if weights is None else weights[part])
    assert fast.moments().n == exact.n
    assert fast.moments().mean() == pytest.approx(exact.mean(), rel=1e-14, abs=1e-15)
    assert fast.moments().covariance() == pytest.approx(exact.covariance(), rel=1e-14, abs=1e-15)


def test_effects_that_all_but_cancel_keep_their_digits():
    random = np.random.default_rng(1)
    x, factors = random.normal(size=(2, 2_000))
    rows = CodedRows(np.column_stack([x, x + 1e-6 * x**2]), np.arange(2), random.integers(2, 5, 2_000), np.zeros(4))
    effects = ScaledProduct(rows, np.array([[1e6, 1], [-1e6, 0], [1, 2], [0, 3]]), factors)
    written = np.column_stack([np.ones(2_000), np.asarray(effects)])
    assert effects.products(None, np.zeros(2)) == pytest.approx(written.T @ written, rel=1e-8)


def test_a_value_out_of_range_is_refused_by_name():
    coded, _ = coded_and_dense()
    coded.dense[5, 1] = np.inf
    with pytest.raises(DataError, match='"x7" holds inf at row index 5'):
        Accumulator().update(coded)


@pytest.fixture
def summed_by_code(monkeypatch):
    """Let a short table count as long, and list the blocks that are summed by their codes."""
    for module in (transform, running):
        monkeypatch.setattr(module, "is_small", lambda rows, width: False)
    calls, sums = [], CodedRows.sums_by_code
    monkeypatch.setattr(CodedRows, "sums_by_code", lambda self, values: calls.append(len(self)) or sums(self, values))
    return calls


def table(n=5_000):
    random = np.random.default_rng(2)
    x, g, h = random.normal(size=n), random.choice(np.delete(np.arange(LEVELS), 5), n), random.integers(3, size=n)
    eta = 0.5 * x + np.sin(g) / 2 + h / 4
    rows = {"x": x + 50, "g": g, "h": h, "w": random.integers(4, size=n), "age": random.uniform(size=n)}
    rows |= {"gaussian": eta + random.normal(size=n) * (1 + h), "binomial": (random.logistic(size=n) < eta) * 1}
    rows |= {"count": random.negative_binomial(2, 2 / (2 + np.exp(eta))), "unit": np.arange(n) // 10}
    frame = pd.DataFrame(rows)
    return frame.assign(x=frame.x.mask(frame.index % 17 == 0), g=frame.g.mask(frame.index % 19 == 0))


def fitted(rows, **model):
    plan = {"levels": {"g": list(range(LEVELS)), "h": [0, 1, 2]}, "model": [model]}
    return gramfed.local([rows[:2_500], rows[2_500:]], plan).models["main"]


@pytest.mark.parametrize(("family", "errors"), [("gaussian", "hc1"), ("binomial", "classical")])
def test_against_statsmodels_with_weights_an_empty_level_a_subset_and_gaps(family, errors, summed_by_code):
    rows = table()
    model = fitted(rows, formula=f"{family} ~ h + g + x", family=family, errors=errors, weights="w", subset="age > 0.1")
    used, formula = rows.dropna().query("age > 0.1 and w > 0"), f"{family} ~ C(h) + C(g) + x"
    if family == "gaussian":
        theirs = smf.wls(formula, used, weights=used.w).fit(cov_type="HC1")
    else:
        theirs = smf.glm(formula, used, family=sm.families.Binomial(), var_weights=used.w).fit(method="newton")
    found = np.array([model.coef, model.se])
    assert summed_by_code and model.n == len(used)
    assert found[:, np.isfinite(found[0])] == pytest.approx(np.array([theirs.params, theirs.bse]), rel=1e-8)


def test_levels_with_no_residual_have_no_robust_error(summed_by_code):
    rows = table()
    rows.loc[rows.g < 3, "binomial"] = 0
    model = fitted(rows, formula="binomial ~ g", errors="hc1")
    assert summed_by_code and max(model.se[:3]) < 1e-14 < 0.01 < model.se[3]


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "gaussian ~ 0 + g + x", "errors": "hc3"},
        {"formula": "gaussian ~ g", "cluster": "unit"},
        {"formula": "binomial ~ g * x", "family": "binomial", "errors": "hc0"},
        {"formula": "binomial ~ g + x", "family": "binomial", "link": "probit"},
        {"formula": "count ~ x + g + offset(age)", "family": "negative-binomial"},
        {"formula": "h ~ x + g", "family": "ordinal"},
    ],
    ids=lambda model: model["formula"],
)
def test_against_the_dense_columns(model, summed_by_code, monkeypatch):
    rows = table()
    rows.loc[rows.g == 7, "binomial"] = 0  # which separates that level
    coded = fitted(rows, **model)
    assert summed_by_code
    summed_by_code.clear()
    monkeypatch.setattr(transform, "_MANY_LEVELS", 1_000)
    dense = fitted(rows, **model)
    assert not summed_by_code and (coded.iterations or 0) <= (dense.iterations or 0)
    assert [*coded.coef, *coded.se] == pytest.approx([*dense.coef, *dense.se], rel=1e-8, nan_ok=True)
