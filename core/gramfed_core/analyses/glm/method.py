"""Generalised linear models: logistic, probit, Poisson and negative binomial."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from gramfed_core.analyses.glm import separation
from gramfed_core.analyses.glm.families import GlmFamily, check_counts
from gramfed_core.analyses.glm.objective import FirstRound, GlmObjective, figures_of
from gramfed_core.analyses.inference import aliases_of, places_of, tabulate, vanishing_warnings
from gramfed_core.analyses.levels import EmptyLevels, is_flag
from gramfed_core.analyses.likelihoods.method import MaximumLikelihood
from gramfed_core.analyses.likelihoods.objective import RowQuadratic
from gramfed_core.analyses.residuals import RegressionSolution
from gramfed_core.analyses.results.event_counts import EventCounts, count_events
from gramfed_core.analyses.results.model import Model
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.start import uncentred
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import Moments, gram_about
from gramfed_core.moments.solve import Fit


class Reweighting(MaximumLikelihood):
    """A generalised linear model. After `run`, `position` holds its estimate."""

    family: GlmFamily
    objective: GlmObjective

    title = "a generalised linear model"
    keys = MaximumLikelihood.keys | {"checks", "folds"}
    has_leverage = True
    objective_type: type[GlmObjective] = GlmObjective

    def check(self, block: Block) -> None:
        robust = self.errors.is_robust
        if self.failures is None:
            self.family.check(block, self.design.response, self.columns.weights, robust=robust)
        else:
            check_counts(block, self.design.response, robust=robust)
            check_counts(block, self.failures, robust=robust)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.objective.later(), *self.errors.later(self.objective.start)]

    def begin(self, plain: Moments, start: Moments, first: Fit) -> Rounds[Floats]:
        y, means = self.source.terms, plain.mean()
        trials = 1.0 if self.failures is None else float(means[y] + means[y + 1])
        if (mean := float(means[y]) / trials) in self.family.bounds:
            raise ModelError("Separation: the outcome is the same in every row, so no finite estimate exists.")
        gram = gram_about(plain, np.zeros(len(means)))
        is_binary = not (self.failures or self.columns.weights) and is_flag(gram, y + 1)
        known = FirstRound(plain, first, start.n, mean, is_binary)
        if self.objective.is_penalised:
            return self.objective.at_null((yield from self.objective.prepare(known, None)))
        cells = separation.separated_cells(self.design, self.categories, self.source, plain, self.family)
        return (yield from self.objective.prepare(known, cells))

    def fit(self, plain: Moments, start: Moments, first: Fit, empty: EmptyLevels, warnings: list[str]) -> Rounds[Model]:
        optimum = yield from newton(self.objective, (yield from self.begin(plain, start, first)))
        self.position = self.objective.position(optimum.estimate)
        return (yield from self._table(optimum, empty, warnings))

    def further_figures(self, optimum: Optimum[RowQuadratic]) -> tuple[dict[str, float], list[str]]:
        """Return the result's fields for any further parameter, and the warnings about it."""
        return {}, []

    def event_counts(self, plain: Moments) -> EventCounts | None:
        """Count the events by group, from the moments of the columns. Weighted moments hold no counts."""
        if self.columns.weights:
            return None
        gram, y = gram_about(plain, np.zeros(len(plain.columns))), self.source.terms + 1
        sums, squares, events, last = (
            np.array([gram[0], gram.diagonal(), gram[y], gram[y + bool(self.failures)]])[:, :y] / ONE
        ).astype(float)
        if self.failures:  # the counts are of trials, of which Σx² is not known, so only categories have any
            sums, squares = events + last, np.full(y, np.nan)
        is_share = bool(self.failures) or is_flag(gram, y)
        return count_events(self.design, sums, squares, events, is_share=is_share)

    def _table(self, optimum: Optimum[RowQuadratic], empty: EmptyLevels, warnings: list[str]) -> Rounds[Model]:
        objective, errors, last = self.objective, self.errors, optimum.last
        known, first, fit, figures = objective.known, objective.first, required(last.fit), figures_of(last)
        n, k = known.n, len(known.first.coef)
        if errors.is_robust and n <= k:
            raise ModelError(f"{n:,} rows are too few for robust errors of {k:,} coefficients.")
        at = replace(self.position, family=replace(cast("GlmFamily", self.position.family), expected=True))
        solution = RegressionSolution(
            replace(objective.start, at=at),
            n,
            replace(fit, centred_coef=np.zeros(len(fit.coef))),  # so that the working residual is the residual
            dispersion=1.0,
            sigma=1.0,
            absorbed=k - len(fit.coef),
            is_linear=False,
            counted=replace(objective.start, separated=None) if objective.separated else None,
        )
        variance = yield from errors.covariance(solution)
        if errors.is_robust:
            warnings += [*variance.warnings, *vanishing_warnings(variance.vcov, fit.unscaled * objective.unit)]
        infinite = separation.undetermined(first, known.plain) if objective.separated else set()
        further, doubts = self.further_figures(optimum)
        return tabulate(
            self,
            places_of(first),
            uncentred(first, at.centred[0]),
            variance.vcov,
            empty=empty,
            aliases=aliases_of(known.first, self.design.terms),
            infinite={place - (not self.design.intercept) for place in infinite},
            df=None,
            clusters=variance.clusters,
            warnings=warnings + doubts,
            n=n,
            df_resid=n - k,
            df_model=k - self.design.intercept,
            deviance=figures.deviance,
            null_deviance=figures.null_deviance if objective.has_null(last) else None,
            loglik=figures.loglik,
            aic=2 * (k + len(self.family.further) - figures.loglik),
            iterations=objective.steps + 1,
            event_counts=self.event_counts(known.plain),
            **further,
            **variance.figures,
        )
