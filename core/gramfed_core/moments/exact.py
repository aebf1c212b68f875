"""Sums with no rounding, at the speed of BLAS (the Ozaki scheme).

Each column is scaled to at most 1 and cut into slices of 21 bits, each a whole number. A product of two
slices is at most 2⁴², and 2¹¹ of them add to at most 2⁵³, so float64 holds every partial sum exactly in
whatever order BLAS forms it. The products of slices are then put back together in unbounded integers.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.moments import fixed
from gramfed_core.moments.arrays import Matrix
from gramfed_core.moments.fixed import Fixed
from gramfed_core.moments.pairs import two_product

_BITS = 21
_BLOCK_ROWS = 1 << 11
# Sixteen blocks, with up to 32 products of 2⁵³ at one depth in each, fit an int64.
STRETCH_ROWS = 16 * _BLOCK_ROWS
# Slicing stops below 2⁻¹⁹², which is 2⁻⁹⁰ of the smallest spread in range.
_FLOOR = -192
_GOOD_WIDTH = 64  # columns, from which BLAS runs at nearly its full speed


def _slices(block: Floats, depth: int) -> Floats:
    """Return whole numbers sₖ with block = Σ sₖ·2^(−21(k+1)), along a new first axis. The block is overwritten."""
    slices = np.empty((depth, *block.shape))
    for level, whole in enumerate(slices):
        block *= float(1 << _BITS)
        block -= np.rint(block, out=whole)
        if not (block != 0).any():
            return slices[: level + 1]
    return slices


def _weighted_slices(block: Floats, weights: Floats, depth: int) -> Floats:
    """Slice the unrounded product, which is the rounded one plus its error."""
    fewer, more = sorted((_slices(part, depth) for part in two_product(block, weights)), key=len)
    more[: len(fewer)] += fewer
    return more


def _products(left: Floats, right: Floats) -> Iterator[tuple[int, Matrix]]:
    """Yield the product of each pair of slices, with its depth. Narrow slices are multiplied several at a time."""
    _, side, rows = left.shape
    step = max(_GOOD_WIDTH // side, 1)
    for a, b in itertools.product(range(0, len(left), step), range(0, len(right), step)):
        if right is left and a > b:
            continue
        ours, theirs = left[a : a + step].reshape(-1, rows), right[b : b + step].reshape(-1, rows)
        blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, rows, _BLOCK_ROWS))
        whole = functools.reduce(np.add, ((ours[:, each] @ theirs[:, each].T).astype(np.int64) for each in blocks))
        for i, j in np.ndindex(len(ours) // side, len(theirs) // side):
            product = whole[i * side : (i + 1) * side, j * side : (j + 1) * side]
            yield a + i + b + j, product + product.T if right is left and a != b else product


def exact_cells(rows: Matrix, largest: Floats, weights: Floats | None) -> Fixed:
    """Return the triangle of [1 X]ᵀW[1 X] for up to `STRETCH_ROWS` rows whose columns stay within ±`largest`."""
    if weights is not None and (weights == weights[0]).all():
        numerator, denominator = float(weights[0]).as_integer_ratio()
        return np.asarray(exact_cells(rows, largest, None) * numerator // denominator)
    side = rows.shape[1] + 1
    tops = np.maximum(np.frexp(np.append(1.0, largest))[1], _FLOOR).astype(np.int64)
    weight_top = 0 if weights is None else max(int(np.frexp(weights.max())[1]), _FLOOR)
    depth = min(-((_FLOOR - int(tops.max())) // _BITS), 16)
    scales, tile_rows = np.ldexp(1.0, -tops)[:, None], _BLOCK_ROWS * max(_GOOD_WIDTH // 4 // side, 1)
    totals: dict[int, Matrix] = {}
    for start in range(0, len(rows), tile_rows):
        part = rows[start : start + tile_rows]
        tile = np.empty((side, len(part)))
        tile[0], tile[1:] = 1.0, part.T
        tile *= scales
        if weights is None:
            left = right = _slices(tile, depth)
        else:
            right = _weighted_slices(tile, np.ldexp(weights[start : start + tile_rows], -weight_top), depth + 3)
            left = _slices(tile, depth)
        for level, product in _products(left, right):
            totals[level] = totals.get(level, 0) + product

    i, j = fixed.triangle(side)
    deepest = max(totals, default=0)
    cells = np.zeros(len(i), dtype=object)
    for level, total in totals.items():
        cells += total[i, j].astype(object) << (_BITS * (deepest - level))
    exponent = tops[i] + tops[j] + weight_top + fixed.FRACTION_BITS - _BITS * (deepest + 2)
    return np.asarray((cells << np.maximum(exponent, 0).astype(object)) >> np.maximum(-exponent, 0).astype(object))
