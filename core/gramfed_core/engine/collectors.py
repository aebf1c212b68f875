"""One pass over a site's rows feeds several collectors. Those of separate partitions can be merged."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from gramfed_core.data.features import Block
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.rows import Rows, concatenated
from gramfed_core.data.schema import Schema

_T = TypeVar("_T")

LONG = 50_000  # rows


class Collector(ABC):
    """Learns something from the blocks of one row set."""

    row_set = RowSet()
    at_once = False  # whether it must see all rows in one block, which takes memory for all

    @property
    def needs_order(self) -> bool:
        """Whether it must see all rows in their order, and so takes a cluster's rows to one worker."""
        return self.at_once

    @abstractmethod
    def add(self, block: Block) -> None: ...

    def sequel(self) -> "Collector | None":
        """Return the collector that takes this closed learner's place, if it must learn more in a further pass."""
        return None

    def twin(self) -> Self | None:
        """Return a fresh collector for the same job, if a second thread would help. The two share the blocks."""
        return None

    def close(self) -> None:  # noqa: B027 (most collectors have nothing to finish)
        """Finish the pass. It is called once, after the last block and before any merge."""

    @abstractmethod
    def merge(self, other: Self) -> None:
        """Take in what another collector saw in another partition."""


class SiteTable(Protocol):
    """A site's rows under one schema, wherever they lie."""

    def scan(self, collectors: Sequence[Collector]) -> Sequence[Collector]:
        """Show every row to fresh collectors; return them, or their merged copies, closed."""


class _Twins:
    """Takes every other block of a long table to a second thread. Which blocks those are never depends on timing."""

    def __init__(self) -> None:
        self._twins: dict[int, Collector] = {}  # by the `id` of the original
        self._thread: ThreadPoolExecutor | None = None
        self._pending: list[Future[None]] = []
        self._rows = self._blocks = 0

    def takers(self, collectors: Sequence[Collector], rows: int) -> Mapping[int, Collector]:
        """Return the twins that take the next block."""
        self._rows, self._blocks = self._rows + rows, self._blocks + 1
        if self._rows < LONG or self._blocks % 2:
            return {}
        if self._thread is None:
            self._thread = ThreadPoolExecutor(1, thread_name_prefix="gramfed-sum")
            self._twins = {id(each): twin for each in collectors if (twin := each.twin())}
        self._wait()
        return self._twins

    def add(self, block: Block, twins: Sequence[Collector]) -> None:
        if self._thread:
            self._pending += [self._thread.submit(twin.add, block) for twin in twins]

    def _wait(self) -> None:
        while self._pending:
            self._pending.pop(0).result()

    def close(self) -> dict[int, Collector]:
        self._wait()
        if self._thread:
            self._thread.shutdown()
        twins, self._twins, self._thread = self._twins, {}, None
        for twin in twins.values():
            twin.close()
        return twins


class Dispatcher:
    """Shows each collector the blocks of its own row set."""

    def __init__(self, collectors: Sequence[Collector]) -> None:
        self.collectors = collectors
        self._seen: Counter[RowSet] = Counter()
        self._held: dict[RowSet, tuple[list[Block], list[Collector]]] = {}
        self._twins = _Twins()

    def add(self, rows: Rows, schema: Schema) -> None:
        by_rows: dict[RowSet, list[Collector]] = {}
        for collector in self.collectors:
            by_rows.setdefault(collector.row_set.within(schema), []).append(collector)
        shared = self._twins.takers(self.collectors, len(rows.numbers))
        for row_set, waiting in by_rows.items():
            block = Block(rows.only(row_set.holds(rows, schema)), schema, self._seen[row_set], row_set.gaps)
            self._seen[row_set] += len(block)
            if not len(block):
                continue
            self._twins.add(block, [shared[id(each)] for each in waiting if id(each) in shared])
            for collector in waiting:
                if not (collector.at_once or id(collector) in shared):
                    collector.add(block)
            if patient := [collector for collector in waiting if collector.at_once]:
                self._held.setdefault(row_set, ([], patient))[0].append(Block(block.rows, schema))

    def close(self) -> None:
        while self._held:
            row_set, (blocks, patient) = self._held.popitem()
            whole = Block(concatenated([block.rows for block in blocks]), blocks[0].schema, gaps=row_set.gaps)
            blocks.clear()
            for collector in patient:
                collector.add(whole)
        twins = self._twins.close()
        for collector in self.collectors:
            collector.close()
            if twin := twins.get(id(collector)):
                collector.merge(twin)


class Rewriting(Collector):
    """Changes each block before some other collectors see it."""

    def __init__(self, change: Callable[[Rows, Schema], Rows], collectors: Sequence[Collector]) -> None:
        self._change, self.inner = change, Dispatcher(collectors)

    @property
    def needs_order(self) -> bool:
        return any(collector.needs_order for collector in self.inner.collectors)

    def add(self, block: Block) -> None:
        self.inner.add(self._change(block.rows, block.schema), block.schema)

    def close(self) -> None:
        self.inner.close()
        del self._change  # which may be large, and need not travel with the totals

    def merge(self, other: Self) -> None:
        for mine, theirs in zip(self.inner.collectors, other.inner.collectors, strict=True):
            mine.merge(theirs)


def feed(schema: Schema, table: Iterable[Rows], collectors: Sequence[Collector]) -> Sequence[Collector]:
    dispatcher = Dispatcher(collectors)
    for rows in table:
        dispatcher.add(rows, schema)
    dispatcher.close()
    return collectors


class Fold(Collector, Generic[_T]):
    """Looks at each block of a row set, and combines what it sees in `found`."""

    def __init__(
        self, row_set: RowSet, look: Callable[[Block], _T], combine: Callable[[_T, _T], _T], start: _T | None = None
    ) -> None:
        self.row_set, self._look, self._combine, self.found = row_set, look, combine, start

    def _take(self, more: _T | None) -> None:
        if more is not None:
            self.found = more if self.found is None else self._combine(self.found, more)

    def add(self, block: Block) -> None:
        self._take(self._look(block))

    def merge(self, other: Self) -> None:
        self._take(other.found)


class Digest(Collector):
    """A hash of the values read, whatever the file's form and however it is cut into blocks."""

    def __init__(self, row_set: RowSet = RowSet()) -> None:
        self.row_set = row_set
        self.rows: Counter[int] = Counter()  # in each partition
        self.groups: dict[str, int] = {}
        self.value = b""
        self._columns: list[hashlib._Hash] = []

    def add(self, block: Block) -> None:
        rows = block.rows
        numbers = np.where(np.isnan(rows.numbers), np.nan, rows.numbers) if block.schema.optional else rows.numbers
        named = (table[name] for table in (rows.codes, rows.groups) for name in sorted(table))
        columns = [*np.asfortranarray(numbers).T, *(np.ascontiguousarray(ids, np.int64) for ids in named)]
        columns += [] if rows.wide is None else [np.ascontiguousarray(rows.wide)]
        self._columns = self._columns or [hashlib.sha256() for _ in columns]
        for hasher, column in zip(self._columns, columns, strict=True):
            hasher.update(column.data)
        self.rows[rows.partition] += len(block)
        for name, ids in rows.groups.items():
            self.groups[name] = max(self.groups.get(name, 0), int(ids.max()) + 1)

    def close(self) -> None:
        self.value = hashlib.sha256(b"".join(hasher.digest() for hasher in self._columns)).digest()
        self._columns = []

    def merge(self, other: Self) -> None:
        self.rows += other.rows
        self.groups |= {name: max(count, self.groups.get(name, 0)) for name, count in other.groups.items()}
        self.value = hashlib.sha256(self.value + other.value).digest()
