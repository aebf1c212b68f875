"""Who is at risk at each event of a Cox model, and with what weight.

A *slot* is a time at which a stratum has events. Tied events take turns: by Efron's method, the l-th of d sees the
share 1 − l/d of each of them still at risk, and by Breslow's all of each. Every turn has their mean weight.

A row is at risk after its entry, and up to its own time. In Fine and Gray's model, a row with a competing event at T
stays at risk with the weight G(t−)/G(T−), where G is its stratum's Kaplan–Meier estimate of remaining uncensored.

Without late entry, no sum is found by taking one from another, so a small risk set keeps its digits beside a large one.
"""

import numpy as np

from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import COMPETING, EVENT, Spells
from gramfed_core.analyses.survival.runs import places_within, run_lengths, sums_after, sums_before, sums_by
from gramfed_core.array_types import Floats


class Events:
    """The events of a life table, in the order of their strata and times. Its groups are the strata."""

    def __init__(self, exits: Exits, *, is_efron: bool) -> None:
        self.exits, self.is_efron = exits, is_efron
        self.lines = lines = np.flatnonzero(exits.rows[:, EVENT])  # of the slots
        self.tied = exits.rows[lines, EVENT].astype(np.int64)
        self.lengths = run_lengths(exits.groups[lines])  # of the strata that have events, in slots
        tied_weights, others = exits.weights[lines, EVENT], exits.staying[lines]
        self.pairs = float((tied_weights * others).sum())  # of an event and a row that outlasts it
        self.uncensored: Floats | None = None  # G(t−) of each line, if there are competing events
        if exits.rows.shape[1] > COMPETING + 1:
            lost = exits.weights[:, 0] / np.maximum(exits.at_risk, 1e-300)
            self.uncensored = np.exp(sums_before(np.log(np.maximum(1 - lost, 1e-300)), exits.lengths))
            competing = exits.weights[:, COMPETING]
            earlier = self.uncensored * sums_before(competing / self.uncensored, exits.lengths)
            others = others + (competing + earlier)[lines]

        self.slots = slots = np.repeat(np.arange(len(lines)), self.tied)  # from here on, an entry for each event
        self.times, self.weights = exits.times[lines][slots], (tied_weights / self.tied)[slots]
        self.remaining = 1 - is_efron * places_within(self.tied) / self.tied[slots]  # the share of its slot's events
        self.at_risk = others[slots] + self.remaining * tied_weights[slots]

    def __len__(self) -> int:
        return len(self.slots)

    def slot_means(self, values: Floats) -> Floats:
        """Return each slot's mean of some values, which have a row for each event."""
        return np.asarray(sums_by(self.slots, values, len(self.tied)) / self.tied[:, None])


class RiskSets:
    """Some rows, which the life table of `events` holds, against those events."""

    def __init__(self, events: Events, spells: Spells) -> None:
        self.events, self.weights, self.strata = events, spells.weights, spells.groups
        exits, count = events.exits, len(events.lines)
        strata = exits.groups[events.lines]
        lines = exits.lines_of(spells.groups, spells.times)
        passed = np.cumsum(exits.rows[:, EVENT] > 0, dtype=np.int64)  # the slots up to each line
        # A row is at risk from the slot `first` until before `stop`.
        self.stop = passed[lines]
        if spells.entries is None:
            self.first = np.searchsorted(strata, spells.groups)
        else:
            self.first = passed[exits.lines_of(spells.groups, spells.entries)]
        is_at_risk = self.first < self.stop
        self.is_event = is_at_risk & (spells.kinds == EVENT)
        self.own_slots = self.stop[self.is_event] - 1  # of the rows that are events
        # Cell 2s holds the events of slot s, and cell 2s + 1 the other rows whose last slot it is.
        self._cells = np.where(is_at_risk, 2 * self.stop - 1 - self.is_event, 2 * count)
        self._entry_slots = None if spells.entries is None else np.where(is_at_risk, self.first, count)
        lingers = (spells.kinds == COMPETING) & (np.append(strata, -1)[self.stop] == spells.groups)
        self._lingering = np.flatnonzero(lingers)
        self._lingering_lines = lines[lingers]
        self.is_used = is_at_risk | lingers  # whether a row is in any risk set

    def sums(self, values: Floats) -> Floats:
        """Return, for each event, the weighted sum of the rows' values over its risk set."""
        events, values = self.events, self.weights[:, None] * values
        count, lengths = len(events.lines), events.lengths
        cells = sums_by(self._cells, values, 2 * count)
        tied, leaving = cells[0::2], cells[1::2]
        others = leaving + sums_after(tied + leaving, lengths)
        if self._entry_slots is not None:
            others -= sums_after(sums_by(self._entry_slots, values, count), lengths)
        if (uncensored := events.uncensored) is not None:
            rows = self._lingering
            joining = sums_by(self.stop[rows], values[rows] / uncensored[self._lingering_lines, None], count)
            others += uncensored[events.lines, None] * (joining + sums_before(joining, lengths))
        return np.asarray(others[events.slots] + events.remaining[:, None] * tied[events.slots])

    def accumulated(self, rates: Floats) -> Floats:
        """Return, for each row, the sum of the events' rates while it is at risk. Its own weight is left out."""
        events, nothing = self.events, np.zeros((1, rates.shape[1]))
        passing, own = (
            sums_by(events.slots, each, len(events.lines)) for each in (rates, events.remaining[:, None] * rates)
        )
        earlier = sums_before(passing, events.lengths)
        by_cell = np.stack([earlier + own, earlier + passing], axis=1).reshape(-1, rates.shape[1])
        totals = np.vstack([by_cell, nothing])[self._cells]
        if self._entry_slots is not None:
            totals -= np.vstack([earlier, nothing])[self._entry_slots]
        if (uncensored := events.uncensored) is not None:
            faded = uncensored[events.lines, None] * passing
            later = (faded + sums_after(faded, events.lengths))[self.stop[self._lingering]]
            totals[self._lingering] += later / uncensored[self._lingering_lines, None]
        return np.asarray(totals)
