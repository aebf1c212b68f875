"""Exact values of a variable by group, from bare counts on a public grid that each round refines.

Each value is read as 64 bits that sort as the numbers do. A *bin* holds the rows of one group that agree in some of
those bits. In a round the sites split each open bin by its leading unknown bits and count the rows in each part. They
also count the rows that have each of its other unknown bits: a bit that all rows have, or none, is then known.

So the first round finds the values' magnitudes and their step, and whole numbers take two or three rounds in all.
A bin whose rows share one value is settled in one round, whatever its digits, so other numbers take about five.

Where all distinct values are wanted, the rows that have any of those other bits also go into a `Sketch`. Unless they
have too many values for it, that settles every bin of the round.

An analysis subclasses `BinCounts`, declares `tally.later()`, and runs:

    [[counts]] = yield [tally.first_query()]
    bins = yield from distinct_values(tally, counts)    # or values_at_ranks
"""

import functools
import hashlib
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers, Keys
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.sketch import Sketch
from gramfed_core.frozen import frozen

LATER_ROUNDS = 15  # enough for 64 bits at `_FEWEST_BITS` a round
SKETCHED_ROUNDS = 10  # if each has a sketch too. `MOST_VALUES` in 20 groups take 9
MOST_VALUES = 100_000  # that `distinct_values` tells apart, over all groups

_FEWEST_BITS = 4  # by which a bin of several rows is split
_MAGNITUDE_BITS = 12  # a number's sign and exponent
_CHEAP_CELLS = 1 << 15  # a round may always count this many parts, if that saves another round
_BELOW_LEADING = np.uint64(46)  # the bits of a key after its magnitude and six more
_ONE, _SIGN = np.uint64(1), np.uint64(1 << 63)
_EACH_BYTE = np.uint64(0x0101010101010101)  # the lowest bit of each


def _keys(values: Floats) -> Keys:
    """Return unsigned integers that sort as the values do. Adding 0 turns -0 into 0."""
    bits = (values + 0.0).view(np.uint64)
    return bits ^ ((bits.view(np.int64) >> 63).view(np.uint64) | _SIGN)


def _values(keys: Keys) -> Floats:
    return np.where(keys >= _SIGN, keys ^ _SIGN, ~keys).view(np.float64)


def _bit_length(keys: Keys) -> Integers:
    return np.searchsorted(_ONE << np.arange(64, dtype=np.uint64), keys, side="right")


def _rows_with_each_bit(keys: Keys, places: Integers, multiples: Floats | None) -> tuple[Integers, Floats]:
    """Cut rows that are sorted by their bin into short runs. Return each run's bin, and its count for each bit."""
    is_start = np.append(True, places[1:] != places[:-1])[: len(places)]
    is_start[::255] = True  # so that a count fits in a byte, and one addition makes eight of them
    starts = np.flatnonzero(is_start)
    if multiples is not None:
        bits = np.unpackbits(keys.astype("<u8").view(np.uint8), bitorder="little").reshape(-1, 64)
        return places[starts], np.add.reduceat(bits * multiples[:, None], starts)
    by_byte = (np.add.reduceat(keys >> np.uint64(bit) & _EACH_BYTE, starts).astype("<u8") for bit in range(8))
    return places[starts], np.column_stack([each.view(np.uint8) for each in by_byte]).reshape(-1, 64).astype(float)


@frozen(eq=False)
class Bins:
    """The bins that hold any row, in the order of their groups and then of their values."""

    group: Integers
    low: Keys  # with every unknown bit 0
    high: Keys  # with every unknown bit 1
    count: Integers

    @property
    def is_exact(self) -> Booleans:
        """For each bin, whether its rows are known to share one value."""
        return np.asarray(self.low == self.high)

    @property
    def values(self) -> Floats:
        """Each bin's value or, if it is not exact, the least that it can hold."""
        return _values(self.low)

    def __getitem__(self, places: Integers | Booleans) -> "Bins":
        return Bins(self.group[places], self.low[places], self.high[places], self.count[places])

    def joined(self, other: "Bins") -> "Bins":
        both = Bins(*(np.append(vars(self)[name], vars(other)[name]) for name in ("group", "low", "high", "count")))
        return both[np.lexsort((both.low, both.group))]


class Grid:
    """What one round counts: for each open bin its parts, and then its other unknown bits from the lowest.

    Any sketch comes last.
    """

    def __init__(self, bins: Bins, split_bits: Integers, sketch: Sketch | None = None) -> None:
        self.bins, self._split_bits, self._sketch = bins, split_bits, sketch
        unknown = bins.low ^ bins.high
        top, self._lowest = _bit_length(unknown), _bit_length(unknown & (~unknown + _ONE)) - 1
        self._shift = np.maximum(top - split_bits, self._lowest)  # the lowest of the bits that number the parts
        self._parts = 1 << (top - self._shift)
        self._other_bits = unknown & (_ONE << self._shift.astype(np.uint64)) - _ONE
        self.sizes: Integers = self._parts + self._shift - self._lowest
        self._starts = np.cumsum(self.sizes) - self.sizes
        self._cells = int(self.sizes.sum())
        self.width = self._cells + (sketch.width if sketch else 0)

    def with_sketch(self, values: int, most_counts: int) -> "Grid":
        """Return this grid beside a sketch that has room for so many distinct values, as far as it may."""
        return Grid(self.bins, self._split_bits, Sketch.holding(values, most_counts))

    @functools.cached_property
    def _digest(self) -> bytes:
        arrays = self.bins.group, self.bins.low, self.bins.high, self._shift, np.array(self.width)
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).digest()

    def __eq__(self, other: object) -> bool:
        """Analyses of the same variable and rows have equal grids, and so share their counts."""
        return isinstance(other, Grid) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @functools.cached_property
    def _index(self) -> tuple[Keys, Integers]:
        """The distinct lower ends, and for each bin a number that sorts by group and then by lower end."""
        ends, ranks = np.unique(self.bins.low, return_inverse=True)
        return ends, self.bins.group * len(ends) + ranks

    @functools.cached_property
    def _may_hold(self) -> Booleans:
        """For each value of a key's leading bits, whether some bin has such keys. It spares most rows a search."""
        first, last = ((ends >> _BELOW_LEADING).astype(np.int64) for ends in (self.bins.low, self.bins.high))
        size = (1 << 64 - int(_BELOW_LEADING)) + 1
        return np.asarray(np.cumsum(np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size)) > 0)

    def _placed(self, groups: Integers, keys: Keys) -> tuple[Integers, Integers]:
        """Return the rows that are in an open bin, and the place of that bin."""
        if not (self.bins.low | ~self.bins.high).any():  # as in the first round, where each bin is a whole group
            is_counted = groups >= 0
            return np.nonzero(is_counted)[1], groups[is_counted]
        rows = np.flatnonzero(self._may_hold.take((keys >> _BELOW_LEADING).view(np.int64)))
        rows, groups = np.tile(rows, len(groups)), groups.take(rows, axis=1).ravel()
        keys, (ends, order) = keys[rows], self._index
        places = np.searchsorted(order, groups * len(ends) + np.searchsorted(ends, keys, side="right")) - 1
        inside = (places >= 0) & (self.bins.group[places] == groups) & (keys <= self.bins.high[places])
        return rows[inside], places[inside]

    def counts(self, groups: Integers, values: Floats, multiples: Floats | None = None) -> Floats:
        """Count some rows, each once or some whole number of times. A row that is in no open bin counts in none."""
        keys = _keys(values)
        rows, places = self._placed(np.atleast_2d(groups), keys)
        keys, multiples = keys[rows], None if multiples is None else multiples[rows]
        parts = (keys >> self._shift.astype(np.uint64)[places]).view(np.int64) & (self._parts - 1)[places]
        own_cells = self._starts[places] + parts
        counts = np.bincount(own_cells, multiples, self.width).astype(np.float64)

        # Whole numbers have none of the other bits. NumPy sorts short integers by radix.
        rest = np.flatnonzero(keys & self._other_bits[places])
        rest = rest[np.argsort(places[rest].astype(np.min_scalar_type(len(self.sizes))), kind="stable")]
        keys, multiples = keys[rest], None if multiples is None else multiples[rest]
        if self._sketch:
            counts[self._cells :] = self._sketch.counts(own_cells[rest], keys, multiples)
        places, having = _rows_with_each_bit(keys, places[rest], multiples)
        run, bit = np.nonzero((self._lowest[places, None] <= range(64)) & (self._shift[places, None] > range(64)))
        cells = (self._starts + self._parts - self._lowest)[places[run]] + bit
        return counts + np.bincount(cells, having[run, bit], self.width)

    def refined(self, counts: Integers) -> Bins:
        """Return the parts that hold any row, given the total of the sites' counts."""
        cells = np.flatnonzero(counts[: self._cells])
        places = np.searchsorted(self._starts, cells, side="right") - 1
        within, held = cells - self._starts[places], counts[cells]
        is_part = within < self._parts[places]
        rows = np.bincount(places[is_part], held[is_part], len(self.sizes))

        of_bits = places[~is_part]
        bits = _ONE << (within[~is_part] - self._parts[of_bits] + self._lowest[of_bits]).astype(np.uint64)
        is_shared = held[~is_part] == rows[of_bits]
        low, high = self.bins.low.copy(), self.bins.low.copy()
        np.bitwise_or.at(low, of_bits[is_shared], bits[is_shared])
        np.bitwise_or.at(high, of_bits, bits)

        places = places[is_part]
        part = within[is_part].astype(np.uint64) << self._shift[places].astype(np.uint64)
        parts = Bins(self.bins.group[places], low[places] | part, high[places] | part, held[is_part])
        if not self._sketch or (sketched := self._sketch.read(counts[self._cells :])) is None:
            return parts

        # A part's rows that are not in the sketch have none of the other bits.
        of_cells, keys, rows_with_key = sketched
        of_parts, plain = np.searchsorted(cells[is_part], of_cells), self.bins.low[places] | part
        others = parts.count - np.bincount(of_parts, rows_with_key, len(part)).astype(np.int64)
        listed = Bins(parts.group[of_parts], keys, keys, rows_with_key)
        return listed.joined(Bins(parts.group, plain, plain, others)[others > 0])


@frozen(kw_only=True)
class BinCounts(Transform):
    """Counts a variable's rows on a grid, by group. A subclass says what it reads, and describes that."""

    grid: Grid | None = fitted()

    shows_all_values: ClassVar[bool] = False  # whether the members are to learn each distinct value

    @property
    @abstractmethod
    def groups(self) -> int:
        """The number of groups."""

    @abstractmethod
    def grouped_values(self, block: Block) -> tuple[Integers, Floats]:
        """Return each row's group and its value. A row whose group is negative is not counted.

        If each row counts in several groups, those are the lines of a matrix.
        """

    @property
    def most_cells(self) -> int:
        """The most counts in one round's grid, and in its sketch. The default suits a few ranks in each group."""
        return self.groups * ((1 << _MAGNITUDE_BITS) + 64)

    @property
    def width(self) -> int:
        return self.most_cells * (1 + self.shows_all_values) if self.grid is None else self.grid.width

    def multiples(self, block: Block) -> Floats | None:
        """Return the whole number of times that each row counts, or None for once."""
        return None

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        return required(self.grid).counts(*self.grouped_values(block), self.multiples(block))[None], None

    def query(self, grid: Grid | None) -> Query:
        return Query(replace(self, grid=grid), shape=Shape.COUNTS)

    def first_grid(self) -> Grid:
        nothing = np.zeros(self.groups, dtype=np.uint64)
        unknown = Bins(np.arange(self.groups), nothing, ~nothing, np.zeros(self.groups, dtype=np.int64))
        return _fitting_grid(unknown, np.full(self.groups, _MAGNITUDE_BITS), self.most_cells)

    def first_query(self) -> Query:
        return self.query(self.first_grid())

    @property
    def later_rounds(self) -> int:
        return SKETCHED_ROUNDS if self.shows_all_values else LATER_ROUNDS

    def later(self) -> list[list[Query]]:
        """Return the outline of the rounds that may follow the first."""
        return [[self.query(None)]] * self.later_rounds


def _fitting_grid(bins: Bins, split_bits: Integers, most_cells: int) -> Grid:
    """Return a grid that splits the bins as finely as asked or, if that is too wide, more coarsely."""
    finest = int(split_bits.max())
    while (grid := Grid(bins, np.minimum(split_bits, finest))).width > most_cells and finest > _FEWEST_BITS:
        finest -= 1
    return grid


def whole_number_grid(groups: int, bits: int) -> Grid:
    """Return a first grid for values that are not negative. It finds whole numbers below 2**bits in one round."""
    # Each bin's first exponent and number of exponents, as stored, and the bits by which it is split.
    spans = [(0, 1024, 10), *((1023 + power, 1, power) for power in range(1, bits))]
    while (first := spans[-1][0] + spans[-1][1]) < 2048:
        spans.append((first, first & -first, (first & -first).bit_length() - 1))
    firsts, counts, split_bits = np.tile(np.array(spans).T, groups)
    low, width = (each.astype(np.uint64) << np.uint64(64 - _MAGNITUDE_BITS) for each in (firsts, counts))
    bins = Bins(np.repeat(np.arange(groups), len(spans)), low | _SIGN, (low | _SIGN) + (width - _ONE), 0 * firsts)
    return Grid(bins, split_bits)


def _next_grid(bins: Bins, places: Integers, most_cells: int) -> tuple[Grid, Integers]:
    """Return a grid over the open bins at `places`, and the places that it covers. The fullest bins come first."""
    counts = bins.count[places]
    cheap = min((_CHEAP_CELLS // len(places)).bit_length() - 1, _MAGNITUDE_BITS)
    split_bits = np.where(counts > 1, np.maximum(_bit_length(counts.astype(np.uint64)) + _FEWEST_BITS - 1, cheap), 0)
    grid = _fitting_grid(bins[places], split_bits, most_cells)
    if grid.width <= most_cells:
        return grid, places
    fullest = np.argsort(-counts, kind="stable")
    taken = np.sort(fullest[np.cumsum(grid.sizes[fullest]) <= most_cells])
    return Grid(bins[places[taken]], np.minimum(split_bits[taken], _FEWEST_BITS)), places[taken]


def _refine(tally: BinCounts, first_counts: Integers, is_wanted: Callable[[Bins], Booleans]) -> Rounds[Bins]:
    """Split the wanted bins until each is exact, or the rounds run out."""
    bins = tally.first_grid().refined(first_counts)
    for _ in range(tally.later_rounds):
        places = np.flatnonzero(is_wanted(bins) & ~bins.is_exact)
        if not len(places):
            break
        grid, places = _next_grid(bins, places, tally.most_cells)
        if tally.shows_all_values:
            grid = grid.with_sketch(int(grid.bins.count.sum()), tally.most_cells)
        [[counts]] = yield [tally.query(grid)]
        bins = bins[np.delete(np.arange(len(bins.count)), places)].joined(grid.refined(counts))
    return bins


def distinct_values(tally: BinCounts, first_counts: Integers) -> Rounds[Bins]:
    """Find each group's distinct values and their counts, given the total of `tally.first_query()`.

    A value takes about 8 counts of a sketch and a bin 60 of a grid, which `tally.most_cells` must allow for. Beyond
    `MOST_VALUES`, bins are only split until none holds more than a 10,000th of the rows. `Bins.is_exact` tells.
    """

    def is_wanted(bins: Bins) -> Booleans:
        return np.asarray(bins.count > (bins.count.sum() // 10_000 if len(bins.count) > MOST_VALUES else 0))

    return _refine(tally, first_counts, is_wanted)


def repeated_values(tally: BinCounts, first_counts: Integers) -> Rounds[Bins]:
    """Find the values that are counted more than once, given the total of `tally.first_query()`."""
    bins = yield from _refine(tally, first_counts, lambda bins: bins.count > 1)
    if not bins.is_exact[bins.count > 1].all():
        raise ModelError(f"There are too many values to tell apart in {1 + LATER_ROUNDS} rounds.")
    return bins[bins.count > 1]


def values_at_ranks(
    tally: BinCounts, first_counts: Integers, ranks: Callable[[int], Sequence[int]]
) -> Rounds[list[Floats]]:
    """Find each group's order statistics, given the total of `tally.first_query()`.

    `ranks` takes a group's number of rows, and gives the ranks that are wanted in it, counted from 0. A group with no
    rows gets an empty array.
    """

    def holders(bins: Bins) -> list[Integers]:
        sizes, passed = np.bincount(bins.group, bins.count, tally.groups).astype(np.int64), np.cumsum(bins.count)
        wanted = (np.array(ranks(size) if size else (), dtype=np.int64) for size in sizes.tolist())
        before = np.cumsum(sizes) - sizes
        return [np.searchsorted(passed, start + own, side="right") for start, own in zip(before, wanted, strict=True)]

    def is_wanted(bins: Bins) -> Booleans:
        return np.isin(np.arange(len(bins.count)), np.concatenate(holders(bins)))

    bins = yield from _refine(tally, first_counts, is_wanted)
    if not bins.is_exact[is_wanted(bins)].all():
        raise ModelError(f"The values at its ranks were not found in {1 + LATER_ROUNDS} rounds. Ask for fewer.")
    return [bins.values[places] for places in holders(bins)]
