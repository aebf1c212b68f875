"""Harrell's concordance: of the pairs in which one row has its event while the other stays at risk, the share in which
the first has the higher linear predictor. Equal predictors count half.

A site counts the pairs of its own strata exactly. For shared strata, one round finds the pooled ranks of the predictor.
The next sums a few polynomials of the rank by the clock, which give its distribution among those at risk. In a third,
each site sets its events against that.
"""

import numpy as np
from numpy.polynomial import legendre

from gramfed_core.analyses.survival.cox_rows import AtPoint
from gramfed_core.analyses.survival.interval_rows import ByInterval
from gramfed_core.analyses.survival.risk_sets import RiskSets
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted, required
from gramfed_core.frozen import frozen

_BINS = 1024
_DEGREE = 8


def net_concordant(sets: RiskSets, eta: Floats) -> float:
    """Return the weight of the concordant pairs less that of the discordant. Those of tied events cancel."""
    # A row is at risk in the slots before its stop, less those before its first. Each event is listed twice, before
    # and after the rows that equal it, so the two find twice the rows below it and once those that tie with it.
    is_late, events, own = sets.first > 0, sets.events, sets.weights[sets.is_event]
    order = np.argsort(np.concatenate([eta[sets.is_event], eta, eta[is_late], eta[sets.is_event]]), kind="stable")
    slots = np.concatenate([sets.own_slots, sets.stop, sets.first[is_late], sets.own_slots])[order]
    of_rows = np.concatenate([0 * own, sets.weights, -sets.weights[is_late], 0 * own])[order]
    of_events = np.concatenate([own, np.zeros(len(eta) + is_late.sum()), own])[order]
    net = -own @ events.exits.at_risk[events.lines][sets.own_slots]
    # One slot is after another if it has the highest bit in which they differ. So compare those that agree above a bit.
    for bit in reversed(range(int(slots.max()).bit_length())):
        has_bit, starts = slots & (1 << bit) != 0, np.flatnonzero(np.diff(slots >> bit + 1, prepend=-1))
        passed, asking = np.cumsum(of_rows * has_bit), of_events * ~has_bit
        net += asking @ passed - np.add.reduceat(asking, starts)[1:] @ passed[starts[1:] - 1]
        order = np.argsort(has_bit, kind="stable")
        slots, of_rows, of_events = slots[order], of_rows[order], of_events[order]
    return float(net)


def _bins(eta: Floats, spread: float) -> Integers:
    return np.minimum((_BINS / 2 * (1 + eta / (spread + abs(eta)))).astype(np.int64), _BINS - 1)


@frozen
class PredictorCounts(Tally, AtPoint):
    """Counts the rows of the shared strata in narrow bins of the centred linear predictor."""

    spread: float | None = fitted()

    width = _BINS

    def describe(self) -> str:
        return f"the rows in narrow bins of the linear predictor (a count may be 1) of {self.model.describe()}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        at = required(self.at)
        return _bins(at.shared_rows(block).eta(at.coef), required(self.spread))


@frozen(eq=False)
class Ranks:
    """The pooled ranks of the linear predictor, scaled to lie between −1 and 1."""

    spread: float
    counts: Integers  # the total of `PredictorCounts`

    def means(self, eta: Floats, series: Floats) -> Floats:
        """Return the mean of some Legendre series, one to a column, over the ranks of each row's bin."""
        edges = 2 * np.append(0, np.cumsum(self.counts)) / self.counts.sum() - 1
        integrals = np.diff(legendre.legval(edges, legendre.legint(series))).T
        return np.asarray((integrals / np.maximum(np.diff(edges), 1e-300)[:, None])[_bins(eta, self.spread)])


@frozen
class RankSums(ByInterval):
    """The sums by the clock of the Legendre polynomials of each row's rank."""

    ranks: Ranks | None = fitted()

    @property
    def width(self) -> int:
        return self.sums_width(_DEGREE + 1)

    def describe(self) -> str:
        return f"powers of the linear predictor's rank, in wide intervals of time, in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows = at.shared_rows(block)
        values = required(self.ranks).means(rows.eta(at.coef), np.eye(_DEGREE + 1))
        return required(at.clock).sums(rows.sets, values).reshape(1, -1), None


@frozen
class NetConcordant(AtPoint):
    """One row for a block: its events' concordant pairs less their discordant ones, in the shared strata.

    The point's `sums` are the total of `RankSums`.
    """

    ranks: Ranks | None = fitted()

    width = 1

    def describe(self) -> str:
        return f"the concordant pairs of all events in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows, clock = at.shared_rows(block), required(at.clock)
        sets, line = rows.sets, clock.line(required(at.sums).reshape(2, len(clock), -1))
        at_risk = clock.events.slot_means(clock.events.at_risk[:, None] * line)[sets.own_slots]
        # For each polynomial's part of the density: twice its integral up to a rank, less its whole integral.
        net_below = legendre.legint(np.diag(2.0 * np.arange(_DEGREE + 1) + 1), lbnd=-1)
        net_below[0, 0] -= 1
        own = required(self.ranks).means(rows.eta(at.coef)[sets.is_event], net_below)
        return np.array([[sets.weights[sets.is_event] @ (own * at_risk).sum(axis=1)]]), None
