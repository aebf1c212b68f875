"""The pooled life table: each group's events and censorings at each distinct time, from bare counts."""

import math

import numpy as np

from gramfed_core.analyses.survival.follow_up import CODES, FollowUp, StatusCoding, features_of, is_later
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.transform import Columns
from gramfed_core.estimation.bins import BinCounts, distinct_values
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted


def count_groups(by: tuple[Variable, ...]) -> int:
    return math.prod(len(variable.levels) for variable in by)


@frozen
class ExitCounts(BinCounts):
    """Counts the rows by their time, within each code of the status and each crossed level of some categories."""

    follow_up: FollowUp
    by: tuple[Variable, ...]

    most_cells = 1 << 19

    @property
    def columns(self) -> Columns:
        return Columns(tuple(feature for variable in self.by for feature in features_of(variable)))

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.follow_up.time, self.follow_up.status

    @property
    def groups(self) -> int:
        return count_groups(self.by) * CODES

    def describe(self) -> str:
        by = listed(quoted(variable.name) for variable in (*self.by, self.follow_up.status))
        return f"the rows at each exact value of {quoted(self.follow_up.time.name)} (a count may be 1), by {by}"

    def grouped_values(self, block: Block) -> tuple[Integers, Floats]:
        """Rows that outlast the end of follow-up all get one later time, so their own times are not sent."""
        follow_up, groups = self.follow_up, np.zeros(len(block), dtype=np.int64)
        for variable in self.by:
            groups = groups * len(variable.levels) + block.codes(variable)
        times = np.where(follow_up.outlasts(block), 2 * follow_up.end + 1, follow_up.times(block))
        return groups * CODES + follow_up.codes(block), times


@frozen(eq=False)
class Exits:
    """One group's distinct times, in rising order, with the rows that leave at each."""

    times: Floats
    events: Integers
    leaving: Integers  # the events and the censored rows

    def at_risk(self, times: Floats) -> Integers:
        """Return the number of rows whose time is not before each of `times`."""
        return np.append(np.cumsum(self.leaving[::-1])[::-1], 0)[np.searchsorted(self.times, times)]

    def events_between(self, times: Floats) -> Integers:
        """Return the number of events at or before each of `times`, and after the one before it."""
        passed = np.append(0, np.cumsum(self.events))[np.searchsorted(self.times, times, side="right")]
        return np.diff(passed, prepend=0)


@frozen(eq=False)
class LifeTable:
    coding: StatusCoding
    groups: list[Exits]  # one for each crossed level, even if it has no rows
    is_exact: bool  # false if there were too many distinct times, and neighbouring ones were tied


def life_table(tally: ExitCounts, first_counts: Integers) -> Rounds[LifeTable]:
    """Find the life table, given the total of `tally.first_query()`. Nearly equal times take the earliest of them."""
    bins = yield from distinct_values(tally, first_counts)
    follow_up, (groups, codes) = tally.follow_up, np.divmod(bins.group, CODES)
    coding = follow_up.coding(np.bincount(codes, minlength=CODES))
    events = bins.count * ((codes == coding.code) & (bins.values <= follow_up.end))
    distinct, places = np.unique(np.minimum(bins.values, follow_up.end), return_inverse=True)
    opens_time = np.append(True, is_later(distinct))
    times = distinct[opens_time][np.cumsum(opens_time) - 1][places]

    def exits(rows: Integers) -> Exits:
        own, places = np.unique(times[rows], return_inverse=True)
        return Exits(
            own, *(np.bincount(places, each[rows], len(own)).astype(np.int64) for each in (events, bins.count))
        )

    starts = np.searchsorted(groups, np.arange(1, count_groups(tally.by)))
    return LifeTable(coding, list(map(exits, np.split(np.arange(len(groups)), starts))), bool(bins.is_exact.all()))
