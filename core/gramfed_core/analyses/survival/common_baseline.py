"""The steps of a Cox model in the strata that sites share: exact times, and sums over wide intervals (see clock.py).

With r = e^η, an interval whose events weigh D has the level sums S and S·m of r·(1, x), and the slope sums S·ρ and
S·(c + ρm). Its mean risk is about (S/D)(1 + ρu) at position u. To second order in ρ, the log partial likelihood is then

    Σ over events (η − log of the number at risk) − Σ over intervals D·(log(S/D) − ρ²/2).

The steps maximise that, and review.py corrects the result. With E and F what a row adds to the level and the slope,
and the weights w = r·(D/S)·((1 + ρ²)E − ρF),

    score = Σ over events x − ΣD(m − ρc)        information = ΣΣw(x − m)(x − m)ᵀ − ΣDccᵀ.

The weights follow from a step's own total, so the sites use ones that are predicted from an earlier step. That does not
touch the score.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.survival.cox_rows import Point
from gramfed_core.analyses.survival.interval_rows import EventTerms, Expected, IntervalSums
from gramfed_core.analyses.survival.likelihood import CoxColumns, CoxQuadratic, without_constant_terms
from gramfed_core.array_types import Floats
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import required
from gramfed_core.estimation.step import portable_product
from gramfed_core.moments.moments import rounded_gram
from gramfed_core.moments.sums import Sums


def _about_exp(z: Floats) -> Floats:
    """Return nearly e^z, with the same bits on every machine."""
    value = (2048 + np.clip(z, -50, 50)) / (2048 - np.clip(z, -50, 50))
    for _ in range(10):
        value = value * value
    return value


def _weighted_sum(weights: Floats, rows: Floats) -> Floats:
    return np.asarray((weights[:, None] * rows).sum(axis=0))


class IntervalTotals:
    """The total of `IntervalSums` at one point. `size`, `tilt`, `mean` and `drift` are S, ρ, m and c."""

    def __init__(self, point: Point, total: Sums) -> None:
        self.coef, self._clock = point.coef, required(point.clock)
        self.events = self._clock.weights
        self.sums = level, slope = total.total().reshape(2, len(self.events), -1)
        self.size = np.maximum(level[:, 0], 1e-150)
        self.tilt, self.mean = slope[:, 0] / self.size, level[:, 1:] / self.size[:, None]
        self.drift = slope[:, 1:] / self.size[:, None] - self.tilt[:, None] * self.mean

    def log_sizes(self) -> float:
        """Return what the log-likelihood takes from the events' sum of η."""
        events, mean_logs = self._clock.events, np.log(self.size / self.events) - self.tilt * self.tilt / 2
        return float((events.weights * np.log(events.at_risk)).sum() + (self.events * mean_logs).sum())

    def hazard(self, coef: Floats) -> Floats:
        """Return the factors of E and F in the weights: exact at this point's `coef`, and predicted at any other."""
        move = coef - self.coef
        size = self.size * _about_exp(_weighted_sum(move, self.mean.T))
        tilt = np.clip(self.tilt + _weighted_sum(move, self.drift.T), -2, 2)
        return np.asarray(self.events / size * np.array([1 + tilt * tilt, -tilt]))

    def expected_terms(self) -> Floats:
        """Return the expected sum of x over all events."""
        return _weighted_sum(self.events, self.mean - self.tilt[:, None] * self.drift)

    def information(self, hazard: Floats, squares: Floats) -> Floats:
        """Return the information, from Σwxxᵀ under the weights that `hazard` gives."""
        weights = self.size * (hazard[0] + hazard[1] * self.tilt)
        shifts = portable_product((self.size * hazard[1])[:, None] * self.drift, self.mean)
        between = [portable_product(weights[:, None] * each, each) for each in (self.mean, self.drift)]
        information = squares - between[0] - between[1] - 2 * shifts
        return np.asarray((information + information.T) / 2)


def interval_sums(model: CoxColumns, at: Point | None) -> Query:
    return Query(IntervalSums(model, at), shape=Shape.SUMS)


def step_queries(model: CoxColumns, at: Point | None = None, hazard: Floats | None = None) -> list[Query]:
    rates = None if hazard is None else tuple(map(tuple, hazard.tolist()))
    return [interval_sums(model, at), Query(EventTerms(model, at), shape=Shape.SUMS), Query(Expected(model, at, rates))]


class CommonBaseline:
    """The shared strata's part of each step."""

    def __init__(self, null: IntervalTotals, start: IntervalTotals) -> None:
        # `_best` is the highest point so far, from which the next weights are predicted.
        self._null, self._best, self._highest = null, start, -math.inf

    def _hazard(self, coef: Floats) -> Floats:
        return (self._best if coef.any() else self._null).hazard(coef)

    def queries(self, at: Point) -> list[Query]:
        return step_queries(at.model, at, self._hazard(at.coef))

    def quadratic(self, at: Point, totals: list[list[Any]], rest: CoxQuadratic) -> CoxQuadratic:
        """Return the whole likelihood, from the totals of `queries` and that of the other strata."""
        [sums], [observed], [gram] = totals
        found, predicted = IntervalTotals(at, sums), self._hazard(at.coef)
        (out_of_range, offsets), of_events = np.split(observed.total(), [2])
        loglik = -math.inf if out_of_range else float((of_events * at.coef).sum() + offsets) - found.log_sizes()
        loss, events = rest.loss - 2 * loglik, float(found.events.sum())
        if -loss > self._highest - 1e-6:
            self._highest, self._best = -loss, found
        squares = rounded_gram(gram, np.zeros(len(at.coef)))
        information = found.information(predicted, squares[1:, 1:]) * (events / squares[0, 0])
        score, information = without_constant_terms(of_events - found.expected_terms(), information, squares[1:, 1:])
        return replace(
            rest,
            loss=loss,
            score=rest.score + score,
            information=rest.information + information,
            size=rest.size + events,
            null_loglik=rest.null_loglik + float(offsets) - self._null.log_sizes(),
            sums=found.sums,
        )
