"""The clock of a common baseline: Efron's cumulative hazard when every coefficient is 0, in a few wide intervals.

Take a stratum's events in order, tied ones in turn. At the l-th of d tied events with n rows at risk, counted from 0,
the clock advances by 1/(n − l), and for a row that is one of those events by (1 − l/d)/(n − l). So Σ advance·e^η over
the rows is the mean risk in that event's risk set, which is all that the partial likelihood needs.

Sums for each event would subtract to one person's covariates. So events are joined into intervals, and each event has
a *position* u in its interval, with mean 0 and mean square 1. A row's *exposures* to an interval are E = Σ advance and
F = Σ u·advance. Sums weighted by those give the mean risk's level and slope over the interval, and nothing finer.
"""

from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.survival.efron import sums_before, sums_by
from gramfed_core.analyses.survival.life_table import Exits
from gramfed_core.array_types import Booleans, Floats, Integers

FEWEST_EVENTS = 10  # in an interval. A stratum with fewer has one interval, and no slope
_MOST_INTERVALS = 30


def most_intervals(strata: int) -> int:
    """Return the most intervals in each stratum. Very many strata get fewer, which bounds what a site sends."""
    return max(min(_MOST_INTERVALS, 600 // strata), 5)


def interval_ends(events: Integers, most: int = _MOST_INTERVALS) -> Integers:
    """Join times into intervals of about equally many events. Return the place of each interval's last time."""
    passed, ends, done = np.cumsum(events), list[int](), 0
    while (count := min(most - len(ends), (left := int(passed[-1]) - done) // FEWEST_EVENTS)) > 1:
        end = int(np.searchsorted(passed, done + left // count))
        if passed[-1] - passed[end] < FEWEST_EVENTS:
            break
        ends, done = [*ends, end], int(passed[end])
    return np.array([*ends, len(events) - 1])


def _places_within(sizes: Integers) -> Integers:
    """Return 0, 1, … for each of some runs of these sizes, one after another."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _roughness(passed: Floats, sizes: Floats, at_risk: Integers) -> float:
    """Return about the share by which the intervals distort small coefficients and their variances.

    Each event moves the mean of those at risk by about 1/n of a row, so that mean is a random walk. This is the walk's
    variance about each interval's line. For each event, `passed` is the share of its interval's `sizes` events so far.
    """
    about_mean = passed * (1 - passed)
    about_line = about_mean * np.where(sizes >= FEWEST_EVENTS, 1 - 3 * about_mean, 1)
    return float(np.mean(sizes * about_line / at_risk / at_risk))


class Clock:
    """The exposures of any row. As in efron.py, a slot is a time at which a stratum has events; cell 2s holds the
    events of slot s, and cell 2s + 1 the rows that are censored from then until the next slot."""

    def __init__(self, strata: Sequence[Exits]) -> None:
        """At least one stratum must have an event."""
        times = [each.times[each.events > 0] for each in strata]
        tied = [each.events[each.events > 0] for each in strata]
        ends = [interval_ends(each, most_intervals(len(strata))) for each in tied if len(each)]
        self._lengths = np.array([len(each) for each in ends])  # of the strata that have events, in intervals
        slots_in = np.concatenate([np.diff(each, prepend=-1) for each in ends])
        self._intervals = np.repeat(np.arange(len(slots_in)), slots_in)  # of the slots
        self._strata = np.repeat(np.arange(len(strata)), [len(each) for each in times])
        self.times, ranks = np.unique(np.concatenate(times), return_inverse=True)  # of all strata's events
        self._order = self._strata * len(self.times) + ranks

        events = np.concatenate(tied)
        self.pooled_events = np.bincount(ranks, events).astype(np.int64)  # at each of `times`
        self.events = np.bincount(self._intervals, events).astype(np.int64)  # in each interval
        slots = np.repeat(np.arange(len(events)), events)  # from here on, arrays have an entry for each event
        self.middles = self.times[ranks[slots[np.cumsum(self.events) - 1 - self.events // 2]]]  # median event times

        turns, sizes = _places_within(events), self.events[self._intervals[slots]].astype(np.float64)
        at_risk = np.concatenate([each.at_risk(own) for each, own in zip(strata, times, strict=True)])[slots] - turns
        self.log_at_risk = float(np.log(at_risk).sum())
        spreads = np.where(sizes >= FEWEST_EVENTS, np.sqrt((sizes * sizes - 1) / 12), np.inf)
        positions = (_places_within(self.events) - (sizes - 1) / 2) / spreads
        self._positions = np.bincount(slots, positions) / events
        self.roughness = _roughness((_places_within(self.events) + 1) / sizes, sizes, at_risk)

        advances = np.column_stack([1 / at_risk, positions / at_risk])
        passing = sums_by(slots, advances, len(events))
        own = sums_by(slots, advances * (1 - turns / events[slots])[:, None], len(events))
        earlier = sums_before(passing, slots_in)
        # E and F: for each cell, in its own interval; and for each interval, of a row that outlasts it.
        self._partial = np.stack([earlier + own, earlier + passing], axis=1).reshape(-1, 2)
        self._whole = sums_by(self._intervals, passing, len(slots_in))

    def cells(self, strata: Integers, times: Floats, is_event: Booleans) -> Integers:
        """Return each row's cell, or a negative number if it leaves before its stratum's first event."""
        keys = strata * len(self.times) + np.searchsorted(self.times, times, side="right")
        slots = np.searchsorted(self._order, keys) - 1
        return np.where((slots >= 0) & (self._strata[slots] == strata), 2 * slots + ~is_event, -1)

    def intervals(self, cells: Integers) -> Integers:
        return self._intervals[cells // 2]

    def positions(self, cells: Integers) -> Floats:
        """Return the mean position of the events in each cell's slot."""
        return np.asarray(self._positions[cells // 2])

    def exposed_sums(self, cells: Integers, values: Floats) -> Floats:
        """Return Σ E·values and Σ F·values over some rows, each with a row for every interval."""
        intervals, count = self.intervals(cells), len(self.events)
        later = sums_before(sums_by(intervals, values, count)[::-1], self._lengths[::-1])[::-1]
        own = [sums_by(intervals, exposure[:, None] * values, count) for exposure in self._partial[cells].T]
        return np.array(own) + self._whole.T[:, :, None] * later

    def accumulated(self, cells: Integers, rates: Floats) -> Floats:
        """Return Σ (E·rates[0] + F·rates[1]) over the intervals, for some rows. Each rate has a row for an interval."""
        intervals = self.intervals(cells)
        earlier = sums_before((self._whole.T[:, :, None] * rates).sum(axis=0), self._lengths)
        return np.asarray(earlier[intervals] + (self._partial[cells].T[:, :, None] * rates[:, intervals]).sum(axis=0))
