"""What the sites sum for components. X is the centred columns, in which a missing value counts as the mean.

The products XᵀX·v are nearly all that is sent, so they go as whole numbers. By Cauchy and Schwarz, no part of the rows
gives an entry above ‖xⱼ‖·Σ|vₖ|·‖xₖ‖. In units of 2⁻⁶¹ of that bound, it is as exact as its product in floats.
"""

from functools import cached_property

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.engine.query import Shape
from gramfed_core.engine.transform import fitted, required
from gramfed_core.engine.wide import ColumnMeans, WideTransform
from gramfed_core.frozen import frozen
from gramfed_core.moments.sums import Sums

_UNIT = 2.0**-61
_ROUNDING = 1e-10  # the most that rounding takes from a sum of squares, as a share of it
_LEAST_SQUARES = 1e-70  # which is more than a total can lose below its last bit


def _centred(many: Floats, means: Floats | float) -> Floats:
    many -= means
    many[np.isnan(many)] = 0
    return many


@frozen
class ColumnSquares(WideTransform):
    """The sum of each column's squares: about its mean or, until that is known, about 0."""

    means: ColumnMeans | None = fitted()

    @property
    def width(self) -> int:
        return len(self.names)

    def describe(self) -> str:
        return f"the square of each of {self.named}"

    def sums(self, many: Floats, few: Floats) -> list[Floats]:
        centred = _centred(many, self.means.many if self.means else 0.0)
        return [np.einsum("ij,ij->j", centred, centred)]

    def lengths(self, total: Sums, means: ColumnMeans) -> Floats:
        """Return a bound on each centred column's length. From squares about 0 it is loose if the mean is large."""
        squares = total.total()
        of_means = 0.0 if self.means else means.counts * means.many * means.many
        return np.asarray(np.sqrt(np.maximum(squares - of_means, 0) + _ROUNDING * squares + _LEAST_SQUARES))


@frozen(eq=False)
class VectorBlock:
    """The vectors of one round, and what is known of the columns."""

    means: Floats
    lengths: Floats  # which no centred column exceeds
    vectors: Floats  # in rows

    @cached_property
    def units(self) -> Floats:
        """What 1 stands for in each entry of the products."""
        return np.outer(_UNIT * (abs(self.vectors) * self.lengths).sum(axis=1), self.lengths)


@frozen
class CovarianceProducts(WideTransform):
    """XᵀX times some vectors."""

    most_vectors: int
    step: VectorBlock | None = fitted()

    shape = Shape.WHOLE

    @property
    def width(self) -> int:
        return 1 + len(self.names) * (len(self.step.vectors) if self.step else self.most_vectors)

    def describe(self) -> str:
        return f"the products of each of {self.named} with {self.most_vectors} weighted sums of them"

    def sums(self, many: Floats, few: Floats) -> list[Floats]:
        step = required(self.step)
        centred = _centred(many, step.means)
        return [np.rint((step.vectors @ centred.T) @ centred / step.units)]

    def products(self, total: Integers) -> Floats:
        """Return the covariance matrix times each vector."""
        return np.asarray(total[1:].reshape(-1, len(self.names)) * required(self.step).units / (total[0] - 1))
