"""Efron's partial likelihood, from sums over cells.

A *slot* is a time at which a stratum has events. Its two cells are those events, and the rows that are censored from
then until the next slot. With r = e^η, let E be the events' sum of r·(1, x), and R that of the others at risk. The
l-th of d tied events sees the risk set R + (1 − l/d)·E, whose mean is x̄. A row's expected events are r times its cell's
`hazard`, and with those as weights w,

    score = Σ (event − w)·x        information = Σ w·xxᵀ − Σ x̄x̄ᵀ.

No sum is found by taking one from another, so a small risk set keeps its digits beside a large one.
"""

import numpy as np

from gramfed_core.array_types import Floats, Integers

_SHORT = 64  # slots. Strata that have no more are summed side by side


def sums_by(cells: Integers, values: Floats, count: int) -> Floats:
    """Return the sum of the rows in each of `count` cells."""
    return np.column_stack([np.bincount(cells, column, count) for column in values.T]).astype(np.float64, copy=False)


def sums_before(values: Floats, lengths: Integers) -> Floats:
    """Return for each row the sum of the earlier rows in its run. The runs, such as strata, have these `lengths`."""
    sums, starts, is_long = np.zeros(values.shape), np.cumsum(lengths) - lengths, lengths > _SHORT
    for start, stop in zip(starts[is_long], (starts + lengths)[is_long], strict=True):
        np.cumsum(values[start : stop - 1], axis=0, out=sums[start + 1 : stop])
    starts, lengths = starts[~is_long], lengths[~is_long]
    for place in range(1, lengths.max(initial=0)):
        starts, lengths = starts[lengths > place], lengths[lengths > place]
        sums[starts + place] = sums[starts + place - 1] + values[starts + place - 1]
    return sums


class Efron:
    """The risk sets at one point. Cell 2s holds the events of slot s, and cell 2s + 1 its censored rows."""

    def __init__(self, lengths: Integers, events: Integers, sums: Floats) -> None:
        """`lengths` are the strata's, in slots; `events` the slots'; and `sums` the cells', of r·(1, x)."""
        self._lengths, self._events = lengths, events
        tied, censored = sums[0::2], sums[1::2]
        others = censored + sums_before((tied + censored)[::-1], lengths[::-1])[::-1]
        slots = np.repeat(np.arange(len(events)), events)
        staying = (np.cumsum(events)[slots] - np.arange(len(slots))) / events[slots]
        self._sizes = others[slots, 0] + staying * tied[slots, 0]
        self._others, self._tied = others[:, 1:], tied[:, 1:]

        def over_ties(power: int, of_sizes: Floats) -> Floats:
            return sums_by(slots, (of_sizes * staying**power)[:, None], len(events))

        # What a slot adds for a row that stays, and for one of its events: Σ 1/size, and Σ x̄/size.
        self._passing, self._own = (over_ties(power, 1 / self._sizes) for power in range(2))
        plain, once, twice = (over_ties(power, 1 / (self._sizes * self._sizes)) for power in range(3))
        self._passing_mean = plain * self._others + once * self._tied
        self._own_mean = once * self._others + twice * self._tied

    def log_sizes(self) -> float:
        """Return what the log-likelihood takes from the events' sum of η."""
        return float(np.log(self._sizes).sum())

    def _accumulated(self, passing: Floats, own: Floats) -> Floats:
        earlier = sums_before(passing, self._lengths)
        return np.stack([earlier + own, earlier + passing], axis=1).reshape(2 * len(own), -1)

    def hazard(self, scale: Floats | None = None) -> Floats:
        """Return each cell's cumulative hazard. `scale` multiplies each slot's part."""
        factor = 1.0 if scale is None else scale[:, None]
        return self._accumulated(factor * self._passing, factor * self._own)[:, 0]

    def mean_products(self, scale: Floats | None = None) -> Floats:
        """Return Σ x̄x̄ᵀ over the events."""
        others, tied = (each if scale is None else scale[:, None] * each for each in (self._others, self._tied))
        return others.T @ self._passing_mean + tied.T @ self._own_mean

    def residuals(self, cells: Integers, x: Floats, risks: Floats) -> Floats:
        """Return the score residuals of some rows."""
        is_event, expected = cells % 2 == 0, risks * self.hazard()[cells]
        means = (self._passing * self._others + self._own * self._tied) / self._events[:, None]
        scores = risks[:, None] * self._accumulated(self._passing_mean, self._own_mean)[cells] - expected[:, None] * x
        scores[is_event] += x[is_event] - means[cells[is_event] // 2]
        return np.asarray(scores)
