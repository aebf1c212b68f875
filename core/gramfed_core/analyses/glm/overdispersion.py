"""The negative binomial's θ, estimated in the same steps as the coefficients."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gramfed_core.analyses.families import NegativeBinomial
from gramfed_core.analyses.glm.irls import Irls, Step
from gramfed_core.analyses.glm.rows import AtStep, Point
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import SiteFacts, Weighted
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import norms
from gramfed_core.moments.solve import Fit

_LARGEST_GAP = 1e18  # whose square is still in the range of the sums
_LONGEST_MOVE = 2.0  # of log θ
# This many steps use the expected information, as MASS::glm.nb does. It may converge slowly, so Newton's then follow.
_SCORING_STEPS = 14


def _theta(at: Point) -> float:
    return cast("NegativeBinomial", at.family).theta


def _times(matrix: Floats, vector: Floats) -> Floats:
    """Multiply a matrix by a vector, with the same bits on every machine."""
    return np.array([math.fsum(row) for row in np.atleast_2d(matrix * vector)])


class ThetaTerms(AtStep):
    """The score and information in log θ; those in 1/θ at 0; and the information shared with each coefficient."""

    @property
    def width(self) -> int:
        return 4 + (self.source.terms + 1 if self.at is None else len(self.at.coef))

    def describe(self) -> str:
        return f"each row's part in the estimate of θ at each step of a model of {self.columns.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, family = self.source.read(block, site), cast("NegativeBinomial", self.point.family)
        weights = self.weights(rows)
        y, eta = rows.y, np.where(weights > 0, self.predictor(rows), 0)
        rate = np.minimum(family.mean(eta), _LARGEST_GAP)
        score, information, shared = family.theta_derivatives(y, eta)
        at_poisson = (np.minimum(abs(y - rate), _LARGEST_GAP) ** 2 - y) / 2, rate**2 / 2
        parts = [score, information, *at_poisson, self.point.first.regressors(rows.x) * shared[:, None]]
        return np.column_stack(parts) * weights[:, None], None


@frozen(eq=False)
class _ThetaStep(Step):
    target: float  # of 1/θ
    information: float  # in log θ, at fixed coefficients


class Overdispersed(Irls):
    """The steps of a negative binomial model."""

    def queries(self, at: Point | None) -> list[Query]:
        terms = ThetaTerms(self.source, self.family, at, self.separated)
        return [*super().queries(at), Query(terms, shape=Shape.SUMS)]

    def starting(self, fit: Fit) -> Point:
        """θ starts as if the outcome's whole variance were overdispersion."""
        plain = self.problem.plain
        spread = norms(plain)[1][self.source.terms] ** 2 / plain.weight / self.problem.mean**2
        theta = 1 / min(float(spread), 4.0) if spread else math.inf
        return replace(super().starting(fit), family=NegativeBinomial(theta), expected=True)

    def step(self, at: Point, totals: list[list[Any]]) -> Step:
        step, sums, theta = super().step(at, totals), totals[2][0].total(), _theta(at)
        score, information, poisson_score, poisson_information = sums[:4].tolist()
        step = _ThetaStep(**vars(replace(step, loss=-2 * step.figures.loglik)), target=0.0, information=information)
        if len(step.coef) < len(at.coef):
            return step
        if theta == math.inf:
            target = max(poisson_score, 0.0) / poisson_information
            gain = target * poisson_score
            return replace(step, target=target, gain=step.gain + gain) if gain > 1e-10 * self.problem.unit else step
        shared, lean = sums[4:], _times(step.fit.centred_inverse, sums[4:])
        slope = score - math.fsum(shared * step.centred)
        curvature = information - math.fsum(shared * lean)
        if slope > 0 >= poisson_score and poisson_information < self.problem.unit * theta**2:
            # Within a standard error of Poisson's, and on the way there.
            return replace(step, gain=step.gain + abs(score))
        if abs(slope) >= _LONGEST_MOVE * curvature:
            move = math.copysign(_LONGEST_MOVE, score)
            return replace(step, target=math.exp(-move) / theta, gain=step.gain + move * score)
        move = slope / curvature
        return replace(
            step,
            target=math.exp(-move) / theta,
            gain=step.gain + move * slope,
            centred=step.centred - move * lean,
            coef=step.coef - move * _times(step.fit.influence, shared),
        )

    def moved(self, step: Step, share: float) -> Point:
        inverse = (1 - share) / _theta(step.at) + share * cast("_ThetaStep", step).target
        point = replace(super().moved(step, share), family=NegativeBinomial(1 / inverse if inverse else math.inf))
        return replace(point, expected=point.expected or self.steps < _SCORING_STEPS)

    def further(self, last: Step) -> dict[str, float]:
        theta, information = _theta(self.moved(last, 1.0)), cast("_ThetaStep", last).information
        return {"theta": theta, "theta_se": theta / math.sqrt(information)} if information > 0 else {}

    def warnings(self, last: Step) -> list[str]:
        if _theta(last.at) < math.inf:
            return []
        return ["The counts vary no more than Poisson's, so θ is infinite and the estimates are a Poisson model's."]
