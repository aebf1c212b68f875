"""What a screen sums: XᵀX, XᵀY and the diagonal of YᵀY, and XᵀX again for each outcome that has missing values."""

from typing import NamedTuple

import numpy as np

from gramfed_core import limits
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.engine.transform import fitted, required
from gramfed_core.engine.wide import ColumnMeans, WideTransform
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.sums import Sums

MOST_FOR_GAPS = limits.SUBMISSION_BYTES // fixed.CELL_BYTES // 2  # numbers, in all the outcomes' own XᵀX


class Products(NamedTuple):
    """A screen's totals."""

    gram: Floats  # XᵀX of all rows
    own_grams: Floats  # XᵀX of the rows of each outcome that has missing values
    cross: Floats  # XᵀY
    squares: Floats  # the diagonal of YᵀY


@frozen
class OutcomeProducts(WideTransform):
    """The products of the terms and the outcomes. With an intercept, both are taken about their pooled means."""

    intercept: bool
    means: ColumnMeans | None = fitted()

    @property
    def terms(self) -> int:
        return self.source.width + self.intercept

    @property
    def has_gaps(self) -> Booleans:
        means = required(self.means)
        return (means.counts > 0) & (means.counts < means.n)

    @property
    def size_of_own_grams(self) -> int:
        pairs = self.terms * (self.terms + 1) // 2
        return int(self.has_gaps.sum()) * pairs if self.means else min(len(self.names) * pairs, MOST_FOR_GAPS)

    @property
    def width(self) -> int:
        return self.terms**2 + self.size_of_own_grams + len(self.names) * (self.terms + 1)

    def describe(self) -> str:
        terms = self.source.describe() if self.source.width else "a constant"
        return (
            f"the square of each of {self.named} and its products with {terms}; and the products of those terms, "
            "also over the rows of each column that has missing values"
        )

    def sums(self, many: Floats, few: Floats) -> list[Floats]:
        if self.intercept:
            means = required(self.means)
            many -= means.many
            few = np.column_stack([np.ones(len(few)), few - means.few])
        gaps = np.isnan(many)
        many[gaps] = 0
        with_value = 1.0 - gaps[:, self.has_gaps].T
        own = np.hstack([with_value @ (few[:, [i]] * few[:, i:]) for i in range(self.terms)])
        return [few.T @ few, own, few.T @ many, np.einsum("ij,ij->j", many, many)]

    def products(self, total: Sums) -> Products:
        k = self.terms
        gram, upper, cross, squares = np.split(
            total.total(), np.cumsum([k * k, self.size_of_own_grams, k * len(self.names)])
        )
        (i, j), own = np.triu_indices(k), np.empty((int(self.has_gaps.sum()), k, k))
        own[:, i, j] = own[:, j, i] = upper.reshape(-1, len(i))
        return Products(gram.reshape(k, k), own, cross.reshape(k, -1), squares)
