"""The cells of a common baseline: the plan's intervals, merged until no sum rests on a few people.

A cell's sum of e^η, at several steps, would solve for the covariates of a row that is alone in it. So each stratum's
intervals are merged until their events are safe. The censored rows keep those intervals where they are safe too, and
elsewhere those of several are counted in the middle one.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.survival.likelihood import CoxColumns, OfCox
from gramfed_core.analyses.survival.runs import Cover, Covered, Runs
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.digits import number
from gramfed_core.engine.transform import SiteFacts, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

EVENT, CENSORED = 0, 1
_REMEDY = "Use fewer strata, or add strata(@site), which needs no sums by interval."


def count_strata(model: CoxColumns) -> int:
    return math.prod(len(variable.levels) for variable in model.follow_up.strata)


@frozen
class Exits(Cover, OfCox):
    """By stratum and interval, the events and the censored rows: if 1 is the event's code, and if 2 is.

    Events after the last time count as censored, and also have a cell of their own. Any other analysis that sums the
    covariates of all events would show theirs.
    """

    @property
    def runs(self) -> Runs:
        return Runs(len(self.model.follow_up.times) + 1)

    @property
    def sequences(self) -> int:
        return 2 * count_strata(self.model) * 2

    def describe_cells(self) -> str:
        return f"the events and the censored rows in spans of {quoted(self.model.follow_up.time.name)}, by stratum"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        follow_up, cells = self.model.follow_up, []
        intervals, last = follow_up.intervals(block, follow_up.times), len(follow_up.times) - 1
        for code in (1,) if follow_up.has_fixed_coding else (1, 2):
            first = 2 * ((code - 1) * count_strata(self.model) + self.model.strata(block)) * self.runs.cells
            cells.append((first + intervals)[follow_up.codes(block) == code])
            cells.append((first + self.runs.cells + np.minimum(intervals, last))[~follow_up.events(block, code)])
        return np.concatenate(cells)


@frozen
class Horizons(Cover, OfCox):
    """The events between the times at which a plan's models end. Two models' sums over events subtract to those."""

    code: int | None = fitted()
    ends: tuple[float, ...] | None = fitted()

    sequences = 1

    @property
    def runs(self) -> Runs:
        return Runs(len(self.ends) - 1 if self.ends else limits.MODELS, every=False)

    def describe_cells(self) -> str:
        return "the events between the last `times` of two Cox models"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        follow_up = self.model.follow_up
        spans = follow_up.intervals(block, required(self.ends)) - 1
        return np.asarray(spans[(follow_up.codes(block) == self.code) & (spans < self.runs.cells)])


@dataclass(eq=False)
class Grid:
    """Which cell each row is in. efron.py explains slots and cells."""

    model: CoxColumns
    code: int
    table: Integers  # the cell, or −1 for none: by stratum, then `EVENT` or `CENSORED`, then the plan's interval
    ends: list[Floats] = field(default_factory=list)  # for each stratum, the time of each slot
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, exits: Exits, found: Covered, code: int) -> "Grid":
        model, strata = exits.model, count_strata(exits.model)
        grid = cls(model, code, np.full((strata, 2, exits.runs.cells), -1))
        labels = itertools.product(*([f"{v} = {level}" for level in v.levels] for v in model.follow_up.strata))
        for stratum, label in enumerate(labels):
            rows = 2 * ((code - 1) * strata + stratum) + np.arange(2)
            own = Covered(found.counts[rows], found.has_rows[rows], found.is_safe[rows])
            grid._add(stratum, f" where {' and '.join(label)}" if label else "", exits.runs, own)
        if not grid.slots:
            raise ModelError(f"There is no event by the last of `times`, {number(model.follow_up.times[-1])}.")
        return grid

    @property
    def lengths(self) -> Integers:
        return np.array([len(ends) for ends in self.ends])

    @property
    def slots(self) -> int:
        return sum(map(len, self.ends))

    def cells(self, block: Block) -> Integers:
        follow_up = self.model.follow_up
        kinds = np.where(follow_up.codes(block) == self.code, EVENT, CENSORED)
        return np.asarray(self.table[self.model.strata(block), kinds, follow_up.intervals(block, follow_up.times)])

    def _add(self, stratum: int, where: str, runs: Runs, found: Covered) -> None:
        times, sizes = np.array(self.model.follow_up.times), runs.singles(found.counts)
        has_events = runs.singles(found.has_rows[EVENT])[:-1]
        if not has_events.any():
            self.ends.append(np.zeros(0))
            return
        # The last run is beyond the grid, so its events are censored. It is made too costly to grow unless it must.
        edges = runs.merged(found.is_safe[EVENT], np.append(sizes[EVENT, :-1], 100 * (sizes[EVENT] + 1).sum()))
        spans = (
            [] if edges is None else [span for span in itertools.pairwise(edges[:-1]) if has_events[slice(*span)].any()]
        )
        if edges is None or not spans:
            raise ModelError(f"Its sums would rest on too few people: the events{where}. {_REMEDY}")
        starts, stops = np.transpose(spans)
        slots, moved = self._censored(np.append(starts, runs.cells), where, runs, found)
        following = np.searchsorted(starts, np.arange(starts[0], runs.cells), side="right") - 1
        self.table[stratum, :, starts[0] :] = 2 * (self.slots + slots[following]) + CENSORED
        self.table[stratum, EVENT, starts[0] : edges[-2]] = 2 * (self.slots + following[: edges[-2] - starts[0]])
        self.ends.append(times[stops - 1])
        self._warn(where, times, spans, int(edges[-2]), has_moved=moved)

    def _censored(self, edges: Integers, where: str, runs: Runs, found: Covered) -> tuple[Integers, bool]:
        """For each slot, the one in which its censored rows are counted; and whether any row is moved."""
        sizes = np.add.reduceat(runs.singles(found.counts[CENSORED] + found.has_rows[CENSORED]), edges[:-1])
        joined = Runs(len(sizes)).merged(runs.within(found.is_safe[CENSORED], edges), sizes)
        if joined is None:
            raise ModelError(f"Its sums would rest on too few people: the censored rows{where}. {_REMEDY}")
        slots = np.arange(len(sizes))
        for start, stop in itertools.pairwise(joined):
            passed = np.cumsum(sizes[start:stop])
            slots[start:stop] = start + np.searchsorted(2 * passed, passed[-1])
        return slots, bool(sizes[slots != np.arange(len(sizes))].any())

    def _warn(self, where: str, times: Floats, spans: list[tuple[int, int]], used: int, *, has_moved: bool) -> None:
        if lost := [number(time) for start, stop in spans for time in times[start : stop - 1]]:
            self.warnings.append(
                f"Some intervals{where} had too few events, and were merged with the next: those that end at "
                f"{listed(lost, 12)}. A coarser grid moves the estimates."
            )
        if used < len(times):
            self.warnings.append(
                f"Follow-up{where} is censored at {number(times[used - 1])}, since too few events come after "
                f"{number(times[-1])}. Let the last of `times` lie beyond them all to keep every event."
            )
        if has_moved:
            self.warnings.append(
                f"Some intervals{where} had too few censored rows. Those of neighbouring intervals were counted "
                "together in the middle one, which moves the estimates. strata(@site) would use the exact times."
            )
