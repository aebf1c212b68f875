"""The chain of regressions from which one copy's gaps are drawn.

Each incomplete column is regressed on the complete ones and on the incomplete ones before it, over all rows of the
completed copy. One Cholesky factor L of the copy's Gram matrix holds all those regressions: row j gives the
coefficients b, and L[j, j]² the residual sum of squares. The next parameters are a draw from their posterior,

    σ² = rss/χ²,    β = b + σ·L⁻ᵀz,    z standard normal.

The copy's own draws hold the parameters back, the more so the more is missing. So z is not drawn afresh: it is the
last one's, mirrored and shrunk, plus noise. This is Adler's over-relaxation. It has the same limit, and gets there in
as little as half the rounds.
"""

import hashlib
import math

import numpy as np

from gramfed_core.array_types import Booleans, Floats
from gramfed_core.frozen import frozen

_DEPENDENT = 1e-11  # the share of a column's sum of squares at which others are taken to explain all of it


def cholesky(gram: Floats) -> Floats:
    """Return the Cholesky factor, with zeros for each dependent column, and the same bits on every machine."""
    rest, factor = gram.copy(), np.zeros_like(gram)
    for j in range(len(gram)):
        if rest[j, j] > _DEPENDENT * gram[j, j]:
            factor[j:, j] = rest[j:, j] / math.sqrt(rest[j, j])
            rest[j:, j:] -= np.outer(factor[j:, j], factor[j:, j])
    return factor


def public_normals(count: int, *key: int) -> Floats:
    """Return standard normal draws that are the same at every party, whatever its release of NumPy."""
    from scipy.special import ndtri

    bits = np.frombuffer(hashlib.shake_128(repr(key).encode()).digest(4 * count), "<u4")
    return np.asarray(ndtri((bits + 0.5) / 2**32))


@frozen(eq=False)
class Equations:
    """One copy's regressions, in centred columns: the constant, the complete and then the incomplete ones."""

    coef: Floats  # a row for each incomplete column, with a coefficient for each column before it
    sigma: Floats

    @classmethod
    def drawn(cls, factor: Floats, n: int, mirrors: Floats, last: "Equations | None", *key: int) -> "Equations":
        """`mirrors` says for each incomplete column how much of its last z is kept, with the other sign."""
        from scipy.linalg import solve_triangular

        width, count = len(factor), len(mirrors)
        coef, sigma = np.zeros((count, width)), np.zeros(count)
        fresh = public_normals(count * width, *key).reshape(count, width)
        for i, j in enumerate(range(width - count, width)):
            kept = np.flatnonzero(np.diag(factor)[:j])
            upper, fitted, z = factor[np.ix_(kept, kept)].T, factor[j, kept], fresh[i, [*kept, j]]
            if factor[j, j]:
                # log σ is as good as normal, and can then be mirrored too.
                spare = max(n - len(kept) - 1, 1)
                middle, spread = factor[j, j] / math.sqrt(spare), 1 / math.sqrt(2 * spare)
                if last is not None and last.sigma[i]:
                    slopes = (upper @ last.coef[i, kept] - fitted) / last.sigma[i]
                    before = np.append(slopes, math.log(last.sigma[i] / middle) / spread)
                    z = math.sqrt(1 - mirrors[i] ** 2) * z - mirrors[i] * before
                sigma[i] = middle * math.exp(spread * z[-1])
            coef[i, kept] = solve_triangular(upper, fitted + sigma[i] * z[:-1], check_finite=False)
        return cls(coef, sigma)

    def completed(self, known: Floats, values: Floats, lacking: Booleans, random: np.random.Generator) -> Floats:
        """Return the incomplete columns' `values`, with each row's gaps drawn together, given all that it has."""
        from scipy.linalg import solve_triangular

        start = known.shape[1]
        chain = np.eye(len(self.sigma)) - self.coef[:, start:]
        solved = solve_triangular(chain, np.column_stack([self.coef[:, :start], np.diag(self.sigma)]), lower=True)
        slopes, noise = solved[:, :start], solved[:, start:]
        scales = np.linalg.norm(noise, axis=1)
        scales[scales == 0] = np.inf
        # A draw of all of them, moved by the least change of its noise that makes it agree with those that are there.
        draws = known @ slopes.T + random.standard_normal(values.shape) @ noise.T
        packed = np.ascontiguousarray(lacking).view(f"V{lacking.shape[1]}").ravel()
        order = np.argsort(packed, kind="stable")
        for rows in np.split(order, np.flatnonzero(packed[order][1:] != packed[order][:-1]) + 1):
            if (there := ~lacking[rows[0]]).any():
                misses = (values[rows] - draws[rows])[:, there] / scales[there]
                draws[rows] += (noise @ np.linalg.lstsq(noise[there] / scales[there, None], misses.T, 1e-9)[0]).T
        return np.where(lacking, draws, values)
