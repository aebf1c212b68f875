"""Reading under differential privacy: what a cell means depends on that cell, the plan and the site's flags alone.

The usual readers judge a column by its other cells, and refuse a bad one. Either would let one person change what
the site does. Here nothing is detected from the rows, and no row is refused: a bad cell is missing.
"""

import csv
import functools
import gzip
import itertools
import math
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gramfed_client.sources.column_index import ColumnIndex, check_flags
from gramfed_client.sources.frames import FrameReader
from gramfed_client.sources.locations import DatabaseAddress, Partition
from gramfed_client.sources.options import SEPARATORS, ReadOptions
from gramfed_client.sources.read_stats import ReadStats
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, block_rows, parsing
from gramfed_client.sources.values.cells import as_text, python_values
from gramfed_client.sources.values.lookup import Lookup
from gramfed_client.sources.values.markers import Markers
from gramfed_client.sources.values.words import answer
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.rows import MISSING, Rows
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError
from gramfed_core.names import quoted

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")  # or a decimal comma: only a flag can say
_TEXT = ("", ".csv", ".tsv", ".txt", ".tab", ".dat")
_FORMS = "[privacy] reads CSV, Parquet and Arrow files and data frames, cell by cell"


class _PlainText(Reader):
    """A delimited file whose first line, or --header-line, names the columns and shows the separator."""

    def __init__(self, path: Path, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._path = path
        csv.field_size_limit(2**31 - 1)
        first = next(self._lines(), "")
        self._separator = options.separator or max(SEPARATORS.values(), key=first.count)
        self.header = [""] * bool(options.row_names) + next(csv.reader([first], delimiter=self._separator), [])

    def _lines(self) -> Iterator[str]:
        opener = gzip.open if self._path.suffix.lower() == ".gz" else open
        with parsing(self.name, "text"):
            with opener(self._path, "rb") as start:
                usual = "utf-16" if start.read(2) in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
            encoding = usual if self.options.encoding in (None, "utf-8") else self.options.encoding
            with opener(self._path, "rt", encoding=encoding, errors="replace", newline="") as file:
                yield from itertools.islice(file, (self.options.header_line or 1) - 1, None)

    def _records(self) -> Iterator[list[str]]:
        """Yield the rows. One with a stray quote or the wrong number of cells is left out, and costs only its line."""
        lines, again, taken = itertools.islice(self._lines(), 1, None), deque[str](), list[str]()

        def next_line() -> str:
            taken.append(again.popleft() if again else next(lines, ""))
            return taken[-1]

        while not taken or taken[0]:
            taken.clear()
            try:
                row = next(csv.reader(iter(next_line, ""), delimiter=self._separator, strict=True), [])
            except csv.Error:
                row = []
            if len(row) >= len(self.header) and not any(row[len(self.header) :]):
                yield row
            elif taken[0].strip():
                again.extendleft(reversed(taken[1:]))
                self.notes["lines with a stray quote, or the wrong number of cells, are left out."] = None

    @property
    def form(self) -> str:
        return f"text, separated by {self._separator!r}"

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        rows = self._records()
        while some := list(itertools.islice(rows, block_rows(len(self.header)))):
            cells = {str(at): [row[at] for row in some] for at in request.columns}
            yield CellBlock(pl.DataFrame(cells, dict.fromkeys(cells, pl.String)), str, 0.0)


class _Frame(FrameReader):
    """A data frame whose cells are taken as they are. Its usual reader gives a column one type, by all its cells."""

    def _slice(self, column: Any, start: int, stop: int) -> pl.Series:
        part = getattr(column, "iloc", column)[start:stop]
        listing = next((getattr(part, name) for name in ("to_pylist", "tolist") if hasattr(part, name)), None)
        return pl.Series(listing() if listing else list(part), dtype=pl.Object)


def _open(given: object, name: str, options: ReadOptions) -> Reader:
    path = given.path if isinstance(given, Partition) and not given.values else given
    if isinstance(path, DatabaseAddress | Partition):
        raise DataError(f"{_FORMS}, and no database or partitioned folder. Export {name} as one of those.")
    if not isinstance(path, Path):
        return _Frame(given, name, options)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _TEXT:
        return _PlainText(path, name, options)
    from gramfed_client.sources.columnar import ArrowReader, ParquetReader

    if suffix not in (".parquet", ".arrow", ".feather"):
        raise DataError(f"{_FORMS}, and no {suffix} file. Save {name} as CSV.")
    return (ParquetReader if suffix == ".parquet" else ArrowReader)(path, name, options)


def _text(cell: object) -> str:
    return str(cell) if isinstance(cell, date) else as_text(cell).strip()


class _Column:
    """Gives the number, or the position of the level, that one cell of a column stands for."""

    def __init__(self, name: str, schema: Schema, options: ReadOptions, recodes: Sequence[tuple[str, str]]) -> None:
        spec, self._options = schema.codebook.get(name, ColumnSpec()), options
        self._name, self._range, self._unread, self._clipped = name, spec.range or (-math.inf, math.inf), 0, 0
        self._of_text = functools.lru_cache(1 << 16)(self._of)
        self._levels, self._recodes = schema.levels.get(name, ()), Lookup(recodes)
        self._own_markers = Lookup((code, True) for code in spec.missing)
        self._markers = Markers((*schema.missing, *options.missing))
        self._spellings = Lookup((other, level) for level, others in spec.spellings.items() for other in others)
        self._places = Lookup((level, place) for place, level in enumerate(self._levels))
        answers = [answer(level) for level in self._levels]  # which count only if the levels are a yes and a no
        self._answers = {said: place for place, said in enumerate(answers) if answers in ([True, False], [False, True])}

    def read(self, cells: Sequence[object]) -> Floats:
        """Return the cells' values, clipped to the range, with NaN for a missing one."""
        meanings = [self._of_text(cell) if type(cell) is str else self._of(cell) for cell in cells]
        values, (low, high) = np.array(meanings, dtype=np.float64), self._range
        self._unread += meanings.count(None)
        self._clipped += int(((values < low) | (values > high)).sum())
        return values.clip(low, high)

    def notes(self) -> Iterator[str]:
        if self._unread:
            yield f"cells of {quoted(self._name)} that cannot be read, and count as missing: {self._unread:,}."
        if self._clipped:
            yield f"values of {quoted(self._name)} that are clipped to the plan's range: {self._clipped:,}."

    def _of(self, cell: object) -> float | None:
        """Return NaN for a missing value, and None for a cell that cannot be read."""
        try:
            written = _text(cell)
            text = self._recodes.get(written) or written
            if self._own_markers.get(text):
                return math.nan
            text = self._spellings.get(text) or text
            if (place := self._places.get(text)) is not None:
                return place
            if self._markers.match(text):
                return math.nan
            if (said := answer(text)) is not None and (self._levels or not text[0].isdigit()):
                return self._answers.get(said) if self._levels else float(said)
            return None if self._levels else self._number(text, is_typed=text == written and not isinstance(cell, str))
        except (ArithmeticError, ValueError):
            return None

    def _number(self, text: str, *, is_typed: bool) -> float | None:
        decimal, thousands = self._options.decimal, self._options.thousands
        if not is_typed:
            text = text.replace("−", "-").replace(thousands or "", "")
            if decimal == "," or not (decimal or _THOUSANDS.fullmatch(text)):
                text = text.replace(",", ".")
        return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def _first_rows(people: Sequence[object], seen: Counter[str], most: int) -> Booleans:
    """Return whether each row is among the first `most` of its person. A row that names nobody is left out."""
    kept, markers = np.zeros(len(people), dtype=bool), Markers(())
    for row, person in enumerate(map(_text, people)):
        seen[person] += 1
        kept[row] = seen[person] <= most and not markers.match(person)
    return kept


def read_cell_by_cell(
    sources: Sequence[tuple[object, str]], options: ReadOptions, schema: Schema, person: str, max_rows: int
) -> tuple[list[Rows], ReadStats]:
    """Return all rows, with numbers clipped to their ranges. If a `person` column is named, each keeps `max_rows`.

    Only the kind of a source, its header and the flags can raise an error. The statistics stay at the site.
    """
    if options.derive or options.table or options.query:
        raise DataError("[privacy] cannot be combined with `derive`, `table` or `query`. Export the plan's columns.")
    readers = [_open(given, name, options) for given, name in sources]
    check_flags(readers, options)
    stats = ReadStats([f"{each.name}: {each.form}" for each in readers], missing=dict.fromkeys(schema.columns, 0))
    stats.kinds = dict.fromkeys(schema.numbers, Kind.NUMBER)
    blocks, seen = [], Counter[str]()
    for reader in readers:
        index = ColumnIndex(reader, options)
        at = index.positions_of(schema)
        columns = {name: _Column(name, schema, options, index.recodes(name, at[name])) for name in at}
        who = list(index.positions_of(Schema(labels=(person,))).values()) if person else []
        for block in reader.blocks(CellRequest(tuple(dict.fromkeys([*at.values(), *who])))):
            cells, count = {int(each.name): python_values(each) for each in block.cells}, block.cells.height
            kept = _first_rows(cells[who[0]], seen, max_rows) if who else np.ones(count, dtype=bool)
            values = {name: column.read(cells[at[name]]) for name, column in columns.items()}
            numbers = np.array([values[name] for name in schema.numbers]).reshape(len(schema.numbers), count).T
            codes = {name: np.nan_to_num(values[name], nan=MISSING).astype(np.int64) for name in schema.levels}
            blocks.append(Rows(numbers, codes, {}, str).only(kept))
            stats.rows_read, stats.rows_used = stats.rows_read + count, stats.rows_used + int(kept.sum())
            stats.missing = {name: known + int(np.isnan(values[name]).sum()) for name, known in stats.missing.items()}
        notes = [*reader.notes, *(note for column in columns.values() for note in column.notes())]
        stats.notes += [f"{reader.name}: {note}" for note in notes]
    if beyond := stats.rows_read - stats.rows_used:
        stats.notes.append(f"{beyond:,} rows are left out, which lack {quoted(person)} or exceed {max_rows} for one.")
    return blocks, stats
