"""Merging neighbouring cells, such as intervals of time, until none is few.

Counts that are capped at each site do not add up over cells. So the sites count every run of cells that might become
one, and all parties then choose the same runs from the total.
"""

import functools
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Scope
from gramfed_core.engine.count_round import packed, unpacked
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted
from gramfed_core.frozen import frozen

# Times of any unit fall between these, each about √2 times the one before.
LADDER = np.ldexp([1.0, 1.5], np.arange(-10, 40)[:, None]).ravel()

_SOME_LENGTHS = (1, 2, 3, 4, 5, 6, *(factor << power for power in range(2, 20) for factor in (2, 3)))


@frozen
class Runs:
    """The runs of consecutive cells that may be merged: all of them, or those of some lengths and the whole."""

    cells: int
    every: bool = True

    @functools.cached_property
    def bounds(self) -> tuple[Integers, Integers]:
        """The start and the stop of each, in the order of the stops."""
        lengths = np.arange(1, self.cells + 1) if self.every else np.union1d(_SOME_LENGTHS, [self.cells])
        stops, which = np.nonzero(np.arange(self.cells + 1)[:, None] >= lengths)
        return stops - lengths[which], stops

    def __len__(self) -> int:
        return len(self.bounds[0])

    def totals(self, counts: Integers) -> Integers:
        """From the cells' counts, which are along the last axis."""
        (starts, stops), before = self.bounds, np.insert(np.cumsum(counts, axis=-1), 0, 0, axis=-1)
        return np.asarray(before[..., stops] - before[..., starts])

    def singles(self, values: NDArray[Any]) -> NDArray[Any]:
        """Of the runs' values, those of the cells alone."""
        starts, stops = self.bounds
        return values[..., stops - starts == 1]

    def within(self, allowed: Booleans, edges: Integers) -> Booleans:
        """For every run of the coarser cells between these edges, whether it is allowed."""
        table = np.zeros((self.cells + 1,) * 2, dtype=bool)
        table[self.bounds] = allowed
        starts, stops = Runs(len(edges) - 1).bounds
        return np.asarray(table[edges[starts], edges[stops]])

    def merged(self, allowed: Booleans, sizes: Integers) -> Integers | None:
        """The edges of the allowed runs that cover the cells most finely, by the sum of their squared sizes.
        `allowed` may have several rows, which must all allow a run. None if no such runs exist."""
        chosen = np.flatnonzero(allowed.reshape(-1, len(self)).all(axis=0))
        starts, stops = (each[chosen] for each in self.bounds)
        costs = self.totals(sizes + 1)[chosen].astype(np.float64) ** 2
        best: Floats = np.append(0.0, np.full(self.cells, np.inf))
        before = np.zeros(self.cells + 1, dtype=np.int64)
        firsts = np.searchsorted(stops, np.arange(self.cells + 2))
        for stop in np.unique(stops).tolist():
            ending = slice(firsts[stop], firsts[stop + 1])
            tried = best[starts[ending]] + costs[ending]
            best[stop], before[stop] = tried.min(), starts[ending][tried.argmin()]
        if best[-1] == np.inf:
            return None
        edges = [self.cells]
        while edges[-1]:
            edges.append(int(before[edges[-1]]))
        return np.array(edges[::-1])


@frozen
class Covered:
    """The total of a `Cover`, with a row for each sequence and a column for each run."""

    counts: Integers  # as far as the caps let them rise
    has_rows: Booleans
    is_safe: Booleans  # it is few at no site, or the pool covers it


@frozen(kw_only=True)
class Cover(Tally):
    """For each run of some sequences of cells, what a count round tells of a guarded cell."""

    least: int | None = fitted()

    at_once = True

    @property
    @abstractmethod
    def runs(self) -> Runs: ...

    @property
    @abstractmethod
    def sequences(self) -> int:
        """Its `cells` number one sequence after the other."""

    @abstractmethod
    def describe_cells(self) -> str: ...

    @property
    def width(self) -> int:
        return self.sequences * len(self.runs)

    def describe(self) -> str:
        return f"{self.describe_cells()}, each up to min_count, and of the sites at which they are few"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        cells, rules, least = self.cells(block, site), site.rules, self.least or 1
        alone = np.bincount(cells[cells >= 0], minlength=self.sequences * self.runs.cells)
        counts = self.runs.totals(alone.reshape(self.sequences, -1)).ravel()
        few = (counts > 0) & (counts < least)
        refused = few & (counts < rules.min_count) & (not rules.takes_cover)
        shown = np.minimum(counts, least) * (counts >= rules.min_cell)
        return packed(shown, few, refused)[None].astype(np.float64), None

    def read(self, total: Integers, scope: Scope) -> Covered:
        counts, few, refused = unpacked(total.reshape(self.sequences, -1))
        return Covered(counts, few | (counts > 0), ~few | ((counts >= scope.cover) & ~refused))
