"""A linear model with random slopes, by REML: Newton's steps in the covariance of the random effects, a round each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.inference import aliases_of, places_of, rank_warnings, tabulate
from gramfed_core.analyses.mixed.intercept import RandomIntercept
from gramfed_core.analyses.mixed.slope_likelihood import RestrictedLikelihood, generalised_fit
from gramfed_core.analyses.mixed.slope_sums import SlopePoint, SlopeSums
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.variance_components import VarianceComponents
from gramfed_core.analyses.specification import Specification
from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import ByUnit, Query
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.newton import newton
from gramfed_core.estimation.start import centred_start, uncentred
from gramfed_core.estimation.step import NewtonStep, cholesky, portable_product
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.moments.solve import Fit
from gramfed_core.names import listed, quoted

MOST_EFFECTS = 4  # of a unit, since the sums grow with their fourth power
_SINGULAR = 1e-4  # a diagonal entry of Λ that counts as 0, as in lme4's isSingular
_AT_BOUNDARY = (
    "The fit is singular: a random effect's variance is estimated as 0, or the effects are perfectly correlated. "
    "The data may not support so many random effects."
)


class RandomSlopes(RandomIntercept):
    """A linear model in which each unit has its own slopes, and by default its own intercept, all correlated."""

    title = "a linear model with random slopes"

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        where, varying = f"Model {quoted(stated.name)}", parse_formula(parse_formula(stated.formula).slopes)
        design = scope.catalogue.design(varying, intercept=varying.intercept)
        self._effects = (INTERCEPT,) * design.intercept + design.terms
        self._effect_titles = ("The intercept",) * design.intercept + scope.titles(design.regressors)
        if design.offset or not 0 < len(self._effects) <= MOST_EFFECTS:
            raise PlanError(f"{where}: a unit may have {MOST_EFFECTS} random effects at most, and no offset.")
        if self.unit.is_shared:
            raise PlanError(
                f"{where}: {quoted(self.unit.column)} is under [levels], so the sites share its units, and random "
                "slopes need each unit's rows at one site. If they are, take it out of [levels]."
            )
        self._sums = SlopeSums(self.rows, Columns(design.regressors), design.intercept, self.unit.column)
        self._likelihood = RestrictedLikelihood(self._sums)

    def later(self) -> Iterable[Sequence[Query]]:
        return self._likelihood.later()

    def _scales(self, first: Fit, slopes: Moments) -> SlopePoint:
        """Return the scales on which the random effects' columns are orthonormal, so that no start depends on units."""
        skipped = int(not self._sums.has_intercept)
        centre = slopes.mean() * self._sums.has_intercept
        gram = rounded_gram(slopes, centre)[skipped:, skipped:] / slopes.n
        factor = cholesky(gram)
        if flat := [title for title, pivot in zip(self._effect_titles, np.diag(factor), strict=True) if not pivot]:
            raise ModelError(f"{listed(flat)} is constant, or follows from the other random effects. Take it out.")
        whitening = portable_product(NewtonStep.solving(gram, np.zeros(len(gram))).inverse, factor)
        return SlopePoint(first, np.append(0.0, centre)[skipped:], whitening, np.eye(len(gram)))

    def run(self) -> Rounds[Model]:
        [[plain], [slopes], [units]], empty = yield from self.first_round(
            Query(self.rows), Query(self._sums.slopes), Query(Columns(()), ByUnit(self.unit.column))
        )
        first = self.solve(plain, self.design.intercept, omit=empty.omitted)
        warnings, df, effects = rank_warnings(first, self.term_titles), plain.n - len(first.coef), len(self._effects)
        self.check_units(units.n, all_single=units.n == plain.n)
        if plain.n <= units.n * effects or df < 2:
            raise ModelError(
                f"{plain.n:,} rows are too few for {units.n:,} units with {effects} random effects each. "
                f"Keep only (1 | {self.unit.column})."
            )
        scales = self._scales(first, slopes)
        optimum = yield from newton(self._likelihood, (yield from self._likelihood.begin(scales, df)))
        carried = (optimum.last.products * np.append(1.0, optimum.step.move)[:, None, None]).sum(axis=0)
        (fit, rss), factor = generalised_fit(carried), self._likelihood.factor(optimum.estimate)
        variance, loglik = rss / df, (optimum.step.gain - optimum.last.loss) / 2
        vcov, spreads = uncentred(first, uncentred(first, fit.inverse).T) * variance, len(optimum.estimate) + 1
        model = tabulate(
            self,
            places_of(first),
            uncentred(first, centred_start(first) + fit.move),
            (vcov + vcov.T) / 2,
            empty=empty,
            aliases=aliases_of(first, self.design.terms),
            df=None,
            clusters=None,
            warnings=warnings + [_AT_BOUNDARY] * bool(abs(np.diag(factor)).min() < _SINGULAR),
            n=plain.n,
            df_resid=df - spreads,
            sigma=math.sqrt(variance),
            sigma_within=math.sqrt(variance),
            loglik=loglik,
            aic=2 * (len(first.coef) + spreads - loglik),
            iterations=self._likelihood.steps + 1,
        )
        covariance = _covariance(replace(scales, factor=factor)) * variance
        components = VarianceComponents(
            float(covariance[0, 0]), variance, None, effects=self._effects, covariance=covariance
        )
        return self.with_components(model, units.n, components)


def _covariance(at: SlopePoint) -> Floats:
    """Return Ψ for the random effects as the formula has them."""
    root = portable_product(at.whitening.T, at.factor)
    root[0] -= (at.centre[:, None] * root).sum(axis=0)
    return portable_product(root.T, root.T)
