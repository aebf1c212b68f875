"""The models in real studies: under the sites' policies, and on published data."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from gramfed_core.plan import plan_from
from support.answers import CASES, SITES
from support.memory import Board, Site, finish

NAMES = "abc"


def run(folder, plan, tables=SITES, **policy):
    names = [f"s{i}" for i in range(len(tables))]
    sites = [Site(name, table, folder, trust="members", **policy) for name, table in zip(names, tables, strict=True)]
    return finish(Board(names, **plan), sites)[0]


def plan_of(name):
    return {"levels": CASES[name]["levels"], "model": [CASES[name]["model"]]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "empty x + x:arm",
        "shared cluster",
        "shared units hc3",
        "shared units by firm",
        "own units, shared cluster",
        "shared random",
        "separated none_a",
        "separated site",
        "separated coded",
        "fixed offset",
        "probit hc3",
        "grouped cluster",
        "proportion",
        "very overdispersed",
        "two-level Poisson",
    ],
)
def test_trusted_members_get_r_s_answers(name, tmp_path):
    """One site has only two rows of one arm in one year."""
    result = run(tmp_path, plan_of(name))
    assert not result.failed
    for key in ("coef", "se"):
        np.testing.assert_allclose(getattr(result.models["main"], key), np.array(CASES[name][key], dtype=float), 1e-5)


@pytest.mark.parametrize("errors", ["hc2", "hc3"])
def test_a_row_of_leverage_1_costs_one_model(errors, tmp_path):
    tables = [site.assign(alone=(site.index == 7) * site.z) for site in SITES]
    plan = {"model": [{"formula": "y ~ x + alone", "errors": errors}, {"formula": "y ~ x", "errors": errors}]}
    rehearsed = gramfed.local(tables, plan)
    assert "leverage is 1" in rehearsed.failed["model1"]
    real = run(tmp_path, plan, tables)
    assert list(real.failed) == ["model1"]
    np.testing.assert_allclose(real.models["model2"].se, rehearsed.models["model2"].se)


@pytest.mark.parametrize("kind", ["probit", "negative-binomial"])
def test_a_policy_can_refuse_a_family(kind, tmp_path):
    plan = plan_of("probit" if kind == "probit" else "overdispersed")
    with pytest.raises(GramfedError, match=kind):
        run(tmp_path, plan, analyses=("covariance", "logistic", "poisson"))


def test_a_site_is_warned_of_labels_that_look_like_years(tmp_path):
    plan = plan_from({"model": [{"formula": "y ~ x", "cluster": "g"}]}, sites=list(NAMES))
    notes = Site("a", SITES[0].assign(g=SITES[0].year), tmp_path, trust="members").prepared(plan).data.stats.notes
    assert "look like years" in "".join(notes)


def paper(folder):
    stated = json.loads((folder / "paper.json").read_text())
    return stated, [str(path) for path in sorted(folder.glob("*.csv"))]


@pytest.mark.parametrize(("data", "name"), [("lung", "rate"), ("fatalities", "negbin"), ("indo", "risk-ratio")])
def test_published_models(data, name, shared):
    stated, files = paper(shared / data)
    [expected] = [model for model in stated["models"] if model["name"] == name]
    plan = {"levels": tomllib.loads(stated["plan"])["levels"], **tomllib.loads(expected["plan"])}
    found = gramfed.local(files, plan).models[name]
    assert (found.n, list(found.terms)) == (expected["n"], expected["terms"])
    np.testing.assert_allclose([found.coef, found.se], [expected["coef"], expected["se"]], 0.1 ** expected["digits"])


def test_a_centre_with_no_events(shared):
    stated, files = paper(shared / "indo")
    tables = [pd.read_csv(file).assign(centre=f"c{i}") for i, file in enumerate(files)]
    plan = tomllib.loads(stated["plan"]) | {"model": [{"formula": "outcome ~ rx + centre", "family": "binomial"}]}
    plan["levels"]["centre"] = ["c3", "c2", "c1", "c0"]
    found = gramfed.local(tables, plan).models["main"]
    assert found.separated == ("centrec0",)
    assert [found.coef[1], found.se[1]] == pytest.approx([-0.6965, 0.2559], abs=5e-5)
