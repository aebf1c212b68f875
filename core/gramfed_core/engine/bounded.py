"""`BoundedQuery`: a sum over rows that states its sensitivity. No other query can be sent with noise.

Nothing here raises for a row. A value that cannot be worked out, such as the log of 0, is missing.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.expression import Calculator, Expression, column
from gramfed_core.data.row_set import RowSet
from gramfed_core.frozen import frozen

Range = tuple[float, float]


@frozen
class Factor:
    """A number with its public range, or the indicator of one level of a category."""

    expression: Expression
    ends: Range = (0.0, 1.0)
    level: int | None = None

    def values(self, rows: Calculator) -> Floats:
        x = rows.values(self.expression).numbers
        return np.clip(x, *self.ends) if self.level is None else np.where(np.isnan(x), np.nan, x == self.level)


@frozen
class Term:
    """A product of factors, which is summed on a scale from −1 to 1."""

    name: str
    factors: Sequence[Factor]

    @property
    def ends(self) -> Range:
        ends = (1.0, 1.0)
        for factor in self.factors:
            corners = [a * b for a in ends for b in factor.ends]
            ends = min(corners), max(corners)
        return ends

    @property
    def middle(self) -> float:
        return sum(self.ends) / 2

    @property
    def reach(self) -> float:
        """Half of the range."""
        return self.ends[1] - self.middle

    def scaled(self, rows: Calculator) -> Floats:
        return np.asarray((np.prod([each.values(rows) for each in self.factors], axis=0) - self.middle) / self.reach)


def in_set(row_set: RowSet, rows: Calculator, count: int) -> Booleans:
    """Return whether each of `count` rows is in a set."""
    chosen = np.ones(count, dtype=bool)
    for expression in (*map(column, row_set.present), *row_set.defined):
        chosen &= ~np.isnan(rows.values(expression).numbers)
    for condition in row_set.subsets:
        chosen &= abs(rows.values(condition).numbers) > 0
    return chosen


class BoundedQuery(ABC):
    """Turns each row into a vector, which may depend on that row and on public numbers alone."""

    @property
    @abstractmethod
    def width(self) -> int: ...

    @property
    @abstractmethod
    def sensitivity(self) -> float:
        """The greatest Euclidean length of a row's vector. The site shortens any that is longer."""

    @abstractmethod
    def vectors(self, rows: Calculator, count: int) -> Floats:
        """Return a vector for each of `count` rows. One that holds a NaN is left out."""

    @abstractmethod
    def describe(self) -> str:
        """Describe the sums in words for a data officer."""


@frozen(eq=False)
class Measurement:
    """A query, its rows, and the part of the budget that its total costs."""

    query: BoundedQuery
    rows: RowSet
    rho: float


@frozen(eq=False)
class NoisyTotal:
    """A query's total over the sites. Each entry has independent noise with the same standard deviation."""

    values: Floats
    sd: float
