"""The sweep operator, in three precisions. It uses no BLAS, so its bits are the same on every machine."""

import math
from collections.abc import Callable, Collection
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen

# What is left of a column after the earlier ones are projected out is noise if it is this small beside the
# lengths that were combined. The first bound covers the rounding of the data, the second that of fast sums.
_DATA_NOISE = 1e-13
SUM_NOISE = 1e-7

decimals: Callable[[NDArray[Any]], Any] = np.frompyfunc(Decimal, 1, 1)


class Tableau:
    """A symmetric matrix under elimination, in the arithmetic of its entries: float64 or decimals."""

    def __init__(self, matrix: NDArray[Any]) -> None:
        self._matrix = matrix.copy()

    def entries(self, where: Any) -> Any:
        return self._matrix[where]

    def eliminate(self, j: int, column: NDArray[Any]) -> None:
        matrix, pivot = self._matrix, column[j]
        ratios = column / pivot
        matrix -= column[:, None] * ratios
        matrix[:, j] = matrix[j, :] = ratios
        matrix[j, j] = -1 / pivot


def _pair(values: NDArray[Any]) -> tuple[Floats, Floats]:
    high = values.astype(np.float64)
    return high, (values - decimals(high)).astype(np.float64)


def _halves(high: Floats) -> tuple[Floats, Floats]:
    """Split floats into their leading 26 bits, whose products float64 holds exactly, and the rest."""
    spread = high * float((1 << 27) + 1)
    leading = spread - (spread - high)
    return leading, high - leading


class PairedTableau(Tableau):
    """Decimals held as the sum of two floats: about 31 digits, at a small part of the cost."""

    def __init__(self, matrix: NDArray[Any]) -> None:
        self._high, self._low = _pair(matrix)

    def entries(self, where: Any) -> Any:
        return decimals(self._high[where]) + decimals(self._low[where])

    def eliminate(self, j: int, column: NDArray[Any]) -> None:
        ratios = column / column[j]
        (a, a_low), (b, b_low) = _pair(column), _pair(ratios)
        (a1, a2), (b1, b2) = _halves(a), _halves(b)
        for start in range(0, len(a), 32):  # strips that stay in the cache
            i = slice(start, start + 32)
            high, product = self._high[i], a[i, None] * b
            # What rounding took from the product (Dekker), and from the difference (Knuth).
            lost = ((a1[i, None] * b1 - product) + a1[i, None] * b2 + a2[i, None] * b1) + a2[i, None] * b2
            rest = high - product
            taken = high - rest
            low = ((high - (rest + taken)) + (taken - product)) + (
                self._low[i] - lost - (a[i, None] * b_low + a_low[i, None] * b)
            )
            self._high[i] = rest + low
            self._low[i] = low - (self._high[i] - rest)
        b[j : j + 1], b_low[j : j + 1] = _pair(-1 / column[j : j + 1])
        for matrix, part in ((self._high, b), (self._low, b_low)):
            matrix[:, j] = matrix[j, :] = part


@frozen
class Swept:
    """A Gram matrix whose kept columns are swept out."""

    tableau: Tableau
    kept: list[int]
    lengths: list[float]  # of what was left of each kept column

    def block(self, columns: list[int]) -> Any:
        """Return the kept rows of these columns: their regression on the kept ones."""
        return decimals(self.tableau.entries(np.ix_(self.kept, columns)))

    def inflation(self, lengths: Floats) -> float:
        diagonal = self.tableau.entries((self.kept, self.kept))
        return float(max((-float(d) * lengths[j] ** 2 for j, d in zip(self.kept, diagonal, strict=True)), default=1.0))


def sweep(tableau: Tableau, data_lengths: Floats, sum_lengths: Floats, omit: Collection[int]) -> Swept:
    """Sweep each column but the last, from left to right, unless it is noise."""
    kept: list[int] = []
    lengths = []
    roundings = np.array([_DATA_NOISE * data_lengths, SUM_NOISE * sum_lengths])
    of_kept = np.zeros_like(roundings)
    for j in (j for j in range(len(data_lengths) - 1) if j not in omit):
        column = tableau.entries((slice(None), j))
        noise = max(((abs(column).astype(np.float64) * of_kept).sum(axis=1) + roundings[:, j]).tolist())
        if float(column[j]) > max(noise * noise, 2.0**-230):
            kept.append(j)
            of_kept[:, j] = roundings[:, j]
            lengths.append(math.sqrt(column[j]))
            tableau.eliminate(j, column)
    return Swept(tableau, kept, lengths)
