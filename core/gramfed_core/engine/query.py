"""`Query`: the one description of what leaves a site.

The object that a site sums is the object that its policy judges, its dry run prints and its ledger records.
"""

import enum
from dataclasses import replace
from typing import Any

from gramfed_core.data.features import SITE
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import Columns, Completion, Transform, group_name
from gramfed_core.frozen import KeepsHash, frozen
from gramfed_core.moments import codec, fixed, moments
from gramfed_core.names import quoted
from gramfed_core.storage import Piece


class Shape(enum.Enum):
    """The statistic that is summed of the derived rows."""

    GRAM = "n, and the sums and cross-products"  # the total is `Moments`
    SUMS = "n and the sums"  # the total is `Sums`
    COUNTS = "counts"  # of a `Tally`'s cells, with no grouping; the total is an array
    WHOLE = "n and the rounded sums"  # likewise, of a transform that scales its own sums to whole numbers of 63 bits

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers, each of which takes an eighth of a cell."""
        return self in (Shape.COUNTS, Shape.WHOLE)


@frozen
class ByUnit:
    """A grouping that is private to the site. Each unit becomes one row: the sum of its rows or, if `averaged`,
    their mean and one over their count."""

    column: str
    averaged: bool = False
    parts = 1

    def describe(self) -> str:
        return f"first {'averaged' if self.averaged else 'added up'} by {group_name(self.column)}"


@frozen
class ByLevel:
    """A public grouping: a total for each level of a category."""

    column: str
    parts: int
    category: Variable | None = None  # if it may be derived; `column` is then only its name

    def describe(self) -> str:
        return f"for each level of {quoted(self.column)}"


@frozen
class ByFold:
    """A public grouping: a total for each fold of a cross-validation that deals the rows by their place."""

    parts: int

    def describe(self) -> str:
        return f"for each of {self.parts} folds"


@frozen
class AtRandom:
    """A public grouping: a total for each of some groups, into which the rows or whole clusters are dealt."""

    parts: int
    seed: int
    column: str = ""

    def describe(self) -> str:
        return f"for each of {self.parts} random groups of {f'whole {quoted(self.column)}' if self.column else 'rows'}"


@frozen
class Query(KeepsHash):
    """Which rows are summed, what is made of each, how they are grouped, and in which shape."""

    transform: Transform
    grouping: ByUnit | ByLevel | ByFold | AtRandom | None = None
    shape: Shape = Shape.GRAM
    rows: RowSet = RowSet()  # the driver narrows it to the analysis's rows
    completion: Completion | None = None  # of the gaps in those rows. An outline has none.

    @property
    def width(self) -> int:
        return self.transform.width + (isinstance(self.grouping, ByUnit) and self.grouping.averaged)

    @property
    def parts(self) -> int:
        """How many totals it gives."""
        return self.grouping.parts if self.grouping else 1

    @property
    def is_plain(self) -> bool:
        """Whether its total is the moments of some features, as they are."""
        transform = self.transform
        return type(transform) is Columns and self.shape is Shape.GRAM and not (transform.weights or self.grouping)

    @property
    def names(self) -> tuple[str, ...]:
        if self.is_plain:
            return tuple(feature.name for feature in self.transform.columns.features)
        return tuple(f"model term {i + 1}" for i in range(self.width))

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns of units and clusters that it reads, perhaps with `SITE`."""
        own = self.grouping.column if isinstance(self.grouping, ByUnit | AtRandom) else ""
        return tuple(name for name in dict.fromkeys((*self.transform.labels, own)) if name)

    @property
    def variables(self) -> tuple[Variable, ...]:
        features = self.transform.columns.with_weights
        read = [piece.variable for feature in features for piece in feature.pieces]
        by = self.grouping.category if isinstance(self.grouping, ByLevel) else None
        return tuple(dict.fromkeys([*read, by] if by else read))

    @property
    def read(self) -> tuple[Variable, ...]:
        """The variables that the query sums, and those that only order or count its rows."""
        return (*self.variables, *self.transform.unsummed)

    @property
    def fits(self) -> set[str]:
        """The models whose fitted values it reads."""
        return self.rows.fits.union(*(variable.expression.fits for variable in self.read))

    @property
    def groups(self) -> tuple[str, ...]:
        """The table's columns by which it groups rows."""
        by_level = (self.grouping.column,) if isinstance(self.grouping, ByLevel) and not self.grouping.category else ()
        return (*by_level, *(name for name in self.labels if name != SITE))

    @property
    def columns(self) -> tuple[str, ...]:
        """The table's columns that the query reads."""
        return tuple(dict.fromkeys([*(name for variable in self.read for name in variable.columns), *self.groups]))

    @property
    def reads_site(self) -> bool:
        """Whether its values, groups or rows depend on which site sums it."""
        tested = (name for test in self.rows.subsets | self.rows.defined for name in test.columns)
        return SITE in (*self.labels, *self.columns, *tested)

    @property
    def size(self) -> int:
        """The length of the query's totals, in bytes."""
        if self.shape.is_whole:
            return codec.count_bytes(self.width)
        part = fixed.gram_bytes(self.width) if self.shape is Shape.GRAM else fixed.CELL_BYTES * (2 + self.width)
        return self.parts * part

    def outline(self) -> "Query":
        return replace(self, transform=self.transform.outline(), completion=None)

    def describe(self) -> str:
        grouped = f", {self.grouping.describe()}" if self.grouping else ""
        return f"{self.shape.value} of {self.transform.describe()}{grouped}"

    def decode(self, vector: Piece) -> list[Any]:
        """Decode the query's totals, one for each part."""
        if self.shape is Shape.COUNTS:
            return [codec.decode_counts(vector, self.width)]
        if self.shape is Shape.WHOLE:
            return [codec.decode_whole(vector)[: self.width]]
        step = self.size // self.parts
        pieces = [vector[start : start + step] for start in range(0, len(vector), step)]
        if self.shape is Shape.SUMS:
            return [codec.decode_sums(piece) for piece in pieces]
        return [moments.from_bytes(self.names, piece) for piece in pieces]
