"""Generalised linear models: logistic, probit, Poisson and negative binomial."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.families import GlmFamily, NegativeBinomial, check_counts
from gramfed_core.analyses.glm import separation
from gramfed_core.analyses.glm.irls import Irls, Problem, Step
from gramfed_core.analyses.glm.overdispersion import Overdispersed
from gramfed_core.analyses.glm.rows import Observations, Working
from gramfed_core.analyses.inference import aliases_of, places_of, rank_warnings, tabulate, vanishing_warnings
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.results.event_counts import EventCounts, count_events
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method
from gramfed_core.analyses.standard_errors.scores import Solution
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import Moments, gram_about, norms


class Reweighting(Method):
    """A generalised linear model."""

    family: GlmFamily

    title = "a generalised linear model"
    keys = Method.keys | {"heterogeneity", "family", "link", "weights", "unit", "time", "lags"}
    clusters_two_ways = True

    @property
    def source(self) -> Observations:
        has = self.failures is not None, self.offset is not None
        return Observations(self.columns, len(self.design.terms), *has)

    @property
    def start(self) -> Working:
        return Working(self.source, self.family)

    def irls(self) -> Irls:
        kind = Overdispersed if isinstance(self.family, NegativeBinomial) else Irls
        return kind(self, self.source, self.family)

    def check(self, block: Block) -> None:
        robust = self.errors.is_robust
        if self.failures is None:
            self.family.check(block, self.design.response, self.columns.weights, robust=robust)
        else:
            check_counts(block, self.design.response, robust=robust)
            check_counts(block, self.failures, robust=robust)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.irls().outline(), *self.errors.later(self.start)]

    def run(self) -> Rounds[Model]:
        [[plain], [start]], empty = yield from self.first_round(Query(self.columns), Query(self.start))
        first, y = self.solve(start, self.design.intercept, omit=empty.omitted), self.source.terms
        warnings, means = rank_warnings(first, self.design.terms), plain.mean()
        trials = 1.0 if self.failures is None else float(means[y] + means[y + 1])
        is_single = self.failures is None and self.columns.weights is None
        is_binary = is_single and math.isclose(norms(plain)[0][y] ** 2 / plain.weight, means[y])
        if (mean := float(means[y]) / trials) in self.family.bounds:
            raise ModelError("Separation: the outcome is the same in every row, so no finite estimate exists.")
        unit = plain.weight / plain.n * self.family.deviance_scale(mean)
        problem = Problem(plain, first, start.n, mean, unit, is_binary)
        cells = separation.separated_cells(self.design, self.categories, self.source, plain, self.family)
        irls = self.irls()
        last = yield from irls.run(problem, cells)
        return (yield from self.table(irls, last, empty, warnings))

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
        is_share = bool(self.failures) or math.isclose(gram[y, y] / ONE, events[0])
        return count_events(self.design, sums, squares, events, is_share=is_share)

    def table(self, irls: Irls, last: Step, empty: EmptyLevels, warnings: list[str]) -> Rounds[Model]:
        problem, errors, point, figures = irls.problem, self.errors, irls.moved(last, 1.0), last.figures
        n, k = problem.n, len(problem.first.coef)
        if errors.is_robust and n <= k:
            raise ModelError(f"{n:,} rows are too few for robust errors of {k:,} coefficients.")
        solution = Solution(
            irls.working(replace(point, expected=True)),
            replace(last.fit, centred_coef=np.zeros(len(last.coef))),  # so that the working residual is the residual
            n,
            dispersion=1.0,
            sigma=1.0,
            squares=last.weight,
            absorbed=k - len(last.coef),
            is_linear=False,
            counted=self.start if irls.separated.directions else None,
        )
        variance = yield from errors.covariance(solution)
        if errors.is_robust:
            warnings += [*variance.warnings, *vanishing_warnings(variance.vcov, last.fit.unscaled * problem.unit)]
        infinite = separation.undetermined(point.first, problem.plain) if irls.separated.directions else set()
        return tabulate(
            self,
            places_of(point.first),
            point.coef,
            variance.vcov,
            empty=empty,
            aliases=aliases_of(problem.first, self.design.terms),
            infinite={place - (not self.design.intercept) for place in infinite},
            df=None,
            clusters=variance.clusters,
            warnings=warnings + irls.warnings(last),
            n=n,
            df_resid=n - k,
            df_model=k - self.design.intercept,
            deviance=figures.deviance,
            null_deviance=figures.null_deviance if irls.has_null(last) else None,
            loglik=figures.loglik,
            aic=2 * (k + isinstance(irls, Overdispersed) - figures.loglik),
            iterations=irls.steps,
            event_counts=self.event_counts(problem.plain),
            **irls.further(last),
            **variance.figures,
        )
