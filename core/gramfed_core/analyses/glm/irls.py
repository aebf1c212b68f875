"""Iteratively reweighted least squares, a round a step.

The first step averages the sites' own fits: see `start`. Each later one regresses the working
residual, score/w, on the columns under the weights w, which gives Newton's correction to the coefficients.
So rounding in one step is put right by the next.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.families import GlmFamily
from gramfed_core.analyses.glm import separation
from gramfed_core.analyses.glm.rows import MOVED, Figures, Likelihood, Observations, Point, Separated, Working
from gramfed_core.analyses.specification import Method
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, norms
from gramfed_core.moments.solve import Fit
from gramfed_core.names import listed

STEPS = 38
_NULL_STEPS = 25  # after which a fit waits no longer for its null deviance
# The mean square by which a last step may move the predictor. That step is taken unconfirmed: it leaves the
# coefficients an error of its square, and the standard errors one of its own size.
_LAST_MOVE = 1e-18


@frozen(eq=False)
class Problem:
    """What the first round tells of a model's rows."""

    plain: Moments  # of its columns
    first: Fit  # of the first step
    n: int
    mean: float  # of the outcome
    unit: float  # the size of a row's deviance
    is_binary: bool  # whether each row is one trial


@frozen(eq=False)
class Step:
    """What a round tells of a point, and the move to the next."""

    at: Point
    fit: Fit  # of the working residual
    weight: float  # the sum of the IRLS weights
    figures: Figures
    loss: float  # what a move must not raise
    gain: float  # by how much the move is expected to lower it: Newton's decrement
    centred: Floats
    coef: Floats


class Irls:
    """The steps of one fit."""

    def __init__(self, method: Method, source: Observations, family: GlmFamily) -> None:
        self.method, self.source, self.family = method, source, family
        self.steps, self.separated = 1, Separated()
        self.problem: Problem

    def working(self, at: Point | None) -> Working:
        return Working(self.source, self.family, at, self.separated)

    def queries(self, at: Point | None) -> list[Query]:
        likelihood = Likelihood(self.source, self.family, at, self.separated)
        return [Query(self.working(at)), Query(likelihood, shape=Shape.SUMS)]

    def outline(self) -> Iterable[Sequence[Query]]:
        return [[query.outline() for query in self.queries(None)]] * STEPS

    def run(self, problem: Problem, cells: Floats | None) -> Rounds[Step]:
        """The last step. `cells` is a direction that is known to separate some rows."""
        self.problem = problem
        point = self.starting(problem.first)
        if cells is not None:
            point = (yield from self._without(cells, point, is_known=True)) or point
        last: Step | None = None
        share, creeping, suspect = 1.0, 0, 1e-4 * problem.unit
        while True:
            step = self.step(point, (yield from self._round(self.queries(point))))
            if last is not None and self.is_worse(step, last):
                share /= 2
                point = self.moved(last, share)
                continue
            all_right = problem.is_binary and step.figures.deviance < self.family.perfect_deviance
            if all_right or len(step.coef) < len(point.coef):
                raise self.separation(step)
            # Near a finite optimum the gain falls quadratically; under separation, by a factor of e each step.
            before = math.inf if last is None else last.gain
            creeping = creeping + 1 if 0.2 * before < step.gain < 0.6 * before else 0
            if creeping >= 3 and step.gain < suspect:
                if fresh := (yield from self.examine(step)):
                    point, last, share, creeping, suspect = fresh, None, 1.0, 0, 1e-4 * problem.unit
                    continue
                suspect *= 1e-4
            if self._has_converged(step, before):
                return step
            last, share, point = step, 1.0, self.moved(step, 1.0)

    def _round(self, queries: list[Query]) -> Rounds[list[list[Any]]]:
        if self.steps > STEPS:
            raise ModelError(f"No convergence in {STEPS} steps. Look for extreme values or nearly separated terms.")
        self.steps += 1
        return (yield queries)

    def starting(self, fit: Fit) -> Point:
        problem, centred, null = self.problem, fit.centred_coef.copy(), 0.0
        centred[0] += fit.centre[-1]
        if fit.intercept:
            offset = problem.plain.mean()[-1] if self.source.has_offset else 0.0
            null = float(self.family.predictor(np.array(problem.mean)) - offset)
        return Point(fit, centred, fit.coef, self.family, null)

    def step(self, at: Point, totals: list[list[Any]]) -> Step:
        working, figures = totals[0][0], Figures(*totals[1][0].total().tolist())
        centre = np.append(at.first.centre[list(at.first.kept)], 0.0)
        fit = self.method.solve(working, at.first.intercept, centre=centre)
        return Step(at, fit, working.weight, figures, figures.deviance, fit.explained, fit.centred_coef, fit.coef)

    def is_worse(self, step: Step, last: Step) -> bool:
        rounding = 1e-13 * math.sqrt(last.weight * self.problem.unit * self.problem.n)  # that of η, at huge counts
        return step.loss > last.loss + 1e-8 * (abs(last.loss) + self.problem.unit) + rounding

    def moved(self, step: Step, share: float) -> Point:
        at, figures = step.at, step.figures
        newton = figures.null_score / figures.null_information if at.first.intercept else 0.0
        return replace(
            at,
            centred=at.centred + share * step.centred,
            coef=at.coef + share * step.coef,
            null=at.null + self.family.constant_step(newton),
            expected=step.gain < 1e-8 * self.problem.unit,  # so that the last step gives R's errors
        )

    def is_small(self, step: Step) -> bool:
        return step.gain < max(1e-10 * self.problem.unit, 1e-27 * step.weight)

    def has_null(self, step: Step) -> bool:
        """Whether the model with no terms has converged."""
        _, _, deviance, score, information = step.figures
        gain = score**2 / information if step.at.first.intercept else 0.0
        return gain < 1e-12 * (deviance + self.problem.unit) + 1e-27 * information

    def _has_converged(self, step: Step, before: float) -> bool:
        # Steps by the expected information converge only linearly, unless it is the observed one too.
        at_rounding = step.gain < 1e-14 * step.weight and step.gain > before / 10
        is_last = step.gain < (_LAST_MOVE if self.family.is_canonical else 1e-17) * step.weight or at_rounding
        return (
            self.is_small(step)
            and is_last
            and (self.family.is_canonical or step.at.expected)
            and (self.has_null(step) or self.steps > _NULL_STEPS)
        )

    def examine(self, step: Step) -> Rounds[Point | None]:
        """A fresh start without the rows that creeping steps are separating; None if the steps creep for another
        reason, such as one extreme value."""
        direction = separation.in_full(step.at.first, step.coef, self.source.terms)
        if separation.reach(direction, self.problem.plain) < MOVED:
            return None
        fresh = yield from self._without(direction, step.at, is_known=False)
        if fresh is None and step.gain < 1e-8 * self.problem.unit:
            raise self.separation(step)
        return fresh

    def _without(self, direction: Floats, at: Point, *, is_known: bool) -> Rounds[Point | None]:
        """The first step again, on the rows that a direction does not separate. None if it proves not to separate."""
        first, separated = self.problem.first, Separated((*self.separated.directions, direction))
        [[start]] = yield from self._round([Query(Working(self.source, self.family, None, separated))])
        omit = set(range(self.source.terms)) - set(first.kept)
        rest = self.method.solve(start, first.intercept, omit=omit) if start.n else None
        if rest is not None and len(rest.coef) >= len(at.coef):
            return None
        if rest is not None and not (is_known or separation.is_separating(direction, rest, self.problem.plain)):
            return None
        if rest is None or len(separation.undetermined(rest, self.problem.plain)) == len(first.coef):
            raise self._blaming(abs(direction[1:]))
        self.separated = separated
        return self.starting(rest)

    def separation(self, step: Step) -> ModelError:
        is_whole = len(step.coef) == len(step.at.coef)
        moves = step.coef if is_whole else np.ones(len(step.at.coef))
        return self._blaming(abs(separation.in_full(step.at.first, moves, self.source.terms)[1:]))

    def _blaming(self, moves: Floats) -> ModelError:
        moves = moves * norms(self.problem.plain)[1][: len(moves)]
        terms = zip(self.method.design.terms, moves, strict=True)
        blamed = [term for term, move in terms if move >= 0.05 * moves.max()]
        return ModelError(
            f"Separation: {listed(blamed)} predicts the outcome perfectly in some or all rows, so no finite estimate "
            "exists. Drop the term or merge its levels. One extreme value in the term can look the same."
        )

    def further(self, last: Step) -> dict[str, float]:
        """The estimates beside the coefficients, as the fields of a `Model`."""
        return {}

    def warnings(self, last: Step) -> list[str]:
        return []
