"""@site as a category: a term, a table's `by`, and a part of an expression."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed.operations.result_files import contents
from gramfed_core.disclosure.publication import published
from gramfed_core.engine.display import text
from support.data import patients, pooled

SITES = {f"p{site}": patients(site) for site in range(3)}
ALL = pooled(SITES)
BY_SITE = {"table": [{"name": "sites", "columns": ["x", "z"], "by": "@site", "quartiles": False}]}


@pytest.fixture
def policy(tmp_path):
    def written(lines):
        (tmp_path / "policy.toml").write_text(lines)
        return tmp_path / "policy.toml"

    return written


def test_as_a_term_it_is_a_category_of_the_sites():
    result = gramfed.local(SITES, {"model": [{"formula": "y ~ x * @site", "cluster": "ward"}]})
    model, theirs = result.models["main"], smf.ols("y ~ x * place", ALL).fit()
    assert model.terms == ("(Intercept)", "x", "@sitep1", "@sitep2", "x:@sitep1", "x:@sitep2")
    np.testing.assert_allclose(model.coef, theirs.params.iloc[[0, 3, 1, 2, 4, 5]])
    np.testing.assert_allclose(model.predict(SITES["p1"], site="p1"), theirs.predict(SITES["p1"]))
    with pytest.raises(gramfed.GramfedError, match="whose rows"):
        model.predict(ALL)
    assert list(result.columns) == ["y", "x"]


def test_the_bootstrap_gives_no_interval_of_a_site_and_keeps_a_model_s_own_rows():
    sites = {name: rows.assign(z=rows.z.where(rows.index < 40)) for name, rows in SITES.items()}
    plan = {"rows": "own", "bootstrap": {}, "model": [{"formula": "y ~ x"}, {"formula": "y ~ x + @site"}]}
    with_gaps, whole = (gramfed.local(sites, plan | {"columns": ["y", last]}).bootstrap.coef_ci for last in "zx")
    assert list(whole) == ["model1"]
    np.testing.assert_allclose(np.diff(with_gaps["model1"]), np.diff(whole["model1"]), rtol=0.3)


def test_it_chooses_rows():
    model = gramfed.local(SITES, {"model": [{"formula": "y ~ x", "subset": "@site != 'p1'"}]}).models["main"]
    np.testing.assert_allclose(model.coef, smf.ols("y ~ x", ALL[ALL.place != "p1"]).fit().params)


def test_a_table_shows_a_site_with_an_empty_column_and_one_with_another_unit():
    sites = SITES | {"p1": SITES["p1"].assign(x=np.nan), "p2": SITES["p2"].assign(z=SITES["p2"].z * 18)}
    table = gramfed.local(sites, BY_SITE, trust="members").tables["sites"]
    assert table.groups == ("p0", "p1", "p2", "all") and table.columns["x"].missing == (0, 120, 0, 120)
    np.testing.assert_allclose(table.columns["z"].mean[:3], [rows.z.mean() for rows in sites.values()])


@pytest.mark.parametrize("plan", [BY_SITE, {"model": [{"formula": "y ~ x + @site"}]}])
def test_it_needs_trust_and_a_policy_can_forbid_it(plan, policy):
    with pytest.raises(gramfed.GramfedError, match="trust"):
        gramfed.local(SITES, plan, trust="none")
    with pytest.raises(gramfed.GramfedError, match="go by site"):
        gramfed.local(SITES, plan, policy=policy("allow_site_means = false"), trust="members")


@pytest.mark.parametrize("rows", [2, 8])
def test_a_site_below_min_rows_is_hidden_and_the_others_are_not(rows, policy):
    sites, plan = SITES | {"p2": SITES["p2"][:rows]}, BY_SITE | {"model": [{"formula": "y ~ x + @site"}]}
    result = gramfed.local(sites, plan, policy=policy("min_rows = 10"), trust="members")
    model, means = result.models["main"], result.tables["sites"].columns["z"].mean
    np.testing.assert_allclose(means[:3], [SITES["p0"].z.mean(), SITES["p1"].z.mean(), np.nan])
    theirs = smf.ols("y ~ x + place", pooled(sites)).fit().params
    np.testing.assert_allclose(model.coef, [*theirs.iloc[[0, 3, 1]], np.nan])
    assert np.isnan(model.vcov[3]).all() and np.isnan(model.vcov[:, 3]).all()


@pytest.mark.parametrize("rows", [2, 8])
def test_the_published_means_do_not_give_a_hidden_site_s_back(rows, policy):
    sites = SITES | {"p1": SITES["p1"][:60], "p2": SITES["p2"][:rows]}
    result = published(gramfed.local(sites, BY_SITE, policy=policy("min_rows = 10"), trust="members"))
    expected = [SITES["p0"].z.mean(), np.nan, np.nan, pooled(sites).z.mean()]
    np.testing.assert_allclose(result.tables["sites"].columns["z"].mean, expected)


@pytest.mark.parametrize(
    ("plan", "words"),
    [({"columns": ["x", "@site"]}, 'by = "@site"'), ({"levels": {"@site": ["a", "b"]}}, "cannot define")],
)
def test_it_is_no_column(plan, words):
    with pytest.raises(gramfed.GramfedError, match=words):
        gramfed.local(SITES, plan)


def test_two_hidden_groups_with_gaps_do_not_give_back_the_mean_of_their_two_values(policy):
    few = {name: SITES["p2"][at : at + 2].assign(z=[at, np.nan]) for name, at in (("p2", 0), ("p3", 2))}
    sites = SITES | {"p1": SITES["p1"][:60]} | few
    result = published(gramfed.local(sites, BY_SITE, policy=policy("min_rows = 10"), trust="members"))
    assert np.isnan(result.tables["sites"].columns["z"].mean).tolist() == [False, True, True, True, False]


@pytest.mark.parametrize("rows", [1, 8])
def test_no_total_less_the_other_sites_gives_a_hidden_site_s_counts_or_coefficient(rows):
    sites = SITES | {"p1": SITES["p1"][:60], "p2": SITES["p2"][:rows]}
    models = {"mean": "y ~ @site", "risk": "died ~ z + @site", "cox": "Surv(z, died) ~ w"}
    plan = {
        "table": [{"name": "t", "columns": ["died"], "by": "@site"}],
        "model": [{"name": name, "formula": formula} for name, formula in models.items()],
        "curve": [{"name": "c", "formula": "Surv(z, died) ~ @site"}],
    }
    plan["model"][0] |= {"margins": True, "exposure": "@site"}
    plan["model"][1] |= {"family": "binomial"}
    result = published(gramfed.local(sites, plan, trust="members"))
    mean, risk, cox = result.models.values()
    assert result.tables["t"].columns["died"].counts["1"][:3] == (SITES["p0"].died.sum(), None, None)
    assert [each.events is None for each in risk.event_counts.groups["@site"].values()] == [False, True, True]
    assert np.isnan(mean.coef).tolist() == np.isnan(mean.margins.mean).tolist() == [False, True, True]
    assert np.isnan([mean.r2, mean.f, *risk.coef[2:]]).all() and "R²" not in text(mean.tables())
    assert cox.events and [None in events for events in result.curves["c"].events] == [False, True, True]


@pytest.mark.parametrize("model", [{"formula": "Surv(z, died) ~ @site"}, {"family": "binomial", "weights": "w"}])
@pytest.mark.parametrize(("rows", "is_told"), [(1, False), (8, False), (12, True)])
def test_the_report_does_not_say_that_a_hidden_site_has_no_events(model, rows, is_told):
    sites = SITES | {"p2": SITES["p2"][:rows].assign(died=0)}
    result = gramfed.local(sites, {"model": [{"formula": "died ~ z + @site"} | model]}, trust="members")
    page = contents(result)["report.html"].decode()
    assert result.models["main"].separated == ("@sitep2",)
    assert ("Separation" in page) == ("not estimable" in page) == is_told


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "grade ~ z + @site", "family": "ordinal"},
        {"formula": "grade ~ z + @site", "family": "multinomial"},
        {"formula": "grade ~ z + region", "family": "ordinal"},
        {"formula": "y ~ arm * @site"},
        {"formula": "died ~ arm", "family": "binomial", "exposure": "arm", "each_site": True},
        {"formula": "died ~ arm", "family": "binomial", "exposure": "arm", "subgroups": ["@site"]},
    ],
)
def test_no_reason_or_warning_names_a_hidden_site(model):
    sites = {
        name: rows.assign(grade=np.resize(["low", "mid", "high"], len(rows)), arm=np.resize(["a", "b"], len(rows)))
        for name, rows in SITES.items()
    }
    sites["p2"] = sites["p2"][:8].assign(grade="low", arm="a", died=0)
    plan = {
        "levels": {"grade": ["low", "mid", "high"], "arm": ["a", "b"]},
        "derive": {"region": 'ifelse(@site == "p2", "far", "near")'},
        "model": [{"name": "m"} | model, {"name": "other", "formula": "y ~ z"}],
    }
    result = gramfed.local(sites, plan, trust="members")
    shown = published(result)
    own = result.failed.get("m") or " ".join(result.models["m"].warnings)
    assert re.search("site: p2|region: ", own)
    assert not re.search("p2|region: ", " ".join([*shown.warnings, *(m.methods() for m in shown.models.values())]))


@pytest.mark.parametrize("term", ["far", 'I(@site != "p2")'])
@pytest.mark.parametrize(("rows", "is_hidden"), [(8, True), (30, False)])
def test_a_flag_that_is_made_from_it_hides_a_small_site_too(term, rows, is_hidden):
    sites = SITES | {"p2": SITES["p2"][:rows]}
    models = [{"name": "m", "formula": f"y ~ z + {term}"}]
    result = gramfed.local(sites, {"derive": {"far": '@site == "p2"'}, "model": models}, trust="members")
    assert np.isnan(result.models["m"].coef[1:]).tolist() == [False, is_hidden]
