"""Who is at risk at each event of a Cox model, and with what weight.

A *slot* is a time at which a stratum has events. Tied events take turns: by Efron's method, the l-th of d sees the
share 1 − l/d of each of them still at risk, and by Breslow's all of each. Every turn has their mean weight. So a sum
over the risk sets is kept as a *pair* for each slot, along the first axis: the sum over the rows that outlast the slot,
and that over its events. The last axis runs over the slots, the events or the rows, which are never sorted.

A row is at risk after its entry, and up to its own time. In Fine and Gray's model, a row with a competing event at T
stays at risk with the weight G(t−)/G(T−), where G is its stratum's Kaplan–Meier estimate of remaining uncensored.

Without late entry, no sum is found by taking one from another, so a small risk set keeps its digits beside a large one.
"""

from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import COMPETING, EVENT, Spells
from gramfed_core.analyses.survival.runs import (
    places_within,
    run_lengths,
    sums_after,
    sums_before,
    sums_by,
    weighted_sums_by,
)
from gramfed_core.array_types import Floats, Integers


class Events:
    """The events of a life table, in the order of their strata and times. Its groups are the strata."""

    def __init__(self, exits: Exits, *, is_efron: bool) -> None:
        self.exits, self.is_efron = exits, is_efron
        self.lines = lines = np.flatnonzero(exits.rows[:, EVENT])  # of the slots
        self.strata, self.times = exits.groups[lines], exits.times[lines]
        self.tied = exits.rows[lines, EVENT].astype(np.int64)  # the number of each slot's events
        self.lengths = run_lengths(self.strata)  # of the strata that have events, in slots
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
        self.weights = (tied_weights / self.tied)[slots]
        self.remaining = 1 - is_efron * places_within(self.tied) / self.tied[slots]  # the share of its slot's events
        self.at_risk = self.by_event(np.array([others, tied_weights]))

    def __len__(self) -> int:
        return len(self.slots)

    def by_event(self, pair: Floats) -> Floats:
        """Return the sum over each event's risk set, from the slots' pair of sums."""
        return np.asarray(pair[0].take(self.slots, axis=-1) + self.remaining * pair[1].take(self.slots, axis=-1))

    def by_slot(self, values: Floats) -> Floats:
        """Sum the events' values into a pair: in full for a row that outlasts the slot, and in part for its events."""
        return np.array([sums_by(self.slots, each, len(self.tied)) for each in (values, self.remaining * values)])


class RiskSets:
    """Some rows, which the life table of `events` holds, against those events."""

    def __init__(self, events: Events, spells: Spells, lines: Integers) -> None:
        """Place each row among the events. `lines` are those of the spells' records in the life table."""
        self.events, self.weights, self.strata = events, spells.weights, spells.groups
        exits, count, (lines, entry_lines) = events.exits, len(events.lines), np.split(lines, [len(spells.times)])
        passed = np.cumsum(exits.rows[:, EVENT] > 0, dtype=np.int64)  # the slots up to each line
        # A row is at risk from the slot `first` until before `stop`.
        has_entries, stop = spells.entries is not None, passed[lines]
        first = passed[entry_lines] if has_entries else np.searchsorted(events.strata, exits.groups)[lines]
        is_at_risk = first < stop
        is_event = is_at_risk & (spells.kinds == EVENT)
        self.event_rows = np.flatnonzero(is_event)
        self.event_slots, self.event_weights = stop[self.event_rows] - 1, self.weights[self.event_rows]
        # Cell 2s holds the events of slot s, and cell 2s + 1 the other rows whose last slot it is.
        self.cells = np.where(is_at_risk, 2 * stop - 1 - is_event, 2 * count)
        self.entry_slots = np.where(is_at_risk, first, count) if has_entries else None
        # The rows with a competing event that stay at risk, the first slot after it, and 1/G(T−).
        competing = np.flatnonzero(spells.kinds == COMPETING)
        self._staying = competing[np.append(events.strata, -1)[stop[competing]] == self.strata[competing]]
        self._staying_slots, self._staying_lines = stop[self._staying], lines[self._staying]
        self.is_used = is_at_risk.copy()  # whether a row is in any risk set
        self.is_used[self._staying] = True

    def sums(self, factors: Floats | float, columns: Floats | Sequence[Floats] = ()) -> Floats:
        """Return the pair of sums over the risk sets: of weight × factor, and then of that times each column."""
        events, weights = self.events, self.weights * factors
        count, lengths = len(events.lines), events.lengths
        cells = weighted_sums_by(self.cells, weights, columns, 2 * count)
        others, tied = pair = np.array([cells[:, 1::2], cells[:, 0::2]])
        others += sums_after(others + tied, lengths)
        if self.entry_slots is not None:
            others -= sums_after(weighted_sums_by(self.entry_slots, weights, columns, count), lengths)
        if (uncensored := events.uncensored) is not None:
            rows = self._staying
            weights = weights[rows] / uncensored[self._staying_lines]
            joining = weighted_sums_by(self._staying_slots, weights, [each[rows] for each in columns], count)
            others += uncensored[events.lines] * (joining + sums_before(joining, lengths))
        return pair

    def accumulated(self, rates: Floats) -> Floats:
        """Return, for each row, the sum of the slots' pair of rates while it is at risk. Its weight is left out."""
        events, (passing, own) = self.events, rates
        earlier = sums_before(passing, events.lengths)
        totals = np.append(np.column_stack([earlier + own, earlier + passing]), 0.0)[self.cells]
        if self.entry_slots is not None:
            totals -= np.append(earlier, 0.0)[self.entry_slots]
        if (uncensored := events.uncensored) is not None:
            faded = uncensored[events.lines] * passing
            later = faded + sums_after(faded, events.lengths)
            totals[self._staying] += later[self._staying_slots] / uncensored[self._staying_lines]
        return np.asarray(totals)
