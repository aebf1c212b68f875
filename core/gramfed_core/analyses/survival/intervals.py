"""The intervals of a baseline that sites share: the pooled events, joined into a few wide spans of time.

All that the partial likelihood needs at an event is the mean of e^η·(1, x) over its risk set. Sums for each event would
subtract to one person's covariates. So each event has a *position* u in its interval, with mean 0 and mean square 1.
The sites sum those means over the interval, as they are and times u, which gives their level and slope and no more.

A stratum with very few events is *untimed*: its one mean is over all of its rows, whenever they are at risk.
"""

from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.survival.follow_up import ENTRY
from gramfed_core.analyses.survival.risk_sets import Events, RiskSets
from gramfed_core.analyses.survival.runs import places_within, sums_by, weighted_sums_by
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


def _cut(events: Integers, ends: Integers) -> list[Integers]:
    return np.split(events, ends[:-1] + 1)


class Intervals:
    """The intervals of some pooled events. Sums over them have the shape (level or slope, column, interval)."""

    def __init__(self, events: Events, strata: int, *, are_halved: bool = False) -> None:
        """Join some events, at least one, into intervals. `strata` is the number of strata, with or without rows.

        Halved intervals lie within the plain ones, so the sums of the two subtract to nothing smaller.
        """
        self.events, self.are_halved, exits = events, are_halved, events.exits
        by_stratum = np.split(events.tied, np.cumsum(events.lengths)[:-1])
        runs = [run for each in by_stratum for run in _cut(each, interval_ends(each, most_intervals(strata)))]
        if are_halved:
            runs = [half for run in runs for half in _cut(run, interval_ends(run, 2, FEWEST_TIMED))]
        slots_in = np.array([len(run) for run in runs])
        self._of_slots = np.repeat(np.arange(len(slots_in)), slots_in)
        self.of_events = self._of_slots[events.slots]
        self._counts = counts = np.bincount(self.of_events)
        self._starts = np.cumsum(counts) - counts
        self.weights = sums_by(self.of_events, events.weights, len(counts))  # of each one's events
        self.strata = events.strata[np.cumsum(slots_in) - 1]  # of the intervals
        self.is_timed = counts >= FEWEST_TIMED

        # By Breslow's method tied events share a risk set, so a slope through two slots would give both back.
        has_slope = (counts >= (FEWEST_TIMED if are_halved else FEWEST_EVENTS)) & (events.is_efron | (slots_in > 2))
        turns = places_within(counts).astype(np.float64)
        turns = turns if events.is_efron else (events.by_slot(turns)[0] / events.tied)[events.slots]
        turns -= self._means(turns)[self.of_events]
        self.positions: Floats = turns / np.where(has_slope, np.sqrt(self._means(turns**2)), np.inf)[self.of_events]

        # For each stratum its interval, if it is untimed, and what a row's weight counts for in that.
        self._untimed = np.full(strata, len(counts))
        self._untimed[self.strata[~self.is_timed]] = np.flatnonzero(~self.is_timed)
        sizes = np.bincount(exits.groups, exits.weights[:, :ENTRY].sum(axis=1), strata)
        self._untimed_shares = np.append(self.weights / sizes[self.strata], 0.0)
        # What each slot's pair of sums counts for in the level, and in the slope.
        shares = self.is_timed[self.of_events] * events.weights / events.at_risk
        self._slot_shares = np.array([events.by_slot(shares), events.by_slot(self.positions * shares)])

    def __len__(self) -> int:
        return len(self.weights)

    def _means(self, values: Floats) -> Floats:
        """Return each interval's weighted mean of some values of the events."""
        return np.asarray(np.add.reduceat(self.events.weights * values, self._starts) / self.weights)

    def sums(self, sets: RiskSets, factors: Floats | float, columns: Floats | Sequence[Floats] = ()) -> Floats:
        """Return some rows' part of each interval's sum, over its events, of the mean of factor·(1, columns) among
        those at risk."""
        others, tied = sets.sums(factors, columns)
        sums = np.array([sums_by(self._of_slots, a * others + b * tied, len(self)) for a, b in self._slot_shares])
        if not self.is_timed.all():
            untimed = self._untimed[sets.strata]
            weights = self._untimed_shares[untimed] * sets.weights * factors
            sums[0] += weighted_sums_by(untimed, weights, columns, len(self))
        return sums

    def accumulated(self, sets: RiskSets, rates: Floats) -> Floats:
        """Return each row's exposure: what a factor of 1 adds to each level and slope, times their `rates`."""
        by_slot = (rates[:, None, self._of_slots] * self._slot_shares).sum(axis=0)
        untimed = (self._untimed_shares * np.append(rates[0], 0.0))[self._untimed][sets.strata]
        return np.asarray(sets.weights * (sets.accumulated(by_slot) + untimed))

    def _at_events(self, level: Floats, slope: Floats) -> Floats:
        line = np.repeat(slope, self._counts, axis=-1)
        line *= self.positions
        line += np.repeat(level, self._counts, axis=-1)
        return line

    def line(self, sums: Floats) -> Floats:
        """Return the mean values of those at risk at each event, from all sites' `sums`."""
        return self._at_events(*sums / self.weights)

    def slot_sums(self, sums: Floats) -> Floats:
        """Return the sums of the values of those at risk, averaged over each slot's events, from all sites' `sums`."""
        events, (level, slope) = self.events, (sums / self.weights).take(self._of_slots, axis=-1)
        at_risk, moment = (events.by_slot(events.at_risk * each)[0] / events.tied for each in (1.0, self.positions))
        return np.asarray(at_risk * level + moment * slope)

    def positive_line(self, sums: Floats) -> Floats:
        """Return `line` for a first column of risks. A slope that would take that near 0 is flattened."""
        falls = np.maximum.reduceat(-self.positions * (sums[1, 0] / sums[0, 0])[self.of_events], self._starts)
        return self.line(np.array([sums[0], sums[1] / np.maximum(falls / (1 - _LOWEST), 1)]))

    def about_line(self, values: Floats) -> Floats:
        """Return what is left of some values of the events after their own line in each timed interval."""
        level, slope = (self.is_timed * self._means(each) for each in (values, self.positions * values))
        return values - self._at_events(level, slope)
