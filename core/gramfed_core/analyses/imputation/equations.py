"""The chain of regressions from which one copy's numbers are drawn.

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
        """Draw the equations' parameters.

        `mirrors` says for each incomplete column how much of its last normal draw is kept, with the other sign.
        """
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
            coef[i, kept] = np.linalg.solve(upper, fitted + sigma[i] * z[:-1])
        return cls(coef, sigma)


class GapDraws:
    """Draws each row's gaps together from a copy's equations, given all that the row has."""

    def __init__(self, equations: Equations, lacking: Booleans) -> None:
        """`lacking` says for each row which of the incomplete columns are to be drawn."""
        count, start = len(equations.sigma), equations.coef.shape[1] - len(equations.sigma)
        solved = np.column_stack([equations.coef[:, :start], np.diag(equations.sigma)])
        for i in range(count):  # each equation reads the incomplete columns before it
            solved[i] += equations.coef[i, start : start + i] @ solved[:i]
        self.lacking, self._slopes, self._noise = lacking, solved[:, :start], solved[:, start:]
        scales = np.linalg.norm(self._noise, axis=1)
        scales[scales == 0] = np.inf
        order = np.lexsort(lacking.T)
        starts = np.flatnonzero(np.diff(lacking[order], axis=0).any(axis=1)) + 1
        self._rows = np.split(order, starts) if len(order) else []
        firsts = [rows[0] for rows in self._rows]
        # For each pattern of gaps, the least change of the noise that moves the other columns by given amounts.
        there = (~lacking[firsts] / scales)[:, :, None]
        self._changes = there * np.linalg.pinv(there * self._noise, 1e-9).transpose(0, 2, 1) @ self._noise.T

    def __call__(self, known: Floats, values: Floats, random: np.random.Generator) -> Floats:
        """Draw all incomplete columns, and move the draws until they agree with those `values` that are there.

        `known` has the complete columns, without the constant.
        """
        draws = self._slopes[:, :1] + self._slopes[:, 1:] @ known.T  # with a column for each row
        draws += self._noise @ random.standard_normal(values.shape).T
        misses = values.T - draws
        for rows, change in zip(self._rows, self._changes, strict=True):
            draws[:, rows] = draws.take(rows, axis=1) + change.T @ misses.take(rows, axis=1)
        return np.asarray(draws.T)
