"""Fixed-point numbers: Python integers that count units of 2⁻²⁵⁶, and their 512-bit stored form."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gramfed_core.rows import Floats

FRACTION_BITS = 256
ONE = 1 << FRACTION_BITS
CELL_BYTES = 64
LIMIT = 1 << (8 * CELL_BYTES - 1)

Fixed = NDArray[np.object_]


def objects(values: Iterable[object], count: int) -> Fixed:
    return np.fromiter(values, dtype=object, count=count)


def lift(values: Floats) -> Fixed:
    """Exact for every float of 2⁻²⁰⁴ or more; smaller ones lose what lies below the last unit."""
    return objects(map(int, np.ldexp(values, FRACTION_BITS).tolist()), len(values))


def to_bytes(cells: Iterable[int]) -> bytes:
    return b"".join([cell.to_bytes(CELL_BYTES, "little", signed=True) for cell in cells])


def from_bytes(data: bytes) -> Fixed:
    cells = np.frombuffer(data, dtype=f"V{CELL_BYTES}").tolist()
    return objects([int.from_bytes(cell, "little", signed=True) for cell in cells], len(cells))


@functools.lru_cache(maxsize=8)
def triangle(side: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The row and column of each entry of an upper triangle, row by row."""
    rows, columns = np.triu_indices(side)
    return rows, columns


def position(rows: NDArray[np.intp], columns: NDArray[np.intp], side: int) -> NDArray[np.intp]:
    """Where entries of a symmetric matrix stand in its upper triangle."""
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    return np.asarray(low * (2 * side - low - 1) // 2 + high)


def symmetric(upper: NDArray[Any], side: int) -> NDArray[Any]:
    rows, columns = triangle(side)
    full = np.empty((side, side), dtype=upper.dtype)
    full[rows, columns] = full[columns, rows] = upper
    return full


def shift(cells: Fixed, by: Floats) -> Fixed:
    """From the triangle of [1 D]ᵀ[1 D], that of [1 X]ᵀ[1 X] for X = D + c, in integers.

    With w = Σ1, d = Dᵀ1 and s = d + w·c:  XᵀX = DᵀD + c·sᵀ + d·cᵀ.
    """
    if not by.any():
        return cells
    width = len(by)
    c, d = lift(by), cells[1 : width + 1]
    s = d + (cells[0] * c >> FRACTION_BITS)
    i, j = triangle(width)
    gram = cells[width + 1 :] + ((c[i] * s[j] + d[i] * c[j]) >> FRACTION_BITS)
    return np.concatenate([cells[:1], s, gram])
