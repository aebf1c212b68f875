"""Where a fit starts: each site's own ridge fit, and the pooled regression that averages those fits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.query import Query
from gramfed_core.engine.shared_rounds import run_here
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Objective, Quadratic
from gramfed_core.estimation.penalty import ElasticNet
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.moments.solve import Fit

Derivatives = Callable[[Floats], tuple[float, Floats, Floats]]  # the loss, score and information at a point


class _OwnRows(Objective[Quadratic]):
    """An objective of rows that are at hand, so that its steps take no round. Only this site needs their bits."""

    tolerance = 1e-4

    def __init__(self, derivatives: Derivatives) -> None:
        self._derivatives = derivatives

    def queries(self, at: Floats | None) -> list[Query]:
        return []

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> Quadratic:
        return Quadratic(at, *self._derivatives(at), size=1.0)

    def solve(self, information: Floats, score: Floats) -> NewtonStep:
        inverse = np.asarray(np.linalg.inv(information), dtype=np.float64)
        return NewtonStep(inverse @ score, float(score @ inverse @ score), inverse, list(range(len(score))), {})


def ridge_fit(derivatives: Derivatives, ridge: Floats) -> Optimum[Quadratic] | None:
    """Fit a site's own rows from 0, under a ridge penalty that keeps each parameter finite. None if that fails."""
    try:
        return run_here(newton(_OwnRows(derivatives), np.zeros(len(ridge)), ElasticNet(ridge)))
    except (ModelError, np.linalg.LinAlgError):
        return None


def centred_start(first: Fit) -> Floats:
    """Return the coefficients of `first.regressors` that a regression of some first predictor gives."""
    centred = first.centred_coef.copy()
    centred[0] += first.centre[-1]
    return centred


def uncentred(first: Fit, centred: Floats) -> Floats:
    """Turn coefficients of `first.regressors`, which run along the first axis, into those of the plain columns."""
    plain = centred.copy()
    for place, column in enumerate(first.kept if first.intercept else (), 1):
        plain[0] -= first.centre[column] * centred[place]
    return plain
