"""The path of any model that has a likelihood, by Newton's method at all penalties and folds in shared rounds.

1. The null model gives the largest penalty.
2. All rows are fitted at each penalty, from the null model.
3. All rows but a fold are fitted at each penalty, from the fit to all rows.
4. A fold's loss is that of all rows less that of the others, which holds for a partial likelihood too.
"""

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from gramfed_core.analyses.folds import without
from gramfed_core.analyses.penalties.path import CONSTANT, Path, PathFinder
from gramfed_core.analyses.specification import Method, Problem
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.engine.transform import Columns, required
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


class _PenalisedFits:
    """A problem whose penalty is on its own rows' standardised terms."""

    def __init__(self, problem: Problem, alpha: float) -> None:
        lengths, spreads = norms(problem.moments)
        variances = np.where(spreads**2 > CONSTANT**2 * lengths**2, spreads**2 / problem.moments.weight, 0)
        self.problem, self._alpha = problem, alpha
        self.sd = np.sqrt(np.append(variances, 0))[problem.regressors]  # 0 for an intercept
        self.constant = [j for j, term in enumerate(problem.regressors) if term >= 0 and not self.sd[j]]

    def fit(self, size: float, start: Floats | Quadratic, steps: int, tolerance: float) -> Rounds[Optimum[Quadratic]]:
        alpha, size = 1.0 if size == _NO_TERMS else self._alpha, size * self.problem.weight
        penalty = ElasticNet(size * (1 - alpha) * self.sd**2, size * alpha * self.sd if alpha else None)
        return newton(_PenalisedSteps(self.problem, self.constant, steps, tolerance), start, penalty)

    def loss(self, at: Floats) -> Rounds[float]:
        return (yield from _PenalisedSteps(self.problem, (), 1, 0).evaluate(at)).loss


def _loss_of(optimum: Optimum[Quadratic]) -> float:
    """Return the loss after the last step, which is too short to need a round of its own."""
    last, move = optimum.last, optimum.step.move
    return last.loss - 2 * float(times(last.score[None], move)[0]) + quadratic_form(last.information, move)


def _or_none(job: Rounds[_T]) -> Rounds[_T | None]:
    """Run a fit, and return None if it fails."""
    try:
        return (yield from job)
    except ModelError:
        return None


class LikelihoodPath(PathFinder):
    """Finds the path of a model that is fitted by Newton's method."""

    def _without(self, fold: int, query: Query) -> Query:
        return without(required(self.folds), fold, query)

    def _new_method(self) -> Method:
        return type(self.method)(self.stated, self.method.scope)

    def later(self) -> Iterable[Sequence[Query]]:
        first, rest = next(self._new_method().problem(None)), self.method.problem_outline()
        *preparing, step = [[query.outline() for query in queries] for queries in (first, *rest)]
        count, folds = len(self.lambdas(1, 1, 1, _STRIDE)), self.folds.count if self.folds else 0

        def by_fold(queries: list[Query]) -> list[Query]:
            return [self._without(fold, query) for fold in range(folds) for query in queries]

        path = [*preparing[1:], *[step] * _NULL_STEPS, *[step * count] * _PATH_STEPS]
        held_out = [*map(by_fold, preparing), *[by_fold(step) * count] * _FOLD_STEPS, step * count * folds]
        return path + held_out * bool(folds)

    def _fold_sizes(self) -> Rounds[list[int]]:
        """Return the number of rows in each fold. A row that lacks its fold's column is then not among the model's."""
        if not self.folds:
            return []
        [parts] = yield self.by_fold(Columns(self.method.design.regressors[:1]), Shape.SUMS)
        return [part.n for part in parts]

    def run(self) -> Rounds[Path]:
        found: list[Any] = yield from in_shared_rounds([self.method.problem(None), self._fold_sizes()])
        problem, folds = found[0], np.flatnonzero(found[1]).tolist()
        whole = _PenalisedFits(problem, self.alpha)
        if not whole.sd.any():
            raise ModelError("Every term is constant.")
        null = yield from whole.fit(_NO_TERMS, problem.start, _NULL_STEPS, 1e-10)
        score = (null.last.score - times(null.last.information, null.step.move))[: len(whole.sd)]
        steepest = float((abs(score) / np.where(whole.sd > 0, whole.sd, np.inf)).max()) / problem.weight
        lambdas = self.lambdas(steepest or 1.0, problem.n, int(np.count_nonzero(whole.sd)), _STRIDE)

        tried = yield from in_shared_rounds(
            _or_none(whole.fit(size, null.last, _PATH_STEPS, 1e-12)) for size in lambdas
        )
        fits = self._converged(tried, lambdas)
        if not self.stated.lambdas:
            falls = _loss_of(null) - np.array([_loss_of(fit) for fit in fits])
            fits = fits[: 2 + max(np.flatnonzero(np.diff(falls) > _LEAST_FALL * falls[1:]), default=0) + 1]
        points = [fit.estimate for fit in fits]

        problems = yield from in_shared_rounds(
            (self._new_method().problem(problem) for _ in folds), lambda i, query: self._without(folds[i], query)
        )
        jobs = [
            _or_none(self._held_out(whole, _PenalisedFits(training, self.alpha), fold, size, at))
            for size, at in zip(lambdas, points, strict=False)
            for fold, training in zip(folds, problems, strict=True)
        ]
        losses = np.array((yield from in_shared_rounds(jobs)), dtype=float).reshape(len(points), len(folds))
        points = self._converged(
            [at if np.isfinite(row).all() else None for at, row in zip(points, losses, strict=True)], lambdas
        )
        return Path(
            lambdas[: len(points)],
            np.array([problem.reported(at) for at in points]),
            problem.places,
            problem.n,
            problem.empty,
            losses[: len(points)].T,
            np.array([problem.size - training.size for training in problems]),
        )

    def _held_out(
        self, whole: _PenalisedFits, training: _PenalisedFits, fold: int, size: float, start: Floats
    ) -> Rounds[float]:
        """Return a fold's loss under the fit to all other rows."""
        start = np.where(np.isin(range(len(start)), training.constant), 0, start)
        steps = training.fit(size, start, _FOLD_STEPS, 1e-8)
        [fit] = yield from in_shared_rounds([steps], lambda _, query: self._without(fold, query))
        return (yield from whole.loss(fit.estimate)) - _loss_of(fit)

    def _converged(self, fits: list[_T | None], lambdas: Floats) -> list[_T]:
        """Return the fits before the first that failed. glmnet's path ends there too, but a stated one is refused."""
        found = [fit for fit in itertools.takewhile(lambda fit: fit is not None, fits) if fit is not None]
        if len(found) < (len(fits) if self.stated.lambdas else 2):
            raise ModelError(
                f"No convergence at λ = {lambdas[len(found)]:.3g}, where the terms nearly predict the outcome, or "
                "one has extreme values. State larger `lambdas`."
            )
        return found
