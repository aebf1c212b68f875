"""`RegressionSolution`: a fit whose rows have the scores x·w·e, as in least squares and its reweighted forms."""

import numpy as np

from gramfed_core.analyses.demeaning import Within
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Compact, SiteFacts, Transform
from gramfed_core.errors import DeclinedError
from gramfed_core.estimation.scores import Solution
from gramfed_core.frozen import frozen
from gramfed_core.moments.coded import CodedRows, Regressors, ScaledProduct
from gramfed_core.moments.solve import Fit


@frozen(eq=False)
class RegressionSolution(Solution):
    """A solution whose `rows` gives the regressors and then the response, under the fit's weights."""

    fit: Fit
    dispersion: float  # the classical covariance is this times (XᵀWX)⁻¹
    sigma: float  # about the size of a residual
    absorbed: int = 0  # the coefficients beside those of `fit`: fixed effects, or those of separated rows
    nested: bool = True  # whether they lie within the clusters, and so cost these no degrees of freedom
    is_linear: bool = True
    counted: Transform | None = None  # whose weights say which rows count, if some that do have none in `rows`

    @property
    def df_resid(self) -> int:
        return self.n - self.absorbed - len(self.fit.coef)

    @property
    def vcov(self) -> Floats:
        return self.fit.unscaled * self.dispersion

    @property
    def rows_factor(self) -> float:
        return (self.n - 1) / (self.df_resid + self.absorbed * self.nested) if self.is_linear else 1.0

    @property
    def rough_errors(self) -> Floats:
        return np.sqrt(np.diag(self.fit.unscaled)) * (self.sigma or 1.0)

    def split(self, rows: Regressors) -> tuple[Regressors, Floats]:
        """Return each row's centred regressors z, and its residual."""
        z = self.fit.regressors(rows)
        return z, (rows[:, -1] - self.fit.centre[-1]) - z @ self.fit.centred_coef

    @property
    def influence(self) -> Floats:
        """The matrix that turns z, times a row's weight and residual, into its effect on the coefficients."""
        return self.fit.influence.T

    def leverage(self, z: Floats) -> Floats:
        """Return each row's leverage at a weight of 1."""
        return np.asarray(np.einsum("ij,ij->i", z @ self.fit.centred_inverse, z))

    def row_effects(self, block: Block, site: SiteFacts, leverage_power: float) -> Compact:
        rows, weights = self.rows.compact(block, site)
        z, residuals = self.split(rows if isinstance(rows, CodedRows) else np.asarray(rows))
        w = np.ones(len(z)) if weights is None else weights
        room = self._room(np.asarray(z), w, block, site, leverage_power) ** leverage_power if leverage_power else 1
        right, factors = self.influence / self.scales, w * residuals / room
        scores = ScaledProduct(z, right, factors) if isinstance(z, CodedRows) else (z @ right) * factors[:, None]
        if self.counted is not None:
            weights = self.counted.compact(block, site)[1]
        return scores, None if weights is None else np.asarray(weights > 0, dtype=np.float64)

    def _room(self, z: Floats, w: Floats, block: Block, site: SiteFacts, leverage_power: float) -> Floats:
        """Return one less each row's leverage."""
        room: Floats = 1 - w * self.leverage(z)
        if self.absorbed and isinstance(self.rows, Within):
            room -= self.rows.own_leverage(block, site, w)
        if leverage_power == 1:  # it is squared, and with instruments a leverage can exceed 1
            room = abs(room)
        if room.min() < 1e-10:
            raise DeclinedError(
                f"{block.rows.where(int(room.argmin()))}: this row alone fixes a coefficient (its leverage is 1), "
                'so HC2 and HC3 errors are undefined. Use errors = "hc1", or drop the term.'
            )
        return room
