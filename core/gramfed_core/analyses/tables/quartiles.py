"""Quartiles from histograms.

The first histogram has a bin for each power of ten. After that only a *bracket* is split: a bin that holds one of the
values between which a quartile lies. It is split into as few pieces as will reach the accuracy in the rounds that
are left, and never further. So the bins are fine only at the quartiles, and stay wide toward the extremes.

Every party must find the very same edges, so they come from counts by the four operations and square roots alone.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.tables.queries import JUST_ABOVE_0, MAGNITUDES, MOST_PIECES
from gramfed_core.analyses.tables.summary import ACCURACY
from gramfed_core.array_types import Integers
from gramfed_core.frozen import frozen

SHARES = (0.25, 0.5, 0.75)
SPLITS = 4  # the most rounds of them
_BLIND_PIECES = (6, 24, 96, MOST_PIECES)  # by round, for as long as one bin holds the whole middle half
_TIED = 2  # rows a step in the middle half, from which quartiles are made exact
_FEW_STEPS = 100  # in the middle half: the accuracy alone then takes bins of a few steps, so fewer ties will do
_HEAP = 0.1  # of the rows: in a bracket that is narrow or stands alone, the sign of one value that many share

Window = tuple[float, float]  # the part of a bracket that is worth splitting


class Quartiles(NamedTuple):
    q1: float
    median: float
    q3: float
    error: float  # the most that any of them can be off


UNKNOWN = Quartiles(math.nan, math.nan, math.nan, math.nan)


class Bracket(NamedTuple):
    """What is known of one value, in steps if the column has any."""

    least: float
    most: float
    guess: float
    rows: int = 0
    is_alone: bool = False  # whether the bins beside it are empty

    @property
    def width(self) -> float:
        return self.most - self.least


@frozen
class Turn:
    """One round of splitting."""

    number: int  # from 0
    left: int  # the rounds, with this one, in which the accuracy should be reached
    is_tied: bool  # whether to go on to single steps
    heap: int  # the fewest rows for which to do so in one bracket alone
    is_in_time: bool  # whether the study has had fewer than five rounds


def fewest_rows(min_count: int) -> int:
    """With fewer, a quartile would lie among the `min_count` − 1 lowest or highest values, or on an extreme."""
    return 4 * max(min_count, 2) - 3


class Search:
    """For the quartiles of one group. Values are counted in steps of a/b, if all are multiples of that."""

    def __init__(self, magnitudes: Integers, step: tuple[int, int] | None) -> None:
        self.n, self._step = int(magnitudes.sum()), step
        self._below = {-math.inf: 0, math.inf: self.n}  # the rows below each edge
        self.learn(MAGNITUDES, magnitudes)

    def learn(self, edges: Sequence[float], counts: Integers) -> None:
        self._below |= zip(edges, np.cumsum(counts).tolist(), strict=False)
        self._edges = sorted(self._below)

    def _in_steps(self, value: float) -> float:
        return value * self._step[1] / self._step[0] if self._step else value

    def _as_value(self, steps: float) -> float:
        return steps * self._step[0] / self._step[1] if self._step else steps

    def _bracket(self, rank: int) -> Bracket:
        place = bisect.bisect_right(self._edges, rank, key=self._below.__getitem__)
        low, high = self._edges[place - 1 : place + 1]
        rows = self._below[high] - self._below[low]
        share = (rank - self._below[low] + 0.5) / rows
        if high == JUST_ABOVE_0:
            return Bracket(0.0, 0.0, 0.0, rows)
        if not self._step or math.isinf(high - low):
            return Bracket(low, high, low + share * (high - low), rows)
        least, beyond = math.ceil(self._in_steps(low)), math.ceil(self._in_steps(high))
        is_alone = self._below[self._edges[place + 1]] - self._below[self._edges[place - 2]] == rows
        return Bracket(least, beyond - 1, least + math.floor(share * (beyond - least)), rows, is_alone)

    def _around(self, share: float) -> list[tuple[Bracket, float]]:
        """The one or two values that make R's quantile of type 7, each with its weight."""
        rank, part = divmod((self.n - 1) * share, 1)
        return [(self._bracket(int(rank) + i), weight) for i, weight in enumerate((1 - part, part)) if weight]

    def _quantile(self, share: float) -> Bracket:
        least, most, guess = (sum(found[i] * weight for found, weight in self._around(share)) for i in range(3))
        return Bracket(least, most, guess)

    @property
    def is_possible(self) -> bool:
        """False if a quartile lies beyond the last edge."""
        return all(math.isfinite(self._quantile(share).width) for share in SHARES)

    @property
    def is_tied(self) -> bool:
        """Whether the values of the middle half are commonly shared, so that one of them marks nobody."""
        spread = self._quantile(0.75).guess - self._quantile(0.25).guess
        return self._step is not None and spread <= max(self.n / 2 / _TIED, min(self.n, _FEW_STEPS))

    def edges(self, turn: Turn, moments: tuple[float, float] | None) -> tuple[float, ...]:
        """Those of the next round. `moments` are the mean and the SD, if the table has them."""
        windows: dict[Bracket, list[Window]] = {}
        for share in SHARES:
            for bracket, _ in self._around(share):
                windows.setdefault(bracket._replace(guess=0), []).append(self._window(bracket, share, moments))
        sd, found = self._in_steps(moments[1]) if moments else math.inf, set[float]()
        for bracket, within in windows.items():
            if spacing := self._spacing(bracket, max(high - low for low, high in within), sd, turn):
                found.update(self._split(bracket, within, spacing, is_first=not turn.number))
        return tuple(sorted(found - self._below.keys()))

    def _spacing(self, bracket: Bracket, reach: float, sd: float, turn: Turn) -> float:
        """Of a bracket's new edges, if its quartiles lie in windows of that width; 0 if it is narrow enough."""
        q1, q3 = self._quantile(0.25), self._quantile(0.75)
        surely = max(q3.least - q1.most, 0)  # the interquartile range is at least this
        likely = surely if surely and turn.left == 1 else max(surely, min(q3.guess - q1.guess, 2 * sd) / 2)
        is_narrow = bracket.width <= ACCURACY * surely
        stands_out = (bracket.is_alone and turn.number > 0) or (is_narrow and turn.is_in_time)
        is_heap = stands_out and bracket.rows >= max(turn.heap, _HEAP * self.n)
        to_steps = self._step is not None and (turn.is_tied or is_heap)
        if not bracket.width or (is_narrow and not to_steps):
            return 0
        if q3.least < q1.most:
            return reach / _BLIND_PIECES[turn.number]
        goal = 1 if to_steps else math.floor(ACCURACY * likely) + 1 if self._step else ACCURACY * likely
        return max(reach / _pieces(reach / goal, turn.left), goal / 2) if goal else reach / MOST_PIECES

    def _split(self, bracket: Bracket, windows: Sequence[Window], spacing: float, *, is_first: bool) -> Iterator[float]:
        """All edges are of one even grid over the bracket, so that no bin is a sliver."""
        whole = bracket.width + bool(self._step)
        spacing = whole / math.ceil(whole / spacing - 1e-9)
        # A window's own ends lie far out, so the first round keeps within them.
        beyond = -0.5 if is_first else 1
        for low, high in windows:
            first, last = ((end - bracket.least) / spacing for end in (low, high))
            for i in range(math.ceil(first - beyond), math.floor(last + beyond) + 1):
                edge = bracket.least + i * spacing
                edge = math.floor(edge + 0.5) - 0.5 if self._step else edge
                if bracket.least < edge < bracket.most and 0.5 < i < whole / spacing - 0.5:
                    yield self._as_value(edge)

    def _window(self, bracket: Bracket, share: float, moments: tuple[float, float] | None) -> Window:
        """The part of a bracket that Cantelli's inequality leaves. It only guides the edges, and is never relied on."""
        whole = bracket.least, bracket.most + bool(self._step)
        if moments is None:
            return whole
        mean, sd = map(self._in_steps, moments)
        odds, slack = math.sqrt(share / (1 - share)), 1 if self._step else 1e-12 * abs(mean)
        low, high = max(whole[0], mean - sd / odds - slack), min(whole[1], mean + sd * odds + slack)
        return (low, high) if high - low > slack else whole

    def quartiles(self) -> Quartiles:
        found = [self._quantile(share) for share in SHARES]
        if found[2].least < found[0].most:  # all in one narrow bin, so most likely one value
            found = [each._replace(guess=_roundest(each.least, each.most)) for each in found]
        error = max(max(each.guess - each.least, each.most - each.guess) for each in found)
        return Quartiles(*(float(self._as_value(value)) for value in (*(each.guess for each in found), error)))


def _pieces(ratio: float, rounds: int) -> int:
    """The fewest by which that many rounds divide a width by more than `ratio`."""
    return next((pieces for pieces in range(2, MOST_PIECES) if pieces**rounds > ratio * 1.001), MOST_PIECES)


def _roundest(low: float, high: float) -> float:
    rounded = (round((low + high) / 2, places) for places in range(-20, 32))
    return next((value for value in rounded if low <= value <= high), low)
