"""The Gram matrix with noise, and the means and covariances that follow from it.

A symmetric matrix is sent as its upper triangle, with the entries off the diagonal times √2. The vector's length is
then the matrix's Frobenius norm, and for a symmetric M, the noise in tr(M · matrix) has the variance sd² · ‖M‖².
"""

import math
from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.noisy.estimator import DROWNED, Estimator, Steps, Z
from gramfed_core.array_types import Floats
from gramfed_core.data.expression import Calculator
from gramfed_core.engine.bounded import BoundedQuery, Term
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.correlation import correlation_of
from gramfed_core.moments.definite import semidefinite
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed


def triangle_size(side: int) -> int:
    return side * (side + 1) // 2


def products(rows: Floats) -> Floats:
    """Return each row's outer product with itself, as a vector whose length is the row's squared length."""
    i, j = fixed.triangle(rows.shape[1])
    return np.asarray(rows[:, i] * rows[:, j] * np.where(i == j, 1, math.sqrt(2)))


def matrix_of(vector: Floats, side: int) -> Floats:
    """Return the symmetric matrix that a sum of `products` stands for."""
    i, j = fixed.triangle(side)
    return fixed.symmetric(vector / np.where(i == j, 1, math.sqrt(2)), side)


def design(terms: Sequence[Term], rows: Calculator, count: int) -> Floats:
    """Return a constant and the scaled terms."""
    return np.column_stack([np.ones(count), *(term.scaled(rows) for term in terms)])


@frozen(eq=False)
class Gram(BoundedQuery):
    """The products of a constant and some terms. Each lies within ±1, so their number is the sensitivity."""

    terms: Sequence[Term]

    @property
    def width(self) -> int:
        return triangle_size(1 + len(self.terms))

    @property
    def sensitivity(self) -> float:
        return 1 + len(self.terms)

    def vectors(self, rows: Calculator, count: int) -> Floats:
        return products(design(self.terms, rows, count))

    def describe(self) -> str:
        return f"n, and the sums and cross-products of {listed((term.name for term in self.terms), len(self.terms))}"


@frozen(eq=False)
class NoisyMoments:
    """Moments that some rows could have, with 95% intervals that include the noise."""

    moments: Moments
    mean_ci: Floats
    mean_noise_share: Floats
    covariance_ci: Floats
    correlation_ci: Floats
    correlation_noise_share: Floats

    @property
    def n(self) -> int:
        return self.moments.n


def around(estimate: Floats, variance: Floats) -> Floats:
    """Return 95% intervals, with their two ends on the last axis."""
    return np.stack([estimate - Z * np.sqrt(variance), estimate + Z * np.sqrt(variance)], axis=-1)


@frozen(eq=False)
class NoisyCovariance(Estimator):
    """The means and covariances of the plan's `columns`. It uses no BLAS, so every party gets the same bits."""

    terms: Sequence[Term]

    def run(self) -> Steps:
        total = yield Gram(self.terms)
        gram = matrix_of(total.values, 1 + len(self.terms))
        n = round(gram[0, 0])
        if n < max(5 * total.sd, 4):
            raise ModelError(f"The noise drowns the number of rows. {DROWNED}")
        mean = gram[0, 1:] / n
        raw = gram[1:, 1:] / n - np.outer(mean, mean)
        # A variance within the noise is raised to its level, and negative eigenvalues are then removed.
        covariance = semidefinite(raw + np.diag(np.maximum(total.sd / n - np.diag(raw), 0)))
        variance, unit, r = np.diag(covariance), (total.sd / n) ** 2, correlation_of(covariance)

        # A covariance is uᵢᵀ·gram·uⱼ/n, for uᵢ = (−meanᵢ, eᵢ). `inner` holds the products uᵢᵀuⱼ.
        inner = np.eye(len(mean)) + np.outer(mean, mean)
        own = np.diag(inner)
        of_mean, of_covariance = unit * (0.5 + mean**2), unit * (np.outer(own, own) + inner**2) / 2
        a, c = own / variance, inner / np.sqrt(np.outer(variance, variance))
        a, b = a[:, None], a[None, :]
        of_r = unit * np.maximum((a * b + c**2) / 2 - r * c * (a + b) + r**2 * (a**2 + b**2 + 2 * c**2) / 4, 0)
        of_sampling = (1 - r**2) ** 2 / (n - 3)
        with np.errstate(all="ignore"):
            # Fisher's z suits the sampling error, and the noise is even on the scale of r. Each side adds the two.
            fisher = np.tanh(around(np.arctanh(r.clip(-1, 1)), np.array(1 / (n - 3)))) - r[..., None]
            r_ci = (r[..., None] + np.array([-1, 1]) * np.sqrt(fisher**2 + Z**2 * of_r[..., None])).clip(-1, 1)
            r_share = of_r / (of_r + of_sampling)
        np.fill_diagonal(r_share, 0)

        middle, reach = np.array([(term.middle, term.reach) for term in self.terms]).T
        means, scales = middle + reach * mean.clip(-1, 1), np.outer(reach, reach)
        of_covariance += (np.outer(variance, variance) + covariance**2) / n
        centred = np.zeros_like(gram)
        centred[0, 0], centred[1:, 1:] = n, (n - 1) * covariance * scales
        cells = fixed.shift(fixed.lift(centred[fixed.triangle(len(gram))]), means)
        return NoisyMoments(
            Moments(tuple(term.name for term in self.terms), n, cells, exact=False),
            around(means, (of_mean + variance / n) * reach**2),
            of_mean / (of_mean + variance / n),
            around(covariance * scales, of_covariance * scales**2),
            r_ci,
            r_share,
        )
