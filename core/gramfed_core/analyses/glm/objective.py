"""The objective of a generalised linear model: a row likelihood, with its null model and exact separation."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from gramfed_core.analyses.glm import separation
from gramfed_core.analyses.glm.families import GlmFamily, by_count
from gramfed_core.analyses.glm.start import GlmWorking
from gramfed_core.analyses.likelihoods.objective import RowObjective, RowQuadratic
from gramfed_core.analyses.likelihoods.rows import LEAST_WEIGHT, ObservedRows, Position, StepRows
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.objective import OnSeparation
from gramfed_core.estimation.start import uncentred
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.solve import Fit, solve

_NULL_STEPS = 25  # after which a fit waits no longer for its null deviance


@frozen(eq=False)
class FirstRound:
    """What the first round tells of a model's rows."""

    plain: Moments  # of its columns
    first: Fit  # the regression of its start
    n: int
    mean: float  # of the outcome
    is_binary: bool  # whether each row is one trial


class FitFigures(NamedTuple):
    """The totals of `FigureTerms`."""

    deviance: float
    loglik: float
    null_deviance: float
    null_score: float
    null_information: float


@frozen
class FigureTerms(StepRows):
    """Each row's part of `FitFigures`. The null model shares the rounds, since an offset makes it iterate."""

    null: float | None = fitted()  # the intercept of the model that has no other term

    @property
    def width(self) -> int:
        return len(FitFigures._fields)

    def describe(self) -> str:
        return f"each row's deviance and likelihood at each {self.family.adjective} step, with and without the terms"

    def derive(self, rows: ObservedRows, eta: Floats, weights: Floats) -> Weighted:
        y, family = rows.y, replace(cast("GlmFamily", self.position.family), expected=False)
        null, deviance = required(self.null) + rows.offset, family.deviance_from(y, self.loss(rows, eta))

        def null_figures(outcomes: Floats) -> Floats:
            at = np.full(len(outcomes), null)
            score, information = family.derivatives(outcomes, at)
            return np.array([family.deviance(outcomes, at), score, np.maximum(information, LEAST_WEIGHT)])

        of_null = null_figures(y) if self.source.has_offset else by_count(null_figures, y)
        parts = [weights * deviance, family.weighted_loglik(y, eta, deviance, weights, rows.trials)]
        return np.array([*parts, *(rows.weights * part for part in of_null)]).T, None


def figures_of(here: RowQuadratic) -> FitFigures:
    return FitFigures(*here.extra[0].tolist())


class GlmObjective(RowObjective):
    """The steps of a generalised linear model. They use the observed information, but the last uses the expected one,
    which gives R's standard errors."""

    family: GlmFamily

    working = GlmWorking
    on_separation = OnSeparation.DROP
    _null = 0.0
    _expected = False  # whether the next step uses the expected information
    _was_expected = False  # whether the last one did

    def prepare(self, known: FirstRound, cells: Floats | None) -> Rounds[Floats]:
        """Return the start. `cells` is a direction that is known to separate some rows."""
        self.known, self.unit = known, known.plain.weight / known.plain.n * self.family.deviance_scale(known.mean)
        self.directions: tuple[Floats, ...] = ()
        start = self._restart(known.first)
        fresh = None if cells is None else (yield from self._without(cells, is_known=True))
        return start if fresh is None else fresh

    def at_null(self, point: Floats) -> Floats:
        """Return a point whose intercept is that of the model with no terms."""
        return np.append(self._null, point[1:])

    def further_start(self) -> Floats:
        return np.zeros(0)

    def _restart(self, first: Fit) -> Floats:
        self._expected, self._suspect = False, 1e-4 * self.unit
        if first.intercept:
            offset = self.known.plain.mean()[-1] if self.source.has_offset else 0.0
            self._null = float(self.family.predictor(np.array(self.known.mean)) - offset)
        return self.begin(first, self.known.n, self.further_start())

    def family_at(self, further: Floats) -> GlmFamily:
        return replace(self.family, further=tuple(further.tolist()), expected=self._expected)

    def extra_sums(self, at: Position | None) -> list[Any]:
        return [] if self.is_penalised else [FigureTerms(self.source, self.family, at, self.separated, self._null)]

    def size(self, weight: float) -> float:
        # Steps by the expected information converge only linearly, unless it is the observed one too.
        return weight if self.family.is_canonical else 10 * weight

    def accept(self, here: RowQuadratic, step: NewtonStep) -> None:
        figures = figures_of(here)
        if step.aliases:
            raise self._blaming(np.ones(self.coefficients))
        if self.known.is_binary and figures.deviance < self.family.perfect_deviance:
            raise self._blaming(step.move)
        if self.first.intercept:
            self._null += self.family.constant_step(figures.null_score / figures.null_information)
        self._was_expected, self._expected = self._expected, step.gain < 1e-8 * self.unit

    def has_null(self, here: RowQuadratic) -> bool:
        """Whether the model with no terms has converged."""
        _, _, deviance, score, information = figures_of(here)
        gain = score**2 / information if self.first.intercept else 0.0
        return gain < 1e-12 * (deviance + self.unit) + 1e-27 * information

    def is_settled(self, here: RowQuadratic, step: NewtonStep) -> bool:
        return (
            step.gain < max(1e-10 * self.unit, 1e-27 * here.size)
            and (self.family.is_canonical or self._was_expected)
            and (self.has_null(here) or self.steps >= _NULL_STEPS)
        )

    def _direction(self, move: Floats) -> Floats:
        return separation.in_full(self.first, uncentred(self.first, move[: self.coefficients]), self.source.terms)

    def without_separated(self, here: RowQuadratic, step: NewtonStep) -> Rounds[Floats | None]:
        """Try the fit without the rows that the step moves. The steps may also creep because of one extreme value."""
        if step.gain >= self._suspect:
            return None
        self._suspect *= 1e-4
        direction = self._direction(step.move)
        if separation.reach(direction, self.known.plain) < separation.MOVED:
            return None
        fresh = yield from self._without(direction, is_known=False)
        if fresh is None and step.gain < 1e-8 * self.unit:
            raise self._blaming(step.move)
        return fresh

    def _without(self, direction: Floats, *, is_known: bool) -> Rounds[Floats | None]:
        """Return a start on the rows that a direction does not separate, or None if it proves not to separate."""
        first, plain, directions = self.known.first, self.known.plain, (*self.directions, direction)
        separated = separation.Separated(directions, 1 in self.family.bounds)
        [[start]] = yield from self.ask([Query(replace(self.start, separated=separated))])
        omit = set(range(self.source.terms)) - set(first.kept)
        rest = solve(start, first.intercept, omit=omit) if start.n else None
        if rest is not None and len(rest.coef) >= self.coefficients:
            return None
        if rest is not None and not (is_known or separation.is_separating(direction, rest, plain)):
            return None
        if rest is None or len(separation.undetermined(rest, plain)) == len(first.coef):
            raise separation.blaming(direction, plain, self.titles)
        self.directions, self.separated = directions, separated
        return self._restart(rest)

    def _blaming(self, move: Floats) -> ModelError:
        return separation.blaming(self._direction(move), self.known.plain, self.titles)
