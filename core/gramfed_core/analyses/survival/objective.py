"""`CoxObjective`: a partial likelihood, exact in the strata that lie within one site and approximate in the others."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gramfed_core.analyses.survival.clock import FEWEST_TIMED, Clock
from gramfed_core.analyses.survival.common_baseline import CommonBaseline, IntervalTotals, interval_sums, step_queries
from gramfed_core.analyses.survival.cox_rows import Point
from gramfed_core.analyses.survival.follow_up import ENTRY, EVENT
from gramfed_core.analyses.survival.interval_rows import StratumSites
from gramfed_core.analyses.survival.life_table import ExitCounts, LifeTable, life_table, weights_outline, with_weights
from gramfed_core.analyses.survival.likelihood import FEWEST_IN_A_MODEL, CoxColumns, CoxQuadratic, unpacked
from gramfed_core.analyses.survival.risk_sets import Events
from gramfed_core.analyses.survival.risks import OVERFLOW
from gramfed_core.analyses.survival.within_sites import PartialLikelihood
from gramfed_core.array_types import Floats, Integers
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Objective
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed, quoted

_COLLINEAR = 13.0  # brings the sweep's tolerance to that of R's coxph
_FEW_EVENTS = 100  # whose plain intervals are too few to show a trend
_APPROXIMATE_TOLERANCE = 1e-10  # for steps whose result is corrected afterwards


class CoxObjective(Objective[CoxQuadratic]):
    """Finds the pooled life table, and then takes a round a step. If the likelihood is monotone in some terms,
    `newton` finds those infinite."""

    tolerance = 1e-15
    table: LifeTable  # once it is prepared. Its groups are the strata, unless those include the site
    origin: Point  # likewise: where all coefficients are 0

    def __init__(self, model: CoxColumns, names: Sequence[str]) -> None:
        self.model, self.names, self._by_site = model, names, model.follow_up.by_site
        self._tally = ExitCounts(model.follow_up, () if self._by_site else model.follow_up.strata)
        self._common: CommonBaseline | None = None
        self._has_local_strata = True

    def __copy__(self) -> Self:
        """Return an objective for another fit, which predicts its weights from its own steps."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _common=copy.copy(self._common))
        return other

    def first_queries(self) -> list[Query]:
        sites = [] if self._by_site else [Query(StratumSites(self.model), shape=Shape.COUNTS)]
        return [self._tally.first_query(), *sites]

    def later(self) -> list[list[Query]]:
        weights = [] if self._by_site else weights_outline(self._tally)
        return [*self._tally.later(), *weights, *self.refit_outline()]

    def prepare(self, totals: list[list[Any]], plain: Moments, start: Floats) -> Rounds[None]:
        """Take the totals of `first_queries`, and the moments of the regressors and any offset."""
        self.table = yield from life_table(self._tally, totals[0][0])
        events = int(self.table.exits.rows[:, EVENT].sum())
        if events < FEWEST_IN_A_MODEL:
            raise self.model.follow_up.too_few_events(self.table.coding, events)
        centre = plain.mean() if self.model.offset else np.append(plain.mean(), 0.0)
        self.origin = Point(self.model, self.table.coding.code, 0 * start, centre)
        self.events = events
        if self._by_site:
            return
        self.table = yield from with_weights(self._tally, self.table)
        if clock := self._shared_clock(totals[1][0]):
            self.tolerance, self._has_local_strata = _APPROXIMATE_TOLERANCE, len(clock.events) < events
            yield from self.use(clock, start)

    def use(self, clock: Clock, start: Floats) -> Rounds[None]:
        """Sum the shared strata by this clock from now on. One round predicts the weights of the first step."""
        self.origin, self.steps = replace(self.origin, clock=clock), 0
        points = [self.origin, self.point(start)]
        sums = yield [interval_sums(self.model, point) for point in points]
        self._common = CommonBaseline(*(IntervalTotals(at, each) for at, [each] in zip(points, sums, strict=True)))

    def refit_outline(self) -> list[list[Query]]:
        """Return the outline of `use` and of the steps after it."""
        return [[interval_sums(self.model, None)] * 2] * (not self._by_site) + super().later()

    def _shared_clock(self, sites: Integers) -> Clock | None:
        """Return the clock of the strata that have events, and rows at several sites. `sites` counts those."""
        exits = self.table.exits.only(sites[self.table.exits.groups] > 1)
        events = Events(exits, is_efron=self.model.is_efron)
        if not len(events):
            return None
        clock = Clock(events, len(sites), is_fine=len(events) < _FEW_EVENTS)
        sizes = np.bincount(exits.groups, exits.rows[:, :ENTRY].sum(axis=1))
        for stratum in clock.strata[sizes[clock.strata] < FEWEST_TIMED]:
            raise ModelError(
                f"The stratum {quoted(self.model.stratum_names()[stratum])} has fewer than {FEWEST_TIMED} rows, so "
                "its sums would be about single people. Merge levels, leave it out with a subset, or add strata(@site)."
            )
        return clock

    def point(self, coef: Floats) -> Point:
        return replace(self.origin, coef=coef)

    def queries(self, at: Floats | None) -> list[Query]:
        point = None if at is None else self.point(at)
        local = [Query(PartialLikelihood(self.model, point), shape=Shape.SUMS)] * self._has_local_strata
        if point is None:
            return local + ([] if self._by_site else step_queries(self.model))
        return local + (self._common.queries(point) if self._common else [])

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> CoxQuadratic:
        local = totals[0][0].total() if self._has_local_strata else np.zeros(PartialLikelihood(self.model).width)
        events, loglik, null_loglik = local[:3].tolist()
        loss = -2 * loglik if loglik > OVERFLOW else math.inf
        found = CoxQuadratic(at, loss, *unpacked(local[3:], len(at)), events, null_loglik)
        return self._common.quadratic(self.point(at), totals[-3:], found) if self._common else found

    def solve(self, information: Floats, score: Floats) -> NewtonStep:
        return NewtonStep.solving(information, score, self.omit, strictness=_COLLINEAR)

    def maximise(self, start: Floats) -> Rounds[tuple[Optimum[CoxQuadratic], dict[int, Floats]]]:
        """Return the optimum, and the aliases of the terms that are collinear within the risk sets.

        The fit starts from 0 if `start` is worse than that, or gives a collinear term a coefficient.
        """
        first = yield from self.evaluate(start)
        self.unit = first.size / self.events
        if -first.loss / 2 < first.null_loglik - self.unit or start[list(self.step(first).aliases)].any():
            first = yield from self.evaluate(np.zeros(len(start)))
        step = self.step(first)
        if not step.kept:
            raise ModelError(
                f"No term can be estimated: {listed(self.names)} never varies among those who are at risk together."
            )
        self.omit, self.most_gain = {*self.omit, *step.aliases}, 4 * first.size
        return (yield from newton(self, first)), step.aliases
