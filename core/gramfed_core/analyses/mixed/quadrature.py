"""A site's part of the likelihood of a logistic model with a random intercept, by adaptive Gauss–Hermite quadrature.

A row's predictor is xβ + σz, where its unit's z is standard normal. So z is one more regressor, and with expectations
over each unit's z given its rows, the score is E[s] and the information E[Σ w·(x, z)(x, z)ᵀ] − Var[s] (Louis 1982).
"""

import math

import numpy as np

from gramfed_core.analyses.glm.families import Binomial
from gramfed_core.analyses.likelihoods.rows import ObservedRows
from gramfed_core.array_types import Floats, Integers
from gramfed_core.frozen import frozen

_FEWEST_NODES, _MOST_NODES = 24, 256
_MODE_STEPS = 200


@frozen(eq=False)
class Integrals:
    """A site's log-likelihood and its derivatives, in the coefficients and then σ."""

    loglik: float
    score: Floats
    information: Floats


class _Units:
    def __init__(self, rows: ObservedRows, ids: Integers, eta: Floats, sigma: float) -> None:
        self._rows, self._eta, self._sigma = rows, eta, sigma
        self.ids = np.unique(ids, return_inverse=True)[1]

    def sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.ids, values), dtype=np.float64)

    def logliks(self, z: Floats) -> Floats:
        eta = self._eta + self._sigma * z[self.ids]
        return self.sums(self._rows.weights * (self._rows.y * eta - np.logaddexp(0, eta)))

    def derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        """Return each row's residual and weight."""
        score, weight = Binomial().derivatives(self._rows.y, self._eta + self._sigma * z[self.ids])
        return self._rows.weights * score, self._rows.weights * weight

    def modes(self) -> tuple[Floats, Floats]:
        """Return the mode of each unit's z, and the spread there. Newton's steps are kept within a bracket."""
        high = self._sigma * self.sums(self._rows.weights) + 1
        low, z, last = -high, np.zeros(len(high)), high
        for _ in range(_MODE_STEPS):
            residuals, weights = map(self.sums, self.derivatives(z))
            slope, curvature = self._sigma * residuals - z, self._sigma**2 * weights + 1
            is_done = slope**2 < 1e-16 * curvature
            if is_done.all():
                break
            low, high, step = np.where(slope > 0, z, low), np.where(slope < 0, z, high), slope / curvature
            is_sound = (z + step > low) & (z + step < high) & (abs(step) < last / 2)
            step = np.where(is_sound | is_done, step, (low + high) / 2 - z)
            z, last = z + step, abs(step)
        return z, curvature**-0.5

    def posterior(self) -> tuple[Floats, Floats, Floats]:
        """Return the nodes and their probabilities, with a column for each unit, and each unit's log-likelihood."""
        from scipy.special import logsumexp, roots_hermitenorm

        # The larger σ, the further from normal is the z of a unit whose outcomes are all alike.
        points, weights = roots_hermitenorm(min(max(math.ceil(16 * self._sigma**2), _FEWEST_NODES), _MOST_NODES))
        modes, spreads = self.modes()
        nodes = modes + np.outer(points, spreads)
        logs = np.array([self.logliks(z) for z in nodes]) - nodes**2 / 2 + (np.log(weights) + points**2 / 2)[:, None]
        total = logsumexp(logs, axis=0)
        return nodes, np.exp(logs - total), total + np.log(spreads / math.sqrt(2 * math.pi))


def integrate(rows: ObservedRows, ids: Integers, x: Floats, coef: Floats, sigma: float) -> Integrals:
    """Integrate over each unit's intercept. `x` holds the columns of `coef`, with any constant."""
    units = _Units(rows, ids, x @ coef + rows.offset, sigma)
    nodes, chances, logliks = units.posterior()
    ids, score = units.ids, np.zeros((len(logliks), len(coef) + 1))
    information, expected = np.zeros((len(coef) + 1,) * 2), np.zeros((3, len(x)))
    for node, chance in zip(nodes, chances, strict=True):
        (r, w), z = units.derivatives(node), node[ids]
        s = np.column_stack([*(units.sums(r * column) for column in x.T), units.sums(r) * node])
        score += s * chance[:, None]
        information -= (s.T * chance) @ s
        expected += chance[ids] * np.array([w, w * z, w * z**2])
    w, wz, wzz = expected
    information += score.T @ score + np.block([[(x.T * w) @ x, (wz @ x)[:, None]], [wz @ x, wzz.sum()]])
    family, even = Binomial(), np.zeros(len(x))
    constants = family.weighted_loglik(rows.y, even, family.deviance(rows.y, even), rows.weights, rows.trials)
    constants += rows.weights * math.log(2)
    return Integrals(float(logliks.sum() + constants.sum()), score.sum(axis=0), information)
