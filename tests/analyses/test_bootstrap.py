import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gramfed
from support.data import patients

TRUTH = {"covariance": 0.5, "correlation": 0.5 / np.sqrt(1.25), "slope": 0.5}


def sample(random, rows, clustered=False):
    unit = np.arange(rows) // 3
    draws = random.normal(size=(rows, 2))
    x, noise = (draws[unit] * 0.8 + random.normal(size=(rows, 2)) * 0.6 if clustered else draws).T
    return pd.DataFrame({"x": x, "y": 1 + 0.5 * x + noise} | ({"unit": unit} if clustered else {}))


def coverage(intervals):
    """The share of samples whose interval holds the true covariance, correlation and slope."""
    ends = np.array([[b.covariance_ci[0, 1], b.correlation_ci[0, 1], b.coef_ci["main"][1]] for b in intervals])
    truth = np.array(list(TRUTH.values()))
    return ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean(axis=0)


def test_weights_equal_resampled_rows():
    table, random = sample(np.random.default_rng(0), 40), np.random.default_rng(7)
    copies = [table.iloc[random.integers(40, size=40)] for _ in range(100)]
    found = gramfed.bootstrap(table, "y ~ x", replicates=100, seed=7)
    slopes = [np.polyfit(copy.x, copy.y, 1)[::-1] for copy in copies]
    np.testing.assert_allclose(found.coef_ci["main"].T, np.percentile(slopes, [2.5, 97.5], axis=0))
    np.testing.assert_allclose(found.covariance_ci[0, 1], np.percentile([c.x.cov(c.y) for c in copies], [2.5, 97.5]))


@pytest.mark.slow
def test_library_intervals_cover_about_95_percent():
    random = np.random.default_rng(1)
    found = coverage(gramfed.bootstrap(sample(random, 200), "y ~ x", replicates=300, seed=i) for i in range(300))
    assert ((found > 0.91) & (found < 0.98)).all(), found


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
def test_study_intervals_cover_about_95_percent(clustered):
    random = np.random.default_rng(2)
    plan = {"columns": ["x", "y"], "model": [{"formula": "y ~ x"}], "bootstrap": {"groups": 40, "replicates": 500}}
    plan["bootstrap"] |= {"cluster": "unit"} if clustered else {}
    found = coverage(gramfed.local(sample(random, 600, clustered), plan).bootstrap for _ in range(200))
    assert ((found > 0.90) & (found < 0.985)).all(), found


def test_the_seed_fixes_the_intervals_and_a_model_without_them_is_named():
    def run(seed):
        models = [{"formula": "y ~ x", "weights": "w"}, {"formula": "died ~ x", "family": "binomial"}]
        return gramfed.local([patients(0), patients(1)], {"model": models, "bootstrap": {"seed": seed, "groups": 20}})

    first, again, other = (run(seed).bootstrap for seed in (1, 1, 2))
    assert first.coef_ci["model1"].tolist() == again.coef_ci["model1"].tolist() != other.coef_ci["model1"].tolist()
    assert '"model2" has no bootstrap intervals' in first.warnings[0]


def test_clusters_that_are_not_dealt_whole_get_no_intervals():
    plan = {"model": [{"formula": "y ~ x", "cluster": "@site"}], "bootstrap": {}}
    result = gramfed.local([patients(0), patients(1)], plan).bootstrap
    assert result.coef_ci == {} and "dealt whole" in result.warnings[0]


@pytest.mark.parametrize("keys", [{}, {"weights": "w"}, {"effects": "fixed", "unit": "ward"}])
def test_each_model_is_resampled_on_its_own_rows(keys):
    """The rows that lack z have another slope, so an interval from the other model's rows would miss the estimate."""
    sites = [rows.assign(z=rows.z.where(rows.index % 2 > 0)) for rows in map(patients, range(3))]
    sites = [rows.assign(y=rows.y + 20 * rows.x * rows.z.isna()) for rows in sites]
    models = [{"name": "all", "formula": "y ~ x", **keys}, {"name": "some", "formula": "y ~ x + z", **keys}]
    result = gramfed.local(sites, {"rows": "own", "columns": ["x", "z"], "model": models, "bootstrap": {"groups": 10}})
    assert result.models["all"].n == sum(map(len, sites)) > result.models["some"].n
    for name, model in result.models.items():
        low, high = result.bootstrap.coef_ci[name].T
        assert ((low < model.coef) & (model.coef < high)).all()


def test_empty_groups_do_not_count():
    result = gramfed.local(patients(0), {"model": [{"formula": "y ~ x", "cluster": "ward"}], "bootstrap": {}}).bootstrap
    assert result.groups == 12 and "only 12" in result.warnings[0]


@pytest.mark.slow
def test_many_groups_and_replicates_take_a_byte_a_draw():
    plan = {"columns": ["x", "y"], "bootstrap": {"groups": 500, "replicates": 40_000}}
    rows = sample(np.random.default_rng(0), 1_000)
    tracemalloc.start()
    try:
        gramfed.local(rows, plan)
        assert tracemalloc.get_traced_memory()[1] < 5 * 500 * 40_000
    finally:
        tracemalloc.stop()
