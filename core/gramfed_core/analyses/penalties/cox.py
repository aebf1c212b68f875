"""The path of a Cox model, whose partial likelihood is no sum over rows, and is approximate in shared strata."""

import copy
import itertools
from typing import Any

from gramfed_core.analyses.penalties.likelihood import LikelihoodPath, PenalisedFits, loss_of, on_side
from gramfed_core.analyses.specification import Problem
from gramfed_core.analyses.survival.cox import Cox
from gramfed_core.analyses.survival.objective import queries_of
from gramfed_core.analyses.survival.review import ReviewSums
from gramfed_core.analyses.survival.reviewed_fit import collapses, far_from_exact, gap_of, is_near, review_at
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum
from gramfed_core.estimation.objective import Quadratic

_ROUNDING = 1e-10  # of the events' weight; a fold with less has no event


class CoxPath(LikelihoodPath):
    """Finds a Cox model's path. With shared strata each fit to all rows is reviewed, as an unpenalised one is."""

    method: Cox

    @property
    def _is_approximate(self) -> bool:
        return self.method.objective.common is not None

    def _after_path(self, preparing: list[list[Query]], step: list[Query], count: int) -> list[list[Query]]:
        review = [] if self.method.follow_up.by_site else [step, step + queries_of([ReviewSums(self.method.model)])]
        if not self.folds:
            return [queries * count for queries in review]
        beside = itertools.zip_longest(preparing, review, fillvalue=list[Query]())
        first = [self._by_split(of_folds) + of_all * count for of_folds, of_all in beside]
        return [*first, *self._fold_steps(step * count), step * count * self.folds.count]

    def _fold_queries(self) -> list[Query]:
        return self.by_fold(Columns(self.method.design.regressors[:1]), Shape.SUMS)

    def _training(self, whole: Problem, fold: int, by_fold: list[list[Any]]) -> Rounds[Problem]:
        return on_side(self._split(fold), self._new_problem(whole))

    def _held_out(
        self, whole: PenalisedFits, training: PenalisedFits, fold: int, size: float, of_all: Optimum[Any]
    ) -> Rounds[tuple[float, float]]:
        """Return the loss of all rows less that of the rows which were fitted, and likewise their events' weight."""
        fit = yield from on_side(self._split(fold), training.refit(size, of_all.estimate))
        objective = copy.copy(self.method.objective)
        here = yield from objective.evaluate(fit.estimate)
        best = objective.common and objective.common.best
        if best and collapses(required(objective.origin.intervals), best.sums_at(fit.estimate)):
            raise self._failure(size)  # a row that the fit did not see outweighs all others
        weight = here.size - fit.last.size
        return here.loss - loss_of(fit), weight if weight > _ROUNDING * here.size else 0.0

    def _reviewed(self, whole: PenalisedFits, size: float, estimate: Floats) -> Rounds[Floats | None]:
        if not self._is_approximate:
            return estimate
        objective = copy.copy(self.method.objective)
        objective.omit = {*objective.omit, *whole.constant}
        here = yield from objective.evaluate(estimate)  # for its sums by interval
        last, review, _ = yield from review_at(objective, estimate)
        step = whole.penalty(size).step(
            Quadratic(estimate, 0.0, review.score, review.information, here.size), objective
        )
        return (
            estimate + step.move if is_near(gap_of(last, review, step, step.kept, objective.unit), objective) else None
        )

    def _failure(self, size: float) -> ModelError:
        return far_from_exact("far") if self._is_approximate else super()._failure(size)
