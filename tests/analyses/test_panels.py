import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS, RandomEffects

import gramfed
from support.data import LEVELS, patients, pooled
from support.reference import digits
from support.totals import run

SITES = [patients(i) for i in range(3)]
ALL = pooled(SITES)
PANEL = ALL.assign(time=ALL.groupby("unit").cumcount()).set_index(["unit", "time"])


def study(formula="y ~ x + z", sites=SITES, **model):
    return gramfed.local(sites, {"model": [{"formula": formula, **model}]})


@pytest.mark.parametrize("weights", [None, "w"])
def test_fixed_effects_match_linearmodels(weights):
    result = study(effects="fixed", unit="ward", **({"weights": weights} if weights else {}))
    ours = result.models["main"]
    theirs = PanelOLS.from_formula("y ~ x + z + EntityEffects", PANEL, weights=weights and PANEL[weights]).fit()
    assert digits(ours.coef, theirs.params) >= 10 and digits(ours.se, theirs.std_errors) >= 10
    assert digits(ours.r2, theirs.rsquared) >= 10
    assert (ours.units, ours.df_resid) == (36, theirs.df_resid)
    assert "by ward within site" in ours.title()


def test_arellano_errors():
    ours = study(effects="fixed", unit="ward", errors="cluster").models["main"]
    demeaned = ALL[["y", "x", "z"]] - ALL.groupby("unit")[["y", "x", "z"]].transform("mean")
    theirs = smf.ols("y ~ x + z - 1", demeaned).fit(cov_type="cluster", cov_kwds={"groups": ALL.unit})
    assert digits(ours.vcov, theirs.cov_params()) >= 10


@pytest.mark.parametrize("errors", ["classical", "hc1", "hc3", "cluster"])
def test_site_effects_equal_a_dummy_for_each_site(errors):
    ours = study(effects="fixed", unit="@site", errors=errors, **({"cluster": "ward"} if errors == "cluster" else {}))
    options = {"cov_type": errors.replace("classical", "nonrobust").replace("hc", "HC")}
    options |= {"cov_kwds": {"groups": ALL.unit}} if errors == "cluster" else {}
    theirs = smf.ols("y ~ place + x + z", ALL).fit(**options)
    assert digits(ours.models["main"].se, theirs.bse[["x", "z"]]) >= 10


def test_random_effects_match_linearmodels():
    ours = study(effects="random", unit="ward").models["main"]
    theirs = RandomEffects.from_formula("y ~ 1 + x + z", PANEL).fit()
    assert digits(ours.coef, theirs.params) >= 10 and digits(ours.se, theirs.std_errors) >= 10
    assert digits([ours.sigma_unit**2, ours.sigma_within**2], theirs.variance_decomposition.iloc[:2]) >= 10


def test_a_column_that_is_constant_within_units_is_dropped():
    sites = [site.assign(size=site.unit / 7 + 0.1) for site in SITES]
    assert study("y ~ x + size", sites, effects="fixed", unit="ward").models["main"].dropped == ("size",)


def test_the_within_covariance_survives_huge_unit_effects():
    columns = ALL[["x", "z"]].mul(1024).round()
    expected = np.cov((columns - columns.groupby(ALL.unit).transform("mean")).T, ddof=36)
    assert digits(gramfed.within_covariance(columns.add(ALL.unit * 1e12, axis=0), ALL.unit), expected) >= 12


@pytest.mark.parametrize(("cluster", "effects_count"), [("arm", True), ("wing", False)])
def test_effects_count_against_clustered_errors_unless_they_nest(cluster, effects_count):
    sites = [site.assign(wing=site.unit // 3) for site in SITES]
    rows, ours = pooled(sites), study(sites=sites, effects="fixed", unit="ward", cluster=cluster).models["main"]
    groups = rows.groupby(["place", cluster]).ngroup()
    theirs = smf.ols("y ~ C(unit) + x + z", rows).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert digits(ours.se, theirs.bse[["x", "z"]] * (1 if effects_count else np.sqrt(322 / 358))) >= 9


def test_random_effects_with_a_centred_trend_do_not_depend_on_the_rows_order():
    random, i = np.random.default_rng(0), np.arange(200)
    rows = pd.DataFrame(
        {"u": i // 10, "t": (i % 10 - 4.5) / 10, "y": random.normal(size=20)[i // 10] + random.normal(size=200)}
    )
    expected = rows.groupby("u").y.mean().var() - smf.ols("y ~ C(u) + t", rows).fit().scale / 10
    for seed in range(3):
        ours = study("y ~ t", rows.sample(frac=1, random_state=seed), effects="random", unit="u").models["main"]
        assert digits(ours.sigma_unit**2, expected) >= 10


@pytest.mark.slow
def test_a_rare_flag_within_one_shared_unit_costs_robust_errors_nothing(tmp_path):
    sites = [site.assign(flag=site.died * (site.arm != "c")) for site in SITES]
    sites[0].loc[(sites[0].arm == "c").idxmax(), "flag"] = 1
    model = {"formula": "visits ~ flag", "effects": "fixed", "unit": "arm", "errors": "hc1"}
    sites, plan = [site.assign(visits=site.visits % 2) for site in sites], {"levels": LEVELS, "model": [model]}
    found = run(tmp_path, sites, plan, trust="members").result
    assert digits(found.models["main"].se, gramfed.local(sites, plan).models["main"].se) >= 12
