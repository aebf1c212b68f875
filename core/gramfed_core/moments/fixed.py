"""Fixed-point numbers: Python integers that count units of 2⁻²⁵⁶, and their 512-bit stored form."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gramfed_core.array_types import Floats

FRACTION_BITS = 256
ONE = 1 << FRACTION_BITS
CELL_BYTES = 64
LIMIT = 1 << (8 * CELL_BYTES - 1)

CELL = np.dtype((np.void, CELL_BYTES))
_RUN = 2_048

Fixed = NDArray[np.object_]


def gram_bytes(width: int) -> int:
    """Return the bytes that the moments of so many columns take: n, whether they were rounded, and the triangle."""
    return CELL_BYTES * (2 + (width + 1) * (width + 2) // 2)


def in_runs(compute: Callable[[slice], Any], count: int, dtype: Any = object, length: int = _RUN) -> NDArray[Any]:
    """Return an array filled a few thousand entries at a time, so that the values made on the way stay in the cache."""
    values: NDArray[Any] = np.empty(count, dtype=dtype)
    for start in range(0, count, length):
        values[start : start + length] = compute(slice(start, start + length))
    return values


def lift(values: Floats) -> Fixed:
    """Turn floats into wide integers.

    That is exact from 2⁻²⁰⁴ up, and smaller ones lose what lies below the last unit.
    """
    return in_runs(lambda run: list(map(int, np.ldexp(values[run], FRACTION_BITS).tolist())), len(values))


def _encoded(cells: Fixed) -> NDArray[np.void]:
    return np.frombuffer(b"".join([c.to_bytes(CELL_BYTES, "little", signed=True) for c in cells.tolist()]), CELL)


def to_bytes(cells: Fixed) -> bytes:
    return in_runs(lambda run: _encoded(cells[run]), len(cells), CELL).tobytes()


def from_bytes(data: bytes | memoryview) -> Fixed:
    cells, decode = np.frombuffer(data, CELL), int.from_bytes
    return in_runs(lambda run: [decode(cell, "little", signed=True) for cell in cells[run].tolist()], len(cells))


@functools.lru_cache(maxsize=8)
def triangle(side: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the row and column of each entry of an upper triangle, row by row."""
    rows, columns = np.triu_indices(side)
    return rows, columns


def position(rows: NDArray[np.intp], columns: NDArray[np.intp], side: int) -> NDArray[np.intp]:
    """Return the places of a symmetric matrix's entries in its upper triangle."""
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    return np.asarray(low * (2 * side - low - 1) // 2 + high)


def symmetric(upper: NDArray[Any], side: int) -> NDArray[Any]:
    rows, columns = triangle(side)
    full = np.empty((side, side), dtype=upper.dtype)
    full[rows, columns] = full[columns, rows] = upper
    return full


def trailing_zeros(cells: Fixed) -> int:
    """Return how many of the fraction's lowest bits are 0 in all of these."""
    return min(int(value & -value).bit_length() - 1 for value in (ONE, *cells) if value)


def shift(cells: Fixed, by: Floats) -> Fixed:
    """Turn the triangle of [1 D]ᵀ[1 D] into that of [1 X]ᵀ[1 X], for X = D + c.

    With d its first row, c₀ = 0 and s = d + d₀·c, an entry gains cᵢ·sⱼ + dᵢ·cⱼ.
    """
    top, c, (i, j) = cells[: len(by) + 1], lift(np.append(0.0, by)), triangle(len(by) + 1)
    s = top + (top[0] * c >> FRACTION_BITS)
    # A pivot has few bits, so taking out its trailing zeros makes the products short.
    zeros = trailing_zeros(c)
    c, rest = c >> zeros, FRACTION_BITS - zeros
    return in_runs(lambda run: cells[run] + ((c[i[run]] * s[j[run]] + top[i[run]] * c[j[run]]) >> rest), len(cells))
