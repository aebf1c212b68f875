"""Totals as bytes: the vector that the secure sum adds, in cells of 512 bits.

`Moments` are n, then 1 if the sums were rounded and 0 if not, then the triangle. `Sums` are n, Σw and Xᵀw.
Counts and other whole numbers take 64 bits each: eight of them, x₀ to x₇, make the cell Σ 2⁶⁴ᵏ·xₖ.
"""

import os
from collections.abc import Iterable

import numpy as np

from gramfed_core.array_types import Integers
from gramfed_core.errors import ProtocolError
from gramfed_core.moments import fixed, packed, saved
from gramfed_core.moments.arrays import check_range
from gramfed_core.moments.fixed import CELL_BYTES
from gramfed_core.moments.moments import Moments, whole_count
from gramfed_core.moments.packed import Packed
from gramfed_core.moments.sums import Sums
from gramfed_core.storage import Piece

Total = Moments | Sums | Integers

_LIMBS = CELL_BYTES // 8


def count_bytes(counts: int) -> int:
    return -(-8 * counts // CELL_BYTES) * CELL_BYTES


def _whole_cells(numbers: Integers) -> bytes:
    """Pack whole numbers. A negative one borrows from the next, or the total would show how many sites had one."""
    limbs = np.pad(numbers.astype("<i8"), (0, -len(numbers) % _LIMBS)).reshape(-1, _LIMBS)
    for place in range(1, _LIMBS):
        limbs[:, place] -= limbs[:, place - 1] < 0
    return limbs.tobytes()


def encode(parts: Iterable[Total], sites: int = 1) -> bytes:
    pieces: list[Piece] = []
    for part in parts:
        if isinstance(part, Moments):
            check_range(part._cells, part.columns, sites)
            pieces += part._pieces
        elif isinstance(part, Sums):
            pieces.append(part.to_bytes())
        else:
            pieces.append(_whole_cells(part))
    return b"".join(pieces)


def noise(size: int) -> bytes:
    """Return what stands in for a declined query: cells of 504 random bits, so that no total wraps around."""
    cells = np.frombuffer(bytearray(os.urandom(size)), np.int8).reshape(-1, CELL_BYTES)
    cells[:, -1] = cells[:, -2] >> 7
    return cells.tobytes()


def decode_sums(vector: Piece) -> Sums:
    [n], cells = fixed.from_bytes(vector[:CELL_BYTES]), Packed(np.frombuffer(vector, fixed.CELL)[1:])
    return Sums(whole_count(n), cells if len(cells.cells) > packed.MANY else cells[:])


def decode_whole(vector: Piece) -> Integers:
    """Return all the whole numbers in some cells."""
    limbs = np.frombuffer(vector, "<i8").astype(np.int64).reshape(-1, _LIMBS)
    limbs[:, 1:] += limbs[:, :-1] < 0
    return limbs.ravel()


def decode_counts(vector: Piece, count: int) -> Integers:
    counts = decode_whole(vector)
    if (counts < 0).any() or counts[count:].any():
        raise ProtocolError("No data could give these counts, so a site sent false ones. Nothing is published.")
    return counts[:count]


def dumps(moments: Moments) -> list[Piece]:
    return saved.content(moments.columns, moments._pieces)
