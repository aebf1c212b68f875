"""The proportional odds model, as MASS::polr fits it: P(y ≤ j) = σ(ζⱼ − η), where σ is the logistic function.

With a and b the thresholds above and below a row's level, less η, its probability σ(a) − σ(b) is also
σ(a)·σ(−b)·(1 − exp(b − a)). That form loses no digits far out in a tail.
"""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from gramfed_core.analyses.likelihoods.categorical import CategoricalLikelihood
from gramfed_core.array_types import Floats


def _logistic(x: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(x, 0)) / (1 + np.exp(-abs(x))))


def _log_logistic(x: Floats) -> Floats:
    return np.asarray(np.minimum(x, 0) - np.log1p(np.exp(-abs(x))))


def _density(x: Floats) -> Floats:
    odds = np.exp(-abs(x))
    return np.asarray(odds / np.square(1 + odds))


class Ordinal(CategoricalLikelihood):
    """An outcome whose levels rise. Its further parameters are the thresholds ζ."""

    kind, adjective = "ordinal", "proportional-odds"
    has_thresholds = True

    @property
    def further_names(self) -> tuple[str, ...]:
        return tuple(map("|".join, itertools.pairwise(self.levels)))

    def further_start(self, spread: float, shares: Floats) -> ArrayLike:
        below = np.cumsum(shares)[:-1]
        return np.asarray(np.log(below / (1 - below)))

    @property
    def _cuts(self) -> Floats:
        return np.array([-np.inf, *self.further, np.inf])

    def _bounds(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's a, b and a − b."""
        level, cuts = y.astype(np.int64), self._cuts
        return cuts[level + 1] - eta, cuts[level] - eta, np.diff(cuts)[level]

    def probabilities(self, eta: Floats) -> Floats:
        cuts = self._cuts[:, None]
        return np.asarray(_logistic(cuts[1:] - eta) * _logistic(eta - cuts[:-1]) * -np.expm1(cuts[:-1] - cuts[1:]))

    def loglik(self, y: Floats, eta: Floats) -> Floats:
        a, b, gap = self._bounds(y, eta)
        return np.asarray(np.log(-np.expm1(-gap)) + _log_logistic(a) + _log_logistic(-b))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        a, b, _ = self._bounds(y, eta)
        return _logistic(b) - _logistic(-a), _density(a) + _density(b)

    def further_derivatives(self, y: Floats, eta: Floats) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        a, b, gap = self._bounds(y, eta)
        places, pull = np.arange(len(self.further))[:, None], 1 / np.expm1(gap)
        is_above, is_below = 1.0 * (places == y), 1.0 * (places == y - 1)
        widening, densities = is_above - is_below, is_above * _density(a) + is_below * _density(b)
        score = is_above * _logistic(-a) - is_below * _logistic(b) + widening * pull
        information = np.eye(len(places))[:, :, None] * densities + widening[:, None] * widening * pull * (1 + pull)
        return score, information, -densities
