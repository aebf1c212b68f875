"""The restricted likelihood of a model with random slopes, as an objective in the entries of Λ.

With A and L as in slope_sums.py, r the residual sum of squares of A and f = rows − terms, the loss is

    L + log det Aₓₓ + f·log r.

The coefficients and the residual variance are kept at their best, so they are no parameters of it.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.mixed.slope_sums import SlopePoint, SlopeSums, parameter_pairs
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.errors import ModelError
from gramfed_core.estimation.objective import Objective, OnSeparation, Quadratic
from gramfed_core.estimation.step import NewtonStep, cholesky, portable_product, quadratic_form, times
from gramfed_core.frozen import frozen

_STARTS = (0.2, 1.0, 5.0)  # of the first effect's SD, and of the others', over the residual SD
_LENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # of a step, which are all tried while the optimum is far
_FAR = 0.3  # the gain from which it is
_LARGEST = 1e5  # entry of Λ, beyond which rounding would swamp the residuals
_NO_RESIDUAL = (
    "Next to nothing is left to explain within units, or the terms are nearly collinear. Centre the terms, drop one, "
    "or take out a random slope."
)
_SHIFTS = (0.0, *(2.0**power for power in range(-30, 60)))


def generalised_fit(products: Floats) -> tuple[NewtonStep, float]:
    """Return the regression of the last column of A on the others, and its residual sum of squares."""
    fit = NewtonStep.solving(products[:-1, :-1], products[:-1, -1])
    return fit, float(products[-1, -1] - fit.gain)


@frozen(eq=False)
class SlopeQuadratic(Quadratic):
    """The restricted likelihood near one point."""

    products: Floats  # A, and then its derivative in each parameter
    overlaps: Floats  # tr(RERF) for each pair of parameters. It is singular if the data cannot tell them apart


class RestrictedLikelihood(Objective[SlopeQuadratic]):
    """The steps of one fit. `begin` must come before the first."""

    on_separation = OnSeparation.DROP  # there is no endless direction to follow
    tolerance = 1e-6  # A is carried along the last step, which leaves an error of about this much

    def __init__(self, sums: SlopeSums) -> None:
        self._sums = sums

    def begin(self, scales: SlopePoint, df: int) -> Rounds[SlopeQuadratic]:
        """Try several starts in one round, and return the best."""
        self._scales, self._df, effects = scales, df, len(scales.centre)
        diagonals = dict.fromkeys((a, *[b] * (effects - 1)) for a, b in itertools.product(_STARTS, repeat=2))
        starts = [np.diag(diagonal)[np.tril_indices(effects)] for diagonal in diagonals]
        self.names = [""] * len(starts[0])
        best = yield from self._best_of(starts)
        if not np.diag(cholesky(best.overlaps)).all():
            raise ModelError(
                "The data cannot tell the variances of its random effects apart. Give a random slope only to a term "
                "that varies within units."
            )
        return best

    def _best_of(self, points: list[Floats]) -> Rounds[SlopeQuadratic]:
        totals = yield from self.ask([query for point in points for query in self.queries(point)])
        tried = [self.quadratic(point, [total]) for point, total in zip(points, totals, strict=True)]
        if (best := min(tried, key=lambda each: each.loss)).loss == math.inf:
            raise ModelError(_NO_RESIDUAL)
        return best

    def accept(self, here: SlopeQuadratic, step: NewtonStep) -> None:
        if abs(here.at).max() > _LARGEST:
            raise ModelError(_NO_RESIDUAL)
        self._origin, self._is_far = here.at, step.gain > _FAR

    def evaluate(self, at: Floats) -> Rounds[SlopeQuadratic]:
        return self._best_of([self._origin + each * (at - self._origin) for each in _LENGTHS] if self._is_far else [at])

    def later(self) -> list[list[Query]]:
        first, *others = super().later()
        return [first * len(_STARTS) ** 2, *(queries * len(_LENGTHS) for queries in others)]

    def factor(self, at: Floats) -> Floats:
        """Return Λ."""
        factor = np.zeros_like(self._scales.whitening)
        factor[np.tril_indices(len(factor))] = at
        return factor

    def queries(self, at: Floats | None) -> list[Query]:
        point = None if at is None else replace(self._scales, factor=self.factor(at))
        return [Query(replace(self._sums, at=point), shape=Shape.SUMS)]

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> SlopeQuadratic:
        count, width, pairs = len(at), len(self._scales.first.coef) + 1, parameter_pairs(len(at))
        lines, (i, j) = totals[0][0].total().reshape(1 + count + len(pairs), -1), np.triu_indices(width)
        products, curvature, overlaps = np.zeros((len(lines), width, width)), *np.zeros((2, count, count))
        products[:, i, j] = products[:, j, i] = lines[:, 2:]
        (fit, rss), pivots = generalised_fit(products[0]), np.diag(cholesky(products[0]))
        if fit.aliases or not (pivots.all() and rss > 0):
            return SlopeQuadratic(at, math.inf, np.zeros(count), curvature, 1.0, products, overlaps)
        residual, df = np.append(-fit.move, 1.0), self._df
        rises = np.array([quadratic_form(each, residual) / rss for each in products])  # of r, as a share of it
        slopes = lines[:, 0] + [math.fsum((fit.inverse * each[:-1, :-1]).flat) for each in products] + df * rises
        turned = [portable_product(fit.inverse, each[:-1, :-1]) for each in products[1 : 1 + count]]
        pulls = [times(each[:-1], residual) for each in products[1 : 1 + count]]
        for line, (a, b) in enumerate(pairs, 1 + count):
            refitted = 2 * math.fsum(pulls[a] * times(fit.inverse, pulls[b])) / rss + rises[1 + a] * rises[1 + b]
            curvature[a, b] = curvature[b, a] = slopes[line] - math.fsum((turned[a] * turned[b].T).flat) - df * refitted
            overlaps[a, b] = overlaps[b, a] = lines[line, 1]
        loss = lines[0, 0] + 2 * math.fsum(map(math.log, pivots[:-1])) + df * (1 + math.log(2 * math.pi * rss / df))
        return SlopeQuadratic(at, loss, -slopes[1 : 1 + count] / 2, curvature / 2, 1.0, products[: 1 + count], overlaps)

    def step(self, here: SlopeQuadratic) -> NewtonStep:
        """Return Newton's step, bounded. Where the loss is not convex, its curvature is raised until it is."""
        information, own = here.information, abs(np.diag(here.information))
        raised = np.diag(own + 1e-9 * own.max())
        shift = next((each for each in _SHIFTS if np.diag(cholesky(information + each * raised)).all()), 0.0)
        step = self.solve(information + 2 * shift * raised, here.score)
        longest = 1 + 2 * float(abs(here.at).max())
        return replace(step, move=step.move * longest / max(float(abs(step.move).max()), longest))
