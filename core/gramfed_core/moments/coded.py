"""Rows that hold a category as one code a row, where a dense matrix has a column of 0 and 1 for each level.

Their products cost no more for 200 levels than for 2. They take the few operators that a fit needs, and `np.asarray`
turns them into the matrix that they stand for.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.moments.tiles import products_about, syrk

_RUN_ROWS = 512  # added in turn, since one long run of additions would cost the last digits


class CompactRows(ABC):
    """A matrix that gives its Gram matrix without being written out."""

    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats: ...

    @abstractmethod
    def __getitem__(self, index: Any) -> Any: ...

    @abstractmethod
    def bound(self) -> float:
        """Return a size that no entry exceeds. It is not finite if some entry is not."""

    @abstractmethod
    def products(self, weights: Floats | None, pivot: Floats) -> Floats:
        """Return [1 D]ᵀW[1 D], for the rows D less the pivot."""


class CodedRows(CompactRows):
    """A matrix in which each column is dense, or is the indicator of a level less a constant."""

    __array_priority__ = 1  # so that NumPy leaves `vector @ rows` to this class

    def __init__(self, dense: Floats, places: Integers, codes: Integers, shift: Floats) -> None:
        """Take the dense columns and their places, and the constant of each column, which is 0 for a dense one.

        A row's code is the place of its indicator. If it has none, as in a reference level, the code is the width.
        """
        self.dense, self.places, self.codes, self.shift = dense, places, codes, shift
        self.shape = len(codes), len(shift)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        full = np.zeros((len(self), self.shape[1] + 1), order="F")
        full[np.arange(len(self)), self.codes] = 1.0
        full[:, self.places] = self.dense
        if self.shift.any():
            full[:, :-1] -= self.shift
        return full[:, :-1]

    def __getitem__(self, index: Any) -> Any:
        """Return `rows[some]`, or `rows[:, some]` for distinct columns. With no indicator, that is a plain array."""
        if not isinstance(index, tuple):
            return CodedRows(self.dense[index], self.places, self.codes[index], self.shift)
        width = self.shape[1]
        chosen = np.arange(width)[None][index][0]
        moved = np.full(width + 1, chosen.size)
        moved[np.atleast_1d(chosen)] = np.arange(chosen.size)
        kept = np.flatnonzero(moved[self.places] < chosen.size)
        kept = kept[np.argsort(moved[self.places[kept]])]
        is_leading = np.array_equal(kept, np.arange(len(kept)))
        dense = self.dense[:, : len(kept)] if is_leading else self.dense[:, kept]
        if len(kept) < chosen.size:
            rows = CodedRows(dense, moved[self.places[kept]], moved[self.codes], self.shift[np.atleast_1d(chosen)])
            return rows if chosen.ndim else np.asarray(rows)[:, 0]
        return dense if chosen.ndim else dense[:, 0]

    def __sub__(self, centre: Floats) -> "CodedRows":
        shift = self.shift + centre
        shift[self.places] = 0
        dense = self.dense - centre[self.places] if centre[self.places].any() else self.dense
        return CodedRows(dense, self.places, self.codes, shift)

    def by_code(self, right: Floats) -> Floats:
        """Return what the indicators add to a row of `self @ right`, for each code."""
        return np.asarray(np.concatenate([right, np.zeros_like(right[:1])]) - self.shift @ right)

    def __matmul__(self, right: Floats) -> Floats:
        return np.asarray(self.dense @ right[self.places] + self.by_code(right)[self.codes])

    def __rmatmul__(self, left: Floats) -> Floats:
        sums: Floats = self.sums_by_code([left])[:-1, 0] - left.sum() * self.shift
        sums[self.places] = left @ self.dense
        return sums

    def sums_by_code(self, columns: Iterable[Floats]) -> Floats:
        """Return the sums of some columns, with a row for each code."""
        side, runs = self.shape[1] + 1, len(self) // _RUN_ROWS + 1
        cells = self.codes * runs + np.arange(len(self)) // _RUN_ROWS
        return np.array([np.bincount(cells, each, side * runs).reshape(side, runs).sum(axis=1) for each in columns]).T

    def bound(self) -> float:
        return float(self.dense.max(initial=0) - self.dense.min(initial=0) + abs(self.shift).max() + 1)

    def products(self, weights: Floats | None, pivot: Floats) -> Floats:
        rows, width = self - pivot, self.shape[1]
        # An indicator has a pivot only if it holds about half the rows or more. It is then summed as a dense column.
        common = np.flatnonzero(rows.shift)
        indicators = [(self.codes == j) - rows.shift[j] for j in common]
        dense = np.column_stack([rows.dense, *indicators]) if indicators else rows.dense
        w = np.ones(len(self)) if weights is None else weights
        sums = self.sums_by_code([w, *(each * w for each in dense.T)])[:-1]
        sums[common] = 0
        bordered, every = np.concatenate([[0], self.places + 1, common + 1]), np.arange(1, width + 1)
        products = np.zeros((width + 1, width + 1))
        products[every, every], products[1:, bordered], products[bordered, 1:] = sums[:, 0], sums, sums.T
        products[np.ix_(bordered, bordered)] = products_about(dense, weights, np.zeros(dense.shape[1]), syrk)
        return products


class ScaledProduct(CompactRows):
    """`rows @ right` with each row times a factor, as the rows' effects on some estimates are."""

    def __init__(self, rows: CodedRows, right: Floats, factors: Floats) -> None:
        self._rows, self._right, self._factors = rows, right, factors
        self.shape = len(rows), right.shape[1]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return (self._rows @ self._right) * self._factors[:, None]

    def __getitem__(self, index: Any) -> "ScaledProduct":
        return ScaledProduct(self._rows[index], self._right, self._factors[index])

    def bound(self) -> float:
        return self._rows.bound() * float(abs(self._right).sum(axis=0).max() * abs(self._factors).max(initial=0))

    def products(self, weights: Floats | None, pivot: Floats) -> Floats:
        """Multiply a few rows that have the same Gram matrix: each level's mean, and a QR factor of what is left.

        To multiply the Gram matrix of `rows` by `right` on both sides would square the magnification of its rounding.
        """
        if pivot.any():
            return products_about(np.asarray(self), weights, pivot, syrk)
        rows, w = self._rows, np.ones(len(self)) if weights is None else weights
        roots = (np.sqrt(w) * self._factors)[:, None]
        sums = rows.sums_by_code([*(roots**2).T, *(rows.dense * roots**2).T])
        means, slopes = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1), self._right[rows.places]
        rest, levels = rows.dense - means[rows.codes], means @ slopes + rows.by_code(self._right)
        within, between = np.linalg.qr(rest * roots, mode="r") @ slopes, levels * np.sqrt(sums[:, :1])
        # The sums come from the same parts, so that a column whose squares cancel to 0 has a sum of 0 too.
        times = w * self._factors
        totals = times @ rest @ slopes + rows.sums_by_code([times])[:, 0] @ levels
        products = np.empty((self.shape[1] + 1,) * 2)
        products[0] = products[:, 0] = np.append(w.sum(), totals)
        products[1:, 1:] = syrk(np.vstack([within, between]))
        return products


Regressors = Floats | CodedRows


def side_by_side(parts: Sequence[Regressors]) -> Regressors:
    """Stack columns and matrices as `np.column_stack` does. The first part that is coded stays so."""
    for at, coded in enumerate(parts):
        if isinstance(coded, CodedRows):
            before, after = (
                np.column_stack([np.empty((len(coded), 0)), *some]) for some in (parts[:at], parts[at + 1 :])
            )
            start, end = before.shape[1], before.shape[1] + coded.shape[1]
            places = np.concatenate([np.arange(start), start + coded.places, end + np.arange(after.shape[1])])
            dense = np.empty((len(coded), len(places)), order="F")
            np.concatenate([before, coded.dense, after], axis=1, out=dense)
            moved = np.append(np.arange(start, end), end + after.shape[1])
            return CodedRows(dense, places, moved[coded.codes], np.pad(coded.shift, (start, after.shape[1])))
    return np.column_stack(parts)


def one_below_another(parts: Sequence[Regressors]) -> Regressors:
    """Join blocks of the same uncentred columns. If the last block is coded, so is the whole."""
    last = parts[-1]
    if not isinstance(last, CodedRows):
        return np.concatenate(parts)
    dense, codes, width = [], [], last.shape[1]
    levels = np.append(np.setdiff1d(np.arange(width), last.places), width)
    for part in parts:
        if isinstance(part, CodedRows):
            codes.append(part.codes)
        else:
            codes.append(levels[np.column_stack([part[:, levels[:-1]], np.ones(len(part))]).argmax(axis=1)])
        dense.append(part[:, last.places])
    return CodedRows(np.concatenate(dense), last.places, np.concatenate(codes), last.shift)
