"""Harrell's concordance: of the pairs in which one row has its event while the other stays at risk, the share in which
the first has the higher linear predictor. Equal predictors count half.

A site counts the pairs of its own strata exactly. For shared strata, one round finds the pooled ranks of the predictor.
The next sums a few polynomials of the rank by interval, which give its distribution among those at risk. In a third,
each site sets its events against that.
"""

import numpy as np
from numpy.polynomial import legendre

from gramfed_core.analyses.survival.common_baseline import IntervalTransform
from gramfed_core.analyses.survival.cox_rows import PointTransform
from gramfed_core.analyses.survival.risks import CoxRows
from gramfed_core.analyses.survival.runs import run_lengths, run_starts, sums_after
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted, required
from gramfed_core.frozen import frozen

_BINS = 1024
_DEGREE = 8


def _earlier_and_later(keys: Integers, weights: Floats, bits: int) -> float:
    """Return the weight of the pairs of an even key and a higher key that comes before it, if only their lowest `bits`
    differ. Keys that agree above those bits must be adjacent.

    One key is higher if it has the highest bit in which the two differ. So each pass compares those that agree above.
    """
    total = 0.0
    for bit in reversed(range(bits)):
        has_bit, starts = keys & (1 << bit) != 0, run_starts(keys >> bit + 1)
        passed, asking = np.cumsum(weights * has_bit), weights * (keys & (1 << bit | 1) == 0)
        total += asking @ passed - np.add.reduceat(asking, starts)[1:] @ passed[starts[1:] - 1]
        order = np.argsort(has_bit, kind="stable")
        keys, weights = keys.take(order), weights.take(order)
    return float(total)


def net_concordant(rows: CoxRows, coef: Floats) -> float:
    """Return the weight of the concordant pairs less that of the discordant, in strata that lie within the site.

    A row outlasts an event if its cell (risk_sets.py) is later. A late entry is one more row, of negative weight.
    """
    sets, events = rows.sets, rows.sets.events
    used = np.flatnonzero(sets.is_used)
    eta = sum((each * x for each, x in zip(coef, rows.x, strict=True)), rows.offset)[used]  # equal in equal rows
    cells, weights = sets.cells[used], sets.weights[used]
    stratum = np.repeat(np.arange(len(events.lengths)), events.lengths)[cells >> 1]
    if sets.entry_slots is not None:
        cells, weights = np.append(cells, 2 * sets.entry_slots[used] - 1), np.append(weights, -weights)
        eta, stratum = np.tile(eta, 2), np.tile(stratum, 2)
    cells += 2 - 2 * (np.cumsum(events.lengths) - events.lengths)[stratum]  # counted within the stratum
    bits = int(cells.max()).bit_length()

    # Order the rows by stratum, predictor and cell. NumPy sorts short integers by radix.
    order = np.argsort(eta)
    ranks = np.cumsum(np.diff(eta[order], prepend=-np.inf) > 0) << bits | cells[order]
    ties = np.argsort(ranks, kind="stable")
    within = ties[np.argsort(stratum.astype(np.min_scalar_type(len(events.lengths)))[order[ties]], kind="stable")]
    ranks, order = ranks[within], order[within]
    stratum, weights = stratum[order], weights[order]
    keys = stratum << bits | ranks & (1 << bits) - 1
    concordant = _earlier_and_later(keys.astype(np.min_scalar_type(len(events.lengths) << bits)), weights, bits)

    equals = np.cumsum(np.diff(ranks >> bits, prepend=0) | np.diff(stratum, prepend=0) != 0)
    starts = run_starts(equals << bits | ranks & (1 << bits) - 1)
    by_cell = np.add.reduceat(weights, starts)
    tied = by_cell * (keys[starts] & 1 == 0) @ sums_after(by_cell, run_lengths(equals[starts]))
    return float(2 * concordant + tied - events.pairs)


def _bins(eta: Floats, spread: float) -> Integers:
    return np.minimum((_BINS / 2 * (1 + eta / (spread + abs(eta)))).astype(np.int64), _BINS - 1)


@frozen
class PredictorCounts(Tally, PointTransform):
    """Counts the rows of the shared strata in narrow bins of the centred linear predictor."""

    spread: float | None = fitted()

    width = _BINS

    def describe(self) -> str:
        return f"the rows in narrow bins of the linear predictor (a count may be 1) of {self.model.describe()}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        at = required(self.at)
        return _bins(at.shared_rows(block, site).eta(at.coef), required(self.spread))


@frozen(eq=False)
class Ranks:
    """The pooled ranks of the linear predictor, scaled to lie between −1 and 1."""

    spread: float
    counts: Integers  # the total of `PredictorCounts`

    def means(self, eta: Floats, series: Floats) -> Floats:
        """Return the means of some Legendre series, each a column of `series`, over the ranks of each row's bin."""
        edges = 2 * np.append(0, np.cumsum(self.counts)) / self.counts.sum() - 1
        integrals = np.diff(legendre.legval(edges, legendre.legint(series)))
        return np.asarray((integrals / np.maximum(np.diff(edges), 1e-300)).take(_bins(eta, self.spread), axis=1))


@frozen
class RankSums(IntervalTransform):
    """The sums by interval of the Legendre polynomials of each row's rank."""

    ranks: Ranks | None = fitted()

    @property
    def width(self) -> int:
        return self.sums_width(_DEGREE + 1)

    def describe(self) -> str:
        return f"powers of the linear predictor's rank, in wide intervals of time, in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows = at.shared_rows(block, site)
        powers = required(self.ranks).means(rows.eta(at.coef), np.eye(_DEGREE + 1)[:, 1:])
        return required(at.intervals).sums(rows.sets, 1.0, powers).reshape(1, -1), None


@frozen
class NetConcordant(PointTransform):
    """One row for the site: its events' concordant pairs less their discordant ones, in the shared strata.

    The point's `sums` are the total of `RankSums`.
    """

    ranks: Ranks | None = fitted()

    width = 1

    def describe(self) -> str:
        return f"the concordant pairs of all events in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows, intervals = at.shared_rows(block, site), required(at.intervals)
        sets, at_risk = rows.sets, intervals.slot_sums(required(at.sums).reshape(2, -1, len(intervals)))
        # For each polynomial's part of the density: twice its integral up to a rank, less its whole integral.
        net_below = legendre.legint(np.diag(2.0 * np.arange(_DEGREE + 1) + 1), lbnd=-1)
        net_below[0, 0] -= 1
        own = required(self.ranks).means(rows.eta(at.coef)[sets.event_rows], net_below)
        return np.array([[sets.event_weights @ (own * at_risk.take(sets.event_slots, axis=1)).sum(axis=0)]]), None
