"""The proportional odds model: P(y ≤ j) = expit(ζⱼ − η)."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import special

from gramfed_core.analyses.likelihoods.likelihood import Likelihood


class Ordinal(Likelihood):
    kind = adjective = "ordinal"
    link, ratio = "logit", "odds ratio"
    has_thresholds = True

    def for_levels(self, levels):
        return replace(self, levels=levels)

    @property
    def further_names(self):
        return tuple(map("|".join, itertools.pairwise(self.levels)))

    def start(self, y, trials):
        return np.zeros(len(y))

    def further_start(self, spread, shares):
        return special.logit(np.cumsum(shares)[:-1])

    def _cumulative(self, y, eta):
        """Return the chance of each row's level or a lower one, and that of a lower one."""
        cuts = np.array([-np.inf, *self.further, np.inf])
        return special.expit(cuts[y.astype(int) + 1] - eta), special.expit(cuts[y.astype(int)] - eta)

    def loglik(self, y, eta):
        return np.log(np.subtract(*self._cumulative(y, eta)))

    def derivatives(self, y, eta):
        upper, lower = self._cumulative(y, eta)
        return upper + lower - 1, upper * (1 - upper) + lower * (1 - lower)

    def further_derivatives(self, y, eta):
        upper, lower = self._cumulative(y, eta)
        cuts = np.arange(len(self.further))[:, None]
        above, below = (cuts == y) * upper * (1 - upper), (cuts == y - 1) * lower * (1 - lower)
        score = (above - below) / (upper - lower)
        bend = (above * (1 - 2 * upper) - below * (1 - 2 * lower)) / (upper - lower)
        return score, score[:, None] * score - np.eye(len(cuts))[:, :, None] * bend, -(above + below)
