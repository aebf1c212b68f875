"""`Variance`: the covariance of a model's coefficients, from the moments of its scores."""

from dataclasses import field, replace
from typing import Any, Self

import numpy as np

from gramfed_core.analyses.standard_errors.scores import Solution
from gramfed_core.array_types import Floats
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.accumulator import Accumulator, unchecked_moments
from gramfed_core.moments.definite import is_indefinite, semidefinite
from gramfed_core.moments.moments import Moments, rounded_gram

_REPAIRED = (
    "The two-way covariance was not positive definite, so its negative eigenvalues were set to 0, as by "
    "vcovCL(fix = TRUE). It happens with few clusters, or with a term for each cluster."
)
_NEGATIVE = " Some variances were negative, and their errors may still be far too small. Compare with one `cluster`."


@frozen(eq=False)
class Variance:
    """The covariance of some coefficients, and what a result says of it."""

    vcov: Floats
    uncorrected: Floats  # with no factor for a small sample
    clusters: int | None = None  # of two groupings, the fewer
    df: int | None = None  # of a linear model's t, unless it is that of the residuals
    warnings: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)  # further fields of the model

    def repaired(self) -> Self:
        """Only a two-way covariance, which is a difference, can need it."""
        if "cluster_counts" not in self.figures or not is_indefinite(self.vcov):
            return self
        vcov = semidefinite(self.vcov)
        if not vcov.any():
            raise ModelError(
                "The two-way variances are all negative, as can happen with few clusters. Use one `cluster`."
            )
        warning = _REPAIRED + (_NEGATIVE if (np.diag(self.vcov) < 0).any() else "")
        return replace(self, vcov=vcov, warnings=(*self.warnings, warning))


def moments_of(scores: Floats) -> Moments:
    return unchecked_moments(Accumulator(precision="exact").update(scores))


def sandwich_of(scores: Moments, solution: Solution) -> Floats:
    scales = solution.scales
    meat: Floats = rounded_gram(scores, np.zeros(len(scales)))[1:, 1:]
    return meat * np.outer(scales, scales)
