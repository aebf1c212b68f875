"""Newton's step, from a score and an information matrix.

Every party derives the next round from the same totals, so nothing here calls BLAS, whose last bits differ between
machines.
"""

import math
from collections.abc import Collection
from typing import Self

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit
from gramfed_core.moments.sweep import Tableau, sweep

_DEPENDENT = 1e-11  # the share of a column's sum of squares at which others are taken to explain all of it


def portable_product(left: Floats, right: Floats) -> Floats:
    """Return leftᵀ·right with the same bits on every machine."""
    products = [(column[:, None] * right).sum(axis=0) for column in left.T]
    return np.array(products).reshape(left.shape[1], right.shape[1])


def times(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix·vector with the same bits on every machine."""
    return np.array([math.fsum(row) for row in (matrix * vector).tolist()])


def cholesky(gram: Floats) -> Floats:
    """Return the Cholesky factor, with zeros for each dependent column, and the same bits on every machine."""
    rest, factor = gram.copy(), np.zeros_like(gram)
    for j in range(len(gram)):
        if rest[j, j] > _DEPENDENT * gram[j, j]:
            factor[j:, j] = rest[j:, j] / math.sqrt(rest[j, j])
            rest[j:, j:] -= np.outer(factor[j:, j], factor[j:, j])
    return factor


def quadratic_form(matrix: Floats, vector: Floats) -> float:
    return math.fsum(vector * (matrix * vector).sum(axis=1))


@frozen(eq=False)
class NewtonStep:
    """The solution of information·move = score. A parameter that is collinear with earlier ones does not move."""

    move: Floats
    gain: float  # move·score, by which the move is expected to lower the loss
    inverse: Floats  # of the information, with zeros for the parameters that do not move
    kept: list[int]  # the places of the parameters that move
    aliases: dict[int, Floats]  # for each collinear parameter, the multiples of the kept ones that it equals

    @classmethod
    def solving(cls, information: Floats, score: Floats, omit: Collection[int] = (), *, strictness: float = 1) -> Self:
        """Solve by the sweep operator, leaving out `omit`. `strictness` multiplies its tolerance for collinearity."""
        width, lengths = len(score), np.sqrt(np.maximum(np.diag(information), 0))
        bordered = np.block([[information, score[:, None]], [score, 0.0]])
        swept = sweep(Tableau(bordered), np.zeros(width + 1), np.append(strictness * lengths, 0), omit)
        kept, entries = swept.kept, swept.tableau.entries
        move, inverse = np.zeros(width), np.zeros((width, width))
        move[kept], inverse[np.ix_(kept, kept)] = entries((kept, -1)), -entries(np.ix_(kept, kept))
        aliases = {
            j: np.where(abs(entries((kept, j))) * lengths[kept] > 1e-6 * lengths[j], entries((kept, j)), 0)
            for j in sorted(set(range(width)) - {*kept, *omit})
        }
        return cls(move, math.fsum(move * score), (inverse + inverse.T) / 2, kept, aliases)

    @classmethod
    def of_fit(cls, fit: Fit) -> Self:
        """Take the step from the regression of a working residual, which keeps the digits of exact sums."""
        width, first = len(fit.centre) - 1 + fit.intercept, int(fit.intercept)
        kept = [0] * first + [j + first for j in fit.kept]
        move, inverse = np.zeros(width), np.zeros((width, width))
        move[kept], inverse[np.ix_(kept, kept)] = fit.centred_coef, fit.centred_inverse
        return cls(move, fit.explained, inverse, kept, {j + first: each for j, each in fit.aliases.items()})


class ProfiledParameters:
    """The parameters that follow the coefficients, such as θ or σ, with the coefficients kept at their best.

    The loss need not be convex in them, so an objective chooses their move, and `joined` gives the whole step.
    """

    def __init__(self, information: Floats, score: Floats, inner: NewtonStep) -> None:
        """`inner` is the step of the coefficients alone."""
        k, self._inner = len(inner.move), inner
        shared = information[:k, k:]
        self._lean = portable_product(inner.inverse, shared)
        self.score = score[k:] - times(shared.T, inner.move)
        self.information = information[k:, k:] - portable_product(shared, self._lean)

    def joined(self, move: Floats, gain: float, inverse: Floats | None = None) -> NewtonStep:
        """Return the step in which they make this move, and the coefficients follow.

        `inverse` is that of the profile's information. Without it they count as known in the step's `inverse`.
        """
        inner, k = self._inner, len(self._inner.move)
        whole = np.pad(inner.inverse, (0, len(move)))
        if inverse is not None:
            sides = np.hstack([-self._lean.T, np.eye(len(move))])
            whole += portable_product(sides, portable_product(inverse, sides))
        moves = np.append(inner.move - times(self._lean, move), move)
        return NewtonStep(moves, inner.gain + gain, whole, [*inner.kept, *range(k, len(moves))], inner.aliases)
