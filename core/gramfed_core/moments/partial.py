"""What is left of some columns once others are projected out, with the same bits on every machine."""

import decimal
from dataclasses import replace
from decimal import Decimal

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.moments import Moments, gram_about, norms
from gramfed_core.moments.sweep import SUM_NOISE, PairedTableau, decimals, sweep

_TINY = 1e-100


@frozen(eq=False)
class Projection:
    """The regression of the later columns on the first ones, D, with no intercept."""

    kept: list[int]  # those of D that are not collinear with earlier ones
    coef: Floats  # a row for each of them
    inverse: Floats  # (DᵀWD)⁻¹
    inflation: float  # by how much the projection magnifies the rounding of the sums

    def residuals(self, first: Floats, later: Floats) -> Floats:
        return later - first[:, self.kept] @ self.coef

    def leverages(self, first: Floats) -> Floats:
        """Return the leverages of rows, each taken to have weight 1."""
        return np.asarray(np.einsum("ij,ij->i", first[:, self.kept] @ self.inverse, first[:, self.kept]))


def projected(moments: Moments, count: int) -> tuple[Projection, Moments]:
    """Return the projection on the first `count` columns, and the moments of its residuals.

    Every column's mean must be 0, and the last is the response.
    """
    width, lengths = len(moments.columns), norms(moments)[0]
    later, rounded = list(range(count, width)), lengths * (not moments.exact)
    with decimal.localcontext(prec=80):
        gram = decimals(gram_about(moments, np.zeros(width))[1:, 1:]) / Decimal(fixed.ONE)
        swept = sweep(PairedTableau(gram), lengths, rounded, later)
        coef = swept.block(later).astype(np.float64)
        inverse = -swept.block(swept.kept).astype(np.float64)
        left = swept.tableau.entries(np.ix_(later, later))
        noise = SUM_NOISE * (rounded[later] + (abs(coef) * rounded[swept.kept, None]).sum(axis=0))
        is_noise = np.diag(left).astype(np.float64) <= noise**2
        shares = np.maximum(np.diag(left).astype(np.float64), noise**2) / np.maximum(lengths[later], _TINY) ** 2
        counted = (lengths[later] > 0) & np.append(~is_noise[:-1], True)  # a regressor that vanishes is dropped
        left[is_noise, :] = left[:, is_noise] = 0
        products = [int(value * fixed.ONE) for value in left[fixed.triangle(len(later))]]
    cells = np.array([moments._cells[0], *[0] * len(later), *products], dtype=object)
    inflation = 1.0 if moments.exact else 1 / float(shares[counted].min(initial=1.0))
    return Projection(swept.kept, coef, inverse, inflation), replace(
        moments, columns=moments.columns[count:], _cells=cells
    )
