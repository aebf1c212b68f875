"""Sums over a block of many plain columns. Such a transform adds up its own rows, by matrix products."""

import functools
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.moments import packed
from gramfed_core.moments.sums import Sums
from gramfed_core.names import fold, listed

_LARGEST_VALUE = 1e25  # beyond which a sum of squares could overflow a cell


@functools.lru_cache(maxsize=8)
def _places(names: tuple[str, ...], own: tuple[str, ...]) -> Integers:
    places = {fold(name): place for place, name in enumerate(own)}
    return np.array([places.get(fold(name), -1) for name in names], dtype=np.int64)


def wide_values(block: Block, names: tuple[str, ...]) -> Floats:
    """Return a new matrix of these columns, matched by name. A column that the site lacks is NaN."""
    if block.rows.wide is None:
        return np.full((len(block), len(names)), np.nan)
    places = _places(names, block.schema.wide)
    values: Floats = block.rows.wide.take(places, axis=1)
    values[:, places < 0] = np.nan
    if values.size and max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None)) > _LARGEST_VALUE:
        column = int((abs(values) > _LARGEST_VALUE).any(axis=0).argmax())
        block.require(~(abs(values[:, column]) > _LARGEST_VALUE), names[column], "is too large. Rescale it.")
    return values


class BlockTotals:
    """Streaming `Sums` of a transform that gives each block's count of rows and its totals, added as floats."""

    def __init__(self, width: int) -> None:
        self._totals = np.zeros(1 + width)

    def update(self, rows: Floats, weights: Floats | None = None) -> None:
        self._totals += rows[0]

    def sums(self) -> Sums:
        if not (abs(self._totals) < _LARGEST_VALUE**2.8).all():
            raise DataError("The sums of the many columns are too large. Rescale the columns or the terms.")
        return Sums(int(self._totals[0]), packed.from_floats(self._totals))


@frozen
class WideTransform(Transform):
    """Sums of many columns, and of their products with the few features in `source`."""

    names: tuple[str, ...]
    source: Columns

    shape = Shape.SUMS

    @property
    def columns(self) -> Columns:
        return self.source

    @property
    def wide(self) -> tuple[str, ...]:
        return self.names

    @property
    def query(self) -> Query:
        return Query(self, shape=self.shape)

    @property
    def named(self) -> str:
        """The many columns, in words."""
        return f"{len(self.names):,} columns ({listed(self.names, 5)})" if self.names else "the columns that match"

    def accumulator(self) -> BlockTotals:
        return BlockTotals(self.width)

    @abstractmethod
    def sums(self, many: Floats, few: Floats) -> list[Floats]:
        """Return the totals of one block of rows, in arrays of any shape. `many` may be overwritten."""

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        sums = self.sums(wide_values(block, self.names), block.values(self.source.features))
        return np.concatenate([[len(block)], *(each.ravel() for each in sums)])[None], None


@frozen(eq=False)
class ColumnMeans:
    """The pooled means of many columns, each over the rows that have it, and those of a few features."""

    n: int
    counts: Floats
    many: Floats  # 0 for a column that has no value
    few: Floats


@frozen
class ColumnSums(WideTransform):
    """The count and the sum of each column, so that later rounds can sum about the means and keep their digits."""

    @property
    def width(self) -> int:
        return 2 * len(self.names) + self.source.width

    def describe(self) -> str:
        few = f", and {self.source.describe()}" if self.source.width else ""
        return f"each of {self.named} with its number of values{few}"

    def sums(self, many: Floats, few: Floats) -> list[Floats]:
        gaps = np.isnan(many)
        many[gaps] = 0
        return [len(many) - gaps.sum(axis=0), many.sum(axis=0), few.sum(axis=0)]

    def means(self, total: Sums) -> ColumnMeans:
        counts, many, few = np.split(total.total(), [len(self.names), 2 * len(self.names)])
        return ColumnMeans(total.n, counts, many / np.maximum(counts, 1), few / max(total.n, 1))


def left_out_warnings(reasons: Mapping[str, str]) -> list[str]:
    """Say which of many columns were left out, given the reason for each."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        by_reason.setdefault(reason, []).append(name)
    return [f"Left out, each since {reason}: {listed(names, 8)}." for reason, names in by_reason.items()]
