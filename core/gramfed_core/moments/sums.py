"""`Sums`: n and Xᵀ1 with no cross-products, for a query that needs none."""

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.accumulator import Accumulator, unchecked_moments
from gramfed_core.moments.arrays import default_names
from gramfed_core.moments.fixed import ONE, Fixed

_STRIP = 16  # columns


@frozen(eq=False)
class Sums:
    """The count and the column sums of some rows, as wide integers."""

    n: int
    cells: Fixed  # Σw, then Xᵀw

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.n + other.n, self.cells + other.cells)

    @property
    def weight(self) -> float:
        return float(self.cells[0] / ONE)

    def total(self) -> Floats:
        return np.array(self.cells[1:] / ONE, dtype=np.float64)

    def mean(self) -> Floats:
        """NaN if there are no rows."""
        return np.array(self.cells[1:] / (self.cells[0] or np.nan), dtype=np.float64)

    def to_bytes(self) -> bytes:
        return fixed.to_bytes(np.concatenate([np.array([self.n * ONE], object), self.cells]))


class SumAccumulator:
    """Streaming `Sums`. Narrow strips of columns keep the arithmetic of `Moments` at a cost linear in the width."""

    def __init__(self, width: int, precision: str) -> None:
        starts = range(0, max(width, 1), _STRIP)
        self._strips = {i: Accumulator(default_names(min(_STRIP, width - i)), precision=precision) for i in starts}

    def update(self, rows: Floats, weights: Floats | None = None) -> None:
        for start, strip in self._strips.items():
            strip.update(rows[:, start : start + _STRIP], weights)

    def sums(self) -> Sums:
        parts = [unchecked_moments(strip) for strip in self._strips.values()]
        cells = [parts[0]._cells[:1], *(part._cells[1 : len(part.columns) + 1] for part in parts)]
        return Sums(parts[0].n, np.concatenate(cells))
