"""A regression's score and information as a bounded query.

The terms x are first whitened, to z with a constant first and about unit variance in every direction. That makes the
noise far smaller than ranges alone would allow. A row whose z is longer than `radius` is weighted down. Its weight
depends on its terms alone, so the score still has mean 0 at the true coefficients, as in Mallows's estimators.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from gramfed_core.analyses.noisy.gram import design, matrix_of, products, triangle_size
from gramfed_core.array_types import Floats
from gramfed_core.data.expression import Calculator
from gramfed_core.engine.bounded import BoundedQuery, NoisyTotal, Term
from gramfed_core.frozen import frozen
from gramfed_core.names import listed

_COUNT = 0.17  # a row's entry for n, which costs 1.5% more noise


@frozen(eq=False)
class ScoreTotals:
    """The totals of `NoisyScores`, with the standard deviation of the noise in the score and in the matrices."""

    n: float
    score: Floats
    information: Floats
    meat: Floats  # the information with squared weights: times `dispersion`, the variance of the score
    dispersion: float
    sd: float
    matrix_sd: float


@frozen(eq=False)
class NoisyScores(BoundedQuery):
    """A row's vector is a count, its squared residual, its score, and its parts of the two matrices."""

    terms: Sequence[Term]
    outcome: Term
    whitening: Floats
    radius: float
    coef: Floats  # of z
    reach: float = 1.0  # the largest residual that a row of full weight can have at the radius

    # What the squared residual and each matrix are multiplied by, beside a score whose length is at most 1.
    of_squares: ClassVar[float]
    of_matrix: ClassVar[float]

    @abstractmethod
    def fit(self, eta: Floats, y: Floats) -> tuple[Floats, Floats | float, Floats | float]:
        """Return each row's residual, its variance function, and the largest residual that any outcome would give."""

    @property
    def width(self) -> int:
        return 2 + len(self.coef) + 2 * triangle_size(len(self.coef))

    def vectors(self, rows: Calculator, count: int) -> Floats:
        z = design(self.terms, rows, count) @ self.whitening.T
        residual, variance, largest = self.fit((z @ self.coef)[:, None], self.outcome.scaled(rows)[:, None])
        z, residual = z / self.radius, residual / self.reach
        length = np.sqrt(np.square(z).sum(axis=1, keepdims=True))
        weight = 1 / np.maximum(length * np.maximum(length, largest / self.reach), 1)
        information = products(z) * (self.of_matrix * weight * variance)
        squares = self.of_squares * weight * np.minimum(residual**2, 1)
        return np.hstack(
            [np.full((count, 1), _COUNT), squares, z * (weight * residual), information, information * weight]
        )

    def read(self, total: NoisyTotal) -> ScoreTotals:
        size, of_score, scale = len(self.coef), self.radius * self.reach, self.radius**2 / self.of_matrix
        [n, squares], score, *matrices = np.split(total.values, [2, 2 + size, 2 + size + triangle_size(size)])
        information, meat = (matrix_of(each * scale, size) for each in matrices)
        dispersion = 1.0
        if self.of_squares:
            dispersion = max(squares, total.sd / 2) * self.reach**2 / self.of_squares / max(information[0, 0], 1)
        sds = total.sd * of_score, total.sd * scale
        return ScoreTotals(n / _COUNT, score * of_score, information, meat, dispersion, *sds)

    def describe(self) -> str:
        names = listed((term.name for term in self.terms), len(self.terms)) or "a constant"
        return f"n, and the score and information of a model of {self.outcome.name} on {names}"


class LinearScores(NoisyScores):
    """The outcome lies within ±1, so no residual is clipped in the score, and a skewed outcome gives no bias."""

    of_squares, of_matrix = 0.5, 0.35

    @property
    def sensitivity(self) -> float:
        return math.hypot(_COUNT, self.of_squares, 1, self.of_matrix, self.of_matrix)

    def fit(self, eta: Floats, y: Floats) -> tuple[Floats, float, Floats]:
        return y - eta, 1.0, 1 + abs(eta)


class LogisticScores(NoisyScores):
    """A residual r and its variance v = |r|(1 − |r|) keep r² + 11v² ≤ 1, so the two matrices go along at no cost."""

    of_squares, of_matrix = 0.0, math.sqrt(11 / 2)

    @property
    def sensitivity(self) -> float:
        return math.hypot(_COUNT, 1)

    def fit(self, eta: Floats, y: Floats) -> tuple[Floats, Floats, float]:
        risk = special.expit(eta)
        return (y + 1) / 2 - risk, risk * (1 - risk), 1.0
