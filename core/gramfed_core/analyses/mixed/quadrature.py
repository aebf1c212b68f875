"""A site's part of the likelihood of a logistic model with a random intercept, by adaptive Gauss–Hermite quadrature.

A row's predictor is xβ + σz, where its unit's z is standard normal. So z is one more regressor, and with expectations
over each unit's z given its rows, the score is E[s] and the information E[Σ w·(x, z)(x, z)ᵀ] − Var[s] (Louis 1982).
"""

import math

import numpy as np

from gramfed_core.analyses.families import Binomial
from gramfed_core.analyses.glm.rows import Observed
from gramfed_core.array_types import Floats, Integers
from gramfed_core.frozen import frozen

_FEWEST_NODES, _MOST_NODES = 24, 256
_MODE_STEPS = 200


@frozen(eq=False)
class Integrals:
    """All but the last have a value for each row, and add up to the site's part."""

    loglik: Floats
    residuals: Floats  # times the regressors: the score in β
    sigma_score: Floats
    shared: Floats  # times the regressors: the information that β shares with σ
    sigma_information: Floats
    weights: Floats  # the expected IRLS weights
    net_weights: Floats  # what the unit's unknown intercept leaves of them
    information: Floats  # in β


class _Units:
    def __init__(self, rows: Observed, ids: Integers, eta: Floats, sigma: float) -> None:
        self._rows, self._eta, self._sigma = rows, eta, sigma
        self.ids = np.unique(ids, return_inverse=True)[1]

    def sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.ids, values), dtype=np.float64)

    def logliks(self, z: Floats) -> Floats:
        eta = self._eta + self._sigma * z[self.ids]
        return self.sums(self._rows.weights * (self._rows.y * eta - np.logaddexp(0, eta)))

    def derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        """Each row's residual and weight."""
        score, weight = Binomial().derivatives(self._rows.y, self._eta + self._sigma * z[self.ids], expected=False)
        return self._rows.weights * score, self._rows.weights * weight

    def modes(self) -> tuple[Floats, Floats]:
        """Of each z, with the spread there. Newton's steps are kept within a bracket."""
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
        """The nodes and their probabilities, with a column for each unit, and each unit's log-likelihood."""
        from scipy.special import logsumexp, roots_hermitenorm

        # The larger σ, the further from normal is the z of a unit whose outcomes are all alike.
        points, weights = roots_hermitenorm(min(max(math.ceil(16 * self._sigma**2), _FEWEST_NODES), _MOST_NODES))
        modes, spreads = self.modes()
        nodes = modes + np.outer(points, spreads)
        logs = np.array([self.logliks(z) for z in nodes]) - nodes**2 / 2 + (np.log(weights) + points**2 / 2)[:, None]
        total = logsumexp(logs, axis=0)
        return nodes, np.exp(logs - total), total + np.log(spreads / math.sqrt(2 * math.pi))


def integrate(rows: Observed, ids: Integers, x: Floats, coef: Floats, sigma: float) -> Integrals:
    """`x` holds the columns of `coef`, with any constant."""
    units = _Units(rows, ids, x @ coef + rows.offset, sigma)
    nodes, chances, logliks = units.posterior()
    ids, expected, products = units.ids, np.zeros((6, len(x))), np.zeros((len(coef),) * 2)

    def scores(residuals: Floats) -> Floats:
        return np.column_stack([units.sums(residuals * column) for column in x.T])

    for node, chance in zip(nodes, chances, strict=True):
        (r, w), z = units.derivatives(node), node[ids]
        net, s = w - r * units.sums(r)[ids], scores(r)
        expected += chance[ids] * np.array([r, r * z, w, net, net * z, net * z**2])
        products += (s.T * chance) @ s
    r, rz, w, net, net_z, net_zz = expected
    unit_r, unit_rz, s = units.sums(r)[ids], units.sums(rz)[ids], scores(r)
    constants = Binomial().loglik(rows.y, np.zeros(len(x)), rows.weights, rows.trials) + rows.weights * math.log(2)
    shares = rows.weights / np.maximum(units.sums(rows.weights), 1e-300)[ids]
    return Integrals(
        loglik=logliks[ids] * shares + constants,
        residuals=r,
        sigma_score=rz,
        shared=net_z + r * unit_rz,
        sigma_information=net_zz + rz * unit_rz,
        weights=w,
        net_weights=net + r * unit_r,
        information=(x.T * w) @ x - products + s.T @ s,
    )
