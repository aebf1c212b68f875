"""`checks` on a logistic model, against pROC and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, mannwhitneyu

import gramfed
from gramfed_core.errors import PlanError
from support.trial import ANSWERS, CODEBOOK, ROWS, sites


def plan(formula="died ~ age", **keys):
    return CODEBOOK | {"model": [{"formula": formula, "family": "binomial", "checks": True} | keys]}


@pytest.mark.parametrize("case", ANSWERS["checks"], ids=lambda case: case["formula"])
def test_the_area_is_procs_and_the_groups_are_runs_of_rs_risks(case, tmp_path):
    gramfed.local(sites(), plan(case["formula"], link=case["link"])).save(tmp_path)
    model = gramfed.load(tmp_path).models["main"]
    checks, has_ties = model.checks, case["formula"] == "died ~ arm + stage"
    assert checks.auc == pytest.approx(case["auc"], abs=1e-12)
    assert checks.auc_se == pytest.approx(case["se"], rel=1e-9)
    risks, deaths = (np.split(case[key], np.cumsum(checks.n)[:-1]) for key in ("risk", "died"))
    assert sum(checks.n) == model.n and len(checks.n) >= (5 if has_ties else 10)
    assert list(checks.events) == [sum(each) for each in deaths]
    np.testing.assert_allclose(checks.predicted, [each.mean() for each in risks], rtol=1e-6)
    np.testing.assert_allclose(
        checks.observed_ci[0], binomtest(checks.events[0], checks.n[0]).proportion_ci(method="wilson")
    )
    predicted = model.predict(ROWS.dropna(subset=["crp"] * ("crp" in case["formula"])))
    np.testing.assert_allclose(np.sort(predicted), case["risk"], rtol=1e-6)
    assert model.plots()[-1].diagonal and "ROC curve" in model.methods() and "ROC curve" in repr(model)


@pytest.mark.parametrize("n", [2_000, 50_000])
def test_the_area_of_many_rows_is_all_but_exact(n):
    random = np.random.default_rng(n)
    rows = pd.DataFrame({"x": random.standard_t(3, n)})
    rows["y"] = 1 * (rows.x > random.logistic(size=n))
    model = gramfed.local(rows, {"model": [{"formula": "y ~ x", "family": "binomial", "checks": True}]}).models["main"]
    events, others = rows.x[rows.y == 1], rows.x[rows.y == 0]
    assert model.checks.auc == pytest.approx(mannwhitneyu(events, others)[0] / len(events) / len(others), abs=1e-5)


def test_ties_leave_no_group_of_under_ten_rows():
    rows = pd.DataFrame({"x": np.repeat([0, 1, 2], [100, 4, 100]), "y": (np.arange(204) % 7 < np.arange(204) / 50) * 1})
    rows = pd.concat([rows, rows.head(15).assign(x=-1, y=0)])
    model = gramfed.local(rows, {"model": [{"formula": "y ~ x", "family": "binomial", "checks": True}]}).models["main"]
    assert min(model.checks.n) >= 10 and sum(model.checks.n) == 219 and len(model.checks.n) == 3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"formula": 'I(died * (stage != "i")) ~ age + stage'}, "separated"),
        ({"formula": "I(age / 120) ~ male", "errors": "hc0"}, "not 0 or 1"),
    ],
)
def test_a_model_that_cannot_be_checked_keeps_its_estimates(keys, words):
    model = gramfed.local(sites(), plan(**keys)).models["main"]
    assert model.checks is None and words in model.warnings[-1] and model.n == 420


@pytest.mark.parametrize(
    "keys", [{"family": "poisson"}, {"family": "gaussian"}, {"weights": "age"}, {"formula": "cbind(died, male) ~ age"}]
)
def test_checks_are_refused_where_they_mean_nothing(keys):
    with pytest.raises(PlanError, match="checks"):
        gramfed.local(sites(), plan(**keys))
