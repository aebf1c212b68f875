"""The pooled life table: each group's entries, events and censorings at each distinct time, from bare counts.

With weights, one more round sums those in each cell of the table.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import (
    ENTRY,
    FollowUp,
    Spells,
    StatusCoding,
    features_of,
    tie_reach,
    values_of,
)
from gramfed_core.analyses.survival.runs import numbered
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.bins import BinCounts, Bins, Grid, distinct_values, whole_number_grid
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

_MOST_WEIGHTED_CELLS = 50_000
_MOST_CHAINED = 0.1  # of the distinct times
_WHOLE_BITS = 13  # the first round finds whole numbers below 8,192, which is 22 years in days
_FIRST_TIMES = 10_000  # and this many other distinct times, counted over all groups


def count_groups(by: Sequence[Variable]) -> int:
    """Return the number of crossed levels of some categories."""
    return math.prod(len(variable.levels) for variable in by)


def group_names(by: Sequence[Variable]) -> list[str]:
    """Name the crossed levels of some categories, in the order of `groups_of`."""
    return [", ".join(each) or "all" for each in itertools.product(*(variable.levels for variable in by))]


def groups_of(by: Sequence[Variable], block: Block) -> Integers:
    """Return each row's crossed level of some variables, of which the last varies fastest.

    The numbers are the same at every site if all the variables are categories.
    """
    groups = np.zeros(len(block), dtype=np.int64)
    for variable in by:
        if variable.levels:
            groups = groups * len(variable.levels) + block.codes(variable)
        else:
            values, places = numbered(values_of(variable, block))
            groups = numbered(groups * len(values) + places)[1]
    return groups


@frozen
class ExitCounts(BinCounts):
    """Counts the rows by their time, within each code of the status and each crossed level of some categories.

    Late entries are counted as one more code.
    """

    follow_up: FollowUp
    by: tuple[Variable, ...]

    most_cells, shows_all_values = 1 << 19, True

    @property
    def columns(self) -> Columns:
        return Columns(tuple(each for variable in self.by for each in features_of(variable)), self.follow_up.weights)

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return (*self.follow_up.time_variables, self.follow_up.status)

    @property
    def codes(self) -> int:
        return self.follow_up.code_count + (self.follow_up.start is not None)

    @property
    def groups(self) -> int:
        return count_groups(self.by) * self.codes

    def describe(self) -> str:
        by = listed(quoted(variable.name) for variable in (*self.by, self.follow_up.status))
        times = " and ".join(quoted(variable.name) for variable in self.follow_up.time_variables)
        return f"the rows at each exact value of {times} (a count may be 1), by {by}"

    def first_grid(self) -> Grid:
        """Return a grid that finds the times at once, unless they are too many. Whole days need no room in its sketch,
        if the groups are few enough to count each day."""
        fits = self.groups * whole_number_grid(1, _WHOLE_BITS).width <= self.most_cells
        grid = whole_number_grid(self.groups, _WHOLE_BITS) if fits else super().first_grid()
        return grid.with_sketch(_FIRST_TIMES, self.most_cells)

    def grouped_values(self, block: Block) -> tuple[Integers, Floats]:
        """Return each row's group and time.

        All that outlast the end of follow-up get one later time, so their own are not sent.
        """
        follow_up = self.follow_up
        firsts = np.where(follow_up.row_weights(block) > 0, groups_of(self.by, block), -1) * self.codes
        groups = firsts + follow_up.codes(block)
        times = np.where(follow_up.outlasts(block), 2 * follow_up.end + 1, follow_up.times(block))
        if (entries := follow_up.entries(block)) is None:
            return groups, times
        return np.append(groups, firsts + follow_up.code_count), np.append(times, entries)


@frozen(eq=False)
class LifeTable:
    """All sites' entries and exits, and the code of the status that they take as the event."""

    coding: StatusCoding
    exits: Exits  # its groups are the crossed levels
    is_exact: bool  # false if there were too many distinct times, and neighbouring ones were tied


def _check_ties(distinct: Floats, tied: Floats) -> None:
    """Refuse times so dense that a chain of near ties joins those which plainly differ."""
    moved = distinct - tied[np.searchsorted(tied, distinct, side="right") - 1]
    if np.count_nonzero(moved > tie_reach(distinct)) > _MOST_CHAINED * len(distinct):
        raise ModelError(
            "Many of the times lie so close together, beside the size of the largest, that they would be tied. Count "
            "time from a later origin, or end follow-up earlier with `times`."
        )


def _tabulated(tally: ExitCounts, bins: Bins) -> LifeTable:
    follow_up, (groups, codes) = tally.follow_up, np.divmod(bins.group, tally.codes)
    coding = follow_up.coding(np.bincount(codes, bins.count, tally.codes).astype(np.int64)[: follow_up.code_count])
    kinds = follow_up.kinds(codes, coding.code) * (bins.values <= follow_up.end)
    kinds[codes == follow_up.code_count] = ENTRY
    times, rows = np.minimum(bins.values, follow_up.end), bins.count.astype(np.float64)
    exits, _ = Exits.of(groups, times, kinds, follow_up.causes, rows, rows)
    if is_exact := bool(bins.is_exact.all()):
        _check_ties(np.unique(times), np.unique(exits.times))
    return LifeTable(coding, exits, is_exact)


def first_life_table(tally: ExitCounts, first_counts: Integers) -> LifeTable:
    """Return the table that the first round gives. Its times may be rough, but its coding and its events are final."""
    return _tabulated(tally, tally.first_grid().refined(first_counts))


def life_table(tally: ExitCounts, first_counts: Integers) -> Rounds[LifeTable]:
    """Find the life table with no weights, given the total of `tally.first_query()`."""
    return _tabulated(tally, (yield from distinct_values(tally, first_counts)))


@frozen
class LifeTableTransform(Transform):
    """A transform of the rows that a pooled life table holds."""

    tally: ExitCounts
    table: LifeTable | None = fitted()

    @property
    def columns(self) -> Columns:
        return self.tally.columns

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.tally.unsummed


class ExitWeights(LifeTableTransform):
    """One row for a block: how many weights are fractions, and the weights and their squares in each cell of the table
    that has rows."""

    @property
    def width(self) -> int:
        return 1 + 2 * (int(np.count_nonzero(self.table.exits.rows)) if self.table else _MOST_WEIGHTED_CELLS)

    def describe(self) -> str:
        return f"the weights, and their squares, of {self.tally.describe()}"

    def query(self) -> Query:
        return Query(self, shape=Shape.SUMS)

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        table = required(self.table)
        spells = self.tally.follow_up.spells(block, table.coding.code, groups_of(self.tally.by, block))
        groups, times, kinds, weights = spells.only(spells.weights > 0).records()
        shape = table.exits.rows.shape
        cells = np.flatnonzero(table.exits.rows)
        own = np.searchsorted(cells, table.exits.lines_of(groups, times) * shape[1] + kinds % shape[1])
        sums = (np.bincount(own, weights**power, len(cells)) for power in (1, 2))
        return np.concatenate([[np.count_nonzero(weights % 1)], *sums], dtype=np.float64)[None], None


def with_weights(tally: ExitCounts, table: LifeTable) -> Rounds[LifeTable]:
    """Add the weights to a life table, if there are any. As in R, whole numbers are taken as frequencies."""
    if tally.follow_up.weights is None:
        return table
    cells = np.nonzero(table.exits.rows)
    if len(cells[0]) > _MOST_WEIGHTED_CELLS or not table.is_exact:
        raise ModelError(
            f"Weights can be summed at {_MOST_WEIGHTED_CELLS:,} distinct times at most. Round the time in the formula, "
            "as in Surv(round(time), status)."
        )
    [[sums]] = yield [ExitWeights(tally, table).query()]
    total, (weights, squares) = sums.total(), np.zeros((2, *table.exits.rows.shape))
    weights[cells], squares[cells] = total[1:].reshape(2, -1)
    return replace(table, exits=replace(table.exits, weights=weights, squares=squares if total[0] else None))


def weights_outline(tally: ExitCounts) -> list[list[Query]]:
    """Return the outline of the round that `with_weights` takes."""
    return [[ExitWeights(tally).query()]] if tally.follow_up.weights else []


def own_exits(spells: Spells, causes: int, *, with_squares: bool = False) -> tuple[Exits, Integers]:
    """Return the life table of one site's rows, whose weights are above 0, and the line of each record."""
    groups, times, kinds, weights = spells.records()
    return Exits.of(groups, times, kinds, causes, np.ones(len(times)), weights, *[weights * weights] * with_squares)
