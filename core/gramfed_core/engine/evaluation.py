"""The totals of queries, from one site's rows."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar, cast

import numpy as np

from gramfed_core.data.features import Block
from gramfed_core.data.row_set import RowSet
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.collectors import LONG, Collector, Digest, SiteTable
from gramfed_core.engine.driver import Driver
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.engine.query import AtRandom, ByUnit, Query, Shape
from gramfed_core.engine.site_totals import GroupAssignment, SiteTotals
from gramfed_core.engine.transform import Memory, SiteFacts, UnitMeans
from gramfed_core.errors import DataError
from gramfed_core.moments.running import is_small

_C = TypeVar("_C", bound=Collector)
_T = TypeVar("_T")

Faults = Mapping[Analysis, str]  # the analyses that cannot take a site's rows, and why

_FEW = 5_000  # rows, up to which even the rounds that need no exact sums get them
_KEPT_BYTES = 24 << 20


class _Rows(Collector):
    def __init__(self, row_set: RowSet) -> None:
        self.row_set, self.count = row_set, 0

    def add(self, block: Block) -> None:
        self.count += len(block)

    def merge(self, other: Self) -> None:
        self.count += other.count


class _Means(Collector):
    def __init__(self, means: UnitMeans, row_set: RowSet, known: Mapping[UnitMeans, GroupSums]) -> None:
        self._means, self.row_set, self._facts = means, row_set, SiteFacts(means=known)
        self.sums = GroupSums(means.of.width)

    def add(self, block: Block) -> None:
        self.sums.add(block.groups(self._means.by), *self._means.of.apply(block, self._facts))

    def merge(self, other: Self) -> None:
        self.sums.merge(other.sums)


class Evaluator:
    """Sums queries over one site's table, and keeps what one round can reuse from another."""

    def __init__(self, table: SiteTable, precision: str) -> None:
        self._table, self._precision = table, precision
        self._means: dict[RowSet, dict[UnitMeans, GroupSums]] = {}
        self._dealt: dict[tuple[AtRandom, RowSet], GroupAssignment] = {}
        self._rows: Counter[RowSet] = Counter()
        self._memory = Memory()
        # glibc keeps freed memory up to twice the largest array that it has freed. Without a large one, each block's
        # arrays would go back to the system, and the next block would fault their pages in again.
        np.empty(_KEPT_BYTES // 2, dtype=np.uint8)

    def collect(self, *collectors: _C) -> list[_C]:
        return cast("list[_C]", self._scan(collectors)) if collectors else []

    def assignment(self, grouping: object, rows: RowSet) -> GroupAssignment | None:
        """Assign the rows to random groups of equal size, if the query's grouping asks for that.

        The seed includes a hash of the site's values. So the groups repeat for the same data, differ between
        sites, and cannot be worked out by anyone who lacks the data.
        """
        if not isinstance(grouping, AtRandom):
            return None
        if (grouping, rows) not in self._dealt:
            [digest] = self.collect(Digest(rows))
            count = digest.groups.get(grouping.column, 0) if grouping.column else digest.rows.total()
            random = np.random.default_rng([grouping.seed, *digest.value])
            # The groups that get a spare row or cluster are random too, or the first would get every site's.
            groups = np.resize(random.permutation(grouping.parts).astype(np.int16), count)
            random.shuffle(groups)
            starts = dict(zip(digest.rows, itertools.accumulate(digest.rows.values(), initial=0), strict=False))
            self._dealt[grouping, rows] = GroupAssignment(cast("np.ndarray", groups), grouping.column, starts)
        return self._dealt[grouping, rows]

    def _facts(self, query: Query, learned: Collector | None) -> SiteFacts:
        means = self._means.get(query.rows, {})
        return SiteFacts(means, learned, memory=self._memory, rows=(query.rows, query.completion))

    def _learned(self, queries: Sequence[Query]) -> dict[Query, Collector]:
        learners = {q: learner for q in queries if not q.completion and (learner := q.transform.learner(q.rows))}
        learned: dict[Query, Collector] = {}
        while learners:
            learned |= zip(learners, self.collect(*learners.values()), strict=True)
            learners = {query: sequel for query in learners if (sequel := learned[query].sequel())}
        return learned

    def _find_means(self, needed: Sequence[tuple[UnitMeans | None, RowSet]]) -> None:
        """Work out the unit means that some queries need, after any other means on which those rest."""
        if under := [(means.of.unit_means, rows) for means, rows in needed if means]:
            self._find_means(under)
        unknown = {(means, rows): None for means, rows in needed if means and means not in self._means.get(rows, ())}
        collectors = (_Means(means, rows, self._means.get(rows, {})) for means, rows in unknown)
        for (means, rows), found in zip(unknown, self.collect(*collectors), strict=True):
            self._means.setdefault(rows, {})[means] = found.sums

    def _precision_for(self, query: Query) -> str:
        """Choose a query's precision. A table that is known to be long goes straight to fast sums."""
        rows = self._rows[query.rows] // query.parts
        width = max(query.width, query.transform.columns.width if query.shape is Shape.SUMS else 0)
        is_long = rows > LONG and not is_small(rows, width) and not isinstance(query.grouping, ByUnit)
        # Likelihoods and scores are rounded row by row, and no system is solved from their sums.
        is_later = query != query.outline() and (query.shape is Shape.SUMS or isinstance(query.grouping, ByUnit))
        is_long |= (is_later or query.transform.bears_rounding) and rows > _FEW
        return "fast" if self._precision == "auto" and is_long else self._precision

    def _scan(self, collectors: Sequence[Collector]) -> list[Collector]:
        counters = [_Rows(rows) for rows in {each.row_set: None for each in collectors} if rows not in self._rows]
        done = list(self._table.scan([*collectors, *counters]))
        self._rows.update({each.row_set: each.count for each in cast("list[_Rows]", done[len(collectors) :])})
        return done[: len(collectors)]

    def totals(self, queries: Sequence[Query], *watchers: Collector) -> tuple[list[SiteTotals], list[Any]]:
        """Sum queries in one pass, in which `watchers` see each block first. Unit means and learners go before."""
        self._find_means([(query.transform.unit_means, query.rows) for query in queries])
        learned = self._learned(queries)
        summing = [
            SiteTotals(q, self._facts(q, learned.get(q)), self.assignment(q.grouping, q.rows), self._precision_for(q))
            for q in queries
        ]
        done = self._scan([*watchers, *summing])
        summed = cast("list[SiteTotals]", done[len(watchers) :])
        for totals, query in zip(summed, queries, strict=True):
            totals.query = query  # what comes back from a cluster is a copy
        return summed, done[: len(watchers)]

    def despite_faults(self, driver: Driver, work: Callable[[Faults], _T]) -> _T:
        """Do a site's work for the driver's next round, again without the analyses at fault if a row is refused.

        A site cannot check a fitted value before it joins, so a bad one must cost only the analyses that read it.
        """
        try:
            return work({})
        except DataError:
            if not driver.outline.stage:
                raise
        self._scan([])  # data that cannot be read, or has changed, still stops the site
        faults = {}
        for analysis in driver.outline.due:
            try:
                self.totals(driver.queries_of(analysis), *driver.outline.row_checks([analysis]))
            except DataError as error:
                faults[analysis] = str(error)
        return work(faults)
