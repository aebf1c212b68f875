"""The ratio γ = σᵤ²/σₑ² that maximises the restricted likelihood. Its bits are the same on every machine.

With W the Gram matrix within units, and m the means of a unit of n rows,

    A(γ) = W + Σ n·mmᵀ/(1 + nγ)

is the Gram matrix of generalised least squares. With r its residual sum of squares and f = rows − terms, γ minimises

    Σ log(1 + nγ) + log det Aₓₓ + f·log r.

The derivative of that is rational, so its roots need no logarithm. The sum in A is a combination of the totals at
hand, each of which weighs n·mmᵀ by some function of n. It is exact if there is a total for each size.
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
_WORST_WEIGHT = 0.5  # the relative error in a unit's weight beyond which the totals say nothing of a ratio


def _floats(matrix: Fixed) -> Floats:
    return np.asarray((matrix / ONE).astype(np.float64))


class Between:
    """Σ n·mmᵀ under any weights by size, from a total for each size."""

    def __init__(self, sizes: Sequence[float], units: Sequence[int], totals: Sequence[Fixed]) -> None:
        self.sizes, self.units = np.array(sizes, dtype=np.float64), np.array(units)
        self.whole, self._totals = sum(totals[1:], totals[0]), np.array([_floats(total) for total in totals])

    def weighed(self, weights: Floats) -> Floats:
        return np.asarray((weights[:, None, None] * self._totals).sum(axis=0))

    def error(self, weights: Floats) -> float:
        """The most by which `weighed` misses one of these, as a share of it."""
        return 0.0


class Interpolated(Between):
    """The same from totals over all units, under the weights 1/(1 + nγ) of a few ratios γ. The first is 0."""

    def __init__(
        self, sizes: Sequence[float], units: Sequence[int], totals: Sequence[Fixed], ratios: Sequence[float]
    ) -> None:
        super().__init__(sizes, units, totals)
        self._scale = self.units * (1 + self.sizes * ratios[1]) ** 2
        basis: list[Floats] = []
        matrices: list[Floats] = []
        for ratio, matrix in zip(ratios, self._totals, strict=True):  # Gram–Schmidt, twice over
            weights = 1 / (1 + self.sizes * ratio)
            before = self._product(weights, weights)
            for earlier, its_matrix in 2 * list(zip(basis, matrices, strict=True)):
                share = self._product(weights, earlier)
                weights, matrix = weights - share * earlier, matrix - share * its_matrix
            if (left := self._product(weights, weights)) > 1e-16 * before:
                basis.append(weights / math.sqrt(left))
                matrices.append(matrix / math.sqrt(left))
        self.whole, self._basis, self._totals = totals[0], np.array(basis), np.array(matrices)

    def _product(self, first: Floats, second: Floats) -> float:
        return math.fsum(self._scale * first * second)

    def _shares(self, weights: Floats) -> Floats:
        return np.array([self._product(weights, each) for each in self._basis])

    def weighed(self, weights: Floats) -> Floats:
        return super().weighed(self._shares(weights))

    def error(self, weights: Floats) -> float:
        return float(abs((self._shares(weights)[:, None] * self._basis).sum(axis=0) / weights - 1).max())


@frozen
class Point:
    """The criterion at one ratio."""

    ratio: float
    slope: float
    spare: float  # the part of the slope that does not depend on the outcome; 0 if the terms use up the units
    loglik: float  # restricted


class Reml:
    """For the columns that a plain fit has kept. All matrices are about its centre."""

    def __init__(self, plain: Moments, fit: Fit, between: Between) -> None:
        self._plain, self._centre, self.between = plain, fit.centre, between
        self._df, self.within = plain.n - len(fit.coef), gram_about(plain, fit.centre) - between.whole
        kept = [0] * fit.intercept + [i + 1 for i in fit.kept] + [len(fit.centre)]
        self._kept = np.ix_(kept, kept)
        self._within = _floats(self.within)[self._kept]

    def weights(self, ratio: float) -> Floats:
        return 1 / (1 + self.between.sizes * ratio)

    def moments(self, ratio: float) -> Moments:
        """A(γ)."""
        between = fixed.lift(self.between.weighed(self.weights(ratio)).ravel()).reshape(self.within.shape)
        return from_gram(self._plain, self.within + between, self._centre) if ratio else self._plain

    def _at(self, ratio: float) -> Point | None:
        """None where rounding or interpolation leaves no residual."""
        between, weights, terms = self.between, self.weights(ratio), len(self._within) - 1
        if between.error(weights) > _WORST_WEIGHT:
            return None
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
        return Point(ratio, slope, spare, -(logs + self._df * (1 + math.log(2 * math.pi * rss / self._df))) / 2)

    def _root(self, low: Point, high: Point) -> Point:
        for _ in range(_HALVINGS):
            middle = self._at((low.ratio + high.ratio) / 2) or high
            low, high = (middle, high) if middle.slope < 0 else (low, middle)
        return high

    def solve(self) -> Point:
        """The likelihood may have several maxima, so all are compared."""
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
