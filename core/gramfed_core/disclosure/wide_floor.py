"""The pooled floor for a block of many columns. Each is judged on its own rows, and one that fails costs only itself.

    A column needs `min_rows` values, and three for each coefficient.
    On those rows, it and each term is constant, or differs from its commonest value in `min_count` rows.

The counts are histograms of hashed values, as in `floor`. They are smaller, and several share one 64-bit count.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gramfed_core import limits
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block, described
from gramfed_core.disclosure.floor import ROWS_A_COEFFICIENT, Floor, differing_rows
from gramfed_core.disclosure.numbers import SiteRows, bits_of, sources_of, with_implied
from gramfed_core.disclosure.policy import Strictest
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.collectors import Fold
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.engine.wide import wide_values
from gramfed_core.scrambling import scrambled

_HASHES, _BUCKETS = 6, 8
_BINS = _HASHES * _BUCKETS

_Counted = tuple[Integers, NDArray[Any]]  # each column's rows; and the histograms, by term and then by column


def _histograms(values: Floats, present: Booleans) -> Integers:
    """Count each column's values in buckets."""
    hashes, width = scrambled(bits_of(values[present])), values.shape[1]
    first = np.nonzero(present)[1] * _BUCKETS
    buckets = ((hashes // np.uint64(_BUCKETS**i) % np.uint64(_BUCKETS)).astype(np.int64) for i in range(_HASHES))
    counts = [np.bincount(first + each, minlength=width * _BUCKETS).reshape(width, _BUCKETS) for each in buckets]
    return np.hstack(counts)


def _differing(histograms: NDArray[Any]) -> Integers:
    return differing_rows(histograms.reshape(-1, _HASHES, _BUCKETS)).astype(np.int64)


class _BlockFloor:
    """The counts and the verdict for one query's columns."""

    def __init__(self, query: Query, coefficients: int, strictest: Strictest) -> None:
        self.rows, self._names, self._strictest = query.rows, query.transform.wide, strictest
        self._terms = with_implied(query.transform.columns.features)
        least = strictest.least("min_rows")
        self._least_rows = max(least, ROWS_A_COEFFICIENT * coefficients * (least > 1))
        self._cap = strictest.highest("min_count")
        self._varied = self._cap * (np.arange(_BINS) % _BUCKETS < 2)  # stands for any histogram that passes
        self._bits = (self._cap * limits.SITES).bit_length()
        self._lanes = 63 // self._bits  # the capped counts that fit in one
        self._words = -(-_BINS // self._lanes)
        self.length = len(self._names) * (1 + (1 + len(self._terms)) * self._words)

    def counter(self) -> Fold[_Counted]:
        def added(a: _Counted, b: _Counted) -> _Counted:
            return a[0] + b[0], np.minimum(a[1] + b[1], self._cap)

        return Fold(self.rows, self._count, added, (np.zeros(len(self._names), np.int64), self._empty()))

    def _empty(self) -> NDArray[Any]:
        return np.zeros((1 + len(self._terms), len(self._names), _BINS), np.min_scalar_type(2 * self._cap))

    def _count(self, block: Block) -> _Counted:
        values, counts = wide_values(block, self._names), self._empty()
        present = ~np.isnan(values)
        is_varied = (np.diff(np.sort(values[: 4 * self._cap], axis=0), axis=0) > 0).sum(axis=0) >= self._cap
        counts[0] = self._varied
        counts[0, ~is_varied] = np.minimum(_histograms(values[:, ~is_varied], present[:, ~is_varied]), self._cap)
        has_gaps = ~present.all(axis=0)
        with_value = present[:, has_gaps].T.astype(np.float32)
        for term, own in zip(self._terms, counts[1:], strict=True):
            of_each_row = _histograms(block.column(term)[None], np.ones((1, len(block)), dtype=bool))
            own[:] = np.minimum(of_each_row.sum(axis=0), self._cap)
            own[has_gaps] = np.minimum(with_value @ of_each_row.astype(np.float32), self._cap)
        return present.sum(axis=0), counts

    def packed(self, counted: _Counted) -> Iterator[Integers]:
        yield np.minimum(counted[0], self._least_rows)
        for histograms in counted[1]:
            histograms[_differing(histograms) >= self._cap] = self._varied
            words = np.zeros((len(self._names), self._words), np.int64)
            for place in range(_BINS):
                words[:, place // self._lanes] += histograms[:, place].astype(np.int64) << self._shift(place)
            yield words.ravel()

    def _shift(self, place: Any) -> Any:
        return place % self._lanes * self._bits

    def _unpacked(self, counts: Integers) -> tuple[Integers, list[Integers]]:
        """Return each column's rows, and the rows that differ from the commonest value: of itself, then each term."""
        rows, rest = np.split(counts, [len(self._names)])
        places, mask = np.arange(_BINS), (1 << self._bits) - 1
        by_term = rest.reshape(1 + len(self._terms), len(self._names), self._words)
        return rows, [_differing(words[:, places // self._lanes] >> self._shift(places) & mask) for words in by_term]

    def is_cleared_by(self, counts: Integers) -> bool:
        """Say whether each column of which one site has any value passes there, whatever the others hold."""
        rows, differing = self._unpacked(counts)
        return bool(((rows == 0) | ((rows >= self._least_rows) & (np.min(differing, axis=0) >= self._cap))).all())

    def withheld(self, counts: Integers) -> dict[str, str]:
        (rows, (own, *of_terms)), strictest = self._unpacked(counts), self._strictest
        few_rows = f"all sites together have fewer than {self._least_rows} values of it"
        reasons = {self._names[j]: few_rows for j in np.flatnonzero((rows > 0) & (rows < self._least_rows))}
        for j in np.flatnonzero((own > 0) & (own < self._cap)):
            if own[j] < (least := strictest.least("min_count", [self._names[j]])):
                reasons.setdefault(self._names[j], f"it sets apart fewer than {least} rows (min_count)")
        for term, differing in zip(self._terms, of_terms, strict=True):
            least = strictest.least("min_count", sources_of(term))
            reason = f"{described(term)} sets apart fewer than {least} of the rows that have it (min_count)"
            for j in np.flatnonzero((differing > 0) & (differing < least)):
                reasons.setdefault(self._names[j], reason)
        return reasons


class WideFloor(Floor):
    """The floor of a plan that has a block of many columns. Each block's counts follow the usual ones."""

    def __init__(self, outline: Outline, strictest: Strictest) -> None:
        super().__init__(outline, strictest)
        self._blocks = {
            each: _BlockFloor(outline.rounds[each][0][0], each.coefficients(outline.scope(each)), strictest)
            for each in outline.due
            if each.selection
        }

    @property
    def length(self) -> int:
        return super().length + sum(block.length for block in self._blocks.values())

    def _usual(self, counts: Integers) -> Integers:
        return counts[: super().length]

    def _by_block(self, counts: Integers) -> Iterator[tuple[Analysis, _BlockFloor, Integers]]:
        start = super().length
        for analysis, block in self._blocks.items():
            yield analysis, block, counts[start : start + block.length]
            start += block.length

    def site_counts(self, rows: SiteRows, declined: Collection[Analysis] = ()) -> Integers:
        counters = {analysis: block.counter() for analysis, block in self._blocks.items()}
        needed = [analysis for analysis in counters if analysis not in declined]
        counters |= zip(
            needed, cast("list[Fold[_Counted]]", rows.scan([counters[each] for each in needed])), strict=True
        )
        packed = (self._blocks[analysis].packed(each.found) for analysis, each in counters.items() if each.found)
        return np.concatenate([super().site_counts(rows, declined), *(part for parts in packed for part in parts)])

    def is_cleared_by(self, counts: Integers) -> bool:
        are_cleared = (block.is_cleared_by(own) for _, block, own in self._by_block(counts))
        return super().is_cleared_by(self._usual(counts)) and all(are_cleared)

    def refusals(self, counts: Integers) -> Mapping[Analysis, str]:
        return super().refusals(self._usual(counts))

    def withheld(self, counts: Integers) -> Mapping[Analysis, Mapping[str, str]]:
        return {analysis: block.withheld(own) for analysis, block, own in self._by_block(counts)}
