"""`KeptRows`: one reading of a table, for many rounds and questions. No copy of the rows outlives the process."""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, TypeVar

import numpy as np

from gramfed_client.sources import ReadStats
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Schema, hashes_key
from gramfed_core.storage import scratch_file, storage_errors

_T = TypeVar("_T")


def _only(table: Mapping[str, _T], names: Sequence[str]) -> dict[str, _T]:
    return {name: table[name] for name in names if name in table}


def _approximate_places(rows: Rows) -> Callable[[int], str]:
    """Return a cheap way to name a row's place, since a block's own `where` holds memory for each row."""
    first = rows.where(0)
    return lambda row: f"{row:,} complete rows after {first}" if row else first


class KeptRows:
    """The rows under one schema: the first blocks in memory, and the rest in a file that has no name."""

    def __init__(self, schema: Schema, stats: ReadStats, room: int, folder: Path | None) -> None:
        """Start with no rows. Without a `folder` to spill to, a table of more than `room` bytes is not kept."""
        self.schema, self.stats, self._room, self._folder = schema, stats, room, folder
        self._blocks: list[Rows] = []
        self._spilled: list[tuple[Rows, bool]] = []  # without their arrays, and whether they have displacements
        self._file: IO[bytes] | None = None
        self._bytes = 0
        self._is_sorted = False  # by the columns that were read, so that other columns would give another order

    @property
    def is_whole(self) -> bool:
        return self._bytes <= self._room or self._folder is not None

    @property
    def memory(self) -> int:
        return min(self._bytes, self._room)

    def keeping(self, blocks: Iterator[Rows]) -> Iterator[Rows]:
        for rows in blocks:
            arrays = [rows.numbers, np.asarray(rows.places), *rows.codes.values(), *rows.groups.values()]
            arrays += [each for each in (rows.wide, rows.displacements) if each is not None]
            self._is_sorted |= rows.displacements is not None
            self._bytes += sum(array.nbytes for array in arrays)
            if self._bytes <= self._room:
                self._blocks.append(rows)
            elif self._folder is None:
                self._blocks.clear()
            else:
                with storage_errors(self._folder):
                    if self._file is None:
                        self._file = scratch_file(self._folder)
                        weakref.finalize(self, self._file.close)
                    for array in arrays:
                        np.save(self._file, array)
                codes, groups = (dict.fromkeys(table, np.zeros(0, np.int64)) for table in (rows.codes, rows.groups))
                stub = Rows(np.zeros(0), codes, groups, _approximate_places(rows), value_labels=rows.value_labels)
                self._spilled.append((stub, rows.displacements is not None))
            yield rows

    def _all(self) -> Iterator[Rows]:
        yield from self._blocks
        if (file := self._file) is not None:
            file.seek(0)
            for rows, is_sorted in self._spilled:
                with storage_errors(self._folder or Path()):
                    numbers, places = np.load(file), np.load(file)
                    codes, groups = ({name: np.load(file) for name in table} for table in (rows.codes, rows.groups))
                    wide = np.load(file) if self.schema.wide else None
                    rows = replace(rows, displacements=np.load(file) if is_sorted else None)
                yield replace(rows, numbers=numbers, codes=codes, groups=groups, places=places, wide=wide)

    def _columns_dropping_rows(self, schema: Schema) -> set[str]:
        return {name for name in schema.columns if name not in schema.optional and self.stats.missing[name]}

    def serves(self, schema: Schema) -> bool:
        """Return whether these rows can stand in for a reading under `schema`: the same rows, values and order."""
        kept, names = self.schema, schema.columns
        return (
            (names == kept.columns if self._is_sorted else set(names) <= set(kept.columns))
            and set(schema.numbers) <= set(kept.numbers)
            and set(schema.labels) <= set(kept.labels)
            and self._columns_dropping_rows(schema) == self._columns_dropping_rows(kept)
            and schema
            == replace(
                kept,
                numbers=schema.numbers,
                labels=schema.labels,
                optional=schema.optional,
                exact=kept.exact.intersection(names),
                levels=_only(kept.levels, names),
                dates=_only(kept.dates, names),
                codebook=_only(kept.codebook, (*names, *schema.wide)),
            )
        )

    def rows(self, schema: Schema) -> Iterator[Rows]:
        places = [self.schema.numbers.index(name) for name in schema.numbers]
        for rows in self._all():
            numbers = rows.numbers if schema.numbers == self.schema.numbers else rows.numbers[:, places]
            codes, groups = (
                _only(rows.codes, [*schema.levels, *map(hashes_key, schema.hashed)]),
                _only(rows.groups, schema.labels),
            )
            yield replace(rows, numbers=numbers, codes=codes, groups=groups)

    def stats_of(self, schema: Schema) -> ReadStats:
        stats = self.stats
        return replace(
            stats,
            missing=_only(stats.missing, schema.columns),
            kinds=_only(stats.kinds, schema.numbers),
            codings=_only(stats.codings, [*schema.numbers, *schema.levels]),
            labels=_only(stats.labels, schema.labels),
        )
