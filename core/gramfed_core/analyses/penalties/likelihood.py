"""The path of any model that has a likelihood, by Newton's method at all penalties and folds in shared rounds.

1. The null model gives the largest penalty.
2. All rows are fitted at each penalty, from the null model.
3. All rows but a fold are fitted at each penalty, from the fit to all rows.
4. Each fold's loss is found under the fits that did not see it.
"""

import copy
import functools
import itertools
import operator
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from gramfed_core.analyses.folds import within
from gramfed_core.analyses.penalties.path import CONSTANT, Path, PathFinder
from gramfed_core.analyses.specification import Problem
from gramfed_core.array_types import Floats
from gramfed_core.data.folds import Split
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.shared_rounds import in_shared_rounds, run_here
from gramfed_core.engine.transform import required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Objective, Quadratic
from gramfed_core.estimation.penalty import ElasticNet
from gramfed_core.estimation.step import NewtonStep, quadratic_form, times
from gramfed_core.moments.moments import norms

_T = TypeVar("_T")

_STRIDE = 4  # in glmnet's penalties, since each costs a matrix for each fold in each round
_NO_TERMS = 1e100  # a penalty that keeps every term out
_NULL_STEPS, _PATH_STEPS, _FOLD_STEPS = 12, 22, 14
# The path ends where the loss falls by less than this share of its whole fall, since its folds would choose no better.
_LEAST_FALL = 1e-4
_CLEAR_RISE = 10  # of the folds' deviance above its least, which shows that a path is past its best penalty


class _PenalisedSteps(Objective[Quadratic]):
    """One penalised fit's own copy of an objective. A penalty keeps it finite, so it needs no test of separation."""

    def __init__(self, problem: Problem, omit: Iterable[int], most_steps: int, tolerance: float) -> None:
        self._inner = inner = copy.copy(problem.objective)
        self.omit = {*inner.omit, *omit}
        self.unit, self.names, self.most_gain = inner.unit, inner.names, inner.most_gain
        self.most_steps, self.tolerance = most_steps, tolerance

    def queries(self, at: Floats | None) -> list[Query]:
        return self._inner.queries(at)

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> Quadratic:
        here: Quadratic = self._inner.quadratic(at, totals)
        return here

    def with_further(self, here: Quadratic, inner: NewtonStep) -> NewtonStep:
        return self._inner.with_further(here, inner)


class PenalisedFits:
    """A problem whose penalty is on its own rows' standardised terms."""

    def __init__(self, problem: Problem, alpha: float) -> None:
        lengths, spreads = norms(problem.moments)
        variances = np.where(spreads**2 > CONSTANT**2 * lengths**2, spreads**2 / problem.moments.weight, 0)
        self.problem, self._alpha = problem, alpha
        self.sd = np.sqrt(np.append(variances, 0))[problem.regressors]  # 0 for an intercept
        self.constant = [j for j, term in enumerate(problem.regressors) if term >= 0 and not self.sd[j]]

    def penalty(self, size: float) -> ElasticNet:
        alpha, size = 1.0 if size == _NO_TERMS else self._alpha, size * self.problem.weight
        return ElasticNet(size * (1 - alpha) * self.sd**2, size * alpha * self.sd if alpha else None)

    def fit(self, size: float, start: Floats | Quadratic, steps: int, tolerance: float) -> Rounds[Optimum[Quadratic]]:
        return newton(_PenalisedSteps(self.problem, self.constant, steps, tolerance), start, self.penalty(size))

    def refit(self, size: float, start: Floats | Quadratic) -> Rounds[Optimum[Quadratic]]:
        """Fit all rows but a fold, from a fit to all rows. A term that is constant without the fold gets 0."""
        at = start.at if isinstance(start, Quadratic) else start
        if at[self.constant].any():
            start = np.where(np.isin(range(len(at)), self.constant), 0, at)
        return self.fit(size, start, _FOLD_STEPS, 1e-8)

    def evaluate(self, at: Floats) -> Rounds[Quadratic]:
        return _PenalisedSteps(self.problem, (), 1, 0).evaluate(at)


def loss_of(optimum: Optimum[Quadratic]) -> float:
    """Return the loss after the last step, which is too short to need a round of its own."""
    last, move = optimum.last, optimum.step.move
    return last.loss - 2 * float(times(last.score[None], move)[0]) + quadratic_form(last.information, move)


def _or_none(job: Rounds[_T]) -> Rounds[_T | None]:
    """Run a fit, and return None if it fails."""
    try:
        return (yield from job)
    except ModelError:
        return None


def on_side(split: Split, job: Rounds[_T]) -> Rounds[_T]:
    """Run a job on one side of a split."""
    [found] = yield from in_shared_rounds([job], lambda _, query: within(split, query))
    return found


def _summed(queries: list[Query]) -> Rounds[list[list[Any]]]:
    return (yield queries) if queries else []


class LikelihoodPath(PathFinder):
    """Finds the path of a model that is fitted by Newton's method."""

    @property
    def _is_approximate(self) -> bool:
        return False

    def _split(self, fold: int, *, is_held_out: bool = False) -> Split:
        return Split(required(self.folds), fold, is_held_out)

    def _by_split(self, queries: list[Query], *, is_held_out: bool = False) -> list[Query]:
        folds = range(self.folds.count if self.folds else 0)
        return [within(self._split(fold, is_held_out=is_held_out), query) for fold in folds for query in queries]

    def _new_problem(self, like: Problem | None = None) -> Rounds[Problem]:
        return type(self.method)(self.stated, self.method.scope).problem(like)

    def later(self) -> Iterable[Sequence[Query]]:
        first, rest = next(self._new_problem()), self.method.problem_outline()
        *preparing, step = [[query.outline() for query in queries] for queries in (first, *rest)]
        count = len(self.lambdas(1, 1, 1, _STRIDE))
        path = [*preparing[1:], *[step] * _NULL_STEPS, *[step * count] * _PATH_STEPS]
        return path + self._after_path(preparing, step, count)

    def _fold_steps(self, step: list[Query]) -> list[list[Query]]:
        return [self._by_split(step)] * _FOLD_STEPS

    @abstractmethod
    def _after_path(self, preparing: list[list[Query]], step: list[Query], count: int) -> list[list[Query]]:
        """Return the outline of the rounds after the fits to all rows, at `count` penalties."""

    @abstractmethod
    def _fold_queries(self) -> list[Query]:
        """Return what the first round sums by fold. A row that lacks its fold's column is then not the model's."""

    @abstractmethod
    def _training(self, whole: Problem, fold: int, by_fold: list[list[Any]]) -> Rounds[Problem]:
        """Prepare the problem of all rows but a fold. `by_fold` are the totals of `_fold_queries`."""

    @abstractmethod
    def _held_out(
        self, whole: PenalisedFits, training: PenalisedFits, fold: int, size: float, of_all: Optimum[Any]
    ) -> Rounds[tuple[float, float]]:
        """Return a fold's loss under the fit to all other rows, and the weight by which that is averaged."""

    def _reviewed(self, whole: PenalisedFits, size: float, estimate: Floats) -> Rounds[Floats | None]:
        """Return the estimate to report, or None if it is too rough."""
        yield from ()
        return estimate

    def _failure(self, size: float) -> ModelError:
        """Return the error for a penalty that has no fit."""
        return ModelError(
            f"No convergence at λ = {size:.3g}, where the terms nearly predict the outcome, or one has extreme "
            "values. State larger `lambdas`."
        )

    def run(self) -> Rounds[Path]:
        found: list[Any] = yield from in_shared_rounds([self.method.problem(None), _summed(self._fold_queries())])
        problem, by_fold = found
        folds = [fold for fold, part in enumerate(by_fold[0] if by_fold else ()) if part.n]
        whole = PenalisedFits(problem, self.alpha)
        if not whole.sd.any():
            raise ModelError("Every term is constant.")
        null = yield from whole.fit(_NO_TERMS, problem.start, _NULL_STEPS, 1e-10)
        score = (null.last.score - times(null.last.information, null.step.move))[: len(whole.sd)]
        steepest = float((abs(score) / np.where(whole.sd > 0, whole.sd, np.inf)).max()) / problem.weight
        lambdas = self.lambdas(steepest or 1.0, problem.n, int(np.count_nonzero(whole.sd)), _STRIDE)

        tried = yield from in_shared_rounds(
            _or_none(whole.fit(size, null.last, _PATH_STEPS, 1e-12)) for size in lambdas
        )
        fits = self._until_failure(tried, lambdas)
        if not self.stated.lambdas:
            falls = loss_of(null) - np.array([loss_of(fit) for fit in fits])
            if (end := 3 + max(np.flatnonzero(np.diff(falls) > _LEAST_FALL * falls[1:]), default=0)) < len(fits):
                fits, lambdas = fits[:end], lambdas[:end]

        both: list[Rounds[Any]] = [
            in_shared_rounds(self._training(problem, fold, by_fold) for fold in folds),
            in_shared_rounds(
                self._reviewed(whole, size, fit.estimate) for size, fit in zip(lambdas, fits, strict=False)
            ),
        ]
        problems, reviewed = yield from in_shared_rounds(both)
        points, trainings = (
            self._until_failure(reviewed, lambdas),
            [PenalisedFits(each, self.alpha) for each in problems],
        )
        jobs = [
            _or_none(self._held_out(whole, training, fold, size, fit))
            for size, fit in zip(lambdas, fits[: len(points)], strict=False)
            for fold, training in zip(folds, trainings, strict=True)
        ]
        held_out = [each or (np.nan, np.nan) for each in (yield from in_shared_rounds(jobs))]
        losses, weights = np.array(held_out).T.reshape(2, len(points), len(folds))
        finite = [at if np.isfinite(row).all() else None for at, row in zip(points, losses, strict=True)]
        end = len(points := self._until_failure(finite, lambdas))
        totals = losses[:end].sum(axis=1) / problem.objective.unit
        if self._is_approximate and end < len(lambdas) and totals[-1] < totals.min() + _CLEAR_RISE:
            raise self._failure(lambdas[end])  # the exact path goes on, and may predict better
        return Path(
            lambdas[: len(points)],
            np.array([problem.reported(at) for at in points]),
            problem.places,
            problem.n,
            problem.empty,
            losses[: len(points)].T,
            weights[0],
        )

    def _until_failure(self, fits: list[_T | None], lambdas: Floats) -> list[_T]:
        """Return the fits before the first that failed. glmnet's path ends there too, but a stated one is refused."""
        found = [fit for fit in itertools.takewhile(lambda fit: fit is not None, fits) if fit is not None]
        if len(found) < (len(fits) if self.stated.lambdas else 2):
            raise self._failure(lambdas[len(found)])
        return found


class RowsPath(LikelihoodPath):
    """Finds the path of a likelihood that is a sum over rows.

    Each fold's own rows then give the others' moments, their first step and the fold's loss, for far less work.
    """

    def _after_path(self, preparing: list[list[Query]], step: list[Query], count: int) -> list[list[Query]]:
        own = self._by_split(step * count, is_held_out=True)
        return [own, *self._fold_steps(step * count), own] if self.folds else []

    def _fold_queries(self) -> list[Query]:
        return [each for query in next(self._new_problem()) for each in self.by_fold(query.transform, query.shape)]

    def _training(self, whole: Problem, fold: int, by_fold: list[list[Any]]) -> Rounds[Problem]:
        yield from ()
        others = [[functools.reduce(operator.add, parts[:fold] + parts[fold + 1 :])] for parts in by_fold]
        return run_here(self._new_problem(whole), lambda _: others)

    def _held_out(
        self, whole: PenalisedFits, training: PenalisedFits, fold: int, size: float, of_all: Optimum[Any]
    ) -> Rounds[tuple[float, float]]:
        own = self._split(fold, is_held_out=True)
        start = of_all.last.less((yield from on_side(own, whole.evaluate(of_all.last.at))))
        fit = yield from on_side(self._split(fold), training.refit(size, start))
        held_out = yield from on_side(own, whole.evaluate(fit.estimate))
        return held_out.loss, whole.problem.weight - training.problem.weight
