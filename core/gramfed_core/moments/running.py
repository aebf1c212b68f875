"""Rows in, a row or a block at a time; the cells of their Gram matrix out, at any time."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gramfed_core.arguments import exported_class, one_of
from gramfed_core.array_types import Floats
from gramfed_core.errors import ArgumentError, DataError
from gramfed_core.moments import fixed, packed
from gramfed_core.moments.arrays import Matrix, as_table, as_weights, check_range, default_names, unusable
from gramfed_core.moments.coded import CompactRows
from gramfed_core.moments.exact import STRETCH_ROWS, exact_cells
from gramfed_core.moments.fast import FastSums
from gramfed_core.moments.fixed import ONE, Fixed
from gramfed_core.moments.packed import Packed
from gramfed_core.moments.rxtx import rxtx
from gramfed_core.moments.tiles import Kernel, syrk
from gramfed_core.names import fold, listed, quoted

PRECISIONS = ("auto", "exact", "fast")
KERNELS: dict[str, Kernel] = {"syrk": syrk, "rxtx": rxtx}

_PENDING_ROWS = 1_024
_LARGEST = 2.0**127
_SMALLEST = 2.0**-102


def is_small(rows: int, width: int) -> bool:
    """Tell whether "auto" sums a table exactly, as it does while that takes about 0.2 s at most."""
    return (rows + 2_000) * width * (width + 20) <= 200_000_000


def kernel_named(precision: str, kernel: str) -> Kernel:
    one_of("precision", precision, PRECISIONS)
    one_of("kernel", kernel, KERNELS)
    if kernel != "syrk" and precision != "fast":
        raise ArgumentError(f'The {kernel} kernel rounds, so it needs precision="fast".')
    return KERNELS[kernel]


class MomentsFields(NamedTuple):
    """The fields of `Moments`."""

    columns: tuple[str, ...]
    n: int
    triangle: Fixed | Packed
    exact: bool


@exported_class
class RunningSums:
    """Running sums that are exact while that is cheap, and fast after. `Accumulator` is their public face."""

    def __init__(self, columns: Sequence[str] | None = None, *, precision: str = "auto", kernel: str = "syrk") -> None:
        self._kernel = kernel_named(precision, kernel)
        self._precision = precision
        self._columns = None if columns is None else tuple(map(str, columns))
        self._n = 0
        self._pending: list[tuple[Floats, Floats | None]] = []
        self._pending_rows = 0
        self._exact: Fixed | None = None
        self._fast: FastSums | None = None
        # Each column's least and greatest value among the rows summed exactly.
        self._low: Floats = np.array(np.inf)
        self._high: Floats = np.array(-np.inf)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # a shallow copy would share the running sums

    def update(self, rows: object, weights: object = None) -> Self:
        """Add one row, or a block of rows. A row of weight 0 does not count. A refused block adds nothing."""
        block: Matrix | CompactRows
        if isinstance(rows, CompactRows) and rows.bound() < _LARGEST:
            block, names = rows, None
        else:
            block, names = as_table(rows, flat_is_row=True)
        columns = self._columns if self._columns is not None else names or default_names(block.shape[1])
        if block.shape[1] != len(columns):
            raise DataError(f"These rows have {block.shape[1]} columns, where {len(columns)} are expected.")
        if names is not None and names != columns:
            places = {fold(name): i for i, name in enumerate(names)}
            if sorted(places) != sorted(map(fold, columns)):
                raise DataError(f"The columns differ: {listed(columns)} against {listed(names)}.")
            block = block[:, [places[fold(name)] for name in columns]]
        is_unchecked = isinstance(block, np.ndarray) and block.size
        if is_unchecked and not -_LARGEST < float(np.min(block)) <= float(np.max(block)) < _LARGEST:
            raise unusable(np.asarray(block), columns)
        w = None if weights is None else as_weights(weights, len(block))
        if w is not None and not w.all():
            block, w = block[w > 0], w[w > 0]
        self._columns = columns
        self._n += len(block)
        if len(block) >= _PENDING_ROWS:
            self._add(block, w)
        elif len(block):
            self._pending.append((np.asarray(block).astype(np.float64), None if w is None else w.copy()))
            self._pending_rows += len(block)
            if self._pending_rows >= _PENDING_ROWS:
                self._flush()
        return self

    def _cells(self, *, derived: bool = False) -> MomentsFields:
        """Return the moments so far. `derived` rows, such as scores, may be tiny: there, tiny means zero."""
        self._flush()
        columns = self._columns
        if columns is None:
            raise DataError("The accumulator has no rows yet.")
        cells = self._triangle(len(columns))
        check_range(cells, columns)
        if self._n and not derived:
            for name, reach in zip(columns, self._reach(float(cells[0] / ONE)), strict=True):
                if 0 < reach < _SMALLEST:
                    raise DataError(
                        f"{quoted(name)} is out of range: its values or their spread are too small "
                        "(down to 1e-30 is safe). Rescale it."
                    )
        return MomentsFields(columns, self._n, cells, exact=self._fast is None)

    def _triangle(self, width: int) -> Fixed | Packed:
        upper, exact, fast = fixed.triangle(width + 1), self._exact, self._fast
        if fast is None:
            return np.zeros(len(upper[0]), dtype=object) if exact is None else exact
        about = fast.total()
        if exact is None and len(upper[0]) > packed.MANY and packed.can_shift(about, fast.pivot):
            return packed.shifted(about, fast.pivot)
        cells = fixed.shift(fixed.lift(about[upper]), fast.pivot)
        return cells if exact is None else cells + exact

    def _reach(self, weight: float) -> Floats:
        """Return about how much each column varies or, if it is constant, its size."""
        low, high = self._low, self._high
        if self._fast is not None:
            _, mean, variance = self._fast.summary()
            sd = np.sqrt(variance * self._n)
            low, high = np.minimum(low, mean), np.maximum(high, mean)
            reach = np.maximum(high - low, sd)
        else:
            reach = high - low
        scale = max(np.sqrt(min(weight / self._n, 1.0)), 2.0**-200)
        return np.asarray(np.where(reach > 0, reach, abs(high)) * scale)

    def _flush(self) -> None:
        if self._pending:
            blocks, self._pending, self._pending_rows = self._pending, [], 0
            weighted = any(w is not None for _, w in blocks)
            weights = [np.ones(len(block)) if w is None else w for block, w in blocks if weighted]
            self._add(np.concatenate([block for block, _ in blocks]), np.concatenate(weights) if weighted else None)

    def _add(self, rows: Matrix | CompactRows, weights: Floats | None) -> None:
        width = rows.shape[1]
        if self._precision == "fast" or (self._precision == "auto" and not is_small(self._n, width)):
            self._fast = self._fast or FastSums(width, self._kernel)
            self._fast.add(rows, weights)
            return
        for start in range(0, len(rows), STRETCH_ROWS):
            part = np.asarray(rows[start : start + STRETCH_ROWS])
            low, high = part.min(axis=0).astype(np.float64), part.max(axis=0).astype(np.float64)
            self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)
            w = None if weights is None else weights[start : start + STRETCH_ROWS]
            cells = exact_cells(part, np.maximum(-low, high), w)
            self._exact = cells if self._exact is None else self._exact + cells
