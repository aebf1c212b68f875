"""`Sums`: n and Xᵀ1 with no cross-products, for a query that needs none."""

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed, packed
from gramfed_core.moments.arrays import Matrix, default_names, too_large
from gramfed_core.moments.coded import CompactRows
from gramfed_core.moments.fixed import ONE, Fixed
from gramfed_core.moments.packed import Packed
from gramfed_core.moments.pairs import two_product
from gramfed_core.moments.running import RunningSums

_TILE_ROWS = 4_096


@frozen(eq=False)
class Sums:
    """The count and the column sums of some rows, as wide integers."""

    n: int
    cells: Fixed | Packed  # Σw, then Xᵀw

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.n + other.n, self.cells[:] + other.cells[:])

    @property
    def weight(self) -> float:
        return float(self.cells[0] / ONE)

    def total(self) -> Floats:
        if isinstance(self.cells, Packed):
            return packed.to_floats(self.cells)[1:]
        return np.array(self.cells[1:] / ONE, dtype=np.float64)

    def mean(self) -> Floats:
        """Return the columns' means, or NaN if there are no rows."""
        return np.array(self.cells[1:] / (self.cells[0] or np.nan), dtype=np.float64)

    def to_bytes(self) -> bytes:
        cells = self.cells.cells.tobytes() if isinstance(self.cells, Packed) else fixed.to_bytes(self.cells)
        return fixed.to_bytes(np.array([self.n * ONE], object)) + cells


def _exact_sums(terms: Floats) -> Fixed:
    """Return the sums of up to `_TILE_ROWS` rows with no rounding (Rump, Ogita and Oishi). It overwrites them.

    Adding a large power of two and taking it away again leaves a value's leading bits, on a grid so coarse that
    floats add them exactly. What remains is treated alike.
    """
    if len(terms) == 1:
        return fixed.lift(terms[0])
    sums, leading = np.zeros(terms.shape[1], dtype=object), np.empty_like(terms)
    while (largest := np.abs(terms, out=leading).max(axis=0)).max(initial=0) * ONE >= 1:
        power = np.ldexp(4.0 * _TILE_ROWS, np.frexp(largest)[1])
        np.add(terms, power, out=leading)
        leading -= power
        terms -= leading
        sums += fixed.lift(leading.sum(axis=0))
    return sums


class SumAccumulator(RunningSums):
    """Streaming `Sums`. With no products they cost little, so "auto" is exact for any number of rows."""

    def __init__(self, width: int, precision: str = "auto") -> None:
        super().__init__(default_names(width), precision=precision)
        self._sums: Fixed = np.zeros(1 + width, dtype=object)

    def _add(self, rows: Matrix | CompactRows, weights: Floats | None) -> None:
        weights = None if weights is None or (weights == 1).all() else weights
        for start in range(0, len(rows), _TILE_ROWS):
            tile = np.array(rows[start : start + _TILE_ROWS], dtype=np.float64, order="F")
            if weights is None:
                sums = fixed.lift(tile.sum(axis=0)) if self._precision == "fast" else _exact_sums(tile)
                self._sums += np.append(len(tile) * ONE, sums)
            else:
                own = weights[start : start + _TILE_ROWS, None]
                self._sums += np.append(_exact_sums(own.copy()), sum(map(_exact_sums, two_product(tile, own))))

    def sums(self) -> Sums:
        self._flush()
        for place in np.flatnonzero(abs(self._sums) >= fixed.LIMIT // 2):
            raise too_large(("the weights", *default_names(int(place)))[-1])
        return Sums(self._n, self._sums.copy())
