"""Poisson regression with an effect for each unit, by Newton's method on the slopes alone.

At given slopes a unit's effect is known: it makes the unit's fitted counts μ add up to its outcomes. So a step is
least squares of (y − μ)/μ on the columns less their unit's mean, both under the weights μ. No effect leaves its site.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.demeaning import Within
from gramfed_core.analyses.glm.families import GlmFamily, Poisson
from gramfed_core.analyses.glm.method import Reweighting
from gramfed_core.analyses.inference import aliases_of, places_of, rank_warnings, tabulate, vanishing_warnings
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.residuals import RegressionSolution
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, UnitMeans, Weighted, fitted, group_name
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Objective, OnSeparation, Quadratic
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import rounded_gram
from gramfed_core.moments.solve import Fit, solve
from gramfed_core.moments.sums import Sums
from gramfed_core.names import quoted

_LARGEST_MOVE = 60.0  # of a log rate from its unit's mean, which only a step that overshoots reaches


@frozen
class Rates(Transform):
    """The regressors, weighted by each row's rate but for a factor of its unit."""

    centred: Within  # the regressors, the outcome and any offset, so that no exponent grows with a unit's own level
    terms: int
    coef: tuple[float, ...] | None = fitted()  # all 0 in the first step

    @property
    def columns(self) -> Columns:
        return self.centred.columns

    @property
    def width(self) -> int:
        return self.terms

    @property
    def unit_means(self) -> UnitMeans | None:
        return self.centred.unit_means

    def describe(self) -> str:
        return self.columns.describe()

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, prior = self.centred.apply(block, site)
        x = rows[:, : self.terms]
        eta = x @ np.array(self.coef or [0.0] * self.terms) + rows[:, self.terms + 1 :].sum(axis=1)
        return x, np.exp(np.clip(eta, -_LARGEST_MOVE, _LARGEST_MOVE)) * (1 if prior is None else prior)


@frozen
class WithinStep(Within):
    """The regressors less their unit's mean and the working residual, under the weights μ."""

    source: Rates

    @property
    def width(self) -> int:
        return self.source.terms + 1

    def describe(self) -> str:
        return f"{super().describe()}, under the weights of each Poisson step"

    def counts(self, block: Block, site: SiteFacts) -> tuple[Floats, Floats, Floats]:
        """Return each row's outcome, its prior weight, and its μ times that."""
        shares, prior = self.shares(block, site), Columns((), self.columns.weights).apply(block, site)[1]
        expected, ids = np.zeros(len(block)), self.unit.ids(block)[shares > 0]
        expected[shares > 0] = shares[shares > 0] * self.source.centred.means(site).sums(ids)[:, self.source.terms]
        outcome = block.column(self.columns.features[self.source.terms])
        return outcome, np.ones(len(block)) if prior is None else prior, expected

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        y, prior, expected = self.counts(block, site)
        residuals = np.divide(prior * y - expected, expected, out=np.zeros(len(y)), where=expected > 0)
        return np.column_stack([super().apply(block, site)[0], residuals]), expected


@frozen
class WithinLikelihood(Transform):
    """Each row's deviance and log-likelihood, and its share of its unit, which add up to the number of units."""

    step: WithinStep
    family: GlmFamily

    @property
    def columns(self) -> Columns:
        return self.step.columns

    @property
    def width(self) -> int:
        return 3

    @property
    def unit_means(self) -> UnitMeans | None:
        return self.step.unit_means

    def describe(self) -> str:
        units = group_name(self.step.unit.column)
        return f"each row's deviance and likelihood at each Poisson step, and the number of {units} with an event"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        y, prior, expected = self.step.counts(block, site)
        weights = prior * (expected > 0)
        eta = np.log(np.divide(expected, prior, out=np.ones(len(y)), where=expected > 0))
        deviance = self.family.deviance(y, eta)
        parts = [weights * deviance, self.family.weighted_loglik(y, eta, deviance, weights, None)]
        return np.column_stack([*parts, self.step.shares(block, site) * (expected > 0)]), None


@frozen(eq=False)
class _WithinQuadratic(Quadratic):
    """The conditional likelihood near one point. Its loss is the deviance."""

    n: int  # the rows of the units that have an event
    figures: Sums  # of `WithinLikelihood`
    fit: Fit  # of the working residual


class _Conditional(Objective[_WithinQuadratic]):
    """The likelihood of the slopes, with each unit's effect at its best."""

    tolerance = 1e-20
    on_separation = OnSeparation.REFUSE

    def __init__(self, centred: Within, family: GlmFamily, names: Sequence[str]) -> None:
        self._centred, self._family, self.names = centred, family, names

    def rows(self, at: Floats | None) -> WithinStep:
        slopes = None if at is None else tuple(at.tolist())
        return WithinStep(Rates(self._centred, len(self.names), slopes), self._centred.unit)

    def queries(self, at: Floats | None) -> list[Query]:
        return [Query(self.rows(at)), Query(WithinLikelihood(self.rows(at), self._family), shape=Shape.SUMS)]

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> _WithinQuadratic:
        [working], [figures] = totals
        if not working.n:
            raise ModelError("No unit has an outcome above 0, so nothing can be estimated.")
        gram, fit = rounded_gram(working, np.zeros(len(at) + 1))[1:-1, 1:], solve(working, False, omit=self.omit)
        deviance = float(figures.total()[0])
        return _WithinQuadratic(at, deviance, gram[:, -1], gram[:, :-1], working.weight, working.n, figures, fit)

    def step(self, here: _WithinQuadratic) -> NewtonStep:
        return NewtonStep.of_fit(here.fit)


class PoissonEffects(Method):
    """The conditional Poisson model, whose slopes are those of one with a dummy for each unit."""

    family: GlmFamily

    title = "a Poisson model with fixed effects"
    keys = (Reweighting.keys | {"effects"}) - {"heterogeneity", "checks", "impute"}
    absorbs_intercept = clusters_two_ways = True

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return (Poisson.kind, "panel")

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        where = f"Model {quoted(stated.name)}"
        self._objective = _Conditional(Within(self.columns, self.unit), self.family, self.term_titles)
        if self.unit.is_shared:
            raise PlanError(
                f"{where}: {quoted(stated.unit)} is under [levels], so the sites share its units. In a Poisson model, "
                "write it as a term in place of `effects`. Or take it out of [levels], if each unit is at one site."
            )

    def check(self, block: Block) -> None:
        self.family.check(block, self.design.response, self.columns.weights, robust=self.errors.is_robust)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self._objective.later(), *self.errors.later(self._objective.rows(None))]

    def run(self) -> Rounds[Model]:
        objective, means = self._objective, Query(self.columns, shape=Shape.SUMS)
        [[sums], *totals], empty = yield from self.first_round(means, *objective.queries(None))
        objective.omit = empty.omitted
        first = objective.quadratic(np.zeros(len(self.design.terms)), totals)
        warnings = rank_warnings(first.fit, self.term_titles)
        objective.omit = {*empty.omitted, *first.fit.collinear}
        objective.unit = min(first.size, sums.weight) / sums.n
        optimum = yield from newton(objective, first)
        return (yield from self._table(first, optimum, empty, warnings))

    def _table(
        self, first: _WithinQuadratic, optimum: Optimum[_WithinQuadratic], empty: EmptyLevels, warnings: list[str]
    ) -> Rounds[Model]:
        last, coef = optimum.last, optimum.estimate
        deviance, loglik, shares = last.figures.total().tolist()
        n, k, units = last.n, len(last.fit.coef), round(shares)
        if self.errors.is_robust and n <= k + units:
            raise ModelError(f"{n:,} rows are too few for robust errors of {k + units:,} coefficients.")
        if n < last.figures.n:
            warnings.append("Units whose outcome is always 0 say nothing of the slopes. They are not counted in n.")
        fit = replace(last.fit, centred_coef=np.zeros(k))  # so that the working residual is the residual
        solution = RegressionSolution(self._objective.rows(coef), n, fit, 1.0, 1.0, units, is_linear=False)
        variance = yield from self.errors.covariance(solution)
        return tabulate(
            self,
            places_of(fit),
            coef[list(fit.kept)],
            variance.vcov,
            empty=empty,
            aliases=aliases_of(first.fit, self.design.terms),
            df=None,
            clusters=variance.clusters,
            warnings=[*warnings, *variance.warnings, *vanishing_warnings(variance.vcov, fit.unscaled)],
            n=n,
            units=units,
            df_resid=solution.df_resid,
            deviance=deviance,
            null_deviance=first.loss,
            loglik=loglik,
            aic=2 * (k + units - loglik),
            iterations=self._objective.steps + 1,
            **variance.figures,
        )
