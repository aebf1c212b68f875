"""`SiteTotals`: a site's part of one query's totals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from gramfed_core.array_types import Integers
from gramfed_core.data.features import Block
from gramfed_core.data.folds import Folds
from gramfed_core.data.variable import Variable
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.engine.query import ByFold, ByLevel, ByUnit, Query, Shape
from gramfed_core.engine.transform import SiteFacts, required
from gramfed_core.errors import DeclinedError
from gramfed_core.frozen import frozen
from gramfed_core.moments.accumulator import Accumulator, unchecked_moments
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.sums import SumAccumulator, Sums


@frozen
class GroupAssignment:
    """The random group of each row, or of each cluster."""

    groups: Integers
    cluster: str
    starts: Mapping[int, int]  # for each partition, the rows before it

    def of(self, block: Block) -> Integers:
        if self.cluster:
            return self.groups[block.groups(self.cluster)]
        return self.groups[self.starts.get(block.rows.partition, 0) + block.start :][: len(block)]


class SiteTotals(Collector):
    """A site's part of one query's totals, before masking."""

    def __init__(self, query: Query, facts: SiteFacts, dealt: GroupAssignment | None, precision: str) -> None:
        self.query, self.row_set = query, query.rows
        self.at_once = query.transform.at_once or query.completion is not None
        self._facts, self._dealt, self._precision = replace(facts, is_exact=precision == "exact"), dealt, precision
        self._units = GroupSums(query.transform.width) if isinstance(query.grouping, ByUnit) else None
        self._counts = np.zeros(query.width, dtype=np.int64) if query.shape.is_whole else None
        is_summed = self._units is None and self._counts is None
        self._open = [self._accumulator() for _ in range(query.parts)] if is_summed else []
        self._parts: list[Any] = []
        self._declared: set[Variable | str] = {*query.read, *query.labels, *query.groups}  # as the policy judged it
        self.declined = ""  # why the query cannot be summed, if so

    def twin(self) -> Self | None:
        """Return a collector for a second thread, unless the sums are by unit (memory) or plain (no faster)."""
        if self.at_once or self._units or self.query.is_plain or self.query.transform.wide:
            return None
        return type(self)(self.query, self._facts, self._dealt, self._precision)

    def _accumulator(self) -> Accumulator | SumAccumulator:
        if self.query.shape is Shape.SUMS:
            return self.query.transform.accumulator() or SumAccumulator(self.query.width, self._precision)
        return Accumulator(self.query.names, precision=self._precision)

    def _total(self, part: Accumulator | SumAccumulator) -> Moments | Sums:
        if not isinstance(part, Accumulator):
            return part.sums()
        return part.moments() if self.query.is_plain else unchecked_moments(part)

    def _completed(self, block: Block) -> Block:
        """Impute a block's gaps, and show it to the transform's learner, which must see the same values."""
        if self.query.completion is None:
            return block
        block = self.query.completion.complete(block, self._facts)
        if learner := self.query.transform.learner(self.row_set):
            learner.add(block)
            learner.close()
            self._facts = replace(self._facts, learned=learner)
        return block

    def add(self, block: Block) -> None:
        block = self._completed(block).limited_to(self._declared)
        query = self.query
        try:
            if query.shape is Shape.GRAM and query.grouping is None:
                cast("Accumulator", self._open[0]).update(*query.transform.compact(block, self._facts))
                return
            rows, weights = query.transform.apply(block, self._facts)
        except DeclinedError as error:
            self.declined = self.declined or str(error)
            return
        if self._counts is not None:
            self._counts += rows[0].astype(np.int64)
            return
        grouping = self.query.grouping
        if grouping is None:
            self._open[0].update(rows, weights)
        elif isinstance(grouping, ByUnit):
            required(self._units).add(block.groups(grouping.column), rows, weights)
        else:
            if isinstance(grouping, ByFold):
                groups = Folds(grouping.parts).of(block)
            elif isinstance(grouping, ByLevel) and grouping.category:
                groups = block.codes(grouping.category)
            else:
                groups = block.rows.codes[grouping.column] if self._dealt is None else self._dealt.of(block)
            for part in np.flatnonzero(np.bincount(groups)):
                mine = np.flatnonzero(groups == part)
                self._open[part].update(rows.take(mine, axis=0), None if weights is None else weights[mine])

    def close(self) -> None:
        self._parts, self._open = [self._total(part) for part in self._open], []

    def merge(self, other: Self) -> None:
        self._parts = [mine + theirs for mine, theirs in zip(self._parts, other._parts, strict=True)]
        self.declined = self.declined or other.declined
        if self._counts is not None and other._counts is not None:
            self._counts += other._counts
        if self._units is not None and other._units is not None:
            self._units.merge(other._units)

    @property
    def parts(self) -> list[Any]:
        """The site's totals, one for each part of the query: `Moments`, `Sums` or counts."""
        if self._counts is not None:
            return [self._counts]
        if self._units is None:
            return self._parts
        units, total = self._units, self._accumulator()
        ids = np.flatnonzero(units.weights)
        if self.query.width > self.query.transform.width:
            total.update(np.column_stack([units.means(ids), 1 / units.weights[ids]]))
        else:
            total.update(units.sums(ids))
        return [self._total(total)]
