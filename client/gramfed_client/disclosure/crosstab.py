"""Counting the cells of crossed levels and flags, and the rows on which two cells differ."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Self, cast

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.cells import Sample, Shift, Split
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.crossings import Crossed, Crossing
from gramfed_core.engine.site_totals import GroupAssignment
from gramfed_core.frozen import frozen

_PATTERNS = 2_048  # at a time


@frozen
class Numeric:
    """What a numeric variable is at this site. One that is varied divides no rows: all are on its lower side."""

    low: float | None = None  # the value of its lower side, if it divides rows; all others are on the higher
    is_flag: bool = False  # it has two values at most
    is_bare: bool = False  # it is 0 or 1, or 1 or 2, so its sum is a count
    is_unsure: bool = False  # it has one value, which is one side or the other as the sites code it
    step: float = 1.0  # from a flag's lower side to its higher

    @classmethod
    def of(cls, values: set[float] | None, usual: float | None) -> "Numeric":
        """`values` is None if there are more than two. `usual` is 0 or 1, if most rows have that."""
        if values is None:
            return cls(usual)
        is_bare = values <= {0, 1} or values <= {1, 2}
        if len(values) == 2:
            return cls(min(values), is_flag=True, is_bare=is_bare, step=max(values) - min(values))
        return cls(0.0, is_flag=True, is_bare=is_bare, is_unsure=not values <= {0})


def side_of(block: Block, split: Split, numerics: Mapping[Split, Numeric]) -> Integers:
    if split.levels:
        return block.codes(split.variable)
    low = numerics[split].low
    return np.zeros(len(block), np.int64) if low is None else (block.column(split.feature) != low).astype(np.int64)


def cell_of(crossing: Crossing, sides: Mapping[Split, Integers], rows: int) -> Integers:
    cells = np.zeros(rows, dtype=np.int64)
    for split in crossing.splits:
        cells = cells * split.sides + sides[split]
    return cells


def per_cell(guard: Crossed, holds: Callable[[Split], bool]) -> Booleans:
    """Whether something holds of all its splits: for each single cell, and then for both cells of each pair."""
    sizes = [math.prod(crossing.shape) for crossing in guard.crossings]
    singles = np.repeat([all(map(holds, crossing.splits)) for crossing in guard.crossings], sizes).astype(bool)
    later, earlier = np.tril_indices(guard.paired, -1)
    return np.concatenate([singles, singles[later] & singles[earlier]])


def on_both_sides(guard: Crossed, counts: Integers, is_blurred: Callable[[Split], bool]) -> Integers:
    """With the rows of each single cell counted on both sides of the blurred splits."""
    counts, start = counts.copy(), 0
    for crossing in guard.crossings:
        table = counts[start : (start := start + math.prod(crossing.shape))].reshape(crossing.shape)
        if axes := tuple(axis for axis, split in enumerate(crossing.splits) if is_blurred(split)):
            table[...] = table.sum(axis=axes, keepdims=True)
    return counts


class Crosstab(Collector):
    """Counts one guard's cells. Given the `inverse` of their Gram matrix, it finds the highest leverage instead."""

    def __init__(
        self,
        guard: Crossed,
        numerics: Mapping[Split, Numeric],
        dealt: GroupAssignment | None,
        *,
        cluster_weights: tuple[str, Integers] | None = None,
        inverse: Floats | None = None,
    ) -> None:
        """`cluster_weights` names a column of clusters, and for each cluster how much one of its rows counts."""
        self._crossings, self._paired, self._numerics = list(guard.crossings), guard.paired, numerics
        self._dealt, self._cluster_weights, self._inverse = dealt, cluster_weights, inverse
        self._splits: dict[Sample, dict[Split, None]] = {}
        for crossing in self._crossings:
            self._splits.setdefault(replace(crossing.sample, shift=None), {}).update(dict.fromkeys(crossing.splits))
        sides = ((sample, split) for sample, splits in self._splits.items() for split in (None, *splits))
        self._place = {side: place for place, side in enumerate(sides)}
        if len(self._splits) == 1:
            self.row_set = next(iter(self._splits)).rows
        self.singles = np.zeros(guard.singles, dtype=np.int64)
        self.gram = np.zeros((guard.paired, guard.paired))
        self.leverage, self.most_telling = 0.0, 0  # the latter is the cell that sets that row apart

    def _sides(self, block: Block) -> Integers:
        """For each sample, a row of whether each row is in it, and one of its side of each split."""
        table = np.zeros((len(self._place), len(block)), dtype=np.int16)
        for sample, splits in self._splits.items():
            chosen = sample.rows.within(block.schema).holds(block.rows, block.schema)
            if self._dealt is not None:
                chosen = self._dealt.of(block) == sample.group
            is_same = chosen.all() and block.gaps == sample.rows.gaps
            inner = block if is_same else Block(block.rows.only(chosen), block.schema, gaps=sample.rows.gaps)
            table[self._place[sample, None], chosen] = 1
            for split in splits:
                table[self._place[sample, split], chosen] = side_of(inner, split, self._numerics)
        return cast("Integers", table)

    def _patterns_of(self, table: Integers) -> tuple[Integers, Integers]:
        """The columns that differ, and which of them each column is."""
        rows = np.ascontiguousarray(table.T)
        _, first, which = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True)
        return table[:, first], which

    def add(self, block: Block) -> None:
        if self._crossings:
            patterns, which = self._patterns_of(self._sides(block))
            weights = self._cluster_weights and self._cluster_weights[1][block.groups(self._cluster_weights[0])]
            self._add_tables({None: patterns}, np.bincount(which, weights))

    def _add_tables(self, tables: Mapping[Shift | None, Integers], counts: Floats | Integers) -> None:
        """Each pattern's own sides and, for each shift, those of the row that reads it."""
        for start in range(0, len(counts), _PATTERNS):
            some = slice(start, start + _PATTERNS)
            self._add_patterns(self._cells({shift: table[:, some] for shift, table in tables.items()}), counts[some])

    def _cell_in(self, crossing: Crossing, table: Integers) -> Integers:
        sample = replace(crossing.sample, shift=None)
        sides = {split: table[self._place[sample, split]] for split in crossing.splits}
        return np.where(table[self._place[sample, None]], cell_of(crossing, sides, table.shape[1]), -1)

    def _cells(self, tables: Mapping[Shift | None, Integers]) -> Iterator[tuple[int, Integers]]:
        """For each crossing, its number of cells and each pattern's cell; −1 outside its sample."""
        for crossing in self._crossings:
            cells = self._cell_in(crossing, tables[shift := crossing.sample.shift])
            if shift and shift.ends:
                cells[cells == self._cell_in(crossing, tables[None])] = -1
            yield math.prod(crossing.shape), cells

    def _add_patterns(self, crossings: Iterable[tuple[int, Integers]], counts: Floats | Integers) -> None:
        start, indicators = 0, np.zeros((self._paired, len(counts)))
        for size, cells in crossings:
            self.singles[start : start + size] += np.bincount(cells + 1, counts, size + 1)[1:].astype(np.int64)
            if start < self._paired:
                inside = np.flatnonzero((cells >= 0) & (start + cells < self._paired))
                indicators[start + cells[inside], inside] = 1
            start += size
        if self._inverse is None:
            self.gram += (indicators * counts) @ indicators.T
            return
        pulls = (self._inverse @ indicators) * indicators
        if (leverages := pulls.sum(axis=0)).max() > self.leverage:
            self.leverage, self.most_telling = float(leverages.max()), int(pulls[:, leverages.argmax()].argmax())

    def merge(self, other: Self) -> None:
        self.singles, self.gram = self.singles + other.singles, self.gram + other.gram
        self.leverage, self.most_telling = max((self.leverage, self.most_telling), (other.leverage, other.most_telling))

    def counts(self) -> Integers:
        """Across periods, a unit is at both ends of its run, so the rows on the larger side count."""
        later, earlier = np.tril_indices(self._paired, -1)
        both = self.gram[later, earlier].astype(np.int64)
        first, second = self.singles[later] - both, self.singles[earlier] - both
        shifts = [each.sample.shift.periods if each.sample.shift else 0 for each in self._crossings]
        periods = np.repeat(shifts, [math.prod(each.shape) for each in self._crossings])
        apart = np.where(periods[later] == periods[earlier], first + second, np.maximum(first, second))
        return np.concatenate([self.singles, apart])
