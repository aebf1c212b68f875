"""The steps of a Cox model in the strata that sites share: exact times, and sums over wide intervals (intervals.py).

With r = e^η, an interval whose events weigh D has the level sums S and S·m of r·(1, x), and the slope sums S·ρ and
S·(c + ρm). Its mean risk is about (S/D)(1 + ρu) at position u. To second order in ρ, the log partial likelihood is then

    Σ over events (η − log of the number at risk) − Σ over intervals D·(log(S/D) − ρ²/2).

The steps maximise that, and review.py corrects the result. With E and F what a row adds to the level and the slope,
and the weights w = r·(D/S)·((1 + ρ²)E − ρF),

    score = Σ over events x − ΣD(m − ρc)        information = ΣΣw(x − m)(x − m)ᵀ − ΣDccᵀ.

The weights follow from a step's own total, so the sites use ones that are predicted from an earlier step, and at first
take the mean risk to be even over time. That does not touch the score.
"""

import math
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.survival.cox_columns import (
    CoxQuadratic,
    CoxTransform,
    packed,
    packed_width,
    unpacked,
    without_constant_terms,
)
from gramfed_core.analyses.survival.cox_rows import Point, PointTransform
from gramfed_core.analyses.survival.intervals import Intervals, most_intervals
from gramfed_core.analyses.survival.life_table import count_groups
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted, required
from gramfed_core.estimation.step import portable_product
from gramfed_core.frozen import frozen
from gramfed_core.moments.tiles import weighted_squares

LARGEST_LOG_RISK = 50.0  # whose sums a site can send
_MOST_EXPECTED = 1e20  # events of one row

Hazard = tuple[tuple[float, ...], ...]  # the factors of E and of F in the weights, for each interval


@frozen
class StratumSites(Tally, CoxTransform):
    """Counts the sites that have rows in each stratum."""

    @property
    def width(self) -> int:
        return count_groups(self.model.follow_up.strata)

    def describe(self) -> str:
        return f"the sites that have rows in each stratum of {self.model.describe()}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return np.flatnonzero(np.bincount(self.model.strata(block)))


class IntervalTransform(PointTransform):
    """One row for the site, which holds some sums by interval."""

    def sums_width(self, columns: int) -> int:
        strata = count_groups(self.model.follow_up.strata)
        return 2 * columns * (len(required(self.at.intervals)) if self.at else 2 * strata * most_intervals(strata))


@frozen
class SharedLikelihood(IntervalTransform):
    """Whether η is out of range; the events' offsets; Σw; the events' terms and Σwxxᵀ; and by interval the sums of
    e^offset and of e^η·(1, x)."""

    hazard: Hazard | None = fitted()

    @property
    def width(self) -> int:
        return 3 + packed_width(self.model) + self.sums_width(2 + len(self.model.regressors))

    def describe(self) -> str:
        return (
            "the terms of the events, the terms' products weighted by each row's expected events, and the risks and "
            f"risk-weighted terms in wide intervals of time, at each step of {self.model.describe()}"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows, intervals = at.shared_rows(block, site), required(at.intervals)
        sets, (risks, is_in_range) = rows.sets, rows.risks(rows.eta(at.coef), LARGEST_LOG_RISK)
        # After a step that is far too long, the predicted hazard may be beyond what a site can send.
        expected = np.clip(risks * intervals.accumulated(sets, np.array(required(self.hazard))), 0, _MOST_EXPECTED)
        observed = np.bincount(sets.event_rows, sets.event_weights, len(risks))
        null = intervals.sums(sets, rows.risks(rows.offset, LARGEST_LOG_RISK)[0])
        parts = (
            np.array([not is_in_range, rows.offset @ observed, expected.sum()]),
            packed(rows.x @ observed, weighted_squares(rows.x, expected)),
            np.hstack([null, intervals.sums(sets, risks, rows.x)]).ravel(),
        )
        return np.concatenate(parts)[None], None

    def by_interval(self, total: Floats) -> list[Floats]:
        """Return the sums by interval in a total: those of e^offset, and those of e^η·(1, x)."""
        sums = total[3 + packed_width(self.model) :].reshape(2, 2 + len(self.model.regressors), -1)
        return np.split(sums, [1], axis=1)


def _portable_exp(z: Floats) -> Floats:
    """Return nearly e^z, with the same bits on every machine."""
    value = (2048 + np.clip(z, -50, 50)) / (2048 - np.clip(z, -50, 50))
    for _ in range(10):
        value = value * value
    return value


def _along(move: Floats, by_term: Floats) -> Floats:
    """Return move·x for each interval, with the same bits on every machine."""
    return np.asarray((move[:, None] * by_term).sum(axis=0))


class IntervalTotals:
    """All sites' sums of e^η·(1, x) by interval at one point. `size`, `slope`, `mean`, `mean_slope` are S, ρ, m, c."""

    def __init__(self, intervals: Intervals, coef: Floats, sums: Floats) -> None:
        self._intervals, self._coef, self._events, (level, slope) = intervals, coef, intervals.weights, sums
        self._sums, self.size = sums, np.maximum(level[0], 1e-150)
        self.slope, self.mean = slope[0] / self.size, level[1:] / self.size
        self.mean_slope = slope[1:] / self.size - self.slope * self.mean

    def log_mean_risks(self) -> float:
        """Return what the log-likelihood takes from the events' sum of η, beside the numbers at risk."""
        return float((self._events * (np.log(self.size / self._events) - self.slope * self.slope / 2)).sum())

    def sums_at(self, coef: Floats) -> Floats:
        """Predict the sums at another point: the risks to first order in the move, with the same means."""
        move, (level, slope) = coef - self._coef, self._sums
        sums = np.array([level, slope + level * _along(move, self.mean_slope)])
        return np.asarray(_portable_exp(_along(move, self.mean)) * sums)

    def hazard(self, coef: Floats) -> Floats:
        """Return the factors of E and F in the weights: exact at this point, and predicted at any other."""
        level, slope = self.sums_at(coef)[:, 0]
        level = np.maximum(level, 1e-150)
        slope = np.clip(slope / level, -2, 2)
        return np.asarray(self._events / level * np.array([1 + slope * slope, -slope]))

    def expected_terms(self) -> Floats:
        """Return the expected sum of x over all events."""
        return np.asarray((self._events * (self.mean - self.slope * self.mean_slope)).sum(axis=1))

    def information(self, hazard: Floats, squares: Floats) -> Floats:
        """Return the information, from Σwxxᵀ under the weights that `hazard` gives."""
        weights = self.size * (hazard[0] + hazard[1] * self.slope)
        shifts = portable_product((self.size * hazard[1] * self.mean_slope).T, self.mean.T)
        between = [portable_product((weights * each).T, each.T) for each in (self.mean, self.mean_slope)]
        information = squares - between[0] - between[1] - 2 * shifts
        return np.asarray((information + information.T) / 2)


class CommonBaseline:
    """The shared strata's part of each step."""

    def __init__(self, intervals: Intervals) -> None:
        self._intervals, events = intervals, intervals.events
        self._log_at_risk = float((events.weights * np.log(events.at_risk)).sum())
        self.best: IntervalTotals | None = None  # at the highest point so far, from which the next is predicted
        self._highest = -math.inf

    def _hazard(self, coef: Floats) -> Floats:
        return self.best.hazard(coef) if self.best and coef.any() else np.outer([1, 0], np.ones(len(self._intervals)))

    def transform(self, at: Point) -> SharedLikelihood:
        return SharedLikelihood(at.model, at, tuple(map(tuple, self._hazard(at.coef).tolist())))

    def quadratic(self, at: Point, total: Floats, rest: CoxQuadratic) -> CoxQuadratic:
        """Return the whole likelihood, from the total of `transform` and the likelihood of the other strata."""
        intervals, predicted = self._intervals, self._hazard(at.coef)
        (out_of_range, offsets, expected), terms = total[:3], total[3 : 3 + packed_width(at.model)]
        of_events, squares = unpacked(terms, len(at.coef))
        null, found = (
            IntervalTotals(intervals, at.coef, each) for each in SharedLikelihood(at.model).by_interval(total)
        )
        base, events = float(offsets) - self._log_at_risk, float(intervals.weights.sum())
        loglik = -math.inf if out_of_range else base + float((of_events * at.coef).sum()) - found.log_mean_risks()
        loss = rest.loss - 2 * loglik
        scale = events / max(expected, 1e-150)
        information = found.information(predicted, squares) * scale
        score, information = without_constant_terms(of_events - found.expected_terms(), information, squares * scale)
        if -loss > self._highest - 1e-6:
            self._highest, self.best = -loss, found
        return replace(
            rest,
            loss=loss,
            score=rest.score + score,
            information=rest.information + information,
            size=rest.size + events,
            null_loglik=rest.null_loglik + base - null.log_mean_risks(),
        )
