"""The negative binomial's θ, estimated in the same steps as the coefficients.

The parameter is 1/θ, so that Poisson's model lies at 0 and not at infinity. The derivatives are in log θ, where the
likelihood is nearly quadratic.
"""

import math
from typing import Any

import numpy as np

from gramfed_core.analyses.glm.method import Reweighting
from gramfed_core.analyses.glm.objective import GlmObjective
from gramfed_core.analyses.likelihoods.objective import LONGEST_MOVE, RowQuadratic
from gramfed_core.analyses.likelihoods.rows import ObservedRows, Position, StepRows
from gramfed_core.array_types import Floats
from gramfed_core.engine.transform import Weighted
from gramfed_core.estimation.newton import Optimum
from gramfed_core.estimation.step import NewtonStep, ProfiledParameters
from gramfed_core.moments.moments import norms

_LARGEST_GAP = 1e18  # whose square is still in the range of the sums


class AtPoisson(StepRows):
    """Each row's score and information in 1/θ, where that is 0."""

    width = 2

    def describe(self) -> str:
        return "each row's squared residual and squared mean at each negative binomial step"

    def derive(self, rows: ObservedRows, eta: Floats, weights: Floats) -> Weighted:
        rate = np.minimum(self.family.mean(eta), _LARGEST_GAP)
        gap = np.minimum(abs(rows.y - rate), _LARGEST_GAP)
        return np.column_stack([gap**2 - rows.y, rate**2]) * weights[:, None] / 2, None


class ThetaObjective(GlmObjective):
    """The steps of a negative binomial model."""

    def extra_sums(self, at: Position | None) -> list[Any]:
        return [*super().extra_sums(at), AtPoisson(self.source, self.family, at, self.separated)]

    def further_start(self) -> Floats:
        """Start with most of the outcome's variance beyond Poisson's, since the terms explain some of that."""
        plain, mean = self.known.plain, self.known.mean
        variance = norms(plain)[1][self.source.terms] ** 2 / plain.weight
        return np.array([min(max((variance - mean) / 2, variance / 8) / mean**2, 4.0)])

    def further_step(self, here: RowQuadratic, profile: ProfiledParameters) -> NewtonStep:
        inverse, score = float(here.at[-1]), float(here.score[-1])
        (poisson_score, poisson_information), slope = here.extra[-1].tolist(), float(profile.score[0])

        def toward(target: float, gain: float, log_move: float = 0.0) -> NewtonStep:
            """Return the step to 1/θ = `target`, in which the coefficients follow this move of log θ."""
            step = profile.joined(np.array([log_move]), gain)
            step.move[-1] = target - inverse
            return step

        if not inverse:
            target = max(poisson_score, 0.0) / poisson_information
            return toward(target, gain) if (gain := target * poisson_score) > 1e-10 * self.unit else toward(0.0, 0.0)
        if slope > 0 >= poisson_score and poisson_information * inverse * inverse < self.unit:
            return toward(0.0, abs(score))  # within a standard error of Poisson's, and on the way there
        if abs(slope) >= LONGEST_MOVE * (curvature := float(profile.information[0, 0])):
            move = math.copysign(LONGEST_MOVE, score)
            return toward(inverse * math.exp(-move), move * score)
        move = slope / curvature
        return toward(inverse * math.exp(-move), move * slope, move)


class NegativeBinomialModel(Reweighting):
    """A negative binomial model. As in MASS::glm.nb, the coefficients' errors take θ as known, and θ's take them so."""

    keys = Reweighting.keys - {"impute"}
    objective_type = ThetaObjective

    def _reported(self, fitted: Floats) -> Floats:
        return np.append(super()._reported(fitted)[:-1], 1 / fitted[-1] if fitted[-1] else math.inf)

    def further_figures(self, optimum: Optimum[RowQuadratic]) -> tuple[dict[str, float], list[str]]:
        inverse, information = float(optimum.estimate[-1]), float(optimum.last.information[-1, -1])
        if not optimum.last.at[-1]:
            return {}, [
                "The counts vary no more than Poisson's, so θ is infinite and the estimates are a Poisson model's."
            ]
        is_known = inverse > 0 and information > 0
        return {"theta": 1 / inverse, "theta_se": 1 / inverse / math.sqrt(information)} if is_known else {}, []
