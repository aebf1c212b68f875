"""A fit, and the scores from which its robust errors are made.

A row's score is gᵢ = xᵢwᵢeᵢ, and the sandwich is B(Σgᵢgᵢᵀ)B with B = (XᵀWX)⁻¹. B is public after the first
round, so each site sums the moments of B·gᵢ: the total is then the sandwich itself, and no ill-conditioned
product magnifies its rounding.
"""

import numpy as np

from gramfed_core.analyses.demeaning import Within
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, UnitMeans, Weighted, fitted, required
from gramfed_core.errors import DeclinedError
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit


@frozen(eq=False)
class Solution:
    """A fit, and what its errors need to know of it."""

    rows: Transform  # gives the regressors, then the response
    fit: Fit
    n: int
    dispersion: float  # the classical covariance is this times (XᵀWX)⁻¹
    sigma: float  # about the size of a residual
    squares: float  # the sum of the squared residuals, or what is expected of it
    absorbed: int = 0  # the coefficients beside those of `fit`: fixed effects, or those of separated rows
    nested: bool = True  # whether they lie within the clusters, and so cost these no degrees of freedom
    is_linear: bool = True
    counted: Transform | None = None  # whose weights say which rows count, if some that do have none in `rows`

    @property
    def df_resid(self) -> int:
        return self.n - self.absorbed - len(self.fit.coef)

    @property
    def scales(self) -> Floats:
        """Public powers of two that keep the squares of the scores in range."""
        return np.ldexp(1.0, np.frexp(self.rough_errors)[1])

    @property
    def rough_errors(self) -> Floats:
        return np.sqrt(np.diag(self.fit.unscaled)) * (self.sigma or 1.0)

    def split(self, rows: Floats) -> tuple[Floats, Floats]:
        """Each row's centred regressors z, and its residual."""
        z = self.fit.regressors(rows)
        return z, (rows[:, -1] - self.fit.centre[-1]) - z @ self.fit.centred_coef

    @property
    def influence(self) -> Floats:
        """Turns z, times a row's weight and residual, into its effect on the coefficients."""
        return self.fit.influence.T

    def leverage(self, z: Floats) -> Floats:
        """Return each row's leverage at a weight of 1."""
        return np.asarray(np.einsum("ij,ij->i", z @ self.fit.centred_inverse, z))


@frozen
class Scores(Transform):
    """Each row's effect on the coefficients."""

    model: Transform
    leverage_power: float = 0
    at: Solution | None = fitted()
    equation: str = ""  # unless it is the model's own

    @property
    def columns(self) -> Columns:
        return self.model.columns

    @property
    def width(self) -> int:
        return self.model.width if self.at is None else len(self.at.scales)

    @property
    def unit_means(self) -> UnitMeans | None:
        return self.model.unit_means

    @property
    def labels(self) -> tuple[str, ...]:
        return self.model.labels

    def describe(self) -> str:
        within = f"{self.equation}, in " if self.equation else ""
        return f"each row's score (its residual times its terms) in {within}a model of {self.columns.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at, (rows, weights) = required(self.at), self.model.apply(block, site)
        z, residuals = at.split(rows)
        w = np.ones(len(z)) if weights is None else weights
        room = self._room(at, z, w, block, site) ** self.leverage_power if self.leverage_power else 1
        scores = (z @ (at.influence / at.scales)) * (w * residuals / room)[:, None]
        if at.counted is not None:
            weights = at.counted.apply(block, site)[1]
        return scores, None if weights is None else np.asarray(weights > 0, dtype=np.float64)

    def _room(self, at: Solution, z: Floats, w: Floats, block: Block, site: SiteFacts) -> Floats:
        """One less each row's leverage."""
        room: Floats = 1 - w * at.leverage(z)
        if at.absorbed and isinstance(self.model, Within):
            room -= self.model.own_leverage(block, site, w)
        if self.leverage_power == 1:  # it is squared, and with instruments a leverage can exceed 1
            room = abs(room)
        if room.min() < 1e-10:
            raise DeclinedError(
                f"{block.rows.where(int(room.argmin()))}: this row alone fixes a coefficient (its leverage is 1), "
                'so HC2 and HC3 errors are undefined. Use errors = "hc1", or drop the term.'
            )
        return room
