"""From one reader's blocks of cells to the complete rows that a schema asks for."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gramfed_client.sources.column_index import ColumnIndex
from gramfed_client.sources.deriving import Derivation
from gramfed_client.sources.read_stats import ReadStats, common_coding, common_kind
from gramfed_client.sources.reader import CellBlock, CellRequest
from gramfed_client.sources.structure.summaries import SummaryCheck
from gramfed_client.sources.structure.summary_labels import check_labels
from gramfed_client.sources.values.categories import CategoryColumn
from gramfed_client.sources.values.cells import CellError, as_lookup_cells, as_text, translated
from gramfed_client.sources.values.group_numbers import GroupNumbers, label_hashes
from gramfed_client.sources.values.groups import GroupColumn
from gramfed_client.sources.values.markers import Markers, missing_advice
from gramfed_client.sources.values.meaning import ColumnError
from gramfed_client.sources.values.numeric import NumericColumn
from gramfed_core import limits
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.coding import Coding, doubts
from gramfed_core.data.rows import MISSING, Rows
from gramfed_core.data.schema import Kind, hashes_key
from gramfed_core.errors import DataError
from gramfed_core.names import fold, quoted


class Converter:
    """One pass over one file."""

    def __init__(
        self,
        file: ColumnIndex,
        positions: Mapping[str, int],
        derivation: Derivation,
        markers: Markers,
        groups: Mapping[str, GroupNumbers],
    ) -> None:
        self._reader = reader = file.reader
        self._derivation, schema = derivation, derivation.source
        self._positions = positions
        self._markers = markers
        self._optional = schema.optional
        self._names = schema.numbers
        self._keys = [str(positions[name]) for name in schema.numbers]
        self._rules = rules = {name: file.rules(name, at, schema, markers) for name, at in positions.items()}
        self._value_labels = {name: labels for name, each in rules.items() if (labels := each.labels_as_read())}
        for name in derivation.variables:
            self._value_labels.pop(name, None)
        self._numeric = [NumericColumn(rules[name], schema.dates.get(name)) for name in schema.numbers]
        self._levels = {name: CategoryColumn(rules[name], declared) for name, declared in schema.levels.items()}
        self._groups, self._group_numbers = {name: GroupColumn(rules[name]) for name in groups}, groups
        self._summaries = SummaryCheck(first_is_label="0" not in self._keys) if reader.row_unit else None
        as_written = {*schema.levels, *schema.labels}
        for name, column in zip(self._names, self._numeric, strict=True):
            if name not in schema.labels:
                with self._naming_place(None, name):
                    column.check_type()
            if column.needs_text:
                as_written.add(name)
        columns: list[NumericColumn | CategoryColumn | GroupColumn]
        columns = [*self._numeric, *self._levels.values(), *self._groups.values()]
        wanted, as_text_too = list(positions.values()), {positions[name] for name in as_written}
        self._wide, spellings = None, tuple(markers.spellings)
        if schema.wide:
            from gramfed_client.sources.wide_block import WideBlock

            self._wide = wide = WideBlock(file, schema, markers, positions.values())
            wanted, as_text_too = [*wanted, *wide.positions], as_text_too | wide.as_written
            spellings = tuple(filter(wide.is_missing, spellings))
            if self._summaries and 0 in wide.positions:
                self._summaries = SummaryCheck(first_is_label=False)
        self.request = CellRequest(
            tuple(dict.fromkeys(wanted)),
            frozenset(wanted) - as_text_too,
            tuple(text for text in spellings if all(column.is_missing(text) for column in columns)),
            is_final=True,
            together=self._wide.together if self._wide else (),
        )

    def rows(self, block: CellBlock, stats: ReadStats, first_place: int) -> Rows | None:
        """Return the block's rows that lack no required column, if it has any."""
        numbers, gaps = self._numbers(block)
        wide = self._wide.numbers(block) if self._wide else None
        if self._summaries:
            # A summary row shows in so many columns as well as in all.
            every = numbers if wide is None else np.hstack([numbers, wide[:, : limits.COLUMNS]])
            self._summaries.add(every, gaps is not None or wide is not None, block.marks, block.where)
        labels, found = {}, {}
        for name, groups in self._groups.items():
            with self._naming_place(block.where, name):
                groups.check_type(block.cells[str(self._positions[name])])
                labels[name] = groups.labels(self._cells(block, name))
        for name, levels in self._levels.items():
            with self._naming_place(block.where, name):
                found[name] = translated(self._cells(block, name), levels.code)

        codes = {name: each.fill_null(MISSING).to_numpy() for name, each in found.items()}
        if self._derivation.variables:
            numbers, codes = self._derivation.applied(Rows(numbers, codes, {}, block.where), self._kinds())
            gaps = np.isnan(numbers)

        absent = {name: each.is_null().to_numpy() for name, each in labels.items()}
        absent |= {name: each == MISSING for name, each in codes.items()}
        if gaps is not None:
            for j in np.flatnonzero(gaps.any(axis=0)):
                name = self._derivation.schema.numbers[j]
                absent[name] = gaps[:, j] | absent.get(name, False)
        complete = np.ones(block.cells.height, dtype=bool)
        for name, mask in absent.items():
            stats.missing[name] += int(mask.sum())
            if name not in self._optional:
                complete &= ~mask
        stats.rows_read += len(complete)
        stats.rows_used += int(complete.sum())
        if not complete.any():
            return None
        ids = {name: self._ids(block, name, each, complete & ~absent[name]) for name, each in labels.items()}
        codes |= {hashes_key(name): label_hashes(labels[name]) for name in self._derivation.schema.hashed}
        places = first_place + np.arange(len(complete))
        rows = Rows(numbers, codes, ids, block.where, places=places, value_labels=self._value_labels, wide=wide)
        return replace(rows, displacements=block.displacements).only(complete)

    def _kinds(self) -> dict[str, Kind]:
        return {name: column.kind for name, column in zip(self._names, self._numeric, strict=True)}

    def _ids(self, block: CellBlock, name: str, labels: pl.Series, used: Booleans) -> Integers:
        """Number each row's unit or cluster. Rows that are not `used` add no group."""
        ids, rows = np.full(len(used), MISSING, dtype=np.int64), np.flatnonzero(used)
        with self._naming_place(lambda row: block.where(int(rows[row])), name):
            ids[rows] = self._group_numbers[name].of(labels if used.all() else labels.gather(rows))
        return ids

    def finish(self, stats: ReadStats) -> None:
        """Refuse what only the whole file shows, and add to `stats` how it was read."""
        file, schema, derived = self._reader.name, self._derivation.schema, self._derivation.variables
        if self._summaries:
            self._refuse_summaries(self._summaries)
        notes: dict[str, list[str]] = {name: [] for name in self._rules}
        codings = {name: column.coding() for name, column in self._levels.items()}
        for name, column in zip(self._names, self._numeric, strict=True):
            with self._naming_place(None, name):
                notes[name] += column.finish()
            # The labels of units may be people's names, and what a formula reads is no part of the study.
            if name in schema.numbers and name not in (*self._groups, *derived):
                codings[name] = column.coding()
        kinds = self._kinds()
        for name in schema.numbers:
            kind = self._derivation.kind(name, kinds) if name in derived else kinds[name]
            stats.kinds[name] = common_kind(name, stats.kinds[name], kind, file)
        stats.notes += [f"{file}: derived {name} = {text}." for name, text in self._reader.options.derive]
        stats.forms.append(f"{file}: {self._reader.form}")
        stats.notes += [f"{file}: {note}." for note in self._reader.notes]
        for name, rules in self._rules.items():
            stats.notes += [f"{self._place(None, name)}: {note}." for note in (*notes[name], *rules.notes())]
        for name, coding in codings.items():
            if name in stats.codings:
                stats.notes += doubts(name, {"in one file": stats.codings[name], f"in {file}": coding})
            stats.codings[name] = common_coding(name, stats.codings.get(name, Coding()), coding, file)

    def _refuse_summaries(self, summaries: SummaryCheck) -> None:
        reader = self._reader
        ignored = set(map(fold, reader.options.ignore))
        # In a category, Total is a declared level or has been refused already.
        is_data = [self._positions[name] for name in self._levels]
        is_data += [position for position, name in enumerate(reader.header) if ignored and fold(name) in ignored]
        check_labels([*reader.head, *reader.tail], reader.header, is_data, f"{reader.name}, {reader.row_unit}")
        summaries.check(reader.tail, is_data)

    def _numbers(self, block: CellBlock) -> tuple[Floats, NDArray[np.bool_] | None]:
        """Return the block's numbers, and where they are missing if any are."""
        cells = block.cells
        types = dict(zip(cells.columns, cells.dtypes, strict=True))
        parsed = [j for j, key in enumerate(self._keys) if types[key] == pl.Float64 and self._numeric[j].takes_floats]
        if parsed and len(parsed) == len(self._keys):
            numbers = (cells if cells.columns == self._keys else cells[self._keys]).to_numpy(writable=True)
        else:
            numbers = np.empty((cells.height, len(self._keys)), order="F")
            for j, key in enumerate(self._keys):
                with self._naming_place(block.where, self._names[j]):
                    is_parsed = types[key] == pl.Float64 and self._numeric[j].takes_floats
                    numbers[:, j] = cells[key].to_numpy() if is_parsed else self._numeric[j].read(cells[key])
        if len(self._markers.numbers):
            is_parsed_column = np.isin(np.arange(len(self._keys)), parsed)
            numbers[np.isin(numbers, self._markers.numbers) & is_parsed_column] = np.nan
        finite = np.isfinite(numbers)
        gaps = None if finite.all() else ~finite
        if gaps is not None and (infinite := np.isinf(numbers)).any():
            row, j = map(int, np.argwhere(infinite)[0])
            text = as_text(cells[self._keys[j]][row]).strip()
            with self._naming_place(block.where, self._names[j]):
                raise CellError(row, "the value is infinite or too large.", missing_advice(text))
        for j in parsed:
            if not self._numeric[j].is_settled:
                with self._naming_place(block.where, self._names[j]):
                    self._numeric[j].saw_floats(numbers[:, j])
                    self._numeric[j].check_meaning(numbers[:, j])
        return numbers, gaps

    def _cells(self, block: CellBlock, name: str) -> pl.Series:
        """Return a block's cells for a category or a group column, in a type whose values can be looked up."""
        cells = block.cells[str(self._positions[name])]
        if cells.dtype.is_nested() or cells.dtype == pl.Object:
            raise CellError(0, "the column holds lists or records. Export single values.")
        return as_lookup_cells(cells)

    @contextmanager
    def _naming_place(self, where: Callable[[int], str] | None, name: str) -> Iterator[None]:
        """Add the file and the column to any error raised inside, and the row too if `where` is given."""
        try:
            yield
        except CellError as error:
            row = where(error.row) if where and not isinstance(error, ColumnError) else None
            raise DataError(f"{self._place(row, name)}:", *error.args) from None
        except ValueError as error:
            if where or isinstance(error, DataError):
                raise
            raise DataError(f"{self._place(None, name)}:", *error.args) from None

    def _place(self, row: str | None, name: str) -> str:
        local = self._reader.header[self._positions[name]].strip()
        return f"{row or self._reader.name}, column {quoted(local)}"
