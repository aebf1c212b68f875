"""The lasso and ridge against glmnet, and the Ledoit–Wolf covariance against its definition."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed.notebook.results import public_result
from gramfed_core.data.folds import Folds
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.penalty import lasso
from support.answers import ROWS, SITES
from support.data import ROOT
from support.memory import Board, Site, finish

CASES = json.loads((ROOT / "tests" / "analyses" / "penalties.json").read_text())
LEVELS = {"arm": ["a", "b", "c"], "sex": ["f", "m"], "year": list(range(2001, 2007))}
FORMULA = "y ~ x*z + arm + sex + t + I(x^2)"


def fit(tables=SITES, levels=LEVELS, **keys):
    return gramfed.local(tables, {"levels": levels, "model": {"formula": FORMULA, **keys}}).models["main"]


def study(folder, plan, tables=SITES):
    sites = [Site(name, table, folder, trust="members") for name, table in zip("abc", tables, strict=True)]
    return public_result(finish(Board("abc", **plan | {"model": [plan["model"]] if "model" in plan else []}), sites)[0])


@pytest.mark.parametrize("name", CASES)
def test_the_path_and_its_cross_validation_are_glmnets(name):
    case, keys = CASES[name], {"penalty": name[:5]} | ({"weights": "w"} if "weighted" in name else {})
    model = fit(lambdas=case["lambdas"][::-1], folds="year", **keys)
    for key in ("lambdas", "coef", "mse", "mse_se", "chosen", "lambda_1se"):
        np.testing.assert_allclose(getattr(model.penalty, key), case[key], rtol=1e-7, atol=1e-10, err_msg=key)
    np.testing.assert_allclose(model.coef, case["coef"][case["lambdas"].index(case["chosen"])], rtol=1e-7, atol=1e-10)
    assert np.isnan(model.se).all() and "classical" not in f"{model} {model.methods()}"
    np.testing.assert_allclose(fit(**keys).penalty.lambdas[:5], case["grid"])


@pytest.mark.parametrize("seed", range(40))
def test_the_lasso_is_optimal_with_ties_repeats_and_more_terms_than_rows(seed):
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, (random.integers(8, 40), 20)).astype(float)
    x[:, 2], x[:, 3] = x[:, 0], x[:, 0] - x[:, 1]
    x = x[:, x.std(axis=0) > 0]
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), random.integers(0, 3, len(x))
    gram, target = x.T @ x / len(x), x.T @ y / len(x)
    lambdas = abs(target).max() * np.geomspace(1, 1e-4, 30)
    path = lasso(gram, target, lambdas)
    pull = (target - path @ gram) / lambdas[:, None]
    assert abs(pull).max() < 1 + 1e-6
    np.testing.assert_allclose(pull[path != 0], np.sign(path[path != 0]), atol=1e-6)


def test_random_folds_take_one_round_and_the_model_predicts(tmp_path):
    result = study(tmp_path, {"model": {"formula": "y ~ x + z + w + t", "penalty": "lasso", "folds": 3}})
    model = result.models["main"]
    assert (result.rounds, model.penalty.folds) == (1, 3)
    alone = fit(formula=model.formula, penalty="lasso", lambdas=[model.penalty.chosen])
    np.testing.assert_allclose(model.coef, alone.coef, atol=1e-12)
    np.testing.assert_allclose(model.predict(ROWS), model.coef[0] + ROWS[["x", "z", "w", "t"]] @ model.coef[1:])
    for use in (lambda: model.predict(ROWS, se=True), lambda: model.wald(["x"]), model.anova):
        with pytest.raises(ModelError, match="no standard errors"):
            use()


def test_models_with_folds_of_their_own_keep_their_own_rows():
    sites = [site.assign(z=site.z.mask(site.index % 3 == 0)) for site in SITES]
    keys = [{"formula": "y ~ x + w", "folds": 3}, {"formula": "y ~ x + z", "folds": 4}]
    models = gramfed.local(sites, {"rows": "own", "model": [each | {"penalty": "lasso"} for each in keys]}).models
    expected = [(sum(map(len, sites)), 3), (sum(site.z.count() for site in sites), 4)]
    assert [(model.n, model.penalty.folds) for model in models.values()] == expected


def test_an_empty_level_and_a_distant_origin_change_nothing():
    keys = {"formula": "y ~ x + arm", "penalty": "ridge", "folds": "year"}
    moved = fit([site.assign(x=site.x + 1e7) for site in SITES], LEVELS | {"arm": ["none", "a", "b", "c"]}, **keys)
    assert moved.terms[1:] == ("x", "armb", "armc")
    np.testing.assert_allclose(moved.coef[1:], fit(**keys).coef[1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"model": {"penalty": "lasso", "alpha": 0.5}}, "elastic-net"),
        ({"model": {"penalty": "lasso", "errors": "hc1"}}, "cannot be combined with a penalty"),
        ({"model": {"folds": 5}}, "needs `checks` or a `penalty`"),
        ({"model": {"penalty": "lasso", "folds": "firm"}}, "listed under"),
        ({"model": {"penalty": "lasso", "lambdas": [0]}}, "above 0"),
        ({"model": {"penalty": "lasso", "lambdas": [1], "folds": 5}}, "several `lambdas`"),
        ({"model": {"penalty": "lasso", "formula": "y ~ 0 + x"}}, "needs an intercept"),
    ],
)
def test_what_cannot_be_done_is_refused(plan, words):
    with pytest.raises(PlanError, match=words):
        gramfed.local(SITES, plan | {"model": {"formula": "y ~ x"} | plan["model"]})


def test_the_ledoit_wolf_covariance(tmp_path):
    columns = ["x", "z", "w", "y"]
    x = ROWS[columns].to_numpy() - ROWS[columns].to_numpy().mean(axis=0)
    sample = x.T @ x / len(x)
    target = np.trace(sample) / 4 * np.eye(4)
    intensity = (
        sum(np.sum((np.outer(row, row) - sample) ** 2) for row in x) / len(x) ** 2 / np.sum((sample - target) ** 2)
    )
    found = study(tmp_path, {"columns": columns, "shrinkage": {}}).shrinkage
    assert found.intensity == pytest.approx(intensity, rel=1e-12)
    np.testing.assert_allclose(found.covariance, sample + intensity * (target - sample), rtol=1e-12)


def test_components_of_a_wide_correlation_are_given_on_request():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(230, 201)) * np.arange(1, 202)).add_prefix("x")
    assert gramfed.local([table]).pca_correlation is None
    found = gramfed.local([table], {"pca_correlation": True}).pca_correlation
    np.testing.assert_allclose(found.sdev**2, np.linalg.eigvalsh(table.corr())[::-1], rtol=1e-9)


def test_a_linear_model_has_the_folds_of_any_other_family():
    """A category that holds the dealt folds gives the same errors as their number."""
    dealt = Folds(3).of(SimpleNamespace(rows=SimpleNamespace(places=np.arange(len(ROWS)))))
    by_number, by_column = (
        fit([ROWS.assign(part=dealt)], LEVELS | {"part": [0, 1, 2]}, penalty="lasso", folds=folds)
        for folds in (3, "part")
    )
    np.testing.assert_allclose(by_number.penalty.mse, by_column.penalty.mse, 1e-12)
