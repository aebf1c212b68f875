"""The objective of a `Likelihood`, by iteratively reweighted least squares.

A step regresses the working residual, score/w, on the columns under the weights w, which gives Newton's correction to
the coefficients. So rounding in one step is put right by the next. The parameters are the coefficients of the centred
columns, one predictor after another, and then the further parameters.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gramfed_core.analyses.likelihoods.likelihood import Likelihood
from gramfed_core.analyses.likelihoods.rows import (
    LEAST_WEIGHT,
    LossTerms,
    Observations,
    ObservedRows,
    Position,
    QuadraticSums,
    RowScores,
    Working,
)
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.engine.query import Query, Shape
from gramfed_core.estimation.objective import Objective, OnSeparation, Quadratic
from gramfed_core.estimation.start import centred_start
from gramfed_core.estimation.step import NewtonStep, ProfiledParameters
from gramfed_core.frozen import frozen
from gramfed_core.moments.fixed import symmetric
from gramfed_core.moments.moments import rounded_gram
from gramfed_core.moments.solve import Fit, solve

LONGEST_MOVE = 2.0  # of a further parameter in one step


@frozen(eq=False)
class RowQuadratic(Quadratic):
    """A row likelihood near one point."""

    fit: Fit | None  # the regression of the working residual, if there is one predictor
    extra: list[Floats]  # the totals of the queries that a subclass adds

    def less(self, part: Self) -> Self:
        """Return the quadratic without some of its rows, given theirs at the same point."""
        sums = {name: getattr(self, name) - getattr(part, name) for name in ("loss", "score", "information")}
        return replace(self, **sums, extra=list(map(np.subtract, self.extra, part.extra)))


class RowObjective(Objective[RowQuadratic]):
    """The steps of one fit of a `Likelihood`. `begin` must come before the first."""

    most_steps = 38
    on_separation = OnSeparation.REFUSE  # in centred columns, following it would cost the other errors their digits
    working = Working
    is_penalised = False  # whether its steps are a penalty's, which need no regression of the working residual

    def __init__(self, source: Observations, family: Likelihood, titles: Sequence[str]) -> None:
        """`titles` name the regressors."""
        self.source, self.family, self.titles = source, family, titles
        self.separated: Callable[[ObservedRows], Booleans] | None = None
        self._pairs = list(itertools.combinations_with_replacement(range(len(family.predictors)), 2))
        self._least_weight = LEAST_WEIGHT

    @property
    def start(self) -> Working:
        """The rows whose regression gives the start."""
        return self.working(self.source, self.family, None, self.separated)

    def begin(self, first: Fit, n: int, further: ArrayLike, spread: float = 1.0) -> Floats:
        """Return the first point. `first` is the regression of `start`, and `spread` the predictor's scale."""
        self.first, self.n, self._least_weight = first, n, LEAST_WEIGHT / (spread * spread)
        names = [""] * first.intercept + [self.titles[j] for j in first.kept]
        self.names = names * len(self.family.predictors) + [""] * len(self.family.further_names)
        self.coefficients = len(names) * len(self.family.predictors)
        # The intercept stands in for the first threshold while the model is fitted.
        self.omit = [self.coefficients] if self.family.has_thresholds else []
        return np.append(np.tile(centred_start(first), len(self.family.predictors)), further)

    def family_at(self, further: Floats) -> Likelihood:
        return replace(self.family, further=tuple(further.tolist()))

    def position(self, at: Floats) -> Position:
        centred, further = np.split(at, [self.coefficients])
        centred = centred.reshape(len(self.family.predictors), -1)
        return Position(self.first, centred, self.family_at(further), self._least_weight)

    def scores(self, at: Floats | None) -> RowScores:
        """Return the transform that gives each row's score."""
        return RowScores(self.source, self.family, None if at is None else self.position(at), self.separated)

    def queries(self, at: Floats | None) -> list[Query]:
        position = None if at is None else self.position(at)
        given = self.source, self.family, position, self.separated
        own = QuadraticSums(*given) if self.is_penalised else LossTerms(*given)
        grams = [] if self.is_penalised else [Query(self.working(*given, pair)) for pair in self._pairs]
        return [*grams, *(Query(each, shape=Shape.SUMS) for each in (own, *self.extra_sums(position)))]

    def extra_sums(self, at: Position | None) -> list[Any]:
        """Return any further transforms whose sums each step needs."""
        return []

    def _penalised_quadratic(self, at: Floats, sums: Floats, *extra: Floats) -> RowQuadratic:
        (is_out_of_range, loss), score = sums[:2].tolist(), sums[2 : 2 + len(at)]
        information = symmetric(sums[2 + len(at) :], len(at))
        loss = math.inf if is_out_of_range else loss
        return RowQuadratic(at, loss, score, information, self.size(information[0, 0]), None, list(extra))

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> RowQuadratic:
        if self.is_penalised:
            return self._penalised_quadratic(at, *(each.total() for [each] in totals))
        grams, (terms, *extra) = [each for [each] in totals[: len(self._pairs)]], totals[len(self._pairs) :]
        first, k, q = self.first, self.coefficients, len(at) - self.coefficients
        score, information = np.zeros(len(at)), np.zeros((len(at), len(at)))
        centre, skipped = np.append(first.centre[list(first.kept)], 0.0), int(not first.intercept)
        if not self.family.stays_finite and min(each.n for each in (*grams, terms[0])) < self.n:
            return RowQuadratic(at, math.inf, score, information, 0.0, None, [])

        products = [rounded_gram(each, centre) for each in grams]
        gram = {pair: each[skipped:-1, skipped:] for pair, each in zip(self._pairs, products, strict=True)}
        places = np.arange(k).reshape(len(self.family.predictors), -1)
        for i, j in self._pairs:
            block = gram[i, i] if i == j else (gram[i, j] - gram[i, i] - gram[j, j]) / 2
            information[np.ix_(places[i], places[j])] = information[np.ix_(places[j], places[i])] = block[:, :-1]
            score[places[i]] = gram[i, i][:, -1]
        [loss], score[k:], own, shared = np.split(terms[0].total(), [1, 1 + q, 1 + q + q * q])
        information[k:, k:], information[k:, :k] = own.reshape(q, q), shared.reshape(q, k)
        information[:k, k:] = information[k:, :k].T
        fit = solve(grams[0], first.intercept, centre=centre) if len(grams) == 1 else None
        return RowQuadratic(
            at, float(loss), score, information, self.size(products[0][0, 0]), fit, [each.total() for [each] in extra]
        )

    def size(self, weight: float) -> float:
        """Return the size to which tolerances are relative, given the sum of a step's weights."""
        return self.n * self.unit

    def step(self, here: RowQuadratic) -> NewtonStep:
        k = self.coefficients
        inner = (
            NewtonStep.of_fit(here.fit) if here.fit else NewtonStep.solving(here.information[:k, :k], here.score[:k])
        )
        return self.with_further(here, inner)

    def with_further(self, here: RowQuadratic, inner: NewtonStep) -> NewtonStep:
        if self.coefficients == len(here.at):
            return inner
        return self.further_step(here, ProfiledParameters(here.information, here.score, inner))

    def further_step(self, here: RowQuadratic, profile: ProfiledParameters) -> NewtonStep:
        """Return Newton's step in all parameters, within `LONGEST_MOVE`. Where the loss is not convex, go downhill."""
        held = [place - self.coefficients for place in self.omit]
        outer = NewtonStep.solving(profile.information, profile.score, held)
        if outer.aliases:
            curvature = abs(np.diag(here.information)[self.coefficients :]) + abs(profile.score) + 1e-300
            move = profile.score / curvature
            move[held] = 0
            return profile.joined(move, math.inf, np.full_like(outer.inverse, np.nan))
        share = LONGEST_MOVE / max(float(abs(outer.move).max()), LONGEST_MOVE)
        return profile.joined(share * outer.move, outer.gain, outer.inverse)
