"""Sums with no rounding, at the speed of BLAS (the Ozaki scheme).

Each column is scaled to at most 1 and cut into slices of 21 bits, each a whole number. A product of two
slices is at most 2⁴², and 2¹¹ of them add to at most 2⁵³, so float64 holds every partial sum exactly in
whatever order BLAS forms it. The products of slices are then put back together in unbounded integers.
"""

import itertools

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


def _slices(block: Floats, depth: int) -> dict[int, Floats]:
    """Whole numbers sₖ with block = Σ sₖ·2^(−21(k+1)); slices that are all zero are left out."""
    slices = {}
    rest = block * float(1 << _BITS)
    for level in range(depth):
        whole = np.rint(rest)
        if whole.any():
            slices[level] = whole
            rest -= whole
        if not rest.any():
            break
        rest *= float(1 << _BITS)
    return slices


def _weighted_slices(block: Floats, weights: Floats, depth: int) -> dict[int, Floats]:
    """Slices of the unrounded product, which is the rounded one plus its error."""
    product, error = two_product(block, weights)
    slices = _slices(product, depth)
    for level, part in _slices(error, depth).items():
        slices[level] = slices[level] + part if level in slices else part
    return slices


def exact_cells(rows: Matrix, largest: Floats, weights: Floats | None) -> Fixed:
    """Return the triangle of [1 X]ᵀW[1 X] for up to `STRETCH_ROWS` rows whose columns stay within ±`largest`."""
    side = rows.shape[1] + 1
    tops = np.maximum(np.frexp(np.append(1.0, largest))[1], _FLOOR).astype(np.int64)
    weight_top = 0 if weights is None else max(int(np.frexp(weights.max())[1]), _FLOOR)
    depth = min(-((_FLOOR - int(tops.max())) // _BITS), 16)
    scales = np.ldexp(1.0, -tops)
    totals: dict[int, Matrix] = {}
    for start in range(0, len(rows), _BLOCK_ROWS):
        part = rows[start : start + _BLOCK_ROWS]
        block = np.empty((len(part), side), order="F")
        block[:, 0], block[:, 1:] = 1.0, part
        block *= scales
        left = _slices(block, depth)
        if weights is None:
            right, pairs = left, list(itertools.combinations_with_replacement(left, 2))
        else:
            scaled = np.ldexp(weights[start : start + _BLOCK_ROWS, None], -weight_top)
            right = _weighted_slices(block, scaled, depth + 3)
            pairs = list(itertools.product(left, right))
        for a, b in pairs:
            product = (left[a].T @ right[b]).astype(np.int64)
            totals[a + b] = totals.get(a + b, 0) + (product + product.T if right is left and a != b else product)

    i, j = fixed.triangle(side)
    deepest = max(totals, default=0)
    cells = np.zeros(len(i), dtype=object)
    for level, total in totals.items():
        cells += total[i, j].astype(object) << (_BITS * (deepest - level))
    exponent = tops[i] + tops[j] + weight_top + fixed.FRACTION_BITS - _BITS * (deepest + 2)
    return np.asarray((cells << np.maximum(exponent, 0).astype(object)) >> np.maximum(-exponent, 0).astype(object))
