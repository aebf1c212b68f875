"""Instruments: GMM against linearmodels, awkward models, refusals, and what can be done with the result."""

import numpy as np
import pytest

import gramfed
from gramfed import GramfedError
from support.instruments import ROWS, SITES, YEARS
from support.totals import run

ONE, TWO = "y ~ x + w | z1 + z2 + z3 + w", "y ~ x + v + w | z1 + z2 + z3 + w"


def study(formula=ONE, sites=SITES, plan=None, **keys):
    return gramfed.local(sites, {"model": [{"formula": formula, **keys}], **(plan or {})})


def fit(formula=ONE, sites=SITES, plan=None, **keys):
    return study(formula, sites, plan, **keys).models["main"]


def matrix(*names):
    return np.column_stack([np.ones(len(ROWS)), ROWS[list(names)]])


def residuals(y, x):
    return y - x @ np.linalg.lstsq(x, y)[0]


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"cluster": "firm"}, {"weights": "wt"}])
def test_gmm_is_that_of_linearmodels(keys):
    from linearmodels.iv import IVGMM

    weighting = {"weight_type": "clustered", "clusters": ROWS.firm} if "cluster" in keys else {}
    parts = ROWS.y, ROWS.assign(one=1.0)[["one", "w"]], ROWS[["x"]], ROWS[["z1", "z2", "z3"]]
    expected = IVGMM(*parts, weights=ROWS.wt if "weights" in keys else None, **weighting).fit()
    model = fit(method="gmm", **keys)
    np.testing.assert_allclose(model.coef, expected.params[["one", "x", "w"]], 1e-10)
    hansen = model.instruments.hansen
    assert (hansen.statistic, hansen.df, hansen.p) == pytest.approx((expected.j_stat.stat, 2, expected.j_stat.pval))
    assert model.r2 == pytest.approx(expected.rsquared)


def _bartlett(lags):
    return np.maximum(1 - abs(np.subtract.outer(*[ROWS.year.to_numpy()] * 2)) / (lags + 1), 0)


def _same(column):
    return np.equal.outer(*[ROWS[column].to_numpy()] * 2)


@pytest.mark.parametrize(
    ("keys", "kernel", "factor"),
    [
        ({"errors": "hc1"}, lambda: np.eye(400), 400 / 397),
        ({"cluster": "firm"}, lambda: _same("firm"), 60 / 59 * 399 / 397),
        ({"errors": "newey-west", "unit": "firm", "time": "year", "lags": 2}, lambda: _same("firm") * _bartlett(2), 1),
        ({"errors": "driscoll-kraay", "time": "year", "lags": 1}, lambda: _bartlett(1), 1),
    ],
)
def test_gmm_weighs_the_moments_by_their_inverse_covariance(keys, kernel, factor):
    x, z, y = matrix("x", "w"), matrix("z1", "z2", "z3", "w"), ROWS.y.to_numpy()
    scores = z * (y - x @ np.linalg.lstsq(x - residuals(x, z), y)[0])[:, None]
    weight = np.linalg.inv(scores.T @ kernel() @ scores)
    vcov = np.linalg.inv(x.T @ z @ weight @ z.T @ x)
    coef = vcov @ x.T @ z @ weight @ z.T @ y
    result = study(plan={"levels": YEARS}, method="gmm", **keys)
    model, moments = result.models["main"], z.T @ (y - x @ coef)
    np.testing.assert_allclose(model.coef, coef, 1e-9)
    np.testing.assert_allclose(model.vcov, vcov * factor, 1e-8)
    assert model.instruments.hansen.statistic == pytest.approx(moments @ weight @ moments) and result.rounds == 2


def test_gmm_with_fixed_effects_is_gmm_on_the_demeaned_rows():
    names = ["y", "x", "w", "z1", "z2", "z3"]
    demeaned = ROWS.assign(**(ROWS[names] - ROWS.groupby("firm")[names].transform("mean")))
    expected = fit("y ~ 0 + x + w | 0 + z1 + z2 + z3 + w", demeaned, method="gmm", cluster="firm")
    model = fit(method="gmm", cluster="firm", effects="fixed", unit="firm")
    np.testing.assert_allclose([model.coef, model.se], [expected.coef, expected.se], 1e-10)


def test_exactly_identified_gmm_is_two_stage_least_squares():
    gmm, plain = fit("y ~ x | z1", method="gmm"), fit("y ~ x | z1", errors="hc0")
    assert (gmm.vcov == plain.vcov).all() and gmm.instruments.hansen is gmm.instruments.sargan is None


def test_gmm_needs_more_clusters_than_restrictions():
    assert "no weight matrix" in study(method="gmm", cluster="@site").failed["main"]


def test_the_conditional_f_finds_terms_that_the_instruments_move_alike():
    rows = ROWS.assign(v=ROWS.x + np.random.default_rng(0).normal(size=400))
    model = fit(TWO, rows)
    z, others = matrix("z1", "z2", "z3", "w"), np.column_stack([matrix("w"), rows.v])
    left = rows.x.to_numpy() - others @ np.linalg.lstsq(others - residuals(others, z), rows.x)[0]
    unexplained = np.sum(residuals(left, z) ** 2)
    tests = model.instruments
    assert tests.conditional["x"].statistic == pytest.approx((left @ left - unexplained) / 2 / (unexplained / 395))
    assert min(test.statistic for test in tests.first_stage.values()) > 30 and "Weak instruments" in model.warnings[0]


def test_weak_instruments_are_warned_of():
    noise = ROWS.assign(noise=np.random.default_rng(1).normal(size=400))
    assert 'Weak instruments: the first-stage F is below 10 for "x" (' in fit("y ~ x | noise", noise).warnings[0]
    assert not fit().warnings


@pytest.mark.parametrize("keys", [{"errors": "hc1"}, {"method": "gmm"}])
def test_huge_offsets_change_no_slope(keys):
    whole = ROWS.assign(**(ROWS[["y", "x", "w", "z1"]] * 1000).round())
    near, far = fit(sites=whole, **keys), fit(sites=whole.assign(**(whole[["y", "x", "w", "z1"]] + 1e12)), **keys)
    np.testing.assert_allclose([far.coef[1:], far.se[1:]], [near.coef[1:], near.se[1:]], 1e-7)


def test_an_offset_is_taken_from_the_outcome():
    np.testing.assert_allclose(fit("y ~ x + offset(w) | z1").coef, fit("I(y - w) ~ x | z1").coef, 1e-12)


def test_collinear_terms_and_empty_levels_are_dropped():
    plain = fit("y ~ x + sector | judge + sector", plan={"levels": {"sector": list("abcd"), "judge": list("pqr")}})
    levels = {"sector": list("0abcd"), "judge": list("0pqrs")}
    model = fit("y ~ x + sector + I(2 * x) | judge + sector + I(0 * z1)", plan={"levels": levels})
    np.testing.assert_allclose([model.coef[:-1], model.se[:-1]], [plain.coef, plain.se], 1e-10)
    assert model.dropped == ("I(2 * x)",)
    assert 'collinear instruments: "judge: r", "judge: s", "I(0 * z1)"' in model.warnings[-1]
    assert model.instruments.first_stage["x"].statistic == pytest.approx(plain.instruments.first_stage["x"].statistic)


def test_a_term_that_follows_from_the_instruments_is_exogenous():
    model = fit("y ~ x + w | z1 + I(2 * w)", errors="hc1")
    assert model.instruments.endogenous == ("x",)
    np.testing.assert_allclose(model.se, fit("y ~ x + w | z1 + w", errors="hc1").se, 1e-10)
    own = fit("y ~ x | x + z1")
    assert "none is treated as endogenous" in own.warnings[0] and own.coef == pytest.approx(fit("y ~ x").coef)


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("y ~ x + w | I(2 * w) + w", {}, 'These add nothing to the other instruments: "I(2 * w)"'),
        ("y ~ x | I(town * 1)", {"effects": "fixed", "unit": "firm"}, "fewer excluded instruments (0)"),
        ("y ~ x | unrelated", {}, 'the instruments do not move "x"'),
    ],
)
def test_a_model_that_the_data_does_not_identify_has_no_estimate(formula, keys, words):
    rows = ROWS.assign(unrelated=residuals(ROWS.z1.to_numpy(), matrix("x")))
    failure = study(formula, rows, **keys).failed["main"]
    assert "not identified" in failure and words in failure


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("y ~ x + w | z1", {}, "not identified.*both sides"),
        ("y ~ x | 1", {}, "not identified"),
        ("y ~ w | x | z1", {}, 'takes one "|"'),
        ("y ~ 0 + x | z1", {}, "intercept is its own instrument"),
        ("y ~ x | z1 + offset(w)", {}, "offset cannot be an instrument"),
        ("y ~ x | z1 + y", {}, "both the outcome and a term"),
        ("up ~ x | z1", {"family": "binomial"}, "instruments.*generalised"),
        ("y ~ x | z1", {"effects": "random", "unit": "firm"}, "instruments.*random effects"),
        ("y ~ x | z1", {"penalty": "lasso"}, "instruments"),
        ("y ~ x", {"method": "gmm"}, "needs instruments"),
        ("y ~ x | z1", {"method": "gmm", "errors": "hc3"}, "give GMM its weights"),
        ("y ~ x | z1", {"method": "liml"}, "2sls, gmm"),
    ],
)
def test_what_a_plan_cannot_mean_is_refused(formula, keys, words):
    with pytest.raises(GramfedError, match=words):
        study(formula, **keys)


def test_a_saved_result_keeps_its_tests_and_predicts(tmp_path):
    result = study(method="gmm")
    result.save(tmp_path / "out")
    model = gramfed.load(tmp_path / "out").models["main"]
    assert repr(model) == repr(result.models["main"]) and "Hansen’s J" in repr(model) and model.loglik is None
    assert "Hansen’s J" in (tmp_path / "out" / "report.html").read_text()
    assert model.predict({"x": 2, "w": 1}) == pytest.approx(model.coef @ [1, 2, 1])
    assert model.wald(["x", "w"]).statistic == pytest.approx(model.f)


def test_nothing_takes_it_for_least_squares():
    formulas = {"small": "y ~ x | z1", "large": ONE}
    models = [{"name": name, "formula": formula} for name, formula in formulas.items()]
    result = gramfed.local(SITES, {"model": models, "bootstrap": {"groups": 4, "replicates": 20}})
    small, large = result.models.values()
    assert not result.bootstrap.coef_ci
    np.testing.assert_allclose(result.moments.ols(ONE).se, large.se, 1e-12)
    for refused in (
        lambda: small.lrtest(large),
        lambda: small.predict({"x": 1}, interval="prediction"),
        lambda: gramfed.bootstrap(ROWS[["y", "x", "z1"]], formula="y ~ x | z1"),
    ):
        with pytest.raises(GramfedError, match="instruments"):
            refused()


def test_a_policy_must_allow_instruments(tmp_path):
    with pytest.raises(GramfedError, match="instruments"):
        run(tmp_path, SITES, {"model": [{"formula": ONE}]}, analyses=("covariance", "linear"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "errors",
    [
        {"errors": "hc1"},
        {"cluster": ["firm", "year"]},
        {"errors": "newey-west", "lags": 2},
        {"errors": "driscoll-kraay", "lags": 2, "method": "gmm"},
    ],
)
def test_first_differences_and_lags_are_those_made_by_hand(errors):
    panel, names = ROWS.set_index(["firm", "year"]), ["y", "x", "w", "z1", "z2"]

    def before(table):
        return table.rename(index=lambda year: year + 1, level="year").reindex(panel.index)

    changes = panel[names] - before(panel[names])
    rows = changes.assign(z3=before(changes.z2)).dropna().reset_index()
    keys = {"plan": {"levels": YEARS}, "unit": "firm", "time": "year", **errors}
    expected, model = fit(ONE, rows, **keys), fit("y ~ x + w | z1 + z2 + lag(z2) + w", effects="differences", **keys)
    np.testing.assert_allclose(model.vcov, expected.vcov, 1e-8)
    np.testing.assert_allclose(model.coef, expected.coef, 1e-10)
    assert model.instruments.sargan.statistic == pytest.approx(expected.instruments.sargan.statistic)
