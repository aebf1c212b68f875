"""`Profile`: what one pass learns of a matrix's rows. For most tables the rules need no more."""

from dataclasses import dataclass

import numpy as np

from gramfed_core.array_types import Floats, Integers, Keys
from gramfed_core.disclosure import digits
from gramfed_core.disclosure.numbers import Chunk, Numbers
from gramfed_core.disclosure.sent_matrix import Summary
from gramfed_core.moments.fast import FastSums
from gramfed_core.scrambling import scrambled

SAMPLE_ROWS = 512
_MOST_PARTS = 32
_NARROW = 128  # columns, beyond which the parts' matrices would cost more than the pass that they can save


@dataclass
class Profile:
    """The size, the ranges, a sample and the stray digits of some rows."""

    people: int
    low: Floats
    high: Floats
    sample: Floats  # the rows of the lowest `lots`
    lots: Keys
    off_grid: Integers  # for each column and grid
    # The Gram matrices of the columns that are sent, for the people dealt into parts in turn.
    parts: list[FastSums]
    summary: Summary  # for the ledger

    def __add__(self, other: "Profile") -> "Profile":
        parts = [FastSums(len(part.pivot)) for part in self.parts]
        for part, *halves in zip(parts, self.parts, other.parts, strict=True):
            for half in halves:
                part.merge(half)
        lots = np.append(self.lots, other.lots)
        drawn = np.argsort(lots)[:SAMPLE_ROWS]
        return Profile(
            self.people + other.people,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            np.vstack([self.sample, other.sample])[drawn],
            lots[drawn],
            self.off_grid + other.off_grid,
            parts,
            self.summary + other.summary,
        )


def profile_of(numbers: Numbers, parts: int, cap: int, salt: int) -> Profile | None:
    """Pass over the rows once. Counts of stray digits are exact below `cap`. None if there is no row."""
    parts = min(parts, _MOST_PARTS) if numbers.sent <= _NARROW else 1

    def look(chunk: Chunk) -> Profile:
        values, lots = chunk.values, scrambled(chunk.keys.current)
        drawn = np.argpartition(lots, min(SAMPLE_ROWS, len(chunk) - 1))[:SAMPLE_ROWS]
        sums = [FastSums(numbers.sent) for _ in range(parts)]
        turns = None if len(chunk.starts) == len(chunk) else chunk.person % parts
        for turn, part in enumerate(sums):
            part.add(values[slice(turn, None, parts) if turns is None else turns == turn, : numbers.sent])
        ranges = values.min(axis=0), values.max(axis=0)
        strays, summary = digits.off_grid(chunk, cap), Summary.of(numbers, chunk, salt)
        return Profile(len(chunk.starts), *ranges, values[drawn], lots[drawn], strays, sums, summary)

    found: Profile | None = numbers.fold(look, Profile.__add__)
    return found
