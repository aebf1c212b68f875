"""Rules 2 and 4, small cells: the sets of people that one column, or one entry of the matrix, sums over.

If most people have the same value m in a column x, then x − m is 0 for them, and its sums are about the others alone.
Call those others a *side* of the column. A flag has two sides, one for each of its values. A level is a flag.
An entry of the matrix multiplies two columns, so it sums over the people who are on a side of both.
"""

import operator

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.disclosure.numbers import Chunk, Numbers
from gramfed_core.disclosure.policy import Policy
from gramfed_core.disclosure.profile import Profile

_ZEROS = 0.1  # the share of zeros from which a column is taken for an amount that only some people have

# The six cells of two columns: their sides crossed, the people on whom two flags differ, and those on whom they agree.
CROSSED, DIFFER, AGREE = slice(4), 4, 5
PAIR_CELLS = 6


def _usual_values(profile: Profile) -> Floats:
    """Return each column's two values that define its sides, or NaN if no value is common."""
    sample, low, high = profile.sample, profile.low, profile.high
    middle = np.sort(sample, axis=0)[len(sample) // 2]
    usual = np.where((sample == 0).mean(axis=0) >= _ZEROS, 0.0, np.nan)
    usual = np.where((sample == middle).mean(axis=0) >= 0.5, middle, usual)
    has_two = ((sample == low) | (sample == high)).all(axis=0)
    return np.where(low == high, np.nan, np.where(has_two, [low, high], usual))


class Cells:
    """The people on each side of each column, and in each cell of each two. It takes a pass if there are sides."""

    def __init__(self, numbers: Numbers, profile: Profile) -> None:
        self._numbers, self._people = numbers, profile.people
        usual = _usual_values(profile)
        self._varies = profile.low < profile.high
        self.sided = sided = np.flatnonzero(~np.isnan(usual[0]))  # the columns that have sides
        self._usual, count = usual[:, sided].T, len(sided)

        def look(chunk: Chunk) -> Integers:
            return chunk.people_in_pairs(self._sides_of(chunk).reshape(len(chunk), -1)).reshape(2, count, 2, count, 2)

        both, one = numbers.fold(look, operator.add) if count else np.zeros((2, 0, 2, 0, 2), np.int64)
        own = np.arange(count)
        self.sides: Integers = both[own, :, own, :].diagonal(axis1=1, axis2=2)
        self._is_flag: Booleans = both[own, 0, own, 1] == 0  # nobody differs from both usual values
        self.is_value = self._varies.copy()  # whether a column has more than two values
        self.is_value[sided[self._is_flag]] = False
        crossed = both.transpose(0, 2, 1, 3).reshape(count, count, 4)
        self.pairs: Integers = np.concatenate([crossed, one[:, 0]], axis=2)

    def _sides_of(self, chunk: Chunk) -> Booleans:
        return np.asarray(chunk.values[:, self.sided, None] != self._usual)

    def side(self, chunk: Chunk, column: int) -> Booleans:
        """Say which rows differ from a column's usual value."""
        return np.asarray(chunk.values[:, column] != self._usual[np.searchsorted(self.sided, column), 0])

    def in_small_cell(self, chunk: Chunk, small: Booleans) -> Booleans:
        """Say which rows are in any of some cells of two columns."""
        found, sides = np.zeros(len(chunk), dtype=bool), self._sides_of(chunk)
        for first, second, cell in np.argwhere(small).tolist():
            if cell < DIFFER:
                found |= sides[:, first, cell // 2] & sides[:, second, cell % 2]
            else:
                found |= sides[:, first, 0] ^ sides[:, second, cell - DIFFER]
        return found

    def _least(self, policy: Policy, rule: str) -> Integers:
        """Return a rule's count for each two columns that have sides."""
        own = np.array([policy.least(rule, self._numbers.sources[column]) for column in self.sided], dtype=np.int64)
        stricter, looser = np.maximum.outer(own, own), np.minimum.outer(own, own)
        return np.where(stricter > getattr(policy, rule), stricter, looser)[:, :, None]

    def small(self, policy: Policy) -> dict[str, Booleans]:
        """Find the cells of two columns that have some people, but fewer than a rule asks.

        `min_count` holds where a value is summed over the cell, and `min_cell` where its people are only counted.
        """
        flags = np.logical_and.outer(self._is_flag, self._is_flag)[:, :, None]
        is_crossed = np.arange(PAIR_CELLS) < DIFFER
        # Crossed, one of the two columns must itself be the value. Where flags differ, any value of the matrix will do.
        holds_value = np.where(is_crossed, ~flags, flags & self.is_value.any())
        exists = (self.pairs > 0) & np.tri(len(self.sided), dtype=bool)[:, :, None]
        shown = {"min_count": holds_value, "min_cell": flags}
        return {rule: exists & where & (self.pairs < self._least(policy, rule)) for rule, where in shown.items()}

    def cover(self) -> Integers:
        """Return how many people this site adds to each cell of each two columns, for a site where it is small.

        A column with no common value here is on both sides for everyone. A constant one covers nothing, since this
        site cannot know which side it is on.
        """
        width, sided = len(self._varies), self.sided
        cover = np.full((width, width, PAIR_CELLS), self._people)
        cover[sided, :, CROSSED] = np.repeat(self.sides, 2, axis=1)[:, None]
        cover[:, sided, CROSSED] = np.tile(self.sides, 2)
        cover[np.ix_(sided, sided)] = self.pairs
        return np.asarray(cover * np.logical_and.outer(self._varies, self._varies)[:, :, None])


def cell_words(first: str, second: str, cell: int) -> str:
    """Say which people a cell of two named columns holds."""
    if first == second:
        return f"who stand apart in {first}"
    if cell in (DIFFER, AGREE):
        return f"in whom {second} and {first} {'differ' if cell == DIFFER else 'agree'}"
    return f"in one combination of {second} and {first}"
