"""The ratio γ = σᵤ²/σₑ² that maximises the restricted likelihood. Its bits are the same on every machine.

With W the Gram matrix within units, and m the means of a unit of n rows,

    A(γ) = W + Σ n·mmᵀ/(1 + nγ)

is the Gram matrix of generalised least squares. With r its residual sum of squares and f = rows − terms, γ minimises

    Σ log(1 + nγ) + log det Aₓₓ + f·log r.

The derivative of that is rational, so its roots need no logarithm. The sum in A follows from a total of
n·mmᵀ for each size n.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.combine import from_gram
from gramfed_core.moments.fixed import ONE, Fixed
from gramfed_core.moments.moments import Moments, gram_about
from gramfed_core.moments.solve import Fit
from gramfed_core.moments.sweep import Tableau

_GRID = (0.0, *(2.0**power for power in range(-30, 37)))
_HALVINGS = 52


def _floats(matrix: Fixed) -> Floats:
    return np.asarray((matrix / ONE).astype(np.float64))


class Between:
    """Σ n·mmᵀ under any weights by size, from a total for each size."""

    def __init__(self, sizes: Sequence[float], units: Sequence[int], totals: Sequence[Fixed]) -> None:
        self.sizes, self.units = np.array(sizes, dtype=np.float64), np.array(units)
        self.whole, self._totals = sum(totals[1:], totals[0]), np.array([_floats(total) for total in totals])

    def weighed(self, weights: Floats) -> Floats:
        return np.asarray((weights[:, None, None] * self._totals).sum(axis=0))


@frozen
class RemlPoint:
    """The criterion at one ratio."""

    ratio: float
    slope: float
    spare: float  # the part of the slope that does not depend on the outcome; 0 if the terms use up the units
    loglik: float  # restricted


class Reml:
    """The restricted likelihood in the columns that a plain fit has kept. All matrices are about its centre."""

    def __init__(self, plain: Moments, fit: Fit, between: Between) -> None:
        self._plain, self._centre, self.between = plain, fit.centre, between
        self._df, self._all_within = plain.n - len(fit.coef), gram_about(plain, fit.centre) - between.whole
        kept = [0] * fit.intercept + [i + 1 for i in fit.kept] + [len(fit.centre)]
        self._kept = np.ix_(kept, kept)
        self._within = _floats(self._all_within)[self._kept]

    def weights(self, ratio: float) -> Floats:
        return 1 / (1 + self.between.sizes * ratio)

    def moments(self, ratio: float) -> Moments:
        """Return the moments A(γ) at a ratio γ of the variances: those within units, plus the weighted ones between
        them."""
        between = fixed.lift(self.between.weighed(self.weights(ratio)).ravel()).reshape(self._all_within.shape)
        return from_gram(self._plain, self._all_within + between, self._centre) if ratio else self._plain

    def _at(self, ratio: float) -> RemlPoint | None:
        """Return the criterion at a ratio, or None where rounding leaves no residual."""
        between, weights, terms = self.between, self.weights(ratio), len(self._within) - 1
        tableau, pivots = Tableau(self._within + between.weighed(weights)[self._kept]), []
        for j in range(terms + 1):
            pivots.append(float(tableau.entries((j, j))))
            if not pivots[-1] > 0:
                return None
            if j < terms:
                tableau.eliminate(j, tableau.entries((slice(None), j)).copy())
        swept, falling = tableau.entries(slice(None)), between.weighed(between.sizes * weights**2)[self._kept]
        residual, rss = np.append(-swept[:-1, -1], 1.0), pivots.pop()
        spare = math.fsum(between.units * between.sizes * weights) + math.fsum((swept * falling)[:-1, :-1].flat)
        slope = spare - self._df * math.fsum((np.outer(residual, residual) * falling).flat) / rss
        logs = math.fsum(map(math.log, pivots)) - math.fsum(between.units * np.log(weights))
        return RemlPoint(ratio, slope, spare, -(logs + self._df * (1 + math.log(2 * math.pi * rss / self._df))) / 2)

    def _root(self, low: RemlPoint, high: RemlPoint) -> RemlPoint:
        for _ in range(_HALVINGS):
            middle = self._at((low.ratio + high.ratio) / 2) or high
            low, high = (middle, high) if middle.slope < 0 else (low, middle)
        return high

    def solve(self) -> RemlPoint:
        """Find the ratio of the variances. The likelihood may have several maxima, so all are compared."""
        points = [point for point in map(self._at, _GRID) if point]
        if points and abs(points[0].spare) < 1e-8 * self._plain.n:
            raise ModelError(
                "The terms tell all units apart, so nothing is left to estimate their variance from. "
                "Drop terms that are constant within units, or the random intercept."
            )
        maxima = [point for point in points[:1] if point.slope >= 0]
        maxima += [self._root(low, high) for low, high in itertools.pairwise(points) if low.slope < 0 <= high.slope]
        if not maxima:
            raise ModelError(
                "Next to nothing is left to explain within units, so the variance components are undefined. "
                'If the outcome is the same in all of a unit\'s rows, keep one row for each. Or use effects = "fixed".'
            )
        return max(maxima, key=lambda point: point.loglik)
