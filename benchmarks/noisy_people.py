"""Synthetic people whose true parameters are known, and plans with [privacy] for them."""

import numpy as np
from scipy.special import expit

from gramfed_core.analyses.noisy.driver import NoisyDriver, checked_outline
from gramfed_core.data.rows import Rows
from gramfed_core.disclosure import noise
from gramfed_core.noisy_outcome import noisy_result
from gramfed_core.plan import plan_from
from gramfed_core.protocol.masks import Sum

RANGES = {"age": [20, 100], "bmi": [10, 50], "dose": [0, 10], "sbp": [60, 220], "time": [0, 1000]}
RANGES |= {"ill": [0, 1], "died": [0, 1]}
LEVELS = {"sex": ["f", "m"], "arm": ["control", "drug"]}
TERMS = "age + bmi + dose + sex + arm"
LINEAR = np.array([90, 0.5, 0.8, -1.0, 4, -6])
LOGISTIC = np.array([-4.0, 0.04, 0.05, -0.1, 0.4, -0.6])
HAZARDS = np.array([1 / 500, 1 / 800])
ANALYSES = {
    "linear": {"model": [{"formula": f"sbp ~ {TERMS}"}]},
    "logistic": {"model": [{"formula": f"ill ~ {TERMS}", "family": "binomial"}]},
    "covariance": {"columns": ["age", "bmi", "dose", "sbp"]},
    "table": {"table": [{"name": "one", "columns": ["age", "bmi", "sex"], "by": "arm"}]},
    "curve": {"curve": [{"name": "km", "formula": "Surv(time, died) ~ arm", "times": [100, 300, 600]}]},
}


def people(seed, n):
    """Make synthetic people. A category's values are the positions of its levels."""
    random = np.random.default_rng(seed)
    table = {"age": random.normal(60, 11, n), "bmi": random.normal(28, 5, n), "dose": random.uniform(0, 10, n)}
    table |= {"sex": random.integers(2, size=n), "arm": random.integers(2, size=n)}
    x = np.column_stack([np.ones(n), *table.values()])
    death, leaving = random.exponential(1 / HAZARDS[table["arm"]]), random.uniform(0, 1000, n)
    table |= {"sbp": x @ LINEAR + random.normal(0, 14, n), "ill": 1.0 * (random.random(n) < expit(x @ LOGISTIC))}
    return table | {"time": np.minimum(death, leaving), "died": 1.0 * (death < leaving)}


def labelled(table):
    return table | {name: np.array(levels)[table[name]] for name, levels in LEVELS.items()}


def private_plan(*kinds, epsilon=3, **keys):
    plan = {"levels": LEVELS, "column": {name: {"range": ends} for name, ends in RANGES.items()}}
    for kind in kinds:
        for key, value in ANALYSES[kind].items():
            plan[key] = plan.get(key, []) + value
    return plan | {"privacy": {"epsilon": epsilon}} | keys


def seeded_sampler(seed):
    """Return a sampler of noise in place of OpenDP's, which takes no seed."""
    random = np.random.default_rng(seed)
    return lambda sums, sd: np.rint(sums + random.normal(0, sd, len(sums))).astype(np.int64).tolist()


def run(plan, table, sites=1, honest=1):
    """Split a table among sites, and add up their noisy vectors, with no reader and no masks."""
    outline = checked_outline(plan_from(plan).question)
    driver, schema = NoisyDriver(outline, honest), outline.schema
    numbers = np.column_stack([table[name] for name in schema.numbers])
    whole = Rows(numbers, {name: table[name] for name in schema.levels}, {}, str)
    parts = [whole.taken(rows) for rows in np.array_split(np.arange(len(numbers)), sites)]
    while driver.size:
        total = Sum(bytes(driver.size))
        for part in parts:
            total.add(noise.noisy_vector(list(driver.measurements.values()), [part], schema, 1, honest))
        driver.advance(driver.decode(total.to_bytes()))
    return noisy_result(driver, sites=("a",))
