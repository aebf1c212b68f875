"""A logistic model with a random intercept: Newton's steps in the coefficients and σ, a round each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.glm import separation
from gramfed_core.analyses.glm.irls import STEPS
from gramfed_core.analyses.glm.method import Reweighting
from gramfed_core.analyses.inference import aliases_of, places_of, rank_warnings, tabulate
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.mixed.intercept import RandomIntercept
from gramfed_core.analyses.mixed.logistic_rows import Derivatives, Point
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.variance_components import VarianceComponents
from gramfed_core.analyses.specification import Specification
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import ByUnit, Query, Shape
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, norms
from gramfed_core.moments.solve import Fit
from gramfed_core.moments.sweep import Tableau
from gramfed_core.names import listed, quoted

_LOGISTIC_VARIANCE = math.pi * math.pi / 3
_LARGEST_SIGMA = 12  # beyond which the quadrature is too coarse
_NO_SIGMA = 1e-6
_CONVERGED = 1e-10  # Newton's decrement: the last step moves no estimate by 1e-5 of its error


@frozen(eq=False)
class _Step:
    """What a round tells of a point, and the move to the next."""

    at: Point
    loglik: float
    move: Floats
    sigma: float  # at the next point
    gain: float  # infinite unless the likelihood is concave here
    vcov: Floats  # of the centred coefficients

    def moved(self, share: float) -> Point:
        sigma = self.at.sigma + share * (self.sigma - self.at.sigma)
        return Point(self.at.first, self.at.centred + share * self.move, sigma)


def _next_sigma(sigma: float, slope: float, curvature: float, before: float) -> float:
    """Newton's, within bounds. The likelihood is even in σ, so 0 is a maximum or a saddle."""
    if curvature <= 0:
        return before / 3 if not sigma else 2 * sigma if slope > 0 else sigma / 2
    newton = min(max(sigma + slope / curvature, sigma / 3 if sigma > 0.5 else 0), 2 * sigma)
    return newton if newton > _NO_SIGMA else 0.0


def _step(at: Point, derivatives: Floats, before: float) -> _Step | None:
    """Return Newton's step, or None if the information is singular. It uses no BLAS, so all parties get one result."""
    k = len(at.centred)
    [loglik], score, triangle = np.split(derivatives, [1, k + 2])
    matrix, upper = np.zeros((k + 2, k + 2)), np.triu_indices(k + 1)
    matrix[upper] = matrix.T[upper] = triangle
    matrix[-1, :-1] = matrix[:-1, -1] = score
    tableau = Tableau(matrix)
    for j in range(k):
        if not tableau.entries((j, j)) > 1e-14 * matrix[j, j] > 0:
            return None
        tableau.eliminate(j, tableau.entries((slice(None), j)).copy())
    swept = tableau.entries(slice(None))
    along, curvature, slope = swept[:k, k], float(swept[k, k]), float(swept[k, -1])
    sigma = _next_sigma(at.sigma, slope, curvature, before)
    gain = slope * slope / curvature - float(swept[-1, -1]) if curvature > 0 else math.inf
    vcov = np.outer(along, along) / (curvature or math.inf) - swept[:k, :k]
    return _Step(at, float(loglik), swept[:k, -1] - along * (sigma - at.sigma), sigma, gain, vcov)


def _uncentred(first: Fit, centred: Floats) -> Floats:
    """Along the first axis."""
    plain = centred.copy()
    for place, column in enumerate(first.kept if first.intercept else (), 1):
        plain[0] -= first.centre[column] * centred[place]
    return plain


class LogisticMixed(RandomIntercept, Reweighting):
    """A logistic model with a random intercept. It starts from a plain logistic model's first step, with σ = 1."""

    title = "a logistic model with a random intercept"
    keys = RandomIntercept.keys | {"family", "link", "weights"}

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        where = f"Model {quoted(stated.name)}"
        if self.family.link != "logit":
            raise PlanError(
                f"{where}: a random intercept is for linear and logistic models, not for a {self.family.adjective} "
                "one. Take it out of the formula, and use errors clustered by the unit."
            )
        if self.unit.is_shared:
            raise PlanError(
                f"{where}: {quoted(self.unit.column)} is under [levels], so the sites share its units, and a logistic "
                "random intercept needs each unit's rows at one site. If they are, take it out of [levels]. "
                "If not, write it as an ordinary term."
            )

    def _queries(self, at: Point | None) -> list[Query]:
        return [Query(Derivatives(self.source, self.unit.column, at), shape=Shape.SUMS)]

    def later(self) -> Iterable[Sequence[Query]]:
        return [self._queries(None)] * STEPS

    def run(self) -> Rounds[Model]:
        of_units = Query(Columns((), self.columns.weights), ByUnit(self.unit.column))
        [[plain], [start], [units]], empty = yield from self.first_round(
            Query(self.columns), Query(self.start), of_units
        )
        first = self.solve(start, self.design.intercept, omit=empty.omitted)
        rank_warnings(first, self.design.terms)  # which refuses what no further round could mend
        self.check_units(units.n, all_single=units.n == start.n and not (self.failures or self.columns.weights))
        cells = separation.separated_cells(self.design, self.categories, self.source, plain, self.family)
        if cells is not None:
            raise self._separation(cells, plain)
        centred = first.centred_coef.copy()
        centred[0] += first.centre[-1]
        last, steps = yield from self._climb(Point(first, centred, 1.0), plain)
        model = replace(self._table(last, steps, start.n, empty), event_counts=self.event_counts(plain))
        return self.with_components(model, units.n, _components(last.sigma))

    def _climb(self, point: Point, plain: Moments) -> Rounds[tuple[_Step, int]]:
        last: _Step | None = None
        share, before = 1.0, point.sigma
        for steps in range(1, STEPS + 1):
            before = point.sigma or before
            [[derivatives]] = yield self._queries(point)
            step = _step(point, derivatives.total(), before)
            # The margin is for the error of the quadrature, whose nodes move with the point.
            if step is None or (last is not None and step.loglik < last.loglik - 0.01 - 1e-8 * abs(last.loglik)):
                if last is None:
                    break
                share /= 2
                point = last.moved(share)
                continue
            if point.sigma > _LARGEST_SIGMA and step.sigma >= point.sigma:
                raise ModelError(
                    "The outcome hardly varies within units, so their variance has no finite estimate. Keep one row "
                    "for each unit, or take out the random intercept and use errors clustered by the unit."
                )
            direction = separation.in_full(point.first, _uncentred(point.first, step.move), self.source.terms)
            if step.gain < 1e-5 and separation.reach(direction, plain) > 0.9:
                raise self._separation(direction, plain)
            if step.gain < _CONVERGED:
                return step, steps
            last, share, point = step, 1.0, step.moved(1.0)
        raise ModelError(f"No convergence in {STEPS} steps. Look for extreme values or nearly separated terms.")

    def _separation(self, direction: Floats, plain: Moments) -> ModelError:
        moves = abs(direction[1:]) * norms(plain)[1][: self.source.terms]
        blamed = [term for term, move in zip(self.design.terms, moves, strict=True) if move > 0.05 * moves.max()]
        return ModelError(
            f"Separation: {listed(blamed) or 'the intercept'} predicts the outcome perfectly in some or all rows, so "
            "no finite estimate exists. Drop the term, or merge its levels."
        )

    def _table(self, last: _Step, steps: int, n: int, empty: EmptyLevels) -> Model:
        first, k = last.at.first, len(last.move)
        vcov = _uncentred(first, _uncentred(first, last.vcov).T)
        return tabulate(
            self,
            places_of(first),
            _uncentred(first, last.moved(1.0).centred),
            (vcov + vcov.T) / 2,
            empty=empty,
            aliases=aliases_of(first, self.design.terms),
            df=None,
            clusters=None,
            warnings=rank_warnings(first, self.design.terms),
            n=n,
            df_resid=n - k - 1,
            loglik=last.loglik,
            aic=2 * (k + 1 - last.loglik),
            iterations=steps + 1,
        )


def _components(sigma: float) -> VarianceComponents:
    between = sigma * sigma
    return VarianceComponents(between, _LOGISTIC_VARIANCE, between / (between + _LOGISTIC_VARIANCE), is_latent=True)
