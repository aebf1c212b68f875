"""Penalised likelihoods and the elastic net against glmnet, or against the conditions for a minimum."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gramfed
from gramfed.notebook.results import public_result
from support.data import ROOT
from support.memory import Board, Site, finish

STORED = json.loads((ROOT / "tests" / "analyses" / "likelihood_penalties.json").read_text())
ROWS = pd.DataFrame(STORED["rows"])
SITES = [ROWS[:80], ROWS[80:160], ROWS[160:]]
LEVELS = {"job": ["clerk", "nurse", "pilot", "rare"], "fold": [1, 2, 3, 4]}
X = np.column_stack([ROWS.x, ROWS.z, *(ROWS.job == job for job in LEVELS["job"][1:])])
TERMS = "x + z + job"
MODELS = {
    "linear net": {"formula": f"y ~ {TERMS}", "penalty": "elastic-net", "alpha": 0.3},
    "logistic lasso": {"formula": f"bad ~ {TERMS}", "family": "binomial", "penalty": "lasso"},
    "logistic ridge": {"formula": f"bad ~ {TERMS}", "family": "binomial", "penalty": "ridge", "weights": "w"},
    "poisson net": {"formula": f"visits ~ {TERMS} + offset(u)", "family": "poisson", "penalty": "elastic-net"},
    "cox lasso": {"formula": f"Surv(time, status) ~ {TERMS} + strata(@site)", "penalty": "lasso"},
}


def run(model, tables=SITES, **keys):
    return gramfed.local(tables, {"levels": LEVELS, "model": model | keys})


@pytest.mark.parametrize("name", MODELS)
def test_the_path_and_its_cross_validation_are_glmnets(name):
    case = STORED["cases"][name]
    model = run(MODELS[name], [ROWS] if "cox" in name else SITES, lambdas=case["lambdas"], folds="fold").models["main"]
    for key in ("lambdas", "coef", "mse", "mse_se", "chosen", "lambda_1se"):
        np.testing.assert_allclose(getattr(model.penalty, key), case[key], rtol=1e-5, atol=1e-7, err_msg=key)
    np.testing.assert_allclose(model.coef, case["coef"][case["lambdas"].index(case["chosen"])], rtol=1e-5, atol=1e-7)
    assert model.penalty.kind in f"{model} {model.methods()}".lower()


@pytest.mark.slow
def test_a_common_baseline_is_near_glmnets_cox_model():
    case = STORED["cases"]["cox lasso"]
    keys = {"formula": f"Surv(time, status) ~ {TERMS}", "lambdas": case["lambdas"], "folds": "fold"}
    penalty = run(MODELS["cox lasso"], **keys).models["main"].penalty
    np.testing.assert_allclose(penalty.coef, case["coef"], atol=0.001)  # a hundredth of the smallest standard error
    np.testing.assert_allclose(penalty.mse, case["mse"], rtol=1e-3)


def test_a_weighted_cox_models_folds_count_by_their_events_weights():
    # From glmnet's fits to the other folds, and coxph's weighted likelihood of all rows less that of those.
    keys = {"weights": "w", "ties": "breslow", "lambdas": [0.1, 0.02], "folds": "fold"}
    penalty = run(MODELS["cox lasso"], [ROWS], **keys).models["main"].penalty
    np.testing.assert_allclose([penalty.mse, penalty.mse_se], [[12.01096, 11.9441], [0.1916825, 0.2067081]], rtol=1e-4)


def survivors(seed, rows, risk):
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, rows))
    table = pd.DataFrame({"x": x, "z": z, "skewed": np.exp(1.5 * x), "ward": random.integers(15, size=rows)})
    return table.assign(time=random.exponential(np.exp(-risk(table))), status=np.sign(np.arange(rows) % 100))


def test_a_common_baseline_of_small_strata_is_corrected():
    table = survivors(1, 900, lambda rows: 0.7 * rows.x - 0.5 * rows.z)
    model = {"formula": "Surv(time, status) ~ x + z + strata(ward)", "penalty": "lasso", "lambdas": [0.01]}
    plan = {"levels": {"ward": list(range(15))}, "model": model}
    exact, shared = (gramfed.local([table[i::sites] for i in range(sites)], plan) for sites in (1, 3))
    np.testing.assert_allclose(shared.models["main"].coef, exact.models["main"].coef, atol=0.002)  # 0.01 uncorrected


@pytest.mark.parametrize("keys", [{"lambdas": [0.01]}, pytest.param({"folds": 3}, marks=pytest.mark.slow)])
def test_a_common_baseline_that_may_be_far_from_the_exact_fit_is_refused(keys):
    table = survivors(1, 600, lambda rows: 0.2 * rows.skewed - 0.5 * rows.z)
    sites, formula = [table[i::3] for i in range(3)], "Surv(time, status) ~ skewed + z"
    [warning] = gramfed.local(sites, {"model": {"formula": formula, "penalty": "ridge"} | keys}).warnings
    assert "far from the exact fit" in warning and "Add strata(@site)" in warning
    assert gramfed.local(sites, {"model": {"formula": f"{formula} + strata(@site)", "penalty": "ridge"} | keys}).models


def test_a_common_baseline_is_refused_if_a_held_out_row_outweighs_all_others():
    table = survivors(1, 600, lambda rows: 0.7 * rows.x - 0.5 * rows.z).assign(fold=np.arange(600) // 150 + 1)
    table.loc[(table.time - table.time.median()).abs().idxmin(), "x"] = 25  # a slip of the pen
    model = {"formula": "Surv(time, status) ~ x + z", "penalty": "lasso", "lambdas": [0.1, 0.01], "folds": "fold"}
    [warning] = gramfed.local(
        [table[i::3] for i in range(3)], {"levels": {"fold": LEVELS["fold"]}, "model": model}
    ).warnings
    assert "far from the exact fit" in warning


@pytest.mark.slow
def test_the_default_penalties_are_every_fourth_of_glmnets_and_cost_no_more_rounds_than_a_few():
    many = run(MODELS["logistic lasso"])
    lambdas = many.models["main"].penalty.lambdas
    np.testing.assert_allclose(lambdas[:3], STORED["cases"]["logistic lasso"]["grid"][::4])
    assert many.models["main"].penalty.folds == 10
    assert many.rounds <= run(MODELS["logistic lasso"], lambdas=lambdas[[0, -1]].tolist(), folds=3).rounds + 1


def negative_binomial(eta, theta):
    return stats.nbinom.logpmf(ROWS.visits, theta, theta / (theta + np.exp(eta))).mean()


def probit(eta):
    return stats.norm.logcdf((2 * ROWS.bad - 1) * eta).mean()


@pytest.mark.parametrize(
    ("keys", "loglik"),
    [
        ({"formula": f"visits ~ {TERMS}", "family": "negative-binomial"}, negative_binomial),
        ({"formula": f"bad ~ {TERMS}", "family": "binomial", "link": "probit"}, probit),
    ],
)
def test_a_family_that_glmnet_lacks_meets_the_conditions_for_a_minimum(keys, loglik):
    model = run(keys, penalty="lasso", lambdas=[0.06]).models["main"]
    at = np.append(model.coef, model.parameters.estimate if model.parameters else [])
    steps = 1e-5 * np.eye(len(at))
    ends = [[loglik(point[0] + X @ point[1:6], *point[6:]) for point in (at - h, at + h)] for h in steps]
    score = np.diff(ends)[:, 0] / 2e-5
    pull, signs = score[1:6] / (0.06 * X.std(axis=0)), np.sign(at[1:6])
    np.testing.assert_allclose(np.delete(score, range(1, 6)), 0, atol=1e-7)
    np.testing.assert_allclose(pull[signs != 0], signs[signs != 0], atol=1e-5)
    assert 0 < np.count_nonzero(signs) < 5 and abs(pull[signs == 0]).max() < 1


GRADES = np.digitize(ROWS.y, [-1, 0.5])


def ordinal(at):
    below = special.expit(np.r_[-np.inf, at[5:], np.inf] - (X @ at[:5])[:, None])
    return np.log(np.diff(below)[range(len(X)), GRADES]).mean()


def multinomial(at):
    eta = np.column_stack([np.zeros(len(X)), at[0] + X @ at[1:6], at[6] + X @ at[7:]])
    return special.log_softmax(eta, axis=1)[range(len(X)), GRADES].mean()


@pytest.mark.parametrize(
    ("loglik", "sd"),
    [(ordinal, [*X.std(axis=0), 0, 0]), (multinomial, [0, *X.std(axis=0)] * 2)],
    ids=["ordinal", "multinomial"],
)
def test_an_outcome_of_several_levels_meets_the_conditions_for_a_minimum(loglik, sd, tmp_path):
    keys = {
        "formula": f"grade ~ {TERMS}",
        "family": loglik.__name__,
        "penalty": "lasso",
        "lambdas": [0.06, 0.05],
        "folds": 3,
    }
    result = gramfed.local([ROWS.assign(grade=GRADES)], {"levels": LEVELS | {"grade": [0, 1, 2]}, "model": keys})
    result.save(tmp_path)
    model = gramfed.load(tmp_path).models["main"]
    score = np.array([loglik(model.coef + h) - loglik(model.coef - h) for h in 1e-5 * np.eye(len(sd))]) / 2e-5
    bound, is_in = model.penalty.chosen * np.array(sd), model.coef != 0
    np.testing.assert_allclose(score[is_in], (bound * np.sign(model.coef))[is_in], atol=1e-7)
    assert (abs(score) < bound)[~is_in].all() and not is_in.all()
    assert np.log(model.predict(ROWS)[range(len(X)), GRADES]).mean() == pytest.approx(loglik(model.coef))


def test_a_folds_loss_is_that_of_a_fit_to_the_other_rows_even_if_those_lack_a_level():
    table = ROWS.assign(fold=ROWS.fold.where(ROWS.job != "rare", 1), visits=ROWS.visits * ROWS.w)
    keys = {"formula": f"visits ~ {TERMS}", "family": "negative-binomial", "penalty": "ridge"}
    losses = np.zeros(len(table))
    for fold in LEVELS["fold"]:
        model = run(keys, [table[table.fold != fold]], lambdas=[0.01]).models["main"]
        [theta], coef = model.parameters.estimate, np.append(model.coef, 0)[:6]  # 0 for a level that it lacks
        logliks = stats.nbinom.logpmf(table.visits, theta, theta / (theta + np.exp(coef[0] + X @ coef[1:])))
        losses -= 2 * logliks * (table.fold == fold)
    penalty = run(keys, [table], lambdas=[0.3, 0.01], folds="fold").models["main"].penalty
    assert penalty.mse[1] == pytest.approx(losses.mean(), rel=1e-8)


def test_more_terms_than_rows_and_a_repeated_term_are_fitted():
    x = np.random.default_rng(1).normal(size=(24, 30))
    x[:, 1] = x[:, 0]
    table = pd.DataFrame(x).add_prefix("x").assign(bad=(x[:, 0] + x[:, 2] > 0) * 1)
    keys = {"formula": f"bad ~ {' + '.join(table.columns[:-1])}", "family": "binomial", "penalty": "lasso"}
    model = gramfed.local([table], {"model": keys | {"lambdas": [0.01]}}).models["main"]
    pull = x.T @ (table.bad - model.predict(table)) / 24 / (0.01 * x.std(axis=0))
    signs = np.sign(model.coef[1:])
    np.testing.assert_allclose(pull[signs != 0], signs[signs != 0], atol=1e-6)
    assert abs(pull).max() < 1 + 1e-6


@pytest.mark.slow
def test_a_rare_level_does_not_stop_a_study_and_is_not_published(tmp_path):
    case = STORED["cases"]["logistic ridge"]
    model = MODELS["logistic ridge"] | {"lambdas": case["lambdas"][1:3], "folds": "fold"}
    sites = [Site(name, table, tmp_path, trust="members") for name, table in zip("abc", SITES, strict=True)]
    result = public_result(finish(Board("abc", levels=LEVELS, model=[model]), sites)[0])
    np.testing.assert_allclose(result.models["main"].penalty.mse, case["mse"][1:3], rtol=1e-5)
    result.save(tmp_path / "out")
    published = zipfile.ZipFile(tmp_path / "out" / "publication.zip").read("table-1-main.csv").decode()
    shown = {line.split(",")[0].strip(): any(map(str.isdigit, line)) for line in published.splitlines()}
    assert result.models["main"].coef[-1] and shown["nurse"] and not shown["rare"], published
