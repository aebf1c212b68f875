"""Harrell's concordance: of the pairs in which one row has its event while the other stays at risk, the share in which
the first has the higher linear predictor. Equal predictors count half.

A site counts the pairs of its own strata exactly. For shared strata, one round finds the pooled ranks of the predictor.
The next sums a few polynomials of the rank by interval, which give its distribution among those at risk. In a third,
each site sets its events against that.
"""

from concurrent.futures import ThreadPoolExecutor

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
_BATCH = 1 << 15  # rows of whole strata, which stay in the cache while they are sorted


def _falling_pairs(keys: Integers, weights: Floats, bits: int) -> float:
    """Return the weight of the pairs in which an even key follows a higher one that differs only in the last `bits`.

    Keys that agree above those bits must be adjacent. One key is higher if it has the highest bit in which the two
    differ, so each pass compares the keys that agree above one bit.
    """
    total, keys = 0.0, keys.astype(np.min_scalar_type(keys.max() | 1 << bits))
    for bit in reversed(range(bits)):
        has_bit, starts = keys & (1 << bit) != 0, run_starts(keys >> bit + 1)
        passed, asking = np.cumsum(weights * has_bit), weights * (keys & (1 << bit | 1) == 0)
        total += asking @ passed - np.add.reduceat(asking, starts)[1:] @ passed[starts[1:] - 1]
        order = np.argsort(has_bit, kind="stable")
        keys, weights = keys.take(order), weights.take(order)
    return float(total)


def _concordant(strata: Integers, eta: Floats, cells: Integers, weights: Floats) -> float:
    """Return the weight of the concordant pairs and half that of the tied ones. An event's cell is even."""
    bits, order, strata = int(cells.max()).bit_length(), np.argsort(eta), strata - strata.min()
    order = order[np.argsort(strata.astype(np.min_scalar_type(strata.max()))[order], kind="stable")]
    strata, eta = strata[order], eta[order]
    ranks = np.cumsum(np.append(True, (eta[1:] != eta[:-1]) | (strata[1:] != strata[:-1])))
    order = order[np.argsort(ranks << bits | cells[order], kind="stable")]  # by stratum, predictor and cell
    cells, weights = cells[order], weights[order]
    starts = run_starts(ranks << bits | cells)
    by_cell = np.add.reduceat(weights, starts)
    tied = by_cell * (cells[starts] & 1 == 0) @ sums_after(by_cell, run_lengths(ranks[starts]))
    return _falling_pairs(strata << bits | cells, weights, bits) + float(tied) / 2


def net_concordant(rows: CoxRows, coef: Floats) -> float:
    """Return the weight of the concordant pairs less that of the discordant, in strata that lie within the site.

    A row outlasts an event if its cell (risk_sets.py) is later. A late entry is one more row, of negative weight.
    """
    sets, lengths = rows.sets, rows.sets.events.lengths
    eta = sum((each * x for each, x in zip(coef, rows.x, strict=True)), rows.offset)  # equal in equal rows
    of_slots, first_cells = np.repeat(np.arange(len(lengths)), lengths), 2 * (np.cumsum(lengths) - lengths) - 2
    used = np.flatnonzero(sets.is_used)
    strata = of_slots[sets.cells[used] >> 1]
    batches = (np.cumsum(np.bincount(strata)) // _BATCH)[strata]
    order = np.argsort(batches.astype(np.min_scalar_type(batches.max())), kind="stable")  # short integers by radix

    def concordant(batch: Integers) -> float:
        own, places = strata[batch], used[batch]
        listed = [(own, eta[places], sets.cells[places] - first_cells[own], sets.weights[places])]
        if sets.entry_slots is not None:
            listed.append(
                (own, eta[places], 2 * sets.entry_slots[places] - 1 - first_cells[own], -sets.weights[places])
            )
        return _concordant(*map(np.concatenate, zip(*listed, strict=True)))

    with ThreadPoolExecutor(2) as pool:
        return 2 * sum(pool.map(concordant, np.split(order, run_starts(batches[order])[1:]))) - sets.events.pairs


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
