"""What a site counts for a table."""

import numpy as np

from gramfed_core.analyses.tables.quantiles import QUARTILES, quantile_words
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.variable import Variable
from gramfed_core.engine.query import ByLevel, Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Tally
from gramfed_core.estimation.bins import BinCounts
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted


def feature_of(variable: Variable) -> Feature:
    return Feature((Piece(variable, name=variable.name),))


def codes_of(category: Variable, block: Block) -> Integers:
    """Return each row's level. Unlike `Block.codes`, this refuses a row for which an expression fails."""
    codes = block.levels(category)
    block.require(codes >= 0, category.name, "is missing.")
    return codes


def grouping_of(by: Variable | None) -> ByLevel | None:
    return ByLevel(by.name, len(by.levels), by) if by else None


def _group_count(by: Variable | None) -> int:
    return len(by.levels) if by else 1


def _groups_of(by: Variable | None, block: Block) -> Integers:
    return codes_of(by, block) if by else np.zeros(len(block), dtype=np.int64)


def _read(*variables: Variable | None) -> Columns:
    """Return one feature that reads all the variables, which makes the query's rows those that have them."""
    pieces = tuple(Piece(each, 0 if each.levels else None, each.name) for each in variables if each)
    return Columns((Feature(pieces),) if pieces else ())


def _in_groups(by: Variable | None) -> str:
    return f", for each level of {quoted(by.name)}" if by else ""


@frozen
class Crosstab(Tally):
    """Counts the rows of each level of a category, in each group. With no category, it counts the groups' rows."""

    by: Variable | None
    category: Variable | None = None

    @property
    def columns(self) -> Columns:
        return _read(self.category, self.by)

    @property
    def groups(self) -> int:
        return _group_count(self.by)

    @property
    def width(self) -> int:
        return _group_count(self.category) * self.groups

    @property
    def query(self) -> Query:
        return Query(self, shape=Shape.COUNTS)

    def lines(self, block: Block) -> Integers:
        """Return each row's line in the table of counts."""
        return _groups_of(self.category, block)

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return self.lines(block) * self.groups + _groups_of(self.by, block)

    def describe(self) -> str:
        return f"the rows{f' by {self.category.name}' if self.category else ''}{_in_groups(self.by)}"


@frozen
class Histogram(BinCounts):
    """Counts a number's values in bins, for each level of `by` and, if `overall`, last for all rows."""

    by: Variable | None
    number: Variable
    overall: bool = False
    shares: tuple[float, ...] = QUARTILES  # of the quantiles that are sought

    @property
    def columns(self) -> Columns:
        return _read(self.number, self.by)

    @property
    def groups(self) -> int:
        return _group_count(self.by) + self.overall

    def grouped_values(self, block: Block) -> tuple[Integers, Floats]:
        groups, values = _groups_of(self.by, block), block.column(feature_of(self.number))
        return np.array([groups, np.full_like(groups, self.groups - 1)]) if self.overall else groups, values

    def describe(self) -> str:
        bins = f"bins that close in on the values at its {quantile_words(self.shares)} (one may hold a single person)"
        return f"{quoted(self.number.name)} in {bins}{_in_groups(self.by)}"


@frozen
class GroupValues(Histogram):
    """Counts each distinct value of a number, for each level of `by`."""

    most_cells, shows_all_values = 1 << 18, True

    def describe(self) -> str:
        return f"each distinct value of {quoted(self.number.name)} (which may be one person's){_in_groups(self.by)}"
