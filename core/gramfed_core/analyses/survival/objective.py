"""`CoxObjective`: a partial likelihood, exact in the strata that lie within one site and approximate in the others."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gramfed_core.analyses.survival.baseline_hazard import BaselineSums
from gramfed_core.analyses.survival.common_baseline import CommonBaseline, SharedLikelihood, StratumSites
from gramfed_core.analyses.survival.concordance import PredictorCounts
from gramfed_core.analyses.survival.cox_columns import FEWEST_IN_A_MODEL, CoxColumns, CoxQuadratic, unpacked
from gramfed_core.analyses.survival.cox_rows import Point
from gramfed_core.analyses.survival.follow_up import ENTRY, EVENT
from gramfed_core.analyses.survival.intervals import FEWEST_TIMED, Intervals
from gramfed_core.analyses.survival.life_table import (
    ExitCounts,
    LifeTable,
    first_life_table,
    life_table,
    weights_outline,
    with_weights,
)
from gramfed_core.analyses.survival.product_limit import product_limit
from gramfed_core.analyses.survival.review import ReviewSums
from gramfed_core.analyses.survival.risk_sets import Events
from gramfed_core.analyses.survival.risks import OVERFLOW
from gramfed_core.analyses.survival.within_sites import PartialLikelihood
from gramfed_core.array_types import Floats, Integers
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Tally, Transform
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Objective
from gramfed_core.estimation.step import NewtonStep, quadratic_form
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.names import listed, quoted

_COLLINEAR = 13.0  # brings the sweep's tolerance to that of R's coxph
_FEW_EVENTS = 100  # whose plain intervals are too few to show a trend
# With shared strata the review takes one more step, so the last gain may be this much for each event, and in all.
_ROUGH_TOLERANCE, _ROUGH_GAIN = 1e-4, 0.1
_LEFT = 0.003  # standard errors, which the last step may leave a coefficient to move in the review


def queries_of(transforms: Iterable[Transform | None]) -> list[Query]:
    """Return the queries that count or sum some transforms."""
    return [Query(each, shape=Shape.COUNTS if isinstance(each, Tally) else Shape.SUMS) for each in transforms if each]


def by_transform(queries: Sequence[Query], totals: Sequence[list[Any]]) -> dict[Transform, Any]:
    """Return the counts or sums of each transform, from the totals of `queries_of`."""
    return {
        query.transform: total if query.shape is Shape.COUNTS else total.total()
        for query, [total] in zip(queries, totals, strict=True)
    }


class CoxObjective(Objective[CoxQuadratic]):
    """Takes a round a step. If the likelihood is monotone in some terms, `newton` finds those infinite."""

    tolerance = 1e-15
    origin: Point  # once it is prepared: where all coefficients are 0
    table: LifeTable  # likewise. Its groups are the strata, unless those include the site

    def __init__(self, model: CoxColumns, names: Sequence[str]) -> None:
        self.model, self.names, self._by_site = model, names, model.follow_up.by_site
        self._tally = ExitCounts(model.follow_up, () if self._by_site else model.follow_up.strata)
        self.common: CommonBaseline | None = None
        self._has_local_strata, self._is_table_final = True, False
        self._steps_taken: list[NewtonStep] = []
        self.expects_one_step = False

    def __copy__(self) -> Self:
        """Return an objective for another fit, which predicts its weights from its own steps."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), common=copy.copy(self.common))
        return other

    def first_queries(self) -> list[Query]:
        return [self._tally.first_query(), *queries_of([None if self._by_site else StratumSites(self.model)])]

    def table_outline(self) -> list[list[Query]]:
        """Return the outline of the rounds that `finish_table` may take."""
        return [*self._tally.later(), *([] if self._by_site else weights_outline(self._tally))]

    def prepare(self, totals: list[list[Any]], plain: Moments, rows_read: int | None) -> Rounds[None]:
        """Take the totals of `first_queries`, and the moments of the regressors and any offset.

        Only shared strata need the exact life table for their steps, so it is not waited for with strata(@site).
        """
        self._first_counts, self._plain = totals[0][0], plain
        self.table = first_life_table(self._tally, self._first_counts)
        self.warnings = self.table.coding.doubts(self.model.follow_up.status.name, rows_read)
        self.events = int(self.table.exits.rows[:, EVENT].sum())
        if self.events < FEWEST_IN_A_MODEL:
            raise self.model.follow_up.too_few_events(self.table.coding, self.events)
        centre = plain.mean() if self.model.offset else np.append(plain.mean(), 0.0)
        self.origin = Point(self.model, self.table.coding.code, np.zeros(len(centre) - 1), centre)
        if self._by_site:
            return
        yield from self.finish_table()
        if (sites := totals[1][0]).max() > 1 and (intervals := self._shared_intervals(sites)):
            self.tolerance = min(_ROUGH_TOLERANCE, _ROUGH_GAIN / self.events)
            self._has_local_strata = len(intervals.events) < self.events
            self.use(intervals)

    def finish_table(self) -> Rounds[None]:
        """Find the life table's exact times and its weights, unless they are known."""
        if not self._is_table_final:
            table = self.table if self.table.is_exact else (yield from life_table(self._tally, self._first_counts))
            self.table = table if self._by_site else (yield from with_weights(self._tally, table))
            self.curve, self._is_table_final = product_limit(table.exits.regrouped()), True

    def use(self, intervals: Intervals) -> None:
        """Sum the shared strata by these intervals from now on, in a new fit."""
        self.origin, self.common = replace(self.origin, intervals=intervals), CommonBaseline(intervals)
        self.steps, self._steps_taken = 0, []

    def halve_intervals(self) -> None:
        """Use halved intervals from now on, if any stratum is shared."""
        if intervals := self.origin.intervals:
            self.use(Intervals(intervals.events, len(self.model.stratum_names()), are_halved=True))

    def _shared_intervals(self, sites: Integers) -> Intervals | None:
        """Return the intervals of the strata that have events, and rows at several sites. `sites` counts those."""
        exits = self.table.exits.only(sites[self.table.exits.groups] > 1)
        events = Events(exits, is_efron=self.model.is_efron)
        if not len(events):
            return None
        intervals = Intervals(events, len(sites), are_halved=len(events) < _FEW_EVENTS)
        sizes = np.bincount(exits.groups, exits.rows[:, :ENTRY].sum(axis=1))
        for stratum in intervals.strata[sizes[intervals.strata] < FEWEST_TIMED]:
            raise ModelError(
                f"The stratum {quoted(self.model.stratum_names()[stratum])} has fewer than {FEWEST_TIMED} rows, so "
                "its sums would be about single people. Merge levels, leave it out with a subset, or add strata(@site)."
            )
        return intervals

    def point(self, coef: Floats) -> Point:
        return replace(self.origin, coef=coef)

    def _transforms(self, at: Point | None) -> list[Transform | None]:
        local = PartialLikelihood(self.model, at) if self._has_local_strata else None
        if at is None:
            return [local, None if self._by_site else SharedLikelihood(self.model)]
        return [local, self.common.transform(at) if self.common else None]

    def queries(self, at: Floats | None) -> list[Query]:
        return queries_of(self._transforms(None if at is None else self.point(at)))

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> CoxQuadratic:
        local = totals[0][0].total() if self._has_local_strata else np.zeros(PartialLikelihood(self.model).width)
        events, loglik, null_loglik = local[:3].tolist()
        loss = -2 * loglik if loglik > OVERFLOW else math.inf
        found = CoxQuadratic(at, loss, *unpacked(local[3:], len(at)), events, null_loglik)
        return self.common.quadratic(self.point(at), totals[-1][0].total(), found) if self.common else found

    def closing(self, at: Point) -> list[Query]:
        """Return what must be summed at the last step's point: all of an exact fit's review and its baseline hazard,
        or else the first round of the concordance."""
        if not at.intervals:
            return queries_of([ReviewSums(self.model, at, self.curve), BaselineSums.of(at, self.table.exits)])
        gram = rounded_gram(self._plain, self._plain.mean())
        variance = quadratic_form(gram[1:, 1:], np.append(at.coef, 1.0)[: len(gram) - 1]) / gram[0, 0]
        counts = PredictorCounts(self.model, at, math.sqrt(variance) if variance > 0 else 1.0)
        return [] if self.model.follow_up.has_competing_risks else queries_of([counts])

    def _may_be_last(self) -> bool:
        """Whether the next step may meet the tolerance. A gain falls to about its square, and hardly to its cube."""
        if not self._steps_taken:
            return self.expects_one_step
        gain = self._steps_taken[-1].gain / (self.unit * self.events)
        return gain * gain * gain < self.tolerance

    def evaluate(self, at: Floats) -> Rounds[CoxQuadratic]:
        """Take a step's round. To save one more, the `closing` queries go along if the step may be the last."""
        point, closes = self.point(at), self._is_table_final and self._may_be_last()
        queries, closing = queries_of(self._transforms(point)), self.closing(point) if closes else []
        totals = yield from self.ask([*queries, *closing])
        found = self.quadratic(at, totals[: len(queries)])
        return replace(found, closing=by_transform(closing, totals[len(queries) :])) if closes else found

    def accept(self, here: CoxQuadratic, step: NewtonStep) -> None:
        self._steps_taken.append(step)

    def is_settled(self, here: CoxQuadratic, step: NewtonStep) -> bool:
        """Whether each coefficient has converged. A rough tolerance alone could hide the slow steps of a rare level."""
        move, errors = abs(step.move), np.sqrt(self.unit * np.diag(step.inverse))
        before = abs(self._steps_taken[-2].move) if len(self._steps_taken) > 1 else 0.0
        fall = move / np.maximum(np.maximum(before, move), 1e-300)  # Newton's next step falls by its square
        return bool((move * fall * fall <= _LEFT * errors).all())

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
