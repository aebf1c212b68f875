"""One site's table, from any number of files, folders, databases or frames."""

import filecmp
import itertools
import stat
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from gramfed_client.sources.locations import DatabaseAddress, Partition, located
from gramfed_client.sources.options import ReadOptions, checked
from gramfed_client.sources.read_stats import ColumnProfile, Finding, Preview, ReadStats, TypedColumn
from gramfed_core.data.rows import SOURCE_SHIFT, Rows
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError, Remedy
from gramfed_core.names import fold, printable
from gramfed_core.storage import cause_of

if TYPE_CHECKING:
    from gramfed_client.sources.column_index import ColumnIndex
    from gramfed_client.sources.values.markers import Markers

_DETECT = ReadOptions()


class Table:
    """The rows of all the sources, one after another, with their columns matched by name."""

    # The methods import what they need, so that only a command that reads data waits for Polars.

    def __init__(self, sources: Sequence[object], options: ReadOptions = _DETECT) -> None:
        if not sources:
            raise DataError("There is no data to read.", Remedy("To name a file", "data", "FILE", is_complete=False))
        self.options = checked(options)
        self._sources = [located(source) for source in sources]
        self._given = [part for parts in self._sources for part in parts]
        self._stamps = {path: _stamp(path) for path in map(_file_of, self._given) if path}
        self._refuse_repeats()

    def columns(self, missing: tuple[str, ...] = ()) -> list[TypedColumn]:
        """Return the named columns in the order of the first file, judged by their first values."""
        from gramfed_client.sources import survey

        derived = {fold(name): TypedColumn(name, Kind.NUMBER) for name, _ in self.options.derive}
        own = [derived.pop(fold(each.name), each) for each in survey.columns(self._files, self._markers(missing))]
        return [*own, *derived.values()]

    def profile(self, missing: tuple[str, ...] = ()) -> list[ColumnProfile]:
        """Return the columns as the first few thousand rows show them."""
        from gramfed_client.sources import survey

        return survey.profile(self._files, self._markers(missing))

    def preview(self, most: int) -> Preview:
        """Return the first rows of the first file, as they are written."""
        from gramfed_client.sources.values.cells import as_text

        reader = self._files[0].reader
        rows = [list(map(as_text, row)) for row in zip(*reader.first_rows(most), strict=True)]
        return Preview(reader.form, list(reader.notes), [name.strip() for name in reader.header], rows[:most])

    def named_sources(self) -> list[tuple[object, str]]:
        """Return each file or frame, unopened, with its name for messages."""
        return [(given, self._name(index)) for index, given in enumerate(self._given)]

    def sheets(self) -> list[str]:
        """Return the names of the first file's sheets, or none if it is no workbook."""
        from gramfed_client.sources.opening import open_workbook

        book = open_workbook(path, self._name(0)) if (path := _file_of(self._given[0])) else None
        return list(book.sheets) if book else []

    def findings(self, schema: Schema) -> list[Finding]:
        """Return every refused value, likely missing-value code and category value. `read` stops at the first fault."""
        from gramfed_client.sources.checking import findings
        from gramfed_client.sources.deriving import Derivation

        derivation, markers = Derivation(schema, self.options), self._markers(schema.missing)
        return [each for file in self._files for each in findings(derivation.index(file), derivation.source, markers)]

    def read(self, schema: Schema, stats: ReadStats | None = None) -> Iterator[Rows]:
        """Yield the complete rows, in blocks. Some faults show only at the end, so use nothing before then."""
        from gramfed_client.sources.ahead import ahead
        from gramfed_client.sources.converting import Converter
        from gramfed_client.sources.deriving import Derivation
        from gramfed_client.sources.values.group_numbers import GroupNumbers

        self._refuse_changes()
        stats = stats or ReadStats()
        used = schema.columns
        if not (used or schema.wide):
            raise DataError("There is no column to read. Name some in the plan.")
        stats.missing = dict.fromkeys(used, 0) | stats.missing
        stats.kinds = dict.fromkeys(schema.numbers, Kind.EMPTY) | stats.kinds
        markers = self._markers(schema.missing)
        groups = {name: GroupNumbers() for name in schema.labels}
        derivation = Derivation(schema, self.options)
        files = list(map(derivation.index, self._files))
        positions = [file.positions_of(derivation.source) for file in files]
        sources = [number for number, parts in enumerate(self._sources) for _ in parts]
        places = [number << SOURCE_SHIFT for number in range(len(self._sources))]
        for index, file in enumerate(files):
            converter = Converter(file, positions[index], derivation, markers, groups)
            with ahead(file.reader.blocks(converter.request)) as blocks:
                for block in blocks:
                    if rows := converter.rows(block, stats, places[sources[index]]):
                        yield rows
                    places[sources[index]] += block.cells.height
                    if stats.progress:
                        stats.progress((index + min(1.0, block.done)) / len(positions))
            converter.finish(stats)
            if index:
                file.reader.release()
        stats.labels = {name: numbers.labels.to_list() for name, numbers in groups.items()}
        self._refuse_changes()
        if stats.progress:
            stats.progress(1.0)

    def texts(self, name: str) -> list[str]:
        """Return a column's cells as they are written, for every row."""
        from gramfed_client.sources.reader import CellRequest
        from gramfed_client.sources.values.cells import as_text, python_values

        requests = ((file.reader, CellRequest((file.position(name, is_exact=False),))) for file in self._files)
        columns = (block.cells.to_series() for reader, request in requests for block in reader.blocks(request))
        return [as_text(cell) for cells in columns for cell in python_values(cells)]

    def blame_summary_row(self, schema: Schema, fault: DataError) -> None:
        """Raise the error for a summary row if `fault` lies in one, since a total also breaks ranges and codes."""
        place, is_cell, _ = str(fault).partition(', column "')
        codebook = {name: replace(spec, range=None) for name, spec in schema.codebook.items()}
        try:
            deque(self.read(replace(schema, codebook=codebook)) if is_cell else (), maxlen=0)
        except DataError as error:
            if str(error).startswith(f"{place}: "):
                raise error from None

    def apart(self, counts: Sequence[int] = ()) -> list["Table"]:
        """Split the table into one for each source, or for each run of `counts` sources. A flag need only fit one."""
        starts = list(itertools.accumulate(map(len, self._sources), initial=0))
        ends = [starts[end] for end in itertools.accumulate(counts or [1] * len(self._sources), initial=0)]
        runs = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        tables = [Table(self._given[run], self.options) for run in runs]
        for table, run in zip(tables, runs, strict=True):
            vars(table)["_files"] = self._files[run]
        return tables

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_files"}

    @cached_property
    def _files(self) -> list["ColumnIndex"]:
        from gramfed_client.sources.column_index import ColumnIndex, check_flags
        from gramfed_client.sources.opening import open_reader

        selects = self.options.table is not None or self.options.query is not None
        if selects and not any(isinstance(given, DatabaseAddress) for given in self._given):
            raise DataError("A table and a query are for a database, and none of the data is one. Leave them out.")
        readers = [open_reader(given, self._name(i), self.options) for i, given in enumerate(self._given)]
        check_flags(readers, self.options)
        return [ColumnIndex(reader, self.options) for reader in readers]

    def _markers(self, missing: tuple[str, ...]) -> "Markers":
        from gramfed_client.sources.values.markers import Markers

        return Markers((*missing, *self.options.missing))

    def _name(self, index: int) -> str:
        given = self._given[index]
        if isinstance(given, DatabaseAddress | Partition):
            return given.name
        if not isinstance(given, Path):
            return "the data" if len(self._given) == 1 else f"table {index + 1}"
        is_unique = sum(path.name == given.name for path in self._stamps) == 1
        return printable(given.name if is_unique else str(given))

    def _refuse_repeats(self) -> None:
        by_size: dict[object, list[int]] = {}
        by_path: dict[Path, int] = {}
        for index, given in enumerate(self._given):
            path = _file_of(given)
            # Files of one content are different rows in different partitions.
            values = given.values if isinstance(given, Partition) else ()
            alike = by_size.setdefault((self._stamps[path][0], values) if path else None, [])
            first = by_path.setdefault(path.resolve(), index) if path else index
            for earlier in alike if first == index else [first]:
                if _same(self._given[earlier], given) and not self._is_empty_part(given):
                    raise DataError(
                        f"{self._name(earlier)} and {self._name(index)} are the same data, whose rows would "
                        "count twice. Give it once."
                    )
            alike.append(index)

    def _is_empty_part(self, given: object) -> bool:
        """Return whether a partition has only a header. A job that writes a folder may leave several such files."""
        if not isinstance(given, Partition):
            return False
        from gramfed_client.sources.opening import open_reader

        return not open_reader(given, given.name, self.options).first_rows(1)[0]

    def _refuse_changes(self) -> None:
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                raise DataError(f"{printable(str(path))} changed while it was in use. Run the command again.")


def _stamp(path: Path) -> tuple[int, int]:
    """Return the size of a readable file and the time of its last change."""
    shown = printable(str(path))
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise DataError(f"{shown} is a pipe or a device. Name a file, which can be read twice.")
        path.open("rb").close()
    except (OSError, UnicodeError) as error:
        raise DataError(f"{shown} cannot be read: {cause_of(error)}") from None
    if not status.st_size:
        raise DataError(f"{shown} is empty. Export it again.")
    return status.st_size, status.st_mtime_ns


def _file_of(given: object) -> Path | None:
    return given.path if isinstance(given, Partition) else given if isinstance(given, Path) else None


def _same(a: object, b: object) -> bool:
    if (one := _file_of(a)) and (other := _file_of(b)):
        return one.samefile(other) or filecmp.cmp(one, other, shallow=False)
    if isinstance(a, DatabaseAddress) and isinstance(b, DatabaseAddress):
        return a.address == b.address
    return a is b
