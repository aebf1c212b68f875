"""Transforms: the rules that turn each of a site's rows into the row that is summed."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import field
from typing import Any, Self, TypeVar, cast

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import SITE, Block, Feature, Piece
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.errors import ModelError
from gramfed_core.frozen import KeepsHash, frozen
from gramfed_core.moments.coded import CodedRows, CompactRows, Regressors
from gramfed_core.moments.running import is_small
from gramfed_core.names import listed, quoted

_T = TypeVar("_T")

_MANY_LEVELS = 16  # from which a category is summed faster by its codes


Weighted = tuple[Floats, Floats | None]  # rows, and their weights if they have any
Compact = tuple[Floats | CompactRows, Floats | None]  # the same, but the rows need not be written out


def group_name(column: str) -> str:
    return "site" if column == SITE else quoted(column)


def fitted() -> Any:
    """Declare a transform's field that holds numbers from earlier totals. In an outline it is None."""
    return field(default=None, metadata={"fitted": True})


def required(value: _T | None) -> _T:
    """Return the value of a `fitted()` field, which must be filled in before rows are summed."""
    if value is None:
        raise ModelError("An outline cannot be summed.")
    return value


class Memory(dict[str, tuple[object, Any]]):
    """The last value of each name, with its key. It is as large as the rows, so a copy for a cluster is empty."""

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()


@frozen
class SiteFacts:
    """What a site knows of its own rows beyond the block at hand. It stays at the site."""

    means: Mapping["UnitMeans", GroupSums] = field(default_factory=dict)
    learned: Collector | None = None  # the transform's `learner`, once it has seen the rows
    is_exact: bool = False  # whether its sums are to be exact, which takes every column written out
    memory: Memory = field(default_factory=Memory)  # which all of the site's queries share
    rows: object = None  # tells this query's rows and imputed values from another's

    def kept(self, name: str, key: object, make: Callable[[], _T]) -> _T:
        """Return what `make` works out from all rows at once. Later queries of the same rows and key reuse it."""
        if name not in self.memory or self.memory[name][0] != (self.rows, key):
            self.memory.pop(name, None)
            self.memory[name] = (self.rows, key), make()
        return cast("_T", self.memory[name][1])


class Completion(ABC):
    """Draws values for the gaps in a site's rows. It is given all of them in one block."""

    @abstractmethod
    def complete(self, block: Block, site: SiteFacts) -> Block: ...


@frozen
class Transform(KeepsHash, ABC):
    """Turns each row into a derived row and, perhaps, a weight. Equal transforms are summed once.

    Its block refuses any variable or group that `columns`, `unsummed` and `labels` do not name.
    """

    @property
    def at_once(self) -> bool:
        """Whether it takes all of a site's rows in one block, as risk sets do. It may then give any number of rows."""
        return False

    @property
    def of_all_rows(self) -> bool:
        """Whether it takes every row, whatever the analysis's subset and missing values, as a survey's design does."""
        return False

    @property
    @abstractmethod
    def columns(self) -> "Columns":
        """The features whose values it sums, in any combination."""

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        """The variables that it reads beside `columns`, only to put rows in order or in cells that are counted."""
        return ()

    @property
    def wide(self) -> tuple[str, ...]:
        """The many plain columns that it sums beside `columns`. The floor judges each of them alone."""
        return ()

    @property
    def bears_rounding(self) -> bool:
        """Whether earlier totals show that exact sums of its rows would add no digit to the result."""
        return False

    def accumulator(self) -> Any:
        """Return what adds up its derived rows, if the query's shape does not settle that."""
        return None

    @property
    def width(self) -> int:
        """The number of values in a derived row. In an outline, the most that there can be."""
        return len(self.columns.features)

    @property
    def unit_means(self) -> "UnitMeans | None":
        """The means by unit that it needs, which take a pass of their own."""
        return None

    def learner(self, rows: RowSet) -> Collector | None:
        """Return a collector that must see these rows in an earlier pass, as the site's own fit must."""
        return None

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns of groups that it reads."""
        return (self.unit_means.by, *self.unit_means.of.labels) if self.unit_means else ()

    @property
    def hashed_labels(self) -> tuple[str, ...]:
        """The columns among `labels` for which it needs a hash of each label, which is the same at every site."""
        return ()

    @abstractmethod
    def apply(self, block: Block, site: SiteFacts) -> Weighted: ...

    def compact(self, block: Block, site: SiteFacts) -> Compact:
        """Return what `apply` does, but keep a category of many levels as its codes where that is possible."""
        return self.apply(block, site)

    @abstractmethod
    def describe(self) -> str:
        """Describe the derived row in words for a data officer."""

    def outline(self) -> Self:
        """Return the same rule with no fitted numbers, as it is known before the study."""
        changes: dict[str, Any] = {}
        for each in dataclasses.fields(self):
            value = getattr(self, each.name)
            if each.metadata.get("fitted"):
                changes[each.name] = None
            elif isinstance(value, Transform):
                changes[each.name] = value.outline()
        return dataclasses.replace(self, **changes)


@frozen
class Columns(Transform):
    """Some features, as they are."""

    features: tuple[Feature, ...]
    weights: Feature | None = None

    @property
    def columns(self) -> "Columns":
        return self

    @property
    def with_weights(self) -> tuple[Feature, ...]:
        return self.features if self.weights is None else (*self.features, self.weights)

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        weights = self._weights(block)
        return block.values(self.features), weights

    def check(self, block: Block) -> None:
        """Refuse rows in which a feature or the weight cannot be summed."""
        self._weights(block)
        for feature in self.features:
            block.column(feature)

    def _weights(self, block: Block) -> Floats | None:
        if self.weights is None:
            return None
        weights = block.column(self.weights)
        block.require(weights >= 0, self.weights.name, "is a negative weight.")
        return weights

    @functools.cached_property
    def _coding(self) -> tuple[Variable, Integers, Integers] | None:
        """The category with most indicators, if it has many; the place of each level; and those of other features."""
        alone = {feature.pieces[0]: j for j, feature in enumerate(self.features) if len(feature.pieces) == 1}
        counts = Counter(piece.variable for piece in alone if piece.level is not None)
        if max(counts.values(), default=0) < _MANY_LEVELS:
            return None
        [(category, _)] = counts.most_common(1)
        levels = [*range(len(category.levels)), -1]  # the last is for a missing value
        by_level = np.array([alone.get(Piece(category, level), self.width) for level in levels])
        return category, by_level, np.flatnonzero(~np.isin(np.arange(self.width), by_level))

    def compact(self, block: Block, site: SiteFacts) -> tuple[Regressors, Floats | None]:
        is_plain = type(self) is Columns and not block.is_altered
        if not is_plain or site.is_exact or is_small(block.start + len(block), self.width) or self._coding is None:
            return self.apply(block, site)
        (category, by_level, places), weights = self._coding, self._weights(block)
        dense = block.values(tuple(self.features[j] for j in places))
        return CodedRows(dense, places, by_level[block.levels(category)], np.zeros(self.width)), weights

    def describe(self) -> str:
        names = listed((feature.name for feature in self.features), len(self.features)) or "no column"
        return names + (f", weighted by {quoted(self.weights.name)}" if self.weights else "")


@frozen
class Tally(Transform):
    """Puts rows into `width` cells, for a query whose shape is counts."""

    @abstractmethod
    def cells(self, block: Block, site: SiteFacts) -> Integers:
        """Return a cell for each time that a row counts, in an array of any shape. A negative one is no cell."""

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        """Return the block's counts, as one row."""
        cells = self.cells(block, site)
        return np.bincount(cells[cells >= 0], minlength=self.width)[None].astype(np.float64), None


@frozen
class UnitMeans:
    """Derived rows, and the column of units within which their means are taken."""

    of: Transform
    by: str
