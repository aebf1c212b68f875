"""`RowSource`: repeatable passes over a site's rows, wherever they lie."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Protocol, cast

from gramfed_client.kept_rows import KeptRows
from gramfed_client.sources import ReadOptions, ReadStats, Table, TypedColumn
from gramfed_core import limits
from gramfed_core.data.schema import Schema
from gramfed_core.engine.collectors import Collector, Rewriting, feed
from gramfed_core.engine.timeline import Timeline
from gramfed_core.errors import DataError

_SMALL = 16 * limits.MIB
_READINGS = 3

Scanned = tuple[Sequence[Collector], ReadStats]


def by_order(collectors: Sequence[Collector]) -> dict[bool, list[Collector]]:
    """Group collectors by whether they need the rows in order."""
    return {each.needs_order: [c for c in collectors if c.needs_order == each.needs_order] for each in collectors}


def rejoined(collectors: Sequence[Collector], done: Mapping[bool, Sequence[Collector]]) -> list[Collector]:
    """Undo `by_order`: return the finished collectors in the order of the original ones."""
    rest = {kind: iter(some) for kind, some in done.items()}
    return [next(rest[collector.needs_order]) for collector in collectors]


class RowSource(Protocol):
    """Files or frames on this machine, or partitions in a cluster."""

    options: ReadOptions

    def columns(self, missing: tuple[str, ...]) -> list[TypedColumn]: ...

    def keep(self, folder: Path | None) -> None:
        """Keep the parsed rows for later passes, if possible. What memory cannot hold may go in `folder`."""

    def scan(self, schema: Schema, collectors: Sequence[Collector]) -> Scanned:
        """Feed all rows to the collectors, and return them closed, with the statistics of the reading."""


class LocalSource:
    """Files or frames on this machine. It keeps its last few readings, if they are small or it was told to."""

    def __init__(self, table: Table, progress: Callable[[float], None] | None = None) -> None:
        self.table, self.options, self._progress = table, table.options, progress
        self._readings: list[KeptRows] = []  # the most recently used last
        self._room = _SMALL
        self._folder: Path | None = None

    def columns(self, missing: tuple[str, ...]) -> list[TypedColumn]:
        return self.table.columns(missing)

    def keep(self, folder: Path | None) -> None:
        self._room, self._folder = limits.KEPT_BYTES, folder or self._folder

    def scan(self, schema: Schema, collectors: Sequence[Collector]) -> Scanned:
        kept = next((each for each in self._readings if each.serves(schema)), None)
        if kept is None:
            # Of large readings, only the one in use is worth its memory.
            self._readings = [each for each in self._readings[1 - _READINGS :] if each.memory <= _SMALL]
            kept = KeptRows(schema, ReadStats(progress=self._progress), self._room, self._folder)
            try:
                done = feed(schema, kept.keeping(self.table.read(schema, kept.stats)), collectors)
            except DataError as fault:
                self.table.blame_summary_row(schema, fault)
                raise
        else:
            done = feed(schema, kept.rows(schema), collectors)
            self._readings.remove(kept)
        self._readings += [kept] * kept.is_whole
        return done, kept.stats_of(schema)


class PanelSource:
    """Another source, whose panels are checked once, and whose rows come with their lags."""

    def __init__(self, source: RowSource) -> None:
        self._source = source
        self._known: tuple[Schema, Timeline] | None = None

    def scan(self, schema: Schema, collectors: Sequence[Collector]) -> Scanned:
        if not schema.panels:
            return self._source.scan(schema, collectors)
        if self._known is None or self._known[0] != schema:
            self._known = schema, Timeline(lambda some: self._source.scan(schema, some)[0], schema)
        if not schema.lags:
            return self._source.scan(schema, collectors)
        # A cluster treats the two kinds apart, and gives back copies.
        kinds = by_order(collectors)
        done, stats = self._source.scan(schema, [Rewriting(self._known[1].with_lags, some) for some in kinds.values()])
        found = {kind: cast("Rewriting", each).inner.collectors for kind, each in zip(kinds, done, strict=True)}
        return rejoined(collectors, found), stats
