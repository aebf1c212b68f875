"""A Tobit model: a normal outcome that is recorded as 0 wherever it is below 0."""

import numpy as np
from scipy import special, stats

from gramfed_core.analyses.likelihoods.likelihood import Likelihood


class Tobit(Likelihood):
    kind, adjective = "tobit", "Tobit"
    further_names = ("log sigma",)

    def check(self, block, outcome, weights, *, robust):
        block.require(block.column(outcome) >= 0, outcome.name, "is below the limit of 0.")

    def start(self, y, trials):
        return y

    def further_start(self, spread, shares):
        return np.log([spread])

    def _standardised(self, y, eta):
        """Return σ, the standardised residual z, and minus the log-likelihood's first two derivatives in z."""
        sigma = np.exp(self.further[0])
        z = (y - eta) / sigma
        mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        return sigma, z, np.where(y > 0, z, -mills), np.where(y > 0, 1, mills * (mills + z))

    def loglik(self, y, eta):
        sigma, z, _, _ = self._standardised(y, eta)
        return np.where(y > 0, stats.norm.logpdf(z) - np.log(sigma), special.log_ndtr(z))

    def derivatives(self, y, eta):
        sigma, _, slope, curvature = self._standardised(y, eta)
        return slope / sigma, curvature / sigma**2

    def further_derivatives(self, y, eta):
        sigma, z, slope, curvature = self._standardised(y, eta)
        return slope * z - (y > 0), z * (curvature * z + slope), (curvature * z + slope) / sigma
