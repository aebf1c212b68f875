"""The method that fits any `Likelihood`, and tabulates it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.inference import aliases_of, rank_warnings, tabulate, vanishing_warnings
from gramfed_core.analyses.levels import NO_SHARE, EmptyLevels
from gramfed_core.analyses.likelihoods.likelihood import Likelihood
from gramfed_core.analyses.likelihoods.objective import RowObjective
from gramfed_core.analyses.likelihoods.rows import START_WEIGHT, Observations, Working
from gramfed_core.analyses.results.further_parameters import FurtherParameters
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Problem, Specification
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.newton import newton
from gramfed_core.estimation.scores import ScoreSolution
from gramfed_core.estimation.start import uncentred
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.solve import Fit
from gramfed_core.names import listed, quoted


class MaximumLikelihood(Method):
    """A model of independent rows. Its first round gives the moments of its columns, and its start."""

    family: Likelihood

    title = "a model by maximum likelihood"
    keys = Method.keys | {"impute", "heterogeneity", "family", "link", "weights", "unit", "time", "lags"}
    clusters_two_ways = True
    has_leverage = False  # whether it can give HC2 and HC3 errors
    objective_type: type[RowObjective] = RowObjective

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        if stated.errors in ("hc2", "hc3") and not self.has_leverage:
            raise PlanError(
                f'Model {quoted(stated.name)}: a {self.family.adjective} model has no HC2 or HC3 errors. Use "hc1".'
            )
        outcomes = max(len(self.design.outcome_levels) - 1, 1)
        has = self.failures is not None, self.offset is not None
        self.source = Observations(self.columns, len(self.design.terms), outcomes, *has)
        self.objective = self.objective_type(self.source, self.family, self.term_titles)
        self.objective.is_penalised = bool(stated.penalty)

    def check(self, block: Block) -> None:
        self.family.check(block, self.design.response, self.columns.weights, robust=self.errors.is_robust)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.objective.later(), *self.errors.later(self.objective.scores(None))]

    def run(self) -> Rounds[Model]:
        [[plain], [start]], empty = yield from self.first_round(Query(self.columns), Query(self.objective.start))
        first = self.solve(start, self.design.intercept, omit=empty.omitted)
        return (yield from self.fit(plain, start, first, empty, rank_warnings(first, self.term_titles)))

    def begin(self, plain: Moments, start: Moments, first: Fit) -> Rounds[Floats]:
        """Prepare the objective, and return its first point."""
        yield from ()
        spread, self.objective.unit = math.sqrt(float(first.rss) / start.weight) or 1.0, plain.weight / plain.n
        further = self.family.further_start(spread, self._level_shares(plain))
        return self.objective.begin(first, start.n, further, spread)

    def problem_outline(self) -> Sequence[Sequence[Query]]:
        return [self.objective.queries(None)]

    def problem(self, like: Problem | None) -> Rounds[Problem]:
        [[plain], [start]], empty = yield from self.first_round(
            Query(self.columns), Query(Working(self.source, self.family))
        )
        terms = range(self.source.terms)
        null = self.solve(start, True, omit=terms, centre=like.moments.mean() if like else None)
        kept = [j for j in terms if j not in (like.empty if like else empty).omitted]
        first = replace(null, kept=tuple(kept), centred_coef=np.pad(null.centred_coef, (0, len(kept))))
        point, constant = (yield from self.begin(plain, start, first)), not self.absorbs_intercept
        regressors, weight = [-1, *kept] * len(self.family.predictors), start.weight / START_WEIGHT
        places = [0] * constant + [j + constant for j in kept]
        given = start, weight, start.n, empty, self._reported, places
        return Problem(self.objective, point, regressors, *given)

    def fit(self, plain: Moments, start: Moments, first: Fit, empty: EmptyLevels, warnings: list[str]) -> Rounds[Model]:
        """Take the rounds after the first. `first` is the regression of `start`."""
        objective, n = self.objective, start.n
        optimum = yield from newton(objective, (yield from self.begin(plain, start, first)))

        last, count = optimum.last, len(optimum.last.at) - len(objective.omit)
        if self.errors.is_robust and n <= count:
            raise ModelError(f"{n:,} rows are too few for robust errors of {count:,} parameters.")
        influence = self._reported(optimum.step.inverse).T
        solution = ScoreSolution(
            objective.scores(optimum.estimate), n, self._covariance(optimum.step.inverse), influence
        )
        variance = yield from self.errors.covariance(solution)
        estimate, vcov = self._reported(optimum.estimate), variance.vcov
        warnings += [*variance.warnings, *vanishing_warnings(vcov, solution.vcov)]

        constant = first.intercept and not self.absorbs_intercept
        places = [0] * constant + [j + constant for j in first.kept]
        k, loglik = len(places), -last.loss / 2
        model = tabulate(
            self,
            places,
            estimate[:k],
            vcov[:k, :k],
            empty=empty,
            aliases=aliases_of(first, self.design.terms),
            df=None,
            clusters=variance.clusters,
            warnings=warnings,
            n=n,
            df_resid=n - count,
            loglik=loglik,
            aic=2 * (count - loglik),
            iterations=objective.steps + 1,
            **variance.figures,
        )
        return self.with_further_parameters(model, estimate, vcov)

    def with_further_parameters(self, model: Model, estimate: Floats, vcov: Floats) -> Model:
        terms = [term for term in model.terms if term not in model.dropped]
        others = (f"{predictor}: {term}" for predictor in self.family.predictors[1:] for term in terms)
        names, k = (*others, *self.family.further_names), len(terms)
        further = FurtherParameters(names, estimate[k:], np.sqrt(np.diag(vcov)[k:])) if names else None
        return replace(model, parameters=further)

    def _level_shares(self, plain: Moments) -> Floats:
        """Return the share of each level of the outcome, if it is a category, and refuse a level that no row has."""
        levels, others = self.design.outcome_levels, plain.mean()[self.source.terms :][: self.source.outcomes]
        shares = np.append(1 - math.fsum(others), others)[: len(levels)]
        if absent := [quoted(level) for level, share in zip(levels, shares, strict=True) if share < NO_SHARE]:
            raise ModelError(f"No row has the outcome {listed(absent)}. Take it out of [levels].")
        return shares

    def _reported(self, fitted: Floats) -> Floats:
        """Turn the objective's parameters, along the first axis, into those of the result."""
        coefficients, further = np.split(fitted, [self.objective.coefficients])
        plain = [uncentred(self.objective.first, each) for each in np.split(coefficients, len(self.family.predictors))]
        if self.family.has_thresholds:
            return np.concatenate([plain[0][1:], further - plain[0][0]])
        return np.concatenate([*plain, further])

    def _covariance(self, inverse: Floats) -> Floats:
        vcov = self._reported(self._reported(inverse).T)
        return (vcov + vcov.T) / 2
