"""The 95% intervals cover the truth, noise included."""

import numpy as np
import pytest

from gramfed_core.disclosure import noise
from noisy_people import HAZARDS, LINEAR, LOGISTIC, people, private_plan, run, seeded_sampler

RUNS = {
    "linear": (200, 100),
    "logistic": (200, 100),
    "covariance": (400, 300),
    "table": (400, 300),
    "curve": (300, 150),
}
SD = np.array([11, 5, 10 / 12**0.5, 0.5, 0.5])
OF_SBP = LINEAR[1:4] * SD[:3] ** 2, (LINEAR[1:] ** 2 @ SD**2 + 14**2)
COVARIANCE = np.block([[np.diag(SD[:3] ** 2), OF_SBP[0][:, None]], [*OF_SBP]])
CORRELATION = COVARIANCE / np.sqrt(np.outer(np.diag(COVARIANCE), np.diag(COVARIANCE)))
MEANS = [60, 28, 5, LINEAR @ [1, 60, 28, 5, 0.5, 0.5]]


def intervals(kind, result):
    """Each kind of interval, with the true values."""
    if kind == "covariance":
        pairs, upper = np.triu_indices(4, 1), np.triu_indices(4)
        return [
            (result.privacy.mean_ci, MEANS),
            (result.privacy.covariance_ci[upper], COVARIANCE[upper]),
            (result.correlation_ci[pairs], CORRELATION[pairs]),
        ]
    if kind == "table":
        columns = result.tables["one"].columns
        means = np.stack([columns["age"].mean_ci, columns["bmi"].mean_ci])
        return [(means, [[60], [28]]), (columns["sex"].shares_ci["m"], 0.5)]
    if kind == "curve":
        return [(result.curves["km"].ci, np.exp(-np.outer(HAZARDS, [100, 300, 600])))]
    return [(result.models["main"].ci, LINEAR if kind == "linear" else LOGISTIC)]


def coverage(kind, rows, runs, epsilon=3):
    hits = []
    for seed in range(runs):
        result = run(private_plan(kind, epsilon=epsilon), people(seed, rows), sites=3, honest=2)
        hits.append([np.mean((ci[..., 0] <= true) & (true <= ci[..., 1])) for ci, true in intervals(kind, result)])
    return np.mean(hits, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [2_000, 50_000])
@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.timeout(600)
def test_intervals_cover_93_to_98_per_cent(kind, rows, monkeypatch):
    monkeypatch.setattr(noise, "add_noise", seeded_sampler(1))
    found = coverage(kind, rows, RUNS[kind][rows > 2_000])
    assert ((found >= 0.93) & (found <= 0.98)).all(), found
