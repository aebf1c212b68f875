"""Sums in float64, in one pass, that lose no digits to cancellation.

The state is the matrix [1 D]ᵀW[1 D] for D = X − c. Its rounding is small beside the variances as long as
the pivot c is within about one standard deviation of the mean of all rows so far. That is checked after
each stretch of rows; when it fails, the pivot moves and the stretch is done again. Each move needs the
count or the spread to have grown by a fixed factor, so moves are few even on sorted data.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.moments.arrays import Matrix
from gramfed_core.moments.coded import CompactRows
from gramfed_core.moments.pairs import two_sum
from gramfed_core.moments.tiles import TILE_CELLS, WIDE, Kernel, products_about, syrk, tile_rows

_STRETCH_TILES = 32  # added plainly; stretches are added with compensation
_SAMPLE_ROWS = 256
_SHARE_CELLS = 1 << 20  # the least that a thread takes at a time
_DRIFT = 1.5  # the largest (mean − pivot)² / variance


def _on_grid(mean: Floats, variance: Floats) -> Floats:
    """Return the mean, rounded to a power of two no finer than the spread: finer would show in a total's low bits."""
    grid = np.ldexp(1.0, np.frexp(np.sqrt(variance))[1])
    pivot = np.where(variance > 0, np.rint(mean / grid) * grid, mean)
    return np.where(mean * mean <= variance, 0.0, pivot)


def _mean_and_variance(rows: Matrix | CompactRows, weights: Floats | None) -> tuple[Floats, Floats]:
    """Return each column's mean and variance, taken about the first row so that a constant comes out exact."""
    rows = np.asarray(rows)
    first = rows[0].astype(np.float64)
    offsets = rows - first
    shares = np.full(len(rows), 1 / len(rows)) if weights is None else weights / weights.sum()
    mean = shares @ offsets
    offsets -= mean
    return first + mean, shares @ np.square(offsets, out=offsets)


class FastSums:
    """A running Gram matrix about a pivot that follows the mean."""

    def __init__(self, width: int, kernel: Kernel = syrk) -> None:
        self.pivot: Floats = np.zeros(width)
        self._kernel = kernel
        self._total: Floats | None = None
        self._lost: Floats | None = None  # what the additions into `_total` rounded away
        self._tile_rows = tile_rows(width)

    def total(self) -> Floats:
        """Return [1 D]ᵀW[1 D], for the rows D less the pivot. It is not finite if the rows were not."""
        if self._total is None:
            return np.zeros((len(self.pivot) + 1,) * 2)
        return self._total if self._lost is None else self._total + self._lost

    def add(self, rows: Matrix | CompactRows, weights: Floats | None = None) -> None:
        """Add rows of any numeric type and layout. Weights must be positive."""
        count = min(len(rows) * len(self.pivot) // _SHARE_CELLS, 4 * _cores())
        if count < 2 or _cores() < 2 or len(self.pivot) >= WIDE:
            self._add_in_turn(rows, weights)
            return
        shares = [FastSums(len(self.pivot), self._kernel) for _ in range(count)]
        waiting = iter(range(count))

        def work() -> None:
            for k in waiting:
                part = slice(k * len(rows) // count, (k + 1) * len(rows) // count)
                shares[k]._add_in_turn(rows[part], None if weights is None else weights[part])

        with blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(_cores()) as pool:
            helpers = [pool.submit(work) for _ in range(min(count, _cores()) - 1)]
            work()
            for helper in helpers:
                helper.result()
        for sums in shares:
            self.merge(sums)

    @np.errstate(all="ignore")
    def merge(self, other: "FastSums") -> None:
        if other._total is None:
            return
        if self._total is None:
            self.pivot = other.pivot
        pivot = self.pivot
        if not np.array_equal(pivot, other.pivot) and self._drifted(other.about(pivot)):
            pivot = self._pivot_with(*other.summary())
        self._move(pivot)
        self._accumulate(other.about(pivot))

    def summary(self) -> tuple[float, Floats, Floats]:
        """Σw, the means, and the variances with divisor Σw."""
        total = self.total()
        offset = total[0, 1:] / total[0, 0]
        return total[0, 0], self.pivot + offset, np.maximum(np.diag(total)[1:] / total[0, 0] - offset**2, 0)

    def about(self, pivot: Floats) -> Floats:
        """Return the total as it would be about another pivot."""
        total = self.total()
        step = np.append(0.0, self.pivot - pivot)
        if not step.any():
            return total
        cross = np.outer(step, total[0] + total[0, 0] * step / 2)
        return np.asarray(total + (cross + cross.T))

    @np.errstate(all="ignore")
    def _add_in_turn(self, rows: Matrix | CompactRows, weights: Floats | None) -> None:
        stretch_rows = self._tile_rows * _STRETCH_TILES
        for start in range(0, len(rows), stretch_rows):
            part = rows[start : start + stretch_rows]
            w = None if weights is None else weights[start : start + stretch_rows]
            if self._total is None:
                sample = slice(None, None, max(len(part) // _SAMPLE_ROWS, 1))
                self.pivot = _on_grid(*_mean_and_variance(part[sample], None if w is None else w[sample]))
            products = self._products(part, w)
            if not self._drifted(products):
                self._accumulate(products)
            elif len(part) > self._tile_rows:
                for tile in range(0, len(part), self._tile_rows):
                    within = slice(tile, tile + self._tile_rows)
                    self._add_in_turn(part[within], None if w is None else w[within])
            else:
                self._move(self._pivot_with(products[0, 0], *_mean_and_variance(part, w)))
                self._accumulate(self._products(part, w))

    def _drifted(self, products: Floats) -> bool:
        """Whether, with these products added, some column's mean would lie too far from its pivot."""
        sums, squares = products[0], np.diag(products)
        if self._total is not None:
            sums, squares = sums + self._total[0], squares + np.diag(self._total)
        offset = sums[1:] * (sums[1:] / sums[0])
        return bool((offset > _DRIFT * (squares[1:] - offset)).any())

    def _pivot_with(self, weight: float, mean: Floats, variance: Floats) -> Floats:
        """Return the pivot for the rows so far together with others."""
        if self._total is None:
            return _on_grid(mean, variance)
        own_weight, own_mean, own_variance = self.summary()
        own, new, gap = own_weight / (own_weight + weight), weight / (own_weight + weight), mean - own_mean
        pooled = np.where(own > new, own_mean + new * gap, mean - own * gap)
        return _on_grid(pooled, own * own_variance + new * variance + own * new * gap**2)

    def _move(self, pivot: Floats) -> None:
        if self._total is not None and not np.array_equal(pivot, self.pivot):
            self._total, self._lost = self.about(pivot), None
        self.pivot = pivot

    def _accumulate(self, products: Floats) -> None:
        if self._total is None:
            self._total = products
            return
        self._total, lost = two_sum(self._total, products)
        self._lost = lost if self._lost is None else self._lost + lost

    def _products(self, rows: Matrix | CompactRows, weights: Floats | None) -> Floats:
        if isinstance(rows, CompactRows):
            return rows.products(weights, self.pivot)
        return products_about(rows, weights, self.pivot, self._kernel)


@np.errstate(all="ignore")
def fast_covariance(rows: Matrix, kernel: Kernel) -> Floats:
    """Return the covariance of rows that are at hand. A table that fits the cache takes its own mean as the pivot."""
    n = len(rows)
    if rows.size <= TILE_CELLS:
        ones, centred = np.ones(n), np.subtract(rows, rows[0], dtype=np.float64)  # so that a constant gives exactly 0
        centred -= ones.dot(centred) / n
        sums, products = ones.dot(centred), kernel(centred)
        del centred  # so that the next matrix takes its memory, which is faster than fresh pages
    else:
        running = FastSums(rows.shape[1], kernel)
        running.add(rows)
        total = running.total()
        sums, products = total[0, 1:], total[1:, 1:]
    # The pivot is near the mean, so this subtraction cancels nothing and needs no wide integers.
    covariance: Floats = sums[:, None] * sums
    covariance /= -n
    covariance += products
    covariance /= n - 1
    return covariance


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def blas() -> Any:
    """Return the handle by which BLAS is held to one thread while gramfed's own threads use the cores."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
