"""`Packed`: the cells of a wide matrix or of many sums as bytes, and the steps that every party takes with all of them.

As Python integers, two million cells would take far more memory, and a microsecond each at every step. Here NumPy
works on their 32-bit digits.
"""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from gramfed_core.array_types import Floats
from gramfed_core.moments import fixed, pairs
from gramfed_core.moments.fixed import CELL, ONE, Fixed
from gramfed_core.moments.pairs import Pair, two_product, two_sum

MANY = 50_000  # cells

_DIGITS = fixed.CELL_BYTES // 4
_UNITS = np.ldexp(1.0, 32 * np.arange(_DIGITS) - fixed.FRACTION_BITS)
_RUN = 8_192


class Packed:
    """Wide integers as bytes. It is indexed as an array is, and decodes only the entries that are asked for."""

    def __init__(self, cells: NDArray[np.void]) -> None:
        self.cells = cells

    @overload
    def __getitem__(self, index: int) -> Any: ...
    @overload
    def __getitem__(self, index: slice | NDArray[np.intp]) -> Fixed: ...
    def __getitem__(self, index: Any) -> Any:
        found = self.cells[index]
        decoded = fixed.from_bytes(found.tobytes())
        return decoded.reshape(found.shape) if found.ndim else decoded[0]


def can_shift(about: Floats, pivot: Floats) -> bool:
    """Tell whether no term comes near the end of the cells' range."""
    return bool(about.diagonal().max() + about[0, 0] * (pivot @ pivot) < 2.0**240)


def shifted(about: Floats, pivot: Floats) -> Packed:
    """Shift a square matrix of floats from its pivot, as `fixed.shift` does, rounding only the last unit."""
    top, c, (i, j) = about[0], np.append(0.0, pivot), fixed.triangle(len(about))
    sums = [each for each in (top, *two_product(top[:1], c)) if each.any()]

    def cells(run: slice) -> NDArray[np.void]:
        rows, columns = i[run], j[run]
        gains = [two_product(c[rows], each[columns]) for each in sums] + [two_product(top[rows], c[columns])]
        return _added([about[rows, columns], *(term for gain in gains for term in gain)])

    return Packed(fixed.in_runs(cells, len(i), CELL, _RUN))


def _added(terms: Sequence[Floats]) -> NDArray[np.void]:
    """Return the cells of the terms' sum, overwriting the terms."""
    digits = np.zeros((_DIGITS, len(terms[0])), dtype=np.int64)
    for rest in terms:
        place = int(np.searchsorted(_UNITS, abs(rest).max()))
        while place and rest.any():
            place -= 1
            whole = np.rint(rest / _UNITS[place])
            rest -= whole * _UNITS[place]
            digits[place] += whole.astype(np.int64)
    for place in range(1, _DIGITS):
        digits[place] += digits[place - 1] >> 32
    return digits.T.astype("<u4", order="C").view(CELL).ravel()


def from_floats(values: Floats) -> Packed:
    """Return the cells of some floats, as `fixed.lift` does."""
    return Packed(fixed.in_runs(lambda run: _added([values[run].copy()]), len(values), CELL, _RUN))


def to_floats(packed: Packed) -> Floats:
    return fixed.in_runs(lambda run: np.add(*_as_pair(packed.cells[run])), len(packed.cells), np.float64, _RUN)


def _as_pair(cells: NDArray[np.void]) -> Pair:
    """Turn wide integers into pairs of floats, to 2⁻¹⁰⁰.

    A digit counts as negative from its half on, so that a negative cell has few digits too.
    """
    signed = cells.view("<i4").reshape(-1, _DIGITS).T.astype(np.float64, order="C")
    signed[1:] += signed[:-1] < 0
    high = low = np.zeros(len(cells))
    for place in np.flatnonzero(signed.any(axis=1)):
        high, lost = two_sum(high, signed[place] * _UNITS[place])
        low = low + lost
    return Pair(high, low)


@np.errstate(all="ignore")
def covariances(moments: Packed, width: int) -> Floats:
    """Return the triangle of (XᵀX − s·sᵀ/w) / (w − 1), for w > 1.

    It is worked out in pairs of floats, with a bound on the error. Where that leaves the last bit in doubt, it is NaN.
    """
    (w, *s), (i, j), gram = moments[: width + 1], fixed.triangle(width), moments.cells[width + 1 :]
    means, sums, scale = pairs.quotients(s, w), pairs.quotients(s, ONE), pairs.quotients([ONE], w - ONE)

    def entries(run: slice) -> Floats:
        products = _as_pair(gram[run])
        outer = pairs.times(Pair(*(each[i[run]] for each in means)), Pair(*(each[j[run]] for each in sums)))
        high, low = pairs.times(pairs.minus(products, outer), scale)
        doubt = (abs(products.high) + abs(outer.high)) * (scale.high * 2.0**-97) + 2.0**-900  # which covers underflow
        least, most = high + (low - doubt), high + (low + doubt)
        return np.where((least == most) & np.isfinite(least), least, np.nan)

    return fixed.in_runs(entries, len(i), np.float64, _RUN)
