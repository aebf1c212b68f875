"""Poisson regression with an effect for each unit, by Newton's method on the slopes alone.

At given slopes a unit's effect is known: it makes the unit's fitted counts μ add up to its outcomes. So a step is
least squares of (y − μ)/μ on the columns less their unit's mean, both under the weights μ. No effect leaves its site.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.demeaning import Within
from gramfed_core.analyses.families import GlmFamily, Poisson
from gramfed_core.analyses.glm.method import Reweighting
from gramfed_core.analyses.inference import aliases_of, places_of, rank_warnings, tabulate, vanishing_warnings
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.analyses.standard_errors.scores import Solution
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, UnitMeans, Weighted, fitted, group_name
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, norms, rounded_gram
from gramfed_core.moments.solve import Fit
from gramfed_core.moments.sums import Sums
from gramfed_core.names import listed, quoted

_STEPS = 30
_LARGEST_MOVE = 60.0  # of a log rate from its unit's mean, which only a step that overshoots reaches
_FADED = 1e-6  # the share of the first step's information that is left in a direction that separates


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
        """Each row's outcome, its prior weight, and its μ times that."""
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
        parts = [weights * self.family.deviance(y, eta), self.family.loglik(y, eta, weights, None)]
        return np.column_stack([*parts, self.step.shares(block, site) * (expected > 0)]), None


@frozen(eq=False)
class _Point:
    coef: Floats  # of all regressors
    working: Moments
    likelihood: Sums
    fit: Fit

    @property
    def deviance(self) -> float:
        return float(self.likelihood.total()[0])

    @property
    def move(self) -> Floats:
        move = np.zeros(len(self.coef))
        move[list(self.fit.kept)] = self.fit.coef
        return move


class PoissonEffects(Method):
    """The conditional Poisson model, whose slopes are those of one with a dummy for each unit."""

    family: GlmFamily

    title = "a Poisson model with fixed effects"
    keys = (Reweighting.keys | {"effects"}) - {"heterogeneity"}
    absorbs_intercept = clusters_two_ways = True

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return (Poisson.kind, "panel")

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        where = f"Model {quoted(stated.name)}"
        if stated.effects != "fixed":
            raise PlanError(f'{where}: a Poisson model takes only effects = "fixed". Periods can be a term beside it.')
        if self.unit.is_shared:
            raise PlanError(
                f"{where}: {quoted(stated.unit)} is under [levels], so the sites share its units. In a Poisson model, "
                "write it as a term in place of `effects`. Or take it out of [levels], if each unit is at one site."
            )

    def check(self, block: Block) -> None:
        self.family.check(block, self.design.response, self.columns.weights, robust=self.errors.is_robust)

    def _step(self, coef: Floats | None = None) -> WithinStep:
        slopes = None if coef is None else tuple(coef.tolist())
        return WithinStep(Rates(Within(self.columns, self.unit), len(self.design.terms), slopes), self.unit)

    def _queries(self, coef: Floats | None = None) -> list[Query]:
        return [Query(self._step(coef)), Query(WithinLikelihood(self._step(coef), self.family), shape=Shape.SUMS)]

    def later(self) -> Iterable[Sequence[Query]]:
        return [*[self._queries()] * _STEPS, *self.errors.later(self._step())]

    def run(self) -> Rounds[Model]:
        means = Query(self.columns, shape=Shape.SUMS)
        [_, [working], [likelihood]], empty = yield from self.first_round(means, *self._queries())
        if not working.n:
            raise ModelError("No unit has an outcome above 0, so nothing can be estimated.")
        fit = self.solve(working, False, omit=empty.omitted)
        warnings = rank_warnings(fit, self.design.terms)
        first = last = _Point(np.zeros(len(self.design.terms)), working, likelihood, fit)
        omit, share = set(range(len(first.coef))) - set(fit.kept), 1.0
        for steps in range(2, _STEPS + 2):
            coef = last.coef + share * last.move
            [working], [likelihood] = yield self._queries(coef)
            if likelihood.total()[0] > last.deviance + 1e-9 * (last.deviance + working.weight):
                share /= 2
                continue
            point = _Point(coef, working, likelihood, self.solve(working, False, omit=omit))
            self._refuse_separation(first, point, last)
            gain = point.fit.explained
            if gain < 1e-20 * working.weight or 1e-14 * working.weight > gain > last.fit.explained / 10:
                return (yield from self._table(first, point, empty, warnings, steps))
            last, share = point, 1.0
        raise ModelError(f"No convergence in {_STEPS} steps. Look for extreme values or nearly separated terms.")

    def _refuse_separation(self, first: _Point, point: _Point, last: _Point) -> None:
        """The steps then keep their length, while the rows that they move lose their weight."""
        is_whole = point.fit.kept == first.fit.kept
        move = np.append((point if is_whole else last).move, 0.0)
        information = rounded_gram(first.working, np.zeros(len(move)))[1:, 1:]
        if is_whole and point.fit.explained >= _FADED * math.fsum((information * np.outer(move, move)).ravel()):
            return
        sizes = abs(move) * norms(first.working)[0]
        blamed = (term for term, size in zip(self.design.terms, sizes, strict=False) if size >= 0.05 * sizes.max())
        raise ModelError(
            f"Separation: within units, {listed(blamed)} sets apart some rows whose outcome is always 0, so no finite "
            "estimate exists. Drop the term, merge its levels, or leave those rows out with a `subset`."
        )

    def _table(self, first: _Point, last: _Point, empty: EmptyLevels, warnings: list[str], steps: int) -> Rounds[Model]:
        (deviance, loglik, shares), coef = last.likelihood.total().tolist(), last.coef + last.move
        n, k, units = last.working.n, len(last.fit.coef), round(shares)
        if self.errors.is_robust and n <= k + units:
            raise ModelError(f"{n:,} rows are too few for robust errors of {k + units:,} coefficients.")
        if n < last.likelihood.n:
            warnings.append("Units whose outcome is always 0 say nothing of the slopes. They are not counted in n.")
        fit = replace(last.fit, centred_coef=np.zeros(k))  # so that the working residual is the residual
        solution = Solution(self._step(coef), fit, n, 1.0, 1.0, last.working.weight, units, is_linear=False)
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
            null_deviance=first.deviance,
            loglik=loglik,
            aic=2 * (k + units - loglik),
            iterations=steps,
            **variance.figures,
        )
