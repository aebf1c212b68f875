"""The pooled floor, which is all that can refuse an analysis among trusted members. It stops accidents.

    An analysis needs `min_rows` rows, and a model three for each unpenalised coefficient.
    Each column that it sums is constant, or differs from its commonest value in `min_count` rows. A level whose
    coefficient is penalised may be rarer, and publication hides that coefficient.

Both are judged on all sites' rows together, and bare counts are free. No site knows the pool's commonest value. So each
counts its values in buckets by their hash, up to a cap, and the rows outside the fullest bucket are those that differ.
Two values in one bucket would pass for one, so this is done with several hashes.

Here too is the check behind `allow_site_means = false`, which needs the same counts.
"""

import operator
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from gramfed_core.array_types import Booleans, Integers
from gramfed_core.data.features import SITE, Block, Feature, Piece, described
from gramfed_core.data.row_set import RowSet
from gramfed_core.disclosure.cover import packed, uncovered
from gramfed_core.disclosure.numbers import SiteRows, bits_of, sources_of, with_implied
from gramfed_core.disclosure.policy import Strictest
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.collectors import Fold
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import ByLevel, Query, Shape
from gramfed_core.scrambling import scrambled

ROWS_A_COEFFICIENT = 3
_HASHES, _BUCKETS = 8, 16
_PLENTY = 1 << 32  # rows

Cell = tuple[RowSet, Feature | None]  # a column over some rows, or with None the rows themselves


def _histograms(block: Block, features: Sequence[Feature], cap: int) -> Integers:
    """Count each column's values in buckets. The first histogram has only the number of rows."""
    counts = np.zeros((1 + len(features), _HASHES, _BUCKETS), dtype=np.int64)
    counts[0, :, 0] = len(block)
    for column, own in zip(map(block.column, features), counts[1:], strict=True):
        head = Counter(column[: 4 * cap].tolist())
        if head.total() - max(head.values()) >= cap:  # enough differ, whatever the pool's commonest value is
            own[:, :2] = cap
            continue
        values, rows = np.unique(column, return_counts=True)
        buckets = scrambled(bits_of(values))[:, None] // _BUCKETS ** np.arange(_HASHES, dtype=np.uint64) % _BUCKETS
        np.add.at(own, (np.arange(_HASHES), buckets.astype(np.int64)), rows[:, None])
    return counts


def differing_rows(histograms: Integers) -> Integers:
    """Return, for each column, at least how many rows differ from its commonest value."""
    return np.asarray((histograms.sum(axis=2) - histograms.max(axis=2)).max(axis=1))


class _OfColumns:
    """What the two checks share: the cells of each analysis, and a site's histograms of them."""

    def __init__(self, outline: Outline, strictest: Strictest) -> None:
        self._outline, self._strictest = outline, strictest
        self._of: dict[Analysis, list[Cell]] = {}
        by_rows: dict[RowSet, dict[Feature, None]] = {}
        for analysis in outline.due:  # one that reads a fitted value is judged once that value exists
            queries = dict.fromkeys(query for queries in outline.rounds[analysis] for query in queries)
            # A fit without one fold is judged on all folds, so that a rare level does not cost the model itself.
            cells = dict.fromkeys(
                (replace(query.rows, split=None), each) for query in queries for each in (None, *self._columns(query))
            )
            self._of[analysis] = list(cells)
            for rows, feature in cells:
                by_rows.setdefault(rows, {}).update({feature: None} if feature else {})
        self._by_rows = {rows: tuple(features) for rows, features in by_rows.items()}
        self._cells: list[Cell] = [(rows, each) for rows, features in by_rows.items() for each in (None, *features)]
        self._place = {cell: place for place, cell in enumerate(self._cells)}

    def _columns(self, query: Query) -> Sequence[Feature]:
        return () if query.shape is Shape.COUNTS else with_implied(query.transform.columns.with_weights)

    def _count(self, rows: SiteRows, cap: int, declined: Collection[Analysis]) -> Integers:
        """Count each cell. One that only `declined` analyses have gets counts that pass, since it has no total."""

        def counter(row_set: RowSet, features: Sequence[Feature]) -> Fold[Integers]:
            nothing = np.zeros((1 + len(features), _HASHES, _BUCKETS), dtype=np.int64)
            return Fold(row_set, lambda block: _histograms(block, features, cap), operator.add, nothing)

        needed = {cell for analysis, cells in self._of.items() if analysis not in declined for cell in cells}
        counters = [
            counter(row_set, [each for each in features if (row_set, each) in needed])
            for row_set, features in self._by_rows.items()
            if (row_set, None) in needed
        ]
        done = cast("list[Fold[Integers]]", rows.scan(counters))
        counts = np.zeros((len(self._cells), _HASHES, _BUCKETS), dtype=np.int64)
        counts[:, :, 0] = counts[[each is not None for _, each in self._cells], :, 1] = _PLENTY
        found = [each.found for each in done if each.found is not None]
        counts[[cell in needed for cell in self._cells]] = np.concatenate([counts[:0], *found])
        return counts

    def notes(self, counts: Integers) -> list[str]:
        return []


class Floor(_OfColumns):
    """The floor's counts, and its verdict on them."""

    description = "for each analysis its rows, and for each column its values counted in buckets, up to a cap"

    @property
    def length(self) -> int:
        return len(self._cells) * _HASHES * _BUCKETS

    def site_counts(self, rows: SiteRows, declined: Collection[Analysis] = ()) -> Integers:
        cap = self._strictest.highest("min_count")
        counts, is_column = self._count(rows, cap, declined), np.array([each is not None for _, each in self._cells])
        counts[is_column] = np.minimum(counts[is_column], cap)
        is_varied = differing_rows(counts) >= cap  # then the hashes would only tell more than the check needs
        counts[is_varied] = cap * (np.arange(_BUCKETS) < 2)
        return counts.ravel()

    def is_cleared_by(self, counts: Integers) -> bool:
        """Say whether one site's rows pass, whatever the others hold. A column that is constant there may not."""
        varies = differing_rows(counts.reshape(-1, _HASHES, _BUCKETS)) > 0
        return not self.refusals(counts) and all(varies[place] for place, cell in enumerate(self._cells) if cell[1])

    def refusals(self, counts: Integers) -> Mapping[Analysis, str]:
        histograms = counts.reshape(-1, _HASHES, _BUCKETS)
        rows, differing = histograms[:, 0, 0].tolist(), differing_rows(histograms).tolist()
        reasons = {analysis: next(self._reasons(analysis, rows, differing), "") for analysis in self._of}
        return {analysis: f"It was left out, since {reason}" for analysis, reason in reasons.items() if reason}

    def _reasons(self, analysis: Analysis, rows: list[int], differing: list[int]) -> Iterator[str]:
        coefficients, least_rows = (
            analysis.coefficients(self._outline.scope(analysis)),
            self._strictest.least("min_rows"),
        )
        shrunk = analysis.shrunk(self._outline.scope(analysis))
        for row_set, feature in (cell for cell in self._of[analysis] if cell[1] not in shrunk):
            place = self._place[row_set, feature]
            if feature is None:
                if rows[place] < least_rows:
                    yield (
                        f"all sites together have fewer than {least_rows} rows for it (min_rows). Widen its subset, or "
                        "drop a column that has many missing values."
                    )
                if rows[place] < ROWS_A_COEFFICIENT * coefficients and least_rows > 1:
                    yield (
                        f"its {coefficients} coefficients need {ROWS_A_COEFFICIENT * coefficients} rows, and all sites "
                        "together have fewer. Drop terms or merge levels."
                    )
            elif [piece.variable.name for piece in feature.pieces] == [SITE]:
                continue  # a small site costs no analysis: publication.py hides its own numbers
            elif 0 < differing[place] < (least := self._strictest.least("min_count", sources_of(feature))):
                yield (
                    f"{described(feature)} sets apart fewer than {least} rows of all sites together (min_count). "
                    "Drop that term, merge levels, or leave those rows out with a subset."
                )


class SiteSums(_OfColumns):
    """Whether a total shows one site's own sums: through a level or rows that few sites have, or a column that is
    constant within sites. Its counts are of sites."""

    description = "for each level whether this site has it, and for each other column whether it varies here"

    @property
    def length(self) -> int:
        return len(self._cells)

    def _columns(self, query: Query) -> Sequence[Feature]:
        if not isinstance(by := query.grouping, ByLevel):
            return super()._columns(query)
        category = by.category or self._outline.catalogue.vocabulary.named(by.column)
        return (*super()._columns(query), *(Feature((Piece(category, i, category.name),)) for i in range(by.parts)))

    @property
    def _is_group(self) -> Booleans:
        """Whether each cell is a set of rows, which a site has or lacks."""
        return np.array([not each or all(piece.level is not None for piece in each.pieces) for _, each in self._cells])

    def site_counts(self, rows: SiteRows, declined: Collection[Analysis] = (), *, hides_own: bool) -> Integers:
        histograms = self._count(rows, 1, declined)
        varies, has_rows = differing_rows(histograms) > 0, histograms[:, 0].any(axis=1)
        is_zero = ~varies & histograms[:, :, 0].all(axis=1)  # 0 hashes to the first bucket
        has_group = has_rows & (~is_zero | np.array([feature is None for _, feature in self._cells]))
        is_exposed = np.where(self._is_group, has_group, has_rows & ~varies)
        return packed(np.where(self._is_group, has_group, varies).astype(np.int64), is_exposed & hides_own)

    def refusals(self, counts: Integers) -> Mapping[Analysis, str]:
        # A site that has a group is itself among those that are counted.
        shows, refused = uncovered(counts, 1 + self._strictest.colluders + self._is_group), {}
        for analysis, cells in self._of.items():
            for _, feature in [cell for cell in cells if shows[self._place[cell]]][:1]:
                what = f"both sides of {described(feature)}" if feature else "rows for it"
                refused[analysis] = (
                    "It was left out, since it could show a site's own sums, which that site forbids "
                    f"(allow_site_means = false): too few sites have {what}."
                )
        return refused
