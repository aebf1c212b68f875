"""`margins`, `subgroups` and `each_site`, against statsmodels on the pooled rows."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.tools.numdiff import approx_fprime

import gramfed
from support.data import LEVELS, patients, pooled


def table(site):
    rows = patients(site)
    band = np.where(rows.z > 3, "old", np.where(rows.z > 2, "mid", "young"))
    return rows.assign(treated=1 * (rows.arm != "a"), band=np.where(rows.index % 9, band, None), days=rows.w * 50)


SITES = {f"p{site}": table(site) for site in range(3)}
ALL = pooled(SITES)
BANDS = ["young", "mid", "old"]
FAMILIES = {"gaussian": sm.families.Gaussian(), "binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def study(formula, sites=SITES, rules=None, **keys):
    plan = {"levels": LEVELS | {"band": BANDS}, "derive": {"high": "x > 2"}, "model": [{"formula": formula, **keys}]}
    return gramfed.local(sites, plan, **(rules or {}))


def fitted(*given, **keys):
    return study(*given, **keys).models["main"]


@pytest.mark.parametrize(
    ("formula", "family", "exposure", "levels", "keys"),
    [
        ("died ~ arm * x + z", "binomial", "arm", ["a", "b", "c"], {}),
        ("y ~ treated * z + x", "gaussian", "treated", [0, 1], {"weights": "w", "errors": "hc0"}),
        ("visits ~ treated + x", "poisson", "treated", [0, 1], {"errors": "hc0"}),
    ],
)
def test_margins_are_the_delta_method_s(formula, family, exposure, levels, keys):
    weights = ALL.w if "weights" in keys else np.ones(len(ALL))
    theirs = smf.glm(formula, ALL, family=FAMILIES[family], var_weights=weights)
    theirs = theirs.fit(cov_type="HC0" if keys else "nonrobust", tol=1e-12)
    designs = [smf.glm(formula, pooled([ALL.assign(**{exposure: each}), ALL])).exog[: len(ALL)] for each in levels]

    def figures(coef):
        means = np.array([np.average(theirs.family.link.inverse(x @ coef), weights=weights) for x in designs])
        return np.concatenate([means, means[1:] - means[0], np.log(means[1:] / means[0])])

    gradient = approx_fprime(theirs.params.to_numpy(), figures, centered=True)
    se = np.sqrt(np.diag(gradient @ theirs.cov_params().to_numpy() @ gradient.T))
    ours = fitted(formula, family=family, exposure=exposure, margins=True, **keys).margins
    np.testing.assert_allclose(
        [*ours.mean, *ours.difference[1:], *np.log(ours.ratio[1:])], figures(theirs.params), 1e-6
    )
    np.testing.assert_allclose([*ours.se, *ours.difference_se[1:], *ours.log_ratio_se[1:]], se, 1e-5)
    assert np.isnan(ours.difference[0]) and ours.n == tuple(ALL[exposure].value_counts()[levels])


@pytest.mark.parametrize(
    ("formula", "exposure", "words"),
    [("y ~ x + z", "x", "not 0 or 1"), ("y ~ treated + arm", "treated", "cannot predict every row")],
)
def test_a_model_without_margins_keeps_its_estimates(formula, exposure, words):
    model = fitted(formula, exposure=exposure, margins=True)
    assert model.margins is None and words in model.warnings[-1]


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("died", "binomial")])
def test_subgroups_come_from_the_interaction_and_cost_the_model_no_row(outcome, family):
    model = fitted(f"{outcome} ~ treated + high + z", family=family, exposure="treated", subgroups=["band", "high"])
    assert model.n == 360 and not model.warnings
    rows = ALL.assign(high=1 * (ALL.x > 2))
    for column, levels in (("band", BANDS), ("high", [0, 1])):
        formula = f"{outcome} ~ treated * C({column}, levels={levels}) + z" + " + high" * (column == "band")
        theirs = (smf.ols if family == "gaussian" else smf.logit)(formula, rows).fit(disp=0)
        products = np.eye(len(theirs.params))[theirs.params.index.str.startswith("treated:")]
        effects = theirs.t_test(np.vstack([0 * products[0], products]) + (theirs.params.index == "treated"))
        ours = model.subgroups[column]
        np.testing.assert_allclose([ours.coef, ours.se], [effects.effect, effects.sd], 1e-6)
        assert ours.p_interaction == pytest.approx(theirs.wald_test(products, scalar=True).pvalue, rel=1e-5)
        assert ours.n == tuple(rows[column].value_counts()[levels])


def test_a_subgroup_without_the_reference_arm_has_no_estimate():
    sites = {name: rows[(rows.band != "old") | (rows.arm != "a")] for name, rows in SITES.items()}
    effects = fitted("y ~ arm", sites, exposure="armb", subgroups=["band"]).subgroups["band"]
    means = pooled(sites).groupby(["arm", "band"]).y.mean()
    np.testing.assert_allclose(effects.coef, [*(means["b"] - means["a"])[BANDS[:2]], np.nan])


def test_each_site_has_its_own_fit_and_they_have_a_meta_analysis():
    found = fitted("y ~ x + z", exposure="x", each_site=True, weights="w", errors="hc1").each_site
    own = [smf.wls("y ~ x + z", rows, weights=rows.w).fit(cov_type="HC1") for rows in SITES.values()]
    coef, se = np.array([(fit.params.x, fit.bse.x) for fit in own]).T
    np.testing.assert_allclose([found.coef, found.se], [coef, se])
    theirs, ours = combine_effects(coef, se**2, method_re="dl"), found.meta_analysis
    assert found.sites == tuple(SITES) and theirs.tau2 > 0
    np.testing.assert_allclose(
        [ours.q, ours.tau2, ours.coef, ours.se], [theirs.q, theirs.tau2, theirs.mean_effect_re, theirs.sd_eff_w_re]
    )


def test_a_small_site_is_hidden_and_left_out_of_the_meta_analysis(tmp_path):
    (tmp_path / "policy.toml").write_text("min_rows = 10")
    rules, keys = {"policy": tmp_path / "policy.toml", "trust": "members"}, {"exposure": "x", "each_site": True}
    study("y ~ x", SITES | {"p2": SITES["p2"][:8]}, rules, **keys).save(tmp_path)
    found = gramfed.load(tmp_path).models["main"].each_site
    others = fitted("y ~ x", {name: SITES[name] for name in ("p0", "p1")}, **keys).each_site
    np.testing.assert_allclose([found.coef, found.se], [[*others.coef, np.nan], [*others.se, np.nan]])
    assert found.meta_analysis.coef == pytest.approx(others.meta_analysis.coef)


def test_a_cox_model_has_subgroups_and_estimates_by_site():
    model = fitted("Surv(days, died) ~ treated + strata(@site)", exposure="treated", subgroups=["high"], each_site=True)
    own = [smf.phreg("days ~ treated", rows, status=rows.died).fit().params[0] for rows in SITES.values()]
    np.testing.assert_allclose(model.each_site.coef, own, 1e-6)
    rows = ALL.assign(high=1 * (ALL.x > 2), low=1 * (ALL.x <= 2))
    theirs = smf.phreg("days ~ high + treated:low + treated:high", rows, status=rows.died, strata=rows.place).fit()
    np.testing.assert_allclose(model.subgroups["high"].coef, theirs.params[1:], 1e-6)


def test_they_go_together_and_reach_the_report(tmp_path):
    keys = {"exposure": "treated", "margins": True, "subgroups": ["band"], "each_site": True, "cluster": "ward"}
    study("died ~ treated + x", rules={"trust": "members"}, family="binomial", **keys).save(tmp_path)
    report, model = (tmp_path / "report.html").read_text(), gramfed.load(tmp_path).models["main"]
    for words in ("Standardised risks", "p for interaction", "at each site"):
        assert words in report and words in repr(model)
    assert [plot.names[-1] for plot in model.plots()[1:]] == ["Random-effects mean", "All rows"]


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("y ~ x", {"margins": True}, "no term of the formula"),
        ("y ~ treated + I(treated * x)", {"margins": True}, "would change with the exposure"),
        ("Surv(days, died) ~ treated", {"margins": True}, "Cox models have no `margins`"),
        ("y ~ treated + (1 | ward)", {"margins": True}, "margins"),
        ("y ~ treated * x", {"subgroups": ["band"]}, "no one effect"),
        ("y ~ treated", {"subgroups": ["z"]}, "needs categories"),
        ("y ~ arm", {"subgroups": ["band"], "exposure": "arm"}, 'Name one of "armb"'),
        ("y ~ 0 + arm", {"subgroups": ["band"], "exposure": "armb"}, "no reference level"),
        ("y ~ treated", {"each_site": True, "cluster": "@site"}, "one site alone"),
        ("y ~ treated", {"each_site": True, "impute": 2}, "cannot be combined with `impute`"),
    ],
)
def test_what_would_mislead_is_refused(formula, keys, words):
    with pytest.raises(gramfed.GramfedError, match=words):
        study(formula, **{"exposure": "treated"} | keys)


def test_they_need_an_exposure():
    with pytest.raises(gramfed.GramfedError, match="needs the term"):
        study("y ~ treated", margins=True)
