import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed import GramfedError, Moments
from gramfed_core.moments.solve import solve
from gramfed_core.moments.sweep import Tableau
from support.data import LEVELS, patients, pooled
from support.reference import digits, exact_least_squares

SITES = [patients(i) for i in range(3)]
ALL = pooled(SITES)


def fit(formula, sites=SITES, precision="auto", **model):
    result = gramfed.local(sites, {"levels": LEVELS, "precision": precision, "model": [{"formula": formula, **model}]})
    return result.models.get("main") or result.failed["main"]


@pytest.mark.parametrize("precision", ["exact", "fast"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("errors", ["classical", "hc0", "hc1", "hc2", "hc3", "ward", "@site"])
def test_least_squares_match_statsmodels(errors, weights, precision):
    if errors in ("ward", "@site"):
        groups = pd.factorize(ALL["unit" if errors == "ward" else "place"])[0]
        model, options = {"cluster": errors}, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    else:
        model, options = {"errors": errors}, {} if errors == "classical" else {"cov_type": errors.upper()}
    ours = fit("y ~ arm + x + z", precision=precision, **model, **({"weights": weights} if weights else {}))
    theirs = smf.wls("y ~ arm + x + z", ALL, weights=ALL[weights] if weights else 1.0).fit(use_t=True, **options)
    for found, expected in [
        (ours.coef, theirs.params),
        (ours.vcov, theirs.cov_params()),
        (ours.statistic, theirs.tvalues),
        (ours.p, theirs.pvalues),
        (ours.ci, theirs.conf_int()),
        ([ours.sigma**2, ours.r2, ours.adj_r2], [theirs.scale, theirs.rsquared, theirs.rsquared_adj]),
    ]:
        assert digits(found, expected) >= 10
    assert (ours.n, ours.df_resid) == (theirs.nobs, theirs.df_resid)
    assert ours.f is None if errors == "@site" else digits([ours.f, ours.f_p], [theirs.fvalue, theirs.f_pvalue]) >= 9


@pytest.mark.parametrize(
    ("formula", "terms", "patsy"),
    [
        ("y ~ x - 1", "x", "y ~ x - 1"),
        ("y ~ 1", "(Intercept)", "y ~ 1"),
        ("y ~ 0 + arm", "arma armb armc", "y ~ 0 + arm"),
        ("y ~ x:z + x", "(Intercept) x x:z", "y ~ x + x:z"),
        ("y ~ arm*x", "(Intercept) armb armc x armb:x armc:x", "y ~ arm*x"),
        ("y ~ x:arm", "(Intercept) x:arma x:armb x:armc", "y ~ x:arm"),
        ("log(z) ~ sqrt(w) + x^2", "(Intercept) sqrt(w) x^2", "np.log(z) ~ np.sqrt(w) + I(x**2)"),
        ("Y ~ `x` + z*w - z:w", "(Intercept) x z w", "y ~ x + z + w"),
    ],
)
def test_formulas_give_r_s_terms(formula, terms, patsy):
    ours, theirs = fit(formula), smf.ols(patsy, ALL).fit()
    assert ours.terms == tuple(terms.split())
    assert digits(ours.coef, theirs.params) >= 10 and digits(ours.se, theirs.bse) >= 10
    about_zero = 1 - theirs.ssr / theirs.uncentered_tss  # as R has it when there is no intercept
    assert ours.r2 == pytest.approx(theirs.rsquared if "Intercept" in terms else about_zero, abs=1e-12)


@pytest.mark.parametrize("precision", ["exact", "fast"])
def test_a_collinear_term_is_named_and_dropped(precision):
    ours = fit(
        "y ~ x + z + both + w", [site.assign(both=site.x + 3 * site.z) for site in SITES], precision, errors="hc3"
    )
    assert ours.dropped == ("both",) and "both" in ours.warnings[0] and np.isnan(ours.coef[3])
    assert digits(np.delete(ours.se, 3), smf.ols("y ~ x + z + w", ALL).fit(cov_type="HC3").bse) >= 10


POLYNOMIAL = "y ~ x + " + " + ".join(f"x^{k}" for k in range(2, 11))


def polynomial_sites():
    x = np.arange(1.0, 31)
    table = pd.DataFrame({"x": x, "y": np.sin(x) * 1e6 + x**10})
    return table, [table[i::3] for i in range(3)]


def test_a_degree_ten_polynomial_fits_with_exact_moments():
    table, sites = polynomial_sites()
    expected = exact_least_squares(table.x.to_numpy()[:, None] ** np.arange(11), table.y)
    assert digits(fit(POLYNOMIAL, sites).coef, expected) >= 14


def test_with_fast_moments_it_names_the_remedy():
    outcome = fit(POLYNOMIAL, polynomial_sites()[1], "fast")
    assert 'precision = "exact"' in (outcome if isinstance(outcome, str) else " ".join(outcome.warnings))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_robust_errors_hold_at_the_ends_of_the_range(scale):
    ours = fit("y ~ x", [site[["x", "y"]] * scale for site in SITES], errors="hc0")
    assert digits(ours.se / [scale, 1], smf.ols("y ~ x", ALL).fit(cov_type="HC0").bse) >= 10


def test_a_wide_model():
    table = pd.DataFrame(np.random.default_rng(0).normal(50, 1, (600, 130))).add_prefix("v")
    ours = Moments.of(table).ols("v0 ~ " + " + ".join(table.columns[1:]))
    centred = table - table.mean()
    np.testing.assert_allclose(ours.coef[1:], np.linalg.lstsq(centred.iloc[:, 1:], centred.v0)[0], atol=1e-12)


def test_moments_fit_any_model_on_their_columns():
    moments = Moments.of(ALL[["z", "y", "x"]], ALL.w)
    assert digits(moments.ols("y ~ x").se, smf.wls("y ~ x", ALL, weights=ALL.w).fit().bse) >= 10
    with pytest.raises(GramfedError, match="needs the rows"):
        moments.ols("y ~ x^2")


def test_the_log_of_a_non_positive_value_names_its_row():
    with pytest.raises(GramfedError, match=r'row \d+, column "x".*not positive'):
        fit("y ~ log(x)")


def test_a_misspelt_category_is_pointed_out():
    plan = {"levels": {"vists": [0, 1]}, "model": [{"formula": "y ~ visits"}]}
    assert 'Did you mean "visits"' in gramfed.local(SITES, plan).warnings[0]


def test_all_models_of_a_plan_use_one_set_of_rows():
    sites = [site.assign(z=site.z.mask(site.index < 10)) for site in SITES]
    result = gramfed.local(sites, {"model": [{"formula": "y ~ x"}, {"formula": "y ~ z"}]})
    assert [result.n, *(model.n for model in result.models.values())] == [330] * 3


def test_the_centred_score_covariance():
    scores = ALL[["x", "z"]].to_numpy() * ALL[["y"]].to_numpy()
    assert digits(gramfed.score_covariance(scores), np.cov(scores.T)) >= 13


def test_errors_that_are_zero_by_construction_get_a_warning():
    assert "say nothing" in " ".join(fit("y ~ arm", SITES[:1], cluster="arm").warnings)


def test_columns_that_differ_only_in_case_are_never_confused():
    table = ALL[["x", "y"]].assign(X=ALL.z)
    for attempt in (lambda: Moments.of(table).ols("y ~ x"), lambda: gramfed.bootstrap(table, "y ~ x")):
        with pytest.raises(GramfedError, match="any of x, X"):
            attempt()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_a_wide_model_with_a_collinear_term_needs_no_decimals(noise, monkeypatch):
    random = np.random.default_rng(0)
    rows = random.normal(size=(200, 105)).round(3)
    rows[:, 50] = rows[:, 3] + rows[:, 5] + noise * random.normal(size=200)
    moments, eliminate = Moments.of(rows, precision="exact"), Tableau.eliminate
    with monkeypatch.context() as in_decimals:
        in_decimals.setattr("gramfed_core.moments.solve._DECIMAL_TERMS", 1_000)
        expected = solve(moments, True)

    def in_floats_only(self, j, column):
        assert column.dtype == np.float64
        eliminate(self, j, column)

    monkeypatch.setattr(Tableau, "eliminate", in_floats_only)
    found = solve(moments, True)
    assert list(found.collinear) == ([] if noise else [50]) and found.borderline == expected.borderline
    assert digits(found.coef, expected.coef) >= 15 and digits(np.diag(found.unscaled), np.diag(expected.unscaled)) >= 14
