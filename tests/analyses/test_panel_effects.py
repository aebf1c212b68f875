"""Two-way effects, differences, means and Poisson effects: against linearmodels, on awkward rows, and in studies."""

import numpy as np
import pytest
from linearmodels import BetweenOLS, FirstDifferenceOLS, PanelOLS

import gramfed
from gramfed_core.errors import ModelError
from support import threads
from support.consortium import Group
from support.panels import CASES, LEVELS, ROWS, SITES, plan_of
from support.reference import digits

PANEL = ROWS.set_index(["firm", "year"]).sort_index()
POISSON = {"formula": "visits ~ x + arm", "family": "poisson", "effects": "fixed"}


def fit(model, sites=SITES, **top):
    return gramfed.local(sites, plan_of(model, **top)).models["main"]


@pytest.mark.parametrize(
    ("effects", "estimator", "terms"),
    [
        ("twoways", PanelOLS, "x + z + EntityEffects + TimeEffects"),
        ("between", BetweenOLS, "1 + x + z"),
        ("differences", FirstDifferenceOLS, "x + z"),
    ],
)
def test_an_unbalanced_panel_with_gaps_matches_linearmodels(effects, estimator, terms):
    ours = fit({"formula": "y ~ x + z" + " - 1" * (effects == "differences"), "effects": effects})
    theirs = estimator.from_formula(f"y ~ {terms}", PANEL).fit()
    assert digits(ours.coef, theirs.params) >= 10 and digits(ours.se, theirs.std_errors) >= 10


def test_huge_effects_cost_no_digits_or_are_refused():
    exact = [site.assign(x=(site.x * 1000).round(), y=(site.y * 1000).round()) for site in SITES]
    huge = [site.assign(x=site.x + 1e12 * site.firm, y=site.y + 1e11 * site.year) for site in exact]
    model = {"formula": "y ~ x", "effects": "twoways"}
    assert digits(fit(model, huge).coef, fit(model, exact).coef) >= 8
    assert 'precision = "exact"' in gramfed.local(huge, plan_of(model, precision="fast")).failed["main"]
    assert digits(fit(POISSON, huge).coef, fit(POISSON, exact).coef) >= 10


def test_fast_sums_drop_a_term_that_the_periods_absorb():
    assert fit({"formula": "y ~ x + price", "effects": "twoways"}, precision="fast").dropped == ("price",)


def test_differences_leave_out_a_level_that_no_row_has():
    model = {"formula": "y ~ x + arm", "effects": "differences"}
    found = fit(model, levels=LEVELS | {"arm": ["a", *LEVELS["arm"]]})
    assert found.empty_levels == {"arm": ("a",)} and digits(found.coef, fit(model).coef) >= 12


def test_poisson_effects_name_a_term_that_separates():
    sites = [site.assign(visits=site.visits * (site.arm != "c")) for site in SITES]
    assert 'Separation: "arm: c"' in gramfed.local(sites, plan_of(POISSON)).failed["main"]


def test_poisson_effects_reach_a_steep_slope():
    random = np.random.default_rng(0)
    sites = [site.assign(visits=random.poisson(np.exp(4 * site.x))) for site in SITES]
    assert fit(POISSON, sites).coef[0] == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize("name", ["lag", "two ways", "differences", "poisson", "between", "random"])
def test_a_model_tests_its_terms_and_predicts_only_if_it_can(name):
    model = fit(CASES[name]["model"])
    assert model.wald(["x"]).p == pytest.approx(model.p[model.terms.index("x")], rel=1e-6, abs=1e-300)
    if name in ("between", "random"):
        row = {"x": 1.0, "z": 0.0, "size": 0.0, "arm": "b"}
        assert model.predict(row)[0] == pytest.approx(model.coef[:2].sum())
    else:
        with pytest.raises(ModelError, match="cannot predict"):
            model.predict(ROWS)


@pytest.mark.slow
def test_a_real_study_gives_r_s_answers_and_can_be_verified(lab, cli):
    names = ["two ways with lags clustered", "differences with gaps", "random", "between"]
    models = plan_of(*(CASES[name]["model"] | {"name": f"m{place}"} for place, name in enumerate(names)), POISSON)[
        "model"
    ]
    tables = {f"s{place}": site for place, site in enumerate(SITES)}
    threads.study(lab, tables, 'trust = "members"', models=models, levels=LEVELS, rows="own")
    loaded = gramfed.load(lab.folder / "study").models
    for place, name in enumerate(names):
        assert digits(loaded[f"m{place}"].se, CASES[name]["se"]) >= 7
    assert digits(loaded["model5"].se, fit(POISSON).se) >= 12
    assert loaded["m2"].hausman.chisq == pytest.approx(CASES["random"]["hausman"]["chisq"])
    assert "Hausman test" in (lab.folder / "study" / "report.html").read_text()
    cli("verify")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two ways with lags clustered", "poisson clustered"])
def test_a_unit_s_rows_may_lie_in_any_of_dask_s_partitions(name, tmp_path):
    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    (tmp_path / "policy.toml").write_text('trust = "members"')
    with dask.config.set(scheduler="synchronous"):
        sites = [frames.from_pandas(site.reset_index(drop=True), npartitions=2) for site in SITES]
        found = gramfed.local(sites, plan_of(CASES[name]["model"]), policy=tmp_path / "policy.toml")
    assert digits(found.models["main"].se, CASES[name]["se"]) >= 7


@pytest.mark.slow
def test_a_consortium_answers_lags_under_a_standing_policy(lab):
    policy = 'trust = "members"\napprove = "auto"\ncolumns = ["firm", "year", "x", "y", "z"]\n'
    group = Group(lab, policy=policy, codebook=threads.toml(levels={"year": LEVELS["year"]}))
    for site, rows in zip(group.sites, SITES, strict=True):
        rows.to_csv(group.folder / f"{site}.csv", index=False)
    group.enrol()
    for name in ("lag", "lags from outside a subset"):
        found = group.answer({"model": plan_of(CASES[name]["model"])["model"]}).models["main"]
        assert digits(found.coef, CASES[name]["coef"]) >= 9
