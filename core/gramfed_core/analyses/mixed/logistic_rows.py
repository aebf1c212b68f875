"""What a site sums at each step of a logistic model with a random intercept."""

import numpy as np

from gramfed_core.analyses.likelihoods.rows import Observations
from gramfed_core.analyses.mixed.quadrature import integrate
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, group_name, required
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit


@frozen(eq=False)
class MixedPoint:
    """The parameters of one step."""

    first: Fit  # which fixes the columns, and their centre
    centred: Floats
    sigma: float


@frozen
class MarginalDerivatives(Transform):
    """One row for the whole site: its log-likelihood, its score, and the upper triangle of its information."""

    source: Observations
    unit: str
    at: MixedPoint | None = fitted()

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def labels(self) -> tuple[str, ...]:
        return (self.unit,)

    @property
    def width(self) -> int:
        parameters = 1 + (self.source.terms + 1 if self.at is None else len(self.at.centred))
        return 1 + parameters + parameters * (parameters + 1) // 2

    def describe(self) -> str:
        return (
            f"the likelihood and its two derivatives at each step, in a logistic model of {self.columns.describe()} "
            f"with a random intercept by {group_name(self.unit)}"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at, rows = required(self.at), self.source.read(block, site)
        found = integrate(rows, block.groups(self.unit), at.first.regressors(np.asarray(rows.x)), at.centred, at.sigma)
        triangle = found.information[np.triu_indices(len(found.score))]
        return np.concatenate([[found.loglik], found.score, triangle])[None], None
