"""Rows that lie in a Dask cluster. Each partition returns its sums, which merge in a tree; no rows are fetched."""

import copy
import itertools
import operator
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gramfed_client.row_source import Scanned, by_order, rejoined
from gramfed_client.sources import ReadOptions, ReadStats, Table, TypedColumn
from gramfed_client.sources.libraries import library
from gramfed_core.array_types import Integers
from gramfed_core.data.rows import MISSING, SOURCE_SHIFT, Rows
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.engine.collectors import Collector, feed
from gramfed_core.errors import DataError, NetworkError
from gramfed_core.frozen import frozen
from gramfed_core.moments.accumulator import Accumulator
from gramfed_core.moments.arrays import is_dask
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.running import is_small
from gramfed_core.names import printable

_LABELS = 1_000  # of each partition, as evidence that sites share their groups


def _dask(module: str = "dask") -> Any:
    return library(module, "from a cluster", install='"dask[array,dataframe,distributed]"')


def partitions(data: Any) -> list[Any]:
    """Return a Dask data frame, series or array as delayed blocks of whole rows."""
    if hasattr(data, "rechunk"):
        return list((data.rechunk({1: -1}) if data.ndim > 1 else data[:, None]).to_delayed().ravel())
    return list((data.to_frame() if data.ndim == 1 else data).to_delayed())


def connect(address: str) -> Any:
    """Connect to a scheduler, and return the client. Dask uses it until it is closed."""
    client = _dask("distributed").Client
    try:
        return client(address, timeout=20)
    except (OSError, ValueError) as error:
        raise NetworkError(f"No Dask scheduler answers at {printable(address)}: {printable(str(error))}") from None


def _map_reduce(work: Callable[..., Any], parts: Iterable[Any], job: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Do `work(part, job)` on each part, combine the outcomes two at a time in a fixed order, and fetch the last."""
    delayed = _dask().delayed
    shared = delayed(job, traverse=False)
    done = [delayed(work)(part, shared) for part in parts]
    while len(done) > 1:
        done = [delayed(combine)(*done[i : i + 2]) if i + 1 < len(done) else done[i] for i in range(0, len(done), 2)]
    return done[0].compute()


def _moments(part: tuple[Any, Any], job: tuple[str, str, int]) -> Moments:
    (rows, weights), (precision, kernel, parts) = part, job
    if precision == "auto":  # by the size of the whole, as far as one partition shows it
        precision = "exact" if is_small(len(rows) * parts, rows.shape[1]) else "fast"
    return Accumulator(precision=precision, kernel=kernel).update(rows, weights).moments()


def dask_moments(data: Any, weights: Any, precision: str, kernel: str = "syrk") -> Moments:
    parts = partitions(data)
    if weights is not None and not (is_dask(weights) and len(partitions(weights)) == len(parts)):
        raise DataError("The weights of Dask data must be a Dask series or array with the same partitions.")
    pairs = zip(parts, [None] * len(parts) if weights is None else partitions(weights), strict=True)
    total: Moments = _map_reduce(_moments, pairs, (precision, kernel, len(parts)), operator.add)
    return total


def _is_empty(source: Any) -> bool:
    return hasattr(source, "shape") and not source.shape[0]


@frozen(eq=False)
class _Numbered:
    """A partition's place among all, and for each column of groups what its own numbers become."""

    partition: int
    groups: dict[str, Integers]


_Part = tuple[Any, _Numbered]
_Job = tuple[ReadOptions, Schema, Sequence[Collector]]


def _read(source: Any, options: ReadOptions, schema: Schema, stats: ReadStats) -> Iterable[Rows]:
    return () if _is_empty(source) else Table([source], options).read(schema, stats)


def _labels(source: Any, job: tuple[ReadOptions, Schema]) -> dict[str, Collection[str]]:
    deque(_read(source, *job, stats := ReadStats()), maxlen=0)
    return stats.labels


def _scan(parts: Sequence[_Part], job: _Job) -> Scanned:
    """Feed partitions to copies of the collectors: one partition, or all in order under the first one's number."""
    (options, schema, collectors), stats = job, [ReadStats() for _ in parts]

    def blocks() -> Iterator[Rows]:
        for (source, numbered), own in zip(parts, stats, strict=True):
            numbers = {name: np.append(each, MISSING) for name, each in numbered.groups.items()}
            for rows in _read(source, options, schema, own):
                groups = {name: numbers[name][ids] for name, ids in rows.groups.items()}
                places = np.asarray(rows.places) + (numbered.partition << SOURCE_SHIFT)
                yield replace(rows, groups=groups, partition=parts[0][1].partition, places=places)
            own.labels = {name: list(itertools.islice(labels, _LABELS)) for name, labels in own.labels.items()}

    return feed(schema, blocks(), copy.deepcopy(collectors)), sum(stats[1:], stats[0])


def _merge(first: Scanned, second: Scanned) -> Scanned:
    merged = copy.deepcopy(first[0])  # Dask may run a task again, so its inputs must stay as they are
    for collector, other in zip(merged, second[0], strict=True):
        collector.merge(other)
    return merged, first[1] + second[1]


def _columns(source: Any, job: tuple[ReadOptions, tuple[str, ...]]) -> dict[str, Kind]:
    options, missing = job
    return {} if _is_empty(source) else {c.name: c.kind for c in Table([source], options).columns(missing)}


def _merge_columns(first: dict[str, Kind], second: dict[str, Kind]) -> dict[str, Kind]:
    """Merge two partitions' kinds. Numbers anywhere make a column numeric, so that reading it reports any text."""
    return first | {
        name: kind for name, kind in second.items() if kind is Kind.NUMBER or first.get(name, Kind.EMPTY) is Kind.EMPTY
    }


class DaskSource:
    """A `RowSource` of delayed partitions, or of paths that a cluster's workers can read."""

    def __init__(self, sources: Sequence[Any], options: ReadOptions) -> None:
        self._sources, self.options = sources, options
        self._numbered: tuple[Schema, list[Any]] | None = None

    def columns(self, missing: tuple[str, ...]) -> list[TypedColumn]:
        kinds = _map_reduce(_columns, self._sources, (self.options, missing), _merge_columns)
        return [TypedColumn(name, kind) for name, kind in kinds.items()]

    def keep(self, folder: Path | None) -> None:
        """Keep nothing. The frame's owner may do so, with Dask's `persist`."""

    def _parts(self, schema: Schema) -> list[_Part]:
        """Pair each partition with its group numbers, which take one pass of their own for each schema."""
        if self._numbered is None or self._numbered[0] != schema:
            delayed, numbers = _dask().delayed, {}
            if schema.labels:
                from gramfed_client.dask_groups import group_numbers

                job = delayed((self.options, schema), traverse=False)
                labels = _dask().persist(*(delayed(_labels)(source, job) for source in self._sources))
                numbers = {column: group_numbers(labels, column) for column in schema.labels}
            own = (_Numbered(i, {name: each[i] for name, each in numbers.items()}) for i in range(len(self._sources)))
            self._numbered = schema, [delayed(each, traverse=False) for each in own]
        return list(zip(self._sources, self._numbered[1], strict=True))

    def scan(self, schema: Schema, collectors: Sequence[Collector]) -> Scanned:
        parts, job = self._parts(schema), (self.options, schema)
        done = {}
        for needs_order, some in (by_order(collectors) or {False: []}).items():
            tasks = [parts] if needs_order else [[part] for part in parts]
            done[needs_order], stats = _map_reduce(_scan, tasks, (*job, some), _merge)
        return rejoined(collectors, done), stats
