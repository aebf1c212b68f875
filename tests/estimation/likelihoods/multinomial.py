"""The multinomial logit: a linear predictor for each level but the first."""

from dataclasses import replace

import numpy as np
from scipy import special

from gramfed_core.analyses.likelihoods.likelihood import Likelihood


class Multinomial(Likelihood):
    kind = adjective = "multinomial"
    link = "logit"

    def for_levels(self, levels):
        return replace(self, levels=levels)

    @property
    def predictors(self):
        return self.levels[1:]

    def start(self, y, trials):
        return np.zeros(len(y))

    def _log_chances(self, y, eta):
        return special.log_softmax(np.vstack([0 * y, eta]), axis=0)

    def loglik(self, y, eta):
        return self._log_chances(y, eta)[y.astype(int), np.arange(len(y))]

    def derivatives(self, y, eta):
        chances = np.exp(self._log_chances(y, eta))[1:]
        is_own = np.arange(1, len(self.levels))[:, None] == y
        return is_own - chances, chances[:, None] * (np.eye(len(chances))[:, :, None] - chances)
