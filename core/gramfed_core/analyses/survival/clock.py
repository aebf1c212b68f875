"""The clock of a baseline that sites share: the pooled events, joined into a few wide intervals.

All that the partial likelihood needs at an event is the mean of e^η·(1, x) over its risk set. Sums for each event would
subtract to one person's covariates. So each event has a *position* u in its interval, with mean 0 and mean square 1.
The sites sum those means over the interval, as they are and times u, which gives their level and slope and no more.

A stratum with very few events is *untimed*: its one mean is over all of its rows, whenever they are at risk.
"""

import numpy as np

from gramfed_core.analyses.survival.follow_up import ENTRY
from gramfed_core.analyses.survival.risk_sets import Events, RiskSets
from gramfed_core.analyses.survival.runs import places_within, sums_by
from gramfed_core.array_types import Floats, Integers

FEWEST_EVENTS = 10  # in an interval. A stratum with fewer has one interval, and no slope
FEWEST_TIMED = 5  # events in half an interval. A stratum with fewer is untimed
_MOST_INTERVALS = 30
_LOWEST = 0.2  # share of an interval's mean risk, to which its line may fall


def most_intervals(strata: int) -> int:
    """Return the most intervals in each stratum. Very many strata get fewer, which bounds what a site sends."""
    return max(min(_MOST_INTERVALS, 600 // strata), 5)


def interval_ends(events: Integers, most: int = _MOST_INTERVALS, fewest: int = FEWEST_EVENTS) -> Integers:
    """Join times into intervals of about equally many events. Return the place of each interval's last time."""
    passed, ends, done = np.cumsum(events), list[int](), 0
    while (count := min(most - len(ends), (left := int(passed[-1]) - done) // fewest)) > 1:
        end = int(np.searchsorted(passed, done + left // count))
        if passed[-1] - passed[end] < fewest:
            break
        ends, done = [*ends, end], int(passed[end])
    return np.array([*ends, len(events) - 1])


def _runs(events: Integers, ends: Integers) -> list[Integers]:
    return np.split(events, ends[:-1] + 1)


class Clock:
    """The intervals of some pooled events. Sums over them have the shape (level or slope, interval, column)."""

    def __init__(self, events: Events, strata: int, *, is_fine: bool = False) -> None:
        """There must be an event. `strata` is their number, with or without rows.

        A fine clock halves each interval. So its sums and those of the plain one subtract to nothing smaller.
        """
        self.events, self.is_fine, exits = events, is_fine, events.exits
        by_stratum = np.split(events.tied, np.cumsum(events.lengths)[:-1])
        runs = [run for each in by_stratum for run in _runs(each, interval_ends(each, most_intervals(strata)))]
        if is_fine:
            runs = [half for run in runs for half in _runs(run, interval_ends(run, 2, FEWEST_TIMED))]
        slots_in = np.array([len(run) for run in runs])
        self.intervals = np.repeat(np.arange(len(slots_in)), slots_in)[events.slots]  # of the events
        counts = np.bincount(self.intervals)
        self.weights = np.bincount(self.intervals, events.weights).astype(np.float64)  # of each one's events
        self.strata = exits.groups[events.lines[np.cumsum(slots_in) - 1]]  # of the intervals
        self.is_timed = counts >= FEWEST_TIMED

        # By Breslow's method tied events share a risk set, so a slope through two slots would give both back.
        has_slope = (counts >= (FEWEST_TIMED if is_fine else FEWEST_EVENTS)) & (events.is_efron | (slots_in > 2))
        turns = places_within(counts)[:, None].astype(np.float64)
        turns = turns if events.is_efron else events.slot_means(turns)[events.slots]
        turns -= self._means(turns)
        spreads = np.where(has_slope[self.intervals], np.sqrt(self._means(turns * turns)[:, 0]), np.inf)
        self.positions: Floats = turns[:, 0] / spreads

        # For each stratum its interval, if it is untimed, and what a row's weight counts for in that.
        self._untimed = np.full(strata, len(counts))
        self._untimed[self.strata[~self.is_timed]] = np.flatnonzero(~self.is_timed)
        sizes = np.bincount(exits.groups, exits.weights[:, :ENTRY].sum(axis=1), strata)
        self._untimed_shares = np.append(self.weights / sizes[self.strata], 0.0)
        self._advances = self.is_timed[self.intervals] * events.weights / events.at_risk

    def __len__(self) -> int:
        return len(self.weights)

    def _means(self, values: Floats) -> Floats:
        """Return, for each event, its interval's weighted mean of some values of the events."""
        sums = sums_by(self.intervals, self.events.weights[:, None] * values, len(self))
        return np.asarray((sums / self.weights[:, None])[self.intervals])

    def sums(self, sets: RiskSets, values: Floats) -> Floats:
        """Return some rows' part of each interval's sum, over its events, of the mean value of those at risk."""
        means, untimed = self._advances[:, None] * sets.sums(values), self._untimed[sets.strata]
        level, slope = (sums_by(self.intervals, each, len(self)) for each in (means, self.positions[:, None] * means))
        level += sums_by(untimed, (self._untimed_shares[untimed] * sets.weights)[:, None] * values, len(self))
        return np.array([level, slope])

    def accumulated(self, sets: RiskSets, rates: Floats) -> Floats:
        """Return each row's exposure: what a value of 1 adds to `sums`, times `rates`, which have that shape."""
        at_events = self._advances * (rates[0, self.intervals] + self.positions * rates[1, self.intervals])
        untimed = (self._untimed_shares * np.append(rates[0], 0.0))[self._untimed[sets.strata]]
        return np.asarray(sets.weights * (sets.accumulated(at_events[:, None])[:, 0] + untimed))

    def line(self, sums: Floats) -> Floats:
        """Return the mean values of those at risk at each event, from all sites' `sums`."""
        level, slope = (sums / self.weights[:, None])[:, self.intervals]
        return np.asarray(level + self.positions[:, None] * slope)

    def positive_line(self, sums: Floats) -> Floats:
        """Return `line` for a first column of risks. A slope that would take that near 0 is flattened."""
        falls = np.zeros(len(self))
        np.maximum.at(falls, self.intervals, -self.positions * (sums[1, :, 0] / sums[0, :, 0])[self.intervals])
        return self.line(np.array([sums[0], sums[1] / np.maximum(falls / (1 - _LOWEST), 1)[:, None]]))

    def about_line(self, values: Floats) -> Floats:
        """Return what is left of some values of the events after their own line in each timed interval."""
        line = self._means(values) + self.positions[:, None] * self._means(self.positions[:, None] * values)
        return np.asarray(values - self.is_timed[self.intervals, None] * line)
