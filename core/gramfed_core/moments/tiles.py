"""[1 D]ᵀW[1 D] for D = X − c, a tile of rows at a time through one reused buffer."""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.moments.arrays import Matrix

Kernel = Callable[[Floats], Floats]

WIDE = 128  # from this width on, the product is nearly all the work, and BLAS makes good use of the cores itself
TILE_CELLS = 65_536  # half a mebibyte, so that a narrow tile stays in the cache
_LEAST_ROWS = 2_048
_WIDE_ROWS = 3_456  # enough that adding up the tiles' products costs little
_FOLD = 64  # rows laid side by side, so that loops over a narrow tile are long and sums are short
_ONES = np.ones(TILE_CELLS // _FOLD)


def syrk(block: Floats) -> Floats:
    """Return XᵀX. NumPy hands a product with the same array's transpose to the BLAS routine syrk.

    Unlike `@`, `dot` lets other threads run even when the product is small.
    """
    return np.asarray(np.dot(block.T, block))


def tile_rows(width: int) -> int:
    return _WIDE_ROWS if width >= WIDE else max(TILE_CELLS // max(width, 1) // _FOLD * _FOLD, _LEAST_ROWS)


def weighted_squares(x: Floats, weights: Floats) -> Floats:
    """Return Σ w·xxᵀ over the last axis. A weight may be negative."""
    total, size, has_roots = np.zeros((len(x), len(x))), tile_rows(len(x)), weights.min(initial=0) >= 0
    for start in range(0, len(weights), size):
        tile, w = x[:, start : start + size], weights[start : start + size]
        total += syrk((tile * np.sqrt(w)).T) if has_roots else np.dot(tile * w, tile.T)
    return total


def products_about(rows: Matrix, weights: Floats | None, pivot: Floats, kernel: Kernel) -> Floats:
    size = min(tile_rows(len(pivot)), len(rows))
    ready = rows.dtype == np.float64 and rows.itemsize in rows.strides and min(rows.strides) > 0
    if ready and weights is None and not pivot.any():
        return _as_they_are(rows, size, kernel)
    order: Literal["C", "F"] = "C" if abs(rows.strides[0]) >= abs(rows.strides[1]) else "F"
    if weights is None and len(pivot) < WIDE:
        return _folded(rows, pivot, np.empty((size, len(pivot)), order=order), kernel)
    return _with_ones(rows, weights, pivot, np.empty((size, len(pivot) + 1), order=order), kernel)


def _with_ones(rows: Matrix, weights: Floats | None, pivot: Floats, buffer: Floats, kernel: Kernel) -> Floats:
    """Multiply through a buffer whose first column is 1, so that one product gives the sums too."""
    products = None
    for start in range(0, len(rows), len(buffer)):
        part = slice(start, start + len(buffer))
        tile = buffer[: len(rows[part])]
        tile[:, 0] = 1.0
        np.subtract(rows[part], pivot, out=tile[:, 1:])
        if weights is not None:
            tile *= np.sqrt(weights[part])[:, None]
        products = kernel(tile) if products is None else np.add(products, kernel(tile), out=products)
    products = np.asarray(products)
    products[0, 0] = len(rows) if weights is None else weights.sum()
    return products


def _as_they_are(rows: Matrix, size: int, kernel: Kernel) -> Floats:
    return _bordered((rows[start : start + size] for start in range(0, len(rows), size)), rows.shape, kernel)


def _folded(rows: Matrix, pivot: Floats, buffer: Floats, kernel: Kernel) -> Floats:
    folded_pivot = np.tile(pivot, _FOLD)

    def shifted(source: Matrix) -> Floats:
        tile = buffer[: len(source)]
        if len(tile) % _FOLD == 0 and source.flags.c_contiguous and tile.flags.c_contiguous:
            shape = (len(tile) // _FOLD, len(folded_pivot))
            np.subtract(source.reshape(shape), folded_pivot, out=tile.reshape(shape))
        else:
            np.subtract(source, pivot, out=tile)
        return tile

    starts = range(0, len(rows), len(buffer))
    return _bordered((shifted(rows[start : start + len(buffer)]) for start in starts), rows.shape, kernel)


def _bordered(tiles: Iterable[Floats], shape: tuple[int, ...], kernel: Kernel) -> Floats:
    products = np.zeros((shape[1] + 1,) * 2)
    for tile in tiles:
        products[0, 1:] += _column_sums(tile)
        products[1:, 1:] += kernel(tile)
    products[0, 0], products[1:, 0] = shape[0], products[0, 1:]
    return products


def _column_sums(tile: Floats) -> Floats:
    """Add up each column in short runs, since one long run of additions would cost the last digit."""
    if abs(tile.strides[0]) < abs(tile.strides[1]):
        return np.asarray(tile.sum(axis=0))  # NumPy adds along a column in pairs
    whole, width = len(tile) // _FOLD, tile.shape[1]
    if tile.flags.c_contiguous:
        folded = np.dot(_ONES[:whole], tile[: whole * _FOLD].reshape(whole, _FOLD * width)).reshape(_FOLD, width)
    else:
        folded = tile[: whole * _FOLD].reshape(whole, _FOLD, width).sum(axis=0)
    rest = tile[whole * _FOLD :]
    return np.asarray(_ONES[:_FOLD] @ folded + _ONES[: len(rest)] @ rest)
