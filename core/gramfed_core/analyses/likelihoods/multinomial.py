"""The multinomial logit, as nnet::multinom fits it: a linear predictor for each level against the first."""

import numpy as np

from gramfed_core.analyses.likelihoods.categorical import CategoricalLikelihood
from gramfed_core.array_types import Floats


def log_probabilities(eta: Floats) -> Floats:
    """Return the log of each level's probability, with a row for each level. The first has no row in `eta`."""
    full = np.vstack([np.zeros(eta.shape[1]), eta])
    full -= full.max(axis=0)
    return np.asarray(full - np.log(np.exp(full).sum(axis=0)))


class Multinomial(CategoricalLikelihood):
    """An outcome whose levels have no order."""

    kind = adjective = "multinomial"
    has_several_equations = True

    @property
    def predictors(self) -> tuple[str, ...]:
        return self.levels[1:]

    def probabilities(self, eta: Floats) -> Floats:
        return np.exp(log_probabilities(eta))

    def loglik(self, y: Floats, eta: Floats) -> Floats:
        return log_probabilities(eta)[y.astype(np.int64), np.arange(len(y))]

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        p, is_own = self.probabilities(eta)[1:], np.arange(1, len(self.levels))[:, None] == y
        return is_own - p, p[:, None] * (np.eye(len(p))[:, :, None] - p)
