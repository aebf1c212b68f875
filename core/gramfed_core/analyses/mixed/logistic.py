"""A logistic model with a random intercept: Newton's steps in the coefficients and σ, a round each."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gramfed_core.analyses.glm import separation
from gramfed_core.analyses.glm.method import Reweighting
from gramfed_core.analyses.inference import aliases_of, places_of, rank_warnings, tabulate
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.likelihoods.rows import Observations
from gramfed_core.analyses.mixed.intercept import RandomIntercept
from gramfed_core.analyses.mixed.logistic_rows import MarginalDerivatives, MixedPoint
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.variance_components import VarianceComponents
from gramfed_core.analyses.specification import Specification
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import ByUnit, Query, Shape
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Objective, OnSeparation, Quadratic
from gramfed_core.estimation.start import centred_start, uncentred
from gramfed_core.estimation.step import NewtonStep, ProfiledParameters
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.solve import Fit
from gramfed_core.names import quoted

_LOGISTIC_VARIANCE = math.pi * math.pi / 3
_LARGEST_SIGMA = 12  # beyond which the quadrature is too coarse
_NO_SIGMA = 1e-6


def _next_sigma(sigma: float, slope: float, curvature: float, before: float) -> float:
    """Return Newton's next σ, within bounds. The likelihood is even in σ, so 0 is a maximum or a saddle."""
    if curvature <= 0:
        return before / 3 if not sigma else 2 * sigma if slope > 0 else sigma / 2
    newton = min(max(sigma + slope / curvature, sigma / 3 if sigma > 0.5 else 0), 2 * sigma)
    return newton if newton > _NO_SIGMA else 0.0


class MarginalLikelihood(Objective[Quadratic]):
    """The likelihood with the random intercepts integrated out. Its parameters are the centred coefficients and σ."""

    most_steps = 38
    on_separation = OnSeparation.REFUSE
    tolerance = 1e-10  # the last step moves no estimate by 1e-5 of its error
    roughness = 0.02  # of the quadrature, whose nodes move with the point

    def __init__(self, source: Observations, unit: str) -> None:
        self._source, self._unit_column, self._sigma = source, unit, 1.0  # the last σ that was not 0

    def begin(self, first: Fit, titles: Sequence[str]) -> Floats:
        """Return the start: a plain logistic model's, with σ = 1."""
        self._first, self.names = first, [""] * first.intercept + [titles[j] for j in first.kept] + [""]
        return np.append(centred_start(first), self._sigma)

    def queries(self, at: Floats | None) -> list[Query]:
        point = None if at is None else MixedPoint(self._first, at[:-1], abs(float(at[-1])))
        return [Query(MarginalDerivatives(self._source, self._unit_column, point), shape=Shape.SUMS)]

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> Quadratic:
        [loglik], score, triangle = np.split(totals[0][0].total(), [1, len(at) + 1])
        information, upper = np.zeros((len(at), len(at))), np.triu_indices(len(at))
        information[upper] = information.T[upper] = triangle
        return Quadratic(np.append(at[:-1], abs(at[-1])), -2 * float(loglik), score, information, size=1.0)

    def step(self, here: Quadratic) -> NewtonStep:
        profile = ProfiledParameters(
            here.information, here.score, self.solve(here.information[:-1, :-1], here.score[:-1])
        )
        sigma, slope, curvature = float(here.at[-1]), float(profile.score[0]), float(profile.information[0, 0])
        move = _next_sigma(sigma, slope, curvature, self._sigma) - sigma
        if curvature <= 0:
            return profile.joined(np.array([move]), math.inf)
        return profile.joined(np.array([move]), slope * slope / curvature, np.array([[1 / curvature]]))

    def accept(self, here: Quadratic, step: NewtonStep) -> None:
        self._sigma = float(here.at[-1]) or self._sigma
        if step.aliases and self.steps == 1:
            raise ModelError("The terms are too nearly collinear for a random intercept. Centre them, or drop one.")
        if here.at[-1] > _LARGEST_SIGMA and step.move[-1] >= 0:
            raise ModelError(
                "The outcome hardly varies within units, so their variance has no finite estimate. Keep one row "
                "for each unit, or take out the random intercept and use errors clustered by the unit."
            )


class LogisticMixed(RandomIntercept, Reweighting):
    """A logistic model with a random intercept."""

    title = "a logistic model with a random intercept"
    keys = RandomIntercept.keys | {"family", "link", "weights"}

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        where = f"Model {quoted(stated.name)}"
        self._marginal = MarginalLikelihood(self.source, self.unit.column)
        if self.unit.is_shared:
            raise PlanError(
                f"{where}: {quoted(self.unit.column)} is under [levels], so the sites share its units, and a logistic "
                "random intercept needs each unit's rows at one site. If they are, take it out of [levels]. "
                "If not, write it as an ordinary term."
            )

    def later(self) -> Iterable[Sequence[Query]]:
        return self._marginal.later()

    def run(self) -> Rounds[Model]:
        of_units = Query(Columns((), self.columns.weights), ByUnit(self.unit.column))
        [[plain], [start], [units]], empty = yield from self.first_round(
            Query(self.columns), Query(self.objective.start), of_units
        )
        first = self.solve(start, self.design.intercept, omit=empty.omitted)
        rank_warnings(first, self.term_titles)  # which refuses what no further round could mend
        self.check_units(units.n, all_single=units.n == start.n and not (self.failures or self.columns.weights))
        cells = separation.separated_cells(self.design, self.categories, self.source, plain, self.family)
        if cells is not None:
            raise separation.blaming(cells, plain, self.term_titles)
        optimum = yield from newton(self._marginal, self._marginal.begin(first, self.term_titles))
        model = self._mixed_table(first, optimum, plain, start.n, empty)
        return self.with_components(model, units.n, _components(float(optimum.estimate[-1])))

    def _mixed_table(
        self, first: Fit, optimum: Optimum[Quadratic], plain: Moments, n: int, empty: EmptyLevels
    ) -> Model:
        k, loglik = len(first.coef), -optimum.last.loss / 2
        vcov = uncentred(first, uncentred(first, optimum.step.inverse[:k, :k]).T)
        return tabulate(
            self,
            places_of(first),
            uncentred(first, optimum.estimate[:k]),
            (vcov + vcov.T) / 2,
            empty=empty,
            aliases=aliases_of(first, self.design.terms),
            df=None,
            clusters=None,
            warnings=rank_warnings(first, self.term_titles),
            n=n,
            df_resid=n - k - 1,
            loglik=loglik,
            aic=2 * (k + 1 - loglik),
            iterations=self._marginal.steps + 1,
            event_counts=self.event_counts(plain),
        )


def _components(sigma: float) -> VarianceComponents:
    between = sigma * sigma
    return VarianceComponents(between, _LOGISTIC_VARIANCE, between / (between + _LOGISTIC_VARIANCE), is_latent=True)
