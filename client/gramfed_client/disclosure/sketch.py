"""Sketches, by which a site compares its rows across studies without keeping them.

A sketch counts how many of a column's values fall in each of some buckets, under a secret hash: over all rows, and
within each level, each side of a flag and each crossing of them. It never leaves the site's home.
"""

import itertools
import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.lags import lag_name
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import Lag
from gramfed_core.engine.cells import Split
from gramfed_core.engine.collectors import Collector
from gramfed_core.names import fold, level_key, name_key, twins_among

BUCKETS = 1 << 10
LEVEL_BUCKETS = 1 << 6
_LEVEL_COLUMNS = 32  # that are sketched within levels
_SIDES = 1_000

Side = str | float  # a level, or one of a flag's two values


def side_name(split: Split, side: Side) -> str:
    """A level that is a number is that number, as it would be in a study with no levels."""
    key = level_key(side) if isinstance(side, str) else side
    return f"{fold(str(split.variable))} = {key if isinstance(key, str) else float(key)}"


class Sketch(Collector):
    """Of one row set."""

    def __init__(
        self,
        row_set: RowSet,
        columns: Sequence[str],
        crossings: Sequence[tuple[Split, ...]],
        secret: bytes,
        lags: Iterable[Lag] = (),
    ) -> None:
        """`lags` are sketched over all rows alone."""
        twins = twins_among([columns])
        self.row_set, self._columns = row_set, {name: name_key(name, twins) for name in columns}
        self._multiplier = np.uint64(int.from_bytes(secret[:8]) | 1)
        self._lags = {lag: lag_name(lag._replace(column=self._columns[lag.column])) for lag in lags}
        self.whole = {key: np.zeros(BUCKETS, np.int64) for key in (*self._columns.values(), *self._lags.values())}
        # The columns that are levels or flags so far, each with the codings that fit it.
        self._codings = {key: [(0, 1), (1, 2)] for key in self.whole}
        # The sides of each split that is a category, or a flag so far.
        self._sides: dict[Split, set[Side]] = {split: set(split.levels) for splits in crossings for split in splits}
        self._within: dict[tuple[Split, ...], dict[tuple[Side, ...], dict[str, Integers]]] = {c: {} for c in crossings}
        self._sketched: list[str] | None = None

    def _buckets(self, values: Floats) -> Integers:
        bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)  # −0 is 0, and all NaNs are one
        for _ in range(2):
            bits ^= bits >> np.uint64(32)
            bits *= self._multiplier
        return (bits >> np.uint64(54)).view(np.int64)

    def _count(self, key: str, values: Floats, *, is_number: bool) -> Integers:
        """Gives each value's bucket."""
        if is_number and (codings := self._codings[key]):
            codings[:] = [(a, b) for a, b in codings if ((values == a) | (values == b) | np.isnan(values)).all()]
        buckets = self._buckets(values)
        self.whole[key] += np.bincount(buckets, minlength=BUCKETS)
        return buckets

    def add(self, block: Block) -> None:
        buckets = {}
        for name, key in self._columns.items():
            if name in block.rows.codes:
                labels = map(level_key, block.schema.levels[name])
                keys = [zlib.crc32(each.encode()) if isinstance(each, str) else float(each) for each in labels]
                values = np.array([*keys, np.nan], dtype=np.float64)[block.rows.codes[name]]
            else:
                values = block.numbers[name]
            buckets[key] = self._count(key, values, is_number=name not in block.rows.codes)
        for lag, key in self._lags.items():
            self._count(key, block.rows.lagged[lag], is_number=True)
        if self._sketched is None:
            numbers = [key for name, key in self._columns.items() if name not in block.rows.codes]
            self._sketched = sorted(numbers, key=lambda name: bool(self._codings[name]))[:_LEVEL_COLUMNS]
        found = {split: sides for split in list(self._sides) if (sides := self._sides_in(block, split))}
        self._drop_non_flags()
        coarser = {name: buckets[name] % LEVEL_BUCKETS for name in self._sketched if self._within}
        for crossing in list(self._within):
            self._add_within(crossing, [found[split] for split in crossing], coarser)

    def _sides_in(self, block: Block, split: Split) -> tuple[Sequence[Side], Integers] | None:
        """The sides that a block's rows are on, and each row's."""
        if split.levels:
            return split.levels, block.codes(split.variable)
        values = block.column(split.feature)
        sides = sorted({*values[:8].tolist(), float(values.min()), float(values.max())})
        self._sides[split].update(sides)
        if len(self._sides[split]) > 2 or ((values != sides[0]) & (values != sides[-1])).any():
            del self._sides[split]
            return None
        return sides, (values != sides[0]).astype(np.int64)

    def _drop_non_flags(self) -> None:
        self._within = {splits: cells for splits, cells in self._within.items() if self._sides.keys() >= set(splits)}

    def _add_within(
        self,
        crossing: tuple[Split, ...],
        sides: Sequence[tuple[Sequence[Side], Integers]],
        buckets: dict[str, Integers],
    ) -> None:
        shape = [len(names) for names, _ in sides]
        if not self._within[crossing] and sum(map(len, self._within.values())) + math.prod(shape) > _SIDES:
            del self._within[crossing]
            return
        # A row that lacks a level is in no cell.
        inside = np.logical_and.reduce([codes >= 0 for _, codes in sides])
        cells = np.ravel_multi_index([codes[inside] for _, codes in sides], shape)
        for name, found in buckets.items():
            counts = np.bincount(cells * LEVEL_BUCKETS + found[inside], minlength=math.prod(shape) * LEVEL_BUCKETS)
            named = itertools.product(*(names for names, _ in sides))
            for cell, more in zip(named, counts.reshape(-1, LEVEL_BUCKETS), strict=True):
                known = self._within[crossing].setdefault(cell, {})
                known[name] = known.get(name, 0) + more

    def merge(self, other: Self) -> None:
        for name, counts in self.whole.items():
            counts += other.whole[name]
            self._codings[name] = [coding for coding in self._codings[name] if coding in other._codings[name]]
        if other._sketched is None:
            return
        self._sketched = [name for name in other._sketched if self._sketched is None or name in self._sketched]
        both = {split: sides | other._sides[split] for split, sides in self._sides.items() if split in other._sides}
        self._sides = {split: sides for split, sides in both.items() if len(sides) <= split.sides}
        self._within = {crossing: cells for crossing, cells in self._within.items() if crossing in other._within}
        self._drop_non_flags()
        for crossing, cells in self._within.items():
            for cell, more in other._within[crossing].items():
                known = cells.setdefault(cell, {})
                known |= {name: known.get(name, 0) + counts for name, counts in more.items()}

    @property
    def values(self) -> set[str]:
        """The columns whose sums are more than counts."""
        return {name for name, codings in self._codings.items() if not codings}

    @property
    def within(self) -> dict[str, dict[str, Integers]]:
        """By the side's name and then by column; the empty name stands for all rows."""
        names = [name for name in self._sketched or () if not self._codings[name]]
        whole = {name: self.whole[name].reshape(-1, LEVEL_BUCKETS).sum(axis=0) for name in names}
        within = {"": whole}
        for crossing, cells in self._within.items():
            for cell, counts in cells.items() if names else ():
                within[" & ".join(map(side_name, crossing, cell))] = {name: counts[name] for name in names}
        return within

    def name_of(self, cell: Sequence[tuple[Split, int]]) -> str:
        """A flag's lower side is 0. A side that no row is on gets a name that may be no sketch's."""
        names = []
        for split, side in cell:
            found = sorted(map(float, self._sides.get(split, ()))) if not split.levels else []
            if len(found) < 2:
                found = [found[0] - 1, found[0]] if found and found[0] not in (0, 1) else [0.0, 1.0]
            names.append(side_name(split, split.levels[side] if split.levels else found[side]))
        return " & ".join(names)
