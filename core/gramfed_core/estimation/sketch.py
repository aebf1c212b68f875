"""`Sketch`: counts from whose total every distinct value can be read, in one round.

It is an invertible Bloom lookup table. Each row has a group and a value of 64 bits, whose hash picks one cell in each
of four sections. To those the row adds 1, its group, its value in three pieces, and part of the hash. A cell whose rows
share one value gives that back, by division. Taking those rows out of their other cells frees further ones, and so on.

The total depends only on the pooled values and their counts, so it shows nothing else.
"""

import math
from typing import Self

import numpy as np

from gramfed_core.array_types import Floats, Integers, Keys
from gramfed_core.frozen import frozen
from gramfed_core.scrambling import scrambled

_SECTIONS, _SUMS_IN_A_CELL = 4, 6
_PIECE_BITS = np.uint64(22)  # so that the sum of 2³¹ rows' pieces is exact in floating point
_PIECE = np.uint64(2**22 - 1)
# Reading stalls below 1.3 cells for each value. With the spare cells, a few values stall it once in 100,000 times.
_CELLS_FOR_A_VALUE, _SPARE_CELLS = 1.4, 600
_MOST_PASSES = 100  # a full sketch takes about 20


def _hashes(groups: Integers, bits: Keys) -> Keys:
    return scrambled(scrambled(bits) + groups.astype(np.uint64))


def _row_sums(groups: Integers, bits: Keys, hashes: Keys) -> Integers:
    """Return what each row adds to its cells, as the columns of a matrix."""
    pieces = bits & _PIECE, bits >> _PIECE_BITS & _PIECE, bits >> 2 * _PIECE_BITS, hashes & _PIECE
    return np.array([np.ones_like(groups), groups, *(each.view(np.int64) for each in pieces)])


@frozen
class Sketch:
    """What one round counts: for each of the six sums, the cells of each section."""

    section: int  # its number of cells

    @classmethod
    def holding(cls, values: int, most_counts: int) -> Self:
        """Return a sketch with room for so many distinct values or, if that is too wide, the widest allowed."""
        wanted = math.ceil((_CELLS_FOR_A_VALUE * values + _SPARE_CELLS) / _SECTIONS)
        return cls(min(wanted, most_counts // (_SUMS_IN_A_CELL * _SECTIONS)))

    @property
    def width(self) -> int:
        return _SUMS_IN_A_CELL * _SECTIONS * self.section

    def counts(self, groups: Integers, bits: Keys, multiples: Floats | None = None) -> Floats:
        """Count some rows, each once or some whole number of times."""
        hashes = _hashes(groups, bits)
        sums = _row_sums(groups, bits, hashes) * (1.0 if multiples is None else multiples)
        counts = np.empty((_SUMS_IN_A_CELL, _SECTIONS, self.section))
        for section in range(_SECTIONS):
            hashes = scrambled(hashes)
            cells = ((hashes >> np.uint64(32)) * np.uint64(self.section) >> np.uint64(32)).view(np.int64)
            counts[:, section] = [np.bincount(cells, each, self.section) for each in sums]
        return counts.ravel()

    def read(self, total: Integers) -> tuple[Integers, Keys, Integers] | None:
        """Return the group, value and count of each distinct value, or None if there are too many to tell apart.

        What is returned adds up to the whole total.
        """
        left = total.reshape(_SUMS_IN_A_CELL, -1)
        found = [(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.uint64), np.zeros(0, dtype=np.int64))]
        for _ in range(_MOST_PASSES):
            groups, values, counts = _lone_values(left)
            if not len(counts):
                break
            found.append((groups, values, counts))
            left = left - self.counts(groups, values, counts.astype(np.float64)).astype(np.int64).reshape(left.shape)
        groups, values, counts = map(np.concatenate, zip(*found, strict=True))
        return None if left.any() else (groups, values, counts)


def _lone_values(cells: Integers) -> tuple[Integers, Keys, Integers]:
    """Return the group, value and count of each value that has some cell to itself."""
    cells = cells[:, cells[0] > 0]
    groups, (low, middle, high) = cells[1] // cells[0], (cells[2:5] // cells[0]).view(np.uint64)
    bits = low | middle << _PIECE_BITS | high << 2 * _PIECE_BITS
    hashes = _hashes(groups, bits)
    lone = np.flatnonzero((cells[0] * _row_sums(groups, bits, hashes) == cells).all(axis=0))
    lone = lone[np.unique(hashes[lone], return_index=True)[1]]
    return groups[lone], bits[lone], cells[0, lone]
