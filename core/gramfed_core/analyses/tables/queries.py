"""What a site counts and sums for a table."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.variable import Variable
from gramfed_core.engine.cells import GRIDS
from gramfed_core.engine.query import ByLevel, Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Tally, Transform, Weighted, fitted
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

# Those that a column's values may all be multiples of, as (a, b) for a/b.
STEPS = tuple((a, b) for a, b in GRIDS if a <= 1_000 and b <= 1_000)
MOST_PIECES = 400  # into which one bracket is split
# Each quartile lies between two values, and each of those in a bracket, whose even grid may be twice as fine.
_MOST_EDGES = 6 * (2 * MOST_PIECES + 3)

Edges = tuple[tuple[float, ...], ...]  # for each group, and last for all


def feature_of(variable: Variable) -> Feature:
    return Feature((Piece(variable, name=variable.name),))


def codes_of(category: Variable, block: Block) -> Integers:
    """Unlike `Block.codes`, it refuses a row for which an expression fails."""
    return block.column(feature_of(category)).astype(np.int64)


@frozen
class ByGroup(Tally):
    """Counts within each group. With no `by`, all rows are one."""

    by: Variable | None

    is_bare = True

    @property
    def groups(self) -> int:
        return len(self.by.levels) if self.by else 1

    @property
    def query(self) -> Query:
        return Query(self, shape=Shape.COUNTS)

    def crossed(self, *variables: Variable) -> Columns:
        crossed = (*variables, self.by) if self.by else variables
        pieces = tuple(Piece(each, 0 if each.levels else None, each.name) for each in crossed)
        return Columns((Feature(pieces),) if pieces else ())

    def group_of(self, block: Block) -> Integers:
        return codes_of(self.by, block) if self.by else np.zeros(len(block), dtype=np.int64)

    @property
    def in_groups(self) -> str:
        return f", for each level of {quoted(self.by.name)}" if self.by else ""


@frozen
class Sizes(ByGroup):
    """The rows of each group."""

    is_capped: bool = False
    most: int | None = fitted()

    @property
    def columns(self) -> Columns:
        return self.crossed()

    @property
    def width(self) -> int:
        return self.groups

    @property
    def cap(self) -> int | None:
        return self.most

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return self.group_of(block)

    def describe(self) -> str:
        return f"the rows{', up to `min_count`' * self.is_capped}{self.in_groups}"


@frozen
class Crosstab(ByGroup):
    """The rows of each level of a category, in each group."""

    category: Variable

    @property
    def columns(self) -> Columns:
        return self.crossed(self.category)

    @property
    def width(self) -> int:
        return len(self.category.levels) * self.groups

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return codes_of(self.category, block) * self.groups + self.group_of(block)

    def describe(self) -> str:
        return f"the rows by {self.category.name}{self.in_groups}"


FLAG_VALUES = ("0", "1", "2", "another value", "missing")


@frozen
class Unflagged(Crosstab):
    """Of a category of `FLAG_VALUES`: whether a value here is neither 0 nor 1, and whether one is not 1 or 2."""

    @property
    def width(self) -> int:
        return 2

    @property
    def cap(self) -> int:
        return 1

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return np.array([[-1, 1], [-1, -1], [0, -1], [0, 1], [-1, -1]])[codes_of(self.category, block)]

    def describe(self) -> str:
        return f"the sites at which {listed(self.category.columns)} gives other values than 0 and 1, or than 1 and 2"


@frozen
class OfNumber(ByGroup):
    """Counts by the values of a numeric variable."""

    number: Variable

    @property
    def columns(self) -> Columns:
        return self.crossed(self.number)

    def values(self, block: Block) -> Floats:
        return block.column(feature_of(self.number))


@frozen
class Coarsest(OfNumber):
    """For each of `STEPS`, and last for none: whether it is the coarsest of which some value here is a multiple."""

    @property
    def width(self) -> int:
        return len(STEPS) + 1

    @property
    def cap(self) -> int:
        return 1

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        values = np.unique(self.values(block))
        cells = np.zeros(len(values), dtype=np.int64)
        for over, under in STEPS:
            steps = values * under / over
            cells += (np.rint(steps) * over / under != values) | (abs(steps) > 1e14)
        return cells

    def describe(self) -> str:
        return f"the sites at which {quoted(self.number.name)} has each number of decimals, up to three"


@frozen
class Histogram(OfNumber):
    """The rows between each two edges, for each group and for all. A value on an edge is above it."""

    edges: Edges | None = fitted()

    @property
    def _starts(self) -> Integers:
        """A group with no edges has no bin."""
        return np.cumsum([0, *(len(edges) + bool(edges) for edges in self.edges or ())])

    @property
    def width(self) -> int:
        return (self.groups + 1) * (_MOST_EDGES + 1) if self.edges is None else int(self._starts[-1])

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        values, groups = self.values(block), self.group_of(block)
        return np.concatenate(
            [
                start + np.searchsorted(edges, values[(groups == group) | (group == self.groups)], "right")
                for group, (start, edges) in enumerate(zip(self._starts, self.edges or (), strict=False))
                if edges
            ]
        )

    def split(self, counts: Integers) -> Sequence[Integers]:
        return np.split(counts, self._starts[1:-1])

    def describe(self) -> str:
        bins = "bins that close in on its quartiles (one may hold a single person)"
        return f"{quoted(self.number.name)} in {bins}{self.in_groups}"


_POWERS = tuple(float(f"1e{power}") for power in range(-15, 21))
JUST_ABOVE_0 = 1e-300
MAGNITUDES = (*(-power for power in reversed(_POWERS)), 0.0, JUST_ABOVE_0, *_POWERS)


@frozen
class Magnitudes(OfNumber):
    """The rows between each two of `MAGNITUDES`, in each group."""

    @property
    def width(self) -> int:
        return self.groups * (len(MAGNITUDES) + 1)

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        bins = np.searchsorted(MAGNITUDES, self.values(block), "right")
        return np.asarray(self.group_of(block) * (len(MAGNITUDES) + 1) + bins)

    def describe(self) -> str:
        return f"{quoted(self.number.name)} by its sign and power of ten{self.in_groups}"


@frozen
class Values(Transform):
    """A numeric variable, with 0 in the groups whose sums are withheld."""

    number: Variable
    by: Variable | None = None
    withheld: tuple[int, ...] | None = fitted()

    @property
    def columns(self) -> Columns:
        return Columns((feature_of(self.number),))

    @property
    def query(self) -> Query:
        return Query(self, ByLevel(self.by.name, len(self.by.levels), self.by) if self.by else None)

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        values: Floats = block.values(self.columns.features)
        if self.by and self.withheld:
            is_withheld: Booleans = np.isin(block.codes(self.by), self.withheld)
            values = np.where(is_withheld[:, None], 0.0, values)
        return values, None

    def describe(self) -> str:
        return self.number.name
