"""A Cox model whose baseline the sites share: exact times, and sums over a few wide intervals (see clock.py).

With r = e^η, an interval of D events has the sums S = ΣEr, ρ = ΣFr/S, m = ΣErx/S and c = ΣFrx/S − ρm. Its mean risk is
about (S/D)(1 + ρu) at position u. To second order in ρ, Efron's log partial likelihood is then

    Σ over events (η − log of the number at risk) − Σ over intervals D·(log(S/D) − ρ²/2).

That is what is maximised. It is exact where all η are equal. With the weights w = r·(D/S)·((1 + ρ²)E − ρF),

    score = Σ over events x − ΣD(m − ρc)        information = ΣΣw(x − m)(x − m)ᵀ − ΣDccᵀ.

The weights follow from a step's own total, so the sites use ones that are predicted from an earlier step. That does not
touch the score, and the steps go on until the prediction is right.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.clock import FEWEST_EVENTS, Clock, interval_ends
from gramfed_core.analyses.survival.follow_up import StatusCoding
from gramfed_core.analyses.survival.interval_rows import BaselinePoint, EventTerms, Expected, IntervalSums
from gramfed_core.analyses.survival.life_table import ExitCounts, life_table
from gramfed_core.analyses.survival.likelihood import CoxColumns, CoxObjective, CoxQuadratic, without_constant_terms
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import required
from gramfed_core.estimation.newton import Optimum
from gramfed_core.estimation.step import portable_product
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.moments.sums import Sums

_SETTLED = 1e-8  # by how much the predicted weights may be off at the last step
_LARGEST_GAP = 0.1  # the expected distance from the exact fit, in standard errors, above which it is doubted
_MOST_WITHOUT_SLOPE = 0.05  # the share of the events that may be in strata too small to show a slope
_STEEPEST = 0.3  # the ρ above which an interval's mean risk is unlikely to be linear


def _about_exp(z: Floats) -> Floats:
    """Return nearly e^z, with the same bits on every machine."""
    value = (2048 + np.clip(z, -50, 50)) / (2048 - np.clip(z, -50, 50))
    for _ in range(10):
        value = value * value
    return value


def _weighted_sum(weights: Floats, rows: Floats) -> Floats:
    return np.asarray((weights[:, None] * rows).sum(axis=0))


class _IntervalTotals:
    """The total of `IntervalSums` at one point. `size`, `tilt`, `mean` and `drift` are S, ρ, m and c."""

    def __init__(self, point: BaselinePoint, total: Sums) -> None:
        self.point, self.events = point, point.clock.events
        level, slope = total.total().reshape(2, len(self.events), -1)
        self.size = level[:, 0]
        self.tilt, self.mean = slope[:, 0] / self.size, level[:, 1:] / self.size[:, None]
        self.drift = slope[:, 1:] / self.size[:, None] - self.tilt[:, None] * self.mean

    def log_sizes(self) -> float:
        """Return what the log-likelihood takes from the events' sum of η."""
        mean_logs = np.log(self.size / self.events) - self.tilt * self.tilt / 2
        return self.point.clock.log_at_risk + float((self.events * mean_logs).sum())

    def hazard(self, coef: Floats) -> Floats:
        """Return the factors of E and F in the weights: exact at this point's `coef`, and predicted at any other."""
        move = coef - self.point.coef
        size = self.size * _about_exp(_weighted_sum(move, self.mean.T))
        tilt = np.clip(self.tilt + _weighted_sum(move, self.drift.T), -2, 2)
        return np.asarray(self.events / size * np.array([1 + tilt * tilt, -tilt]))

    def expected_terms(self) -> Floats:
        """Return each interval's expected sum of x over its events."""
        return np.asarray(self.events[:, None] * (self.mean - self.tilt[:, None] * self.drift))

    def information(self, hazard: Floats, squares: Floats) -> Floats:
        """Return the information, from Σwxxᵀ under the weights that `hazard` gives."""
        weights = self.size * (hazard[0] + hazard[1] * self.tilt)
        shifts = portable_product((self.size * hazard[1])[:, None] * self.drift, self.mean)
        between = [portable_product(weights[:, None] * each, each) for each in (self.mean, self.drift)]
        information = squares - between[0] - between[1] - 2 * shifts
        return np.asarray((information + information.T) / 2)

    def score_residuals(self, block: Block) -> Floats:
        """Return the derivative of the score in each row's case weight."""
        rows, clock, hazard = self.point.rows(block), self.point.clock, self.hazard(self.point.coef)[:, :, None]
        own = clock.intervals(rows.cells)
        means = self.mean[own] + self.drift[own] * (clock.positions(rows.cells) - self.tilt[own])[:, None]
        drifts = (self.events / self.size)[:, None] * self.drift
        rates = hazard * self.mean + np.array([-2 * self.tilt[:, None] * drifts, drifts])
        expected = rows.x * clock.accumulated(rows.cells, hazard) - clock.accumulated(rows.cells, rates)
        return rows.in_block(rows.is_event[:, None] * (rows.x - means) - rows.risks[:, None] * expected)


class CommonBaseline(CoxObjective):
    """Finds the life table, sums the intervals once to predict the first weights, and then takes a round a step."""

    def __init__(self, model: CoxColumns, names: Sequence[str]) -> None:
        super().__init__(model, names)
        self._exits = ExitCounts(model.follow_up, model.follow_up.strata)

    def _sums(self, at: BaselinePoint | None) -> Query:
        return Query(IntervalSums(self.model, at), shape=Shape.SUMS)

    def _point(self, coef: Floats) -> BaselinePoint:
        known = self._best if coef.any() else self._null
        return replace(known.point, coef=coef, hazard=known.hazard(coef))

    def queries(self, at: Floats | None) -> list[Query]:
        point = None if at is None else self._point(at)
        expected = (Query(Expected(self.model, point, power)) for power in range(3))
        return [self._sums(point), Query(EventTerms(self.model, point), shape=Shape.SUMS), *expected]

    def first_query(self) -> Query:
        return self._exits.first_query()

    def later(self) -> list[list[Query]]:
        return [*map(list, self._exits.later()), [self._sums(None)] * 2, *super().later()]

    def prepare(self, total: Integers, plain: Moments, start: Floats) -> Rounds[StatusCoding]:
        table = yield from life_table(self._exits, total)
        if not any(stratum.events.any() for stratum in table.groups):
            raise self.model.follow_up.no_event(table.coding)
        clock = Clock(table.groups)
        self.events = float(clock.events.sum())
        self.intervals, self._trend_times = len(clock.events), clock.times[interval_ends(clock.pooled_events)[:-1]]
        scale = np.searchsorted(self._trend_times, clock.middles).astype(np.float64)
        centre = plain.mean() if self.model.offset else np.append(plain.mean(), 0.0)
        points = [
            BaselinePoint(self.model, table.coding.code, clock, centre, scale, coef) for coef in (0 * start, start)
        ]
        totals = yield [self._sums(point) for point in points]
        # `_best` is the highest point so far, from which the next weights are predicted.
        self._null, self._best = (_IntervalTotals(point, sums) for point, [sums] in zip(points, totals, strict=True))
        self._highest = -np.inf
        return table.coding

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> CoxQuadratic:
        ([sums], [observed], *grams), point, terms = totals, self._point(at), len(at)
        found, predicted, events = _IntervalTotals(point, sums), required(point.hazard), int(point.clock.events.sum())
        (out_of_range, offsets), of_events, over_time = np.split(observed.total(), [2, 2 + terms])
        loglik = -math.inf if out_of_range else float((of_events * at).sum() + offsets) - found.log_sizes()
        if loglik > self._highest - 1e-6:
            self._highest, self._best = loglik, found

        squares = [rounded_gram(gram, np.zeros(terms)) for [gram] in grams]
        plain, once, twice = (
            found.information(predicted * point.scale**power, each[1:, 1:]) * (events / squares[0][0, 0])
            for power, each in enumerate(squares)
        )
        expected = found.expected_terms()
        return CoxQuadratic(
            at,
            -2 * loglik,
            *without_constant_terms(of_events - expected.sum(axis=0), plain, squares[0][1:, 1:]),
            size=events,
            null_loglik=float(offsets) - self._null.log_sizes(),
            is_exact=bool((abs(predicted - found.hazard(at)) * found.size).sum() < _SETTLED * events),
            trend=Trend(over_time - _weighted_sum(point.scale, expected), once, twice, self._trend_times),
            residuals=found.score_residuals,
        )

    def warnings(self, optimum: Optimum[CoxQuadratic]) -> list[str]:
        finite = [place for place in optimum.step.kept if place not in optimum.infinite]
        largest_z = max(abs(optimum.estimate[finite]) / np.sqrt(np.diag(optimum.step.inverse)[finite]))
        clock = self._best.point.clock
        without_slope = clock.events[clock.events < FEWEST_EVENTS].sum() / clock.events.sum()
        if without_slope > _MOST_WITHOUT_SLOPE or clock.roughness * max(largest_z, 2) > _LARGEST_GAP:
            cause = "The study or its strata have few events or few rows at risk"
            remedy = "Use fewer strata if it has any"
        elif abs(self._best.tilt).max() > _STEEPEST:
            cause = "The mean risk of those at risk changes steeply, as where a few rows have extreme risks"
            remedy = "Take the log of a skewed term"
        else:
            return []
        return [
            f"{cause}. So the common baseline is a rough approximation here: a coefficient may be off by a tenth of "
            f"its standard error, or by much more. {remedy}, or compare the model with strata(@site), which is exact."
        ]
