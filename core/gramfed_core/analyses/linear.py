"""Least squares, weighted or not: one round, and a second for robust or clustered errors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.inference import (
    aliases_of,
    places_of,
    rank_warnings,
    residual_warnings,
    tabulate,
    vanishing_warnings,
    wald,
)
from gramfed_core.analyses.instruments import method as instruments
from gramfed_core.analyses.instruments.linear_forms import Forms
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.residuals import RegressionSolution
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.data.features import Block, Feature
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.combine import Combination, combined
from gramfed_core.moments.moments import Moments, select
from gramfed_core.moments.solve import Fit
from gramfed_core.names import quoted


@frozen
class LogWeights(Transform):
    """The log of each weight that is not 0, for the likelihood."""

    weights: Feature

    @property
    def columns(self) -> Columns:
        return Columns((), self.weights)

    @property
    def width(self) -> int:
        return 1

    def describe(self) -> str:
        return f"the log of {quoted(self.weights.name)}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        weights = block.column(self.weights)
        return np.log(np.where(weights > 0, weights, 1))[:, None], None


def _likelihood(solution: RegressionSolution, log_weights: float | None) -> dict[str, float]:
    """Return R's logLik and AIC, which count the variance as a parameter. A perfect fit has neither."""
    if log_weights is None or not solution.fit.rss:
        return {}
    n = solution.n
    loglik = (log_weights - n * (math.log(2 * math.pi * float(solution.fit.rss) / n) + 1)) / 2
    return {"loglik": loglik, "aic": 2 * (n - solution.df_resid + 1 - loglik)}


def _moments_of(known: Moments, parts: Sequence[Combination]) -> Moments:
    """Return the moments of some combinations of the known columns. A mere selection needs no arithmetic."""
    if all(list(part.values()) == [1] and 0 not in part for part in parts):
        return select(known, [place - 1 for part in parts for place in part])
    return combined(known, parts)


def linear_solution(rows: Transform, fit: Fit, n: int, *, absorbed: int = 0, nested: bool = True) -> RegressionSolution:
    coefficients = absorbed + len(fit.coef)
    if n <= coefficients:
        raise ModelError(f"{n:,} rows are too few to estimate {coefficients:,} coefficients and their errors.")
    variance = fit.rss / (n - coefficients)
    sigma = max(float(variance.sqrt()), 1e-16 * math.sqrt(fit.tss / n))
    return RegressionSolution(rows, n, fit, float(variance), sigma, absorbed, nested)


class LeastSquares(Method):
    """Ordinary or weighted least squares, and the table of any linear fit."""

    title = "least squares"
    keys = Method.keys | {"impute", "heterogeneity", "weights", "unit", "time", "lags", "method"}
    clusters_two_ways = takes_instruments = True
    has_classical_f = True

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        self.errors = replace(self.errors, tested=instruments.tested_equations(self.design))

    @property
    def is_instrumented(self) -> bool:
        return self.design.instruments is not None

    def solve(self, moments: Moments, intercept: bool, **options: Any) -> Fit:
        """Solve the normal equations, in two stages if the model has instruments."""
        if not self.is_instrumented or not moments.n:
            return super().solve(moments, intercept, **options)
        forms = Forms(moments, options.get("source"), intercept)
        titles = (*self.term_titles, *self.scope.titles(self.design.excluded))
        return instruments.instrumented_fit(forms, self.design, titles, options.get("omit", ()))

    def run(self) -> Rounds[Model]:
        """Ask for one matrix of the columns as they are. Any offset and empty levels are worked out from it."""
        indicators = self.scope.catalogue.include(self.categories.uncounted)
        features = tuple(dict.fromkeys((*self.columns.features, *indicators)))
        matrix = Query(Columns(features, self.columns.weights))
        [moments], *logs = yield from self.ask_first(matrix, *self.likelihood_queries())
        places = {feature: {place: 1} for place, feature in enumerate(features, 1)}
        return (yield from self.from_moments(moments, places, self.log_weights(logs)))

    def later(self) -> Iterable[Sequence[Query]]:
        return self.errors.later(self.rows)

    def as_least_squares(self) -> Transform | None:
        return self.rows

    @property
    def _has_likelihood(self) -> bool:
        return not self.is_instrumented

    def likelihood_queries(self) -> list[Query]:
        weights = self.columns.weights
        return [Query(LogWeights(weights), shape=Shape.SUMS)] if weights and self._has_likelihood else []

    def log_weights(self, totals: Sequence[list[Any]]) -> float | None:
        """Return the sum of the weights' logs, from the totals of `likelihood_queries`."""
        return sum(float(sums.total()[0]) for [sums] in totals) if self._has_likelihood else None

    def from_moments(
        self, known: Moments, columns: Mapping[Feature, Combination], log_weights: float | None
    ) -> Rounds[Model]:
        """Fit the model to known moments. `columns` writes its features, and any further indicators, in theirs."""
        parts = [columns[feature] for feature in self.design.features]
        if self.offset is not None:
            response, offset = parts[-1], columns[self.offset]
            parts[-1] = {place: response.get(place, 0) - offset.get(place, 0) for place in {*response, *offset}}
        moments, empty = _moments_of(known, parts), EmptyLevels()
        if known.n:
            shares = self.categories.shares(moments.mean())
            if indicators := [feature for feature in self.categories.uncounted if feature in columns]:
                counted = _moments_of(known, [columns[feature] for feature in indicators])
                shares |= self.categories.shares(counted.mean(), indicators)
            empty = self.categories.empty(shares)
        fit = self.solve(moments, self.design.intercept, omit=empty.omitted)
        solution = linear_solution(self.rows, fit, moments.n)
        return (yield from self.table(solution, self.design.terms, empty, log_weights))

    def table(
        self,
        solution: RegressionSolution,
        names: tuple[str, ...],
        empty: EmptyLevels,
        log_weights: float | None,
        **figures: Any,
    ) -> Rounds[Model]:
        """Return the result. `names` are those of the fit's regressors. With no `log_weights`, it has no likelihood."""
        fit, n, df_resid, intercept = solution.fit, solution.n, solution.df_resid, self.design.intercept
        warnings = rank_warnings(fit, tuple(map(self.title_of, names))) + residual_warnings(fit)
        if isinstance(fit, instruments.InstrumentedFit):
            fit, variance = yield from instruments.infer(
                solution, fit.stages, self.errors, self.stated.method or "2sls"
            )
        else:
            variance = yield from self.errors.covariance(solution)
        sigma, vcov = float((fit.rss / df_resid).sqrt()), variance.vcov
        warnings += [*variance.warnings, *vanishing_warnings(vcov, fit.unscaled * sigma**2)]

        slopes = slice(int(intercept and not self.absorbs_intercept), None)
        df_model = len(fit.coef[slopes])
        unexplained = fit.rss / fit.tss if fit.tss else math.nan
        f = None
        if self.errors.is_robust or self.is_instrumented or not self.has_classical_f:
            f = wald(fit.coef[slopes], vcov[slopes, slopes])
        elif df_model and fit.rss:
            f = float((fit.tss - fit.rss) * df_resid / (fit.rss * df_model))
        figures = {
            "r2": max(float(1 - unexplained), -math.inf if self.is_instrumented else 0.0) if fit.tss else math.nan,
            "adj_r2": float(1 - unexplained * (n - intercept) / df_resid),
            **_likelihood(solution, log_weights if self._has_likelihood else None),
            **variance.figures,
        } | figures
        return tabulate(
            self,
            places_of(fit),
            fit.coef,
            vcov,
            empty=empty,
            aliases=aliases_of(fit, names),
            df=variance.df or df_resid,
            clusters=variance.clusters,
            warnings=warnings,
            f=f,
            n=n,
            df_resid=df_resid,
            sigma=sigma,
            **figures,
        )
