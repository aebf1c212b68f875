"""What a site counts for a survival curve."""

import itertools
import math

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.levels import level_pieces
from gramfed_core.analyses.survival.follow_up import FollowUp
from gramfed_core.analyses.survival.runs import LADDER, Cover, Runs
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import Columns, SiteFacts, Tally, fitted, required
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

CODES = 3  # of a status


@frozen
class OfCurve(Tally):
    """A tally of a curve's rows, whose groups are the crossed levels of some categories."""

    follow_up: FollowUp
    by: tuple[Variable, ...]

    @property
    def columns(self) -> Columns:
        crossed = itertools.islice(itertools.product(*map(level_pieces, self.by)), 1, None)
        return Columns((*map(Feature, crossed), *self.follow_up.guarded))

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.follow_up.time, self.follow_up.status

    @property
    def groups(self) -> int:
        return math.prod(len(variable.levels) for variable in self.by)

    def _by(self) -> str:
        return listed(quoted(variable.name) for variable in (*self.by, self.follow_up.status))

    def _cells(self, block: Block, kinds: Integers, count: int, ends: Floats) -> Integers:
        """By group, then by one of `count` kinds, then by interval. The last interval has no end."""
        groups = np.zeros(len(block), dtype=np.int64)
        for variable in self.by:
            groups = groups * len(variable.levels) + block.codes(variable)
        return (groups * count + kinds) * (len(ends) + 1) + self.follow_up.intervals(block, ends)


class Spans(OfCurve):
    """All rows together, between the rungs of `LADDER`."""

    width = len(LADDER) + 1

    def describe(self) -> str:
        return f"the rows in broad spans of {quoted(self.follow_up.time.name)}, from which a grid is chosen"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return self.follow_up.intervals(block, LADDER)


@frozen
class LifeTable(OfCurve):
    """The rows by group, code of the status and interval."""

    ends: tuple[float, ...] | None = fitted()  # if they are not the plan's

    @property
    def width(self) -> int:
        ends = self.ends or self.follow_up.times
        return self.groups * CODES * ((len(ends) or limits.CHOSEN_TIMES) + 1)

    def describe(self) -> str:
        time = quoted(self.follow_up.time.name)
        return f"the rows in each interval of {time} (one may hold a single person), by {self._by()}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return self._cells(block, self.follow_up.codes(block), CODES, np.array(self.ends or self.follow_up.times))


@frozen
class Departures(OfCurve):
    """The same with two kinds, censored rows and events, and with no interval beyond the last time."""

    code: int | None = fitted()
    ends: tuple[float, ...] | None = fitted()

    @property
    def width(self) -> int:
        return self.groups * 2 * len(self.ends or self.follow_up.times)

    def describe(self) -> str:
        return f"the rows in each merged interval of {quoted(self.follow_up.time.name)}, by {self._by()}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        is_event = self.follow_up.events(block, required(self.code)).astype(np.int64)
        return self._cells(block, is_event, 2, np.array((self.ends or self.follow_up.times)[:-1]))


@frozen
class DepartureCover(Cover, Departures):
    """For where even a bare count may not be few."""

    @property
    def runs(self) -> Runs:
        return runs_over(len(self.follow_up.times))

    @property
    def sequences(self) -> int:
        return 2 * self.groups

    def describe_cells(self) -> str:
        return f"the rows in spans of {quoted(self.follow_up.time.name)}, by {self._by()}"


def runs_over(intervals: int) -> Runs:
    return Runs(intervals, every=intervals <= limits.CHOSEN_TIMES)
