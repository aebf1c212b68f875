"""Delimited text."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from operator import itemgetter
from pathlib import Path

import polars as pl

from gramfed_client.sources.ahead import in_parallel
from gramfed_client.sources.options import MARKS, SEPARATORS, ReadOptions
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, places, sample_rows
from gramfed_client.sources.structure.summary_labels import Marks
from gramfed_client.sources.text.chunks import TextChunk, checked_chunk, chunks
from gramfed_client.sources.text.decoding import Decoder
from gramfed_client.sources.text.dialect import Dialect, detect
from gramfed_client.sources.values.markers import USUAL
from gramfed_client.sources.values.notation import Notation, all_plain, detected
from gramfed_core import limits
from gramfed_core.array_types import Floats
from gramfed_core.names import quoted

CHUNK_BYTES = 6 * limits.MIB
_HEAD_PIECE = 64 * limits.KIB
_CONTEXT_ROWS = 200
_FOOTER_ROWS = 3
_CHUNK_ROWS = 50_000
_CHUNK_CELLS = 800_000


class TextReader(Reader):
    """A file of separated fields, plain or gzipped, read as a stream."""

    row_unit = "line"

    def __init__(self, path: Path, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._path = path
        self._decoder = Decoder(path, name, options.encoding)
        self.dialect = detect(self._decoder.pieces(_HEAD_PIECE), name, options)
        self.header = self.dialect.header
        self.head = self.dialect.sample
        self.na_is_missing = self.dialect.na_is_missing
        self.notes = dict.fromkeys(self.dialect.heading.notes("line"))
        if self.dialect.has_row_names:
            self.notes["passed over the first field of each row as a row name, such as R writes"] = None

    @property
    def form(self) -> str:
        dialect = self.dialect
        separator = {sign: word for word, sign in SEPARATORS.items()}.get(dialect.separator)
        mark = {sign: word for word, sign in MARKS.items()}.get(self.notation.usual or "")
        return (
            f"{'gzipped ' * self._decoder.is_compressed}{self._decoder.encoding} text, "
            f"{separator or quoted(dialect.separator)}-separated, "
            f"{f'decimal {mark}' if mark else 'decimal mark by column'}, {dialect.heading.place('line')}"
        )

    @cached_property
    def sample(self) -> Sequence[Sequence[str]]:
        rows = [record.fields for record in self.dialect.sample if len(record.fields) >= len(self.header)]
        columns = list(zip(*rows[: sample_rows(len(self.header))], strict=False))
        return columns[: len(self.header)] or [()] * len(self.header)

    @cached_property
    def notation(self) -> Notation:
        return detected(self.options, self.sample, self.dialect.separator)

    def _chunk_bytes(self) -> int:
        """Return the size of a chunk. Short cells take far more memory than their text, so they get smaller chunks."""
        rows = self.dialect.sample[:20]
        row_bytes = sum(len("".join(row.fields)) + len(row.fields) for row in rows) // max(1, len(rows))
        fitting = row_bytes * min(_CHUNK_ROWS, _CHUNK_CELLS // self.dialect.width)
        return min(CHUNK_BYTES, max(_HEAD_PIECE, fitting))

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        decoder = Decoder(self._path, self.name, self.options.encoding)
        parser = _Parser(self, request)
        last: list[TextChunk] = []
        cut = chunks(decoder.pieces(self._chunk_bytes()), self.dialect, self.name, parser.projects)
        for chunk, cells, marks, matrix in in_parallel(parser.parse, cut):
            last = [*last[-1:], chunk] if len(chunk.lines) < _CONTEXT_ROWS else [chunk]
            for kind, line in chunk.extra:
                self.passed_over(kind, line)
            if chunk.lines:
                yield CellBlock(cells, places(self.name, "line", chunk.lines), decoder.done, marks, matrix)
        self._decoder = decoder
        count = min(_CONTEXT_ROWS, sample_rows(len(self.header)))
        self.tail = [record for chunk in last for record in chunk.last(count, self.dialect.separator)]


class _Parser:
    """A parser of chunks into cells. Polars parses a column as floats as long as it is plainly written."""

    def __init__(self, reader: TextReader, request: CellRequest) -> None:
        self._reader = reader
        self._dialect: Dialect = reader.dialect
        self._request = request
        self._mark = reader.notation.usual
        # Fields beyond the header's are read only to see that they are empty.
        self._surplus = list(range(self._dialect.header_width, self._dialect.width))
        self._wanted = sorted({*request.columns, *self._surplus})
        self.projects = len(self._wanted) < self._dialect.width
        # Looking for markers costs time, so it begins when one is met or the user names one.
        self._has_markers = any(null not in USUAL for null in request.nulls)
        plain = {position for position in request.numeric if self._is_plain(reader.sample[position])}
        self._texts: dict[str, pl.DataType] = {str(i): pl.String() for i in range(self._dialect.width)}
        self._floats = self._texts | {str(position): pl.Float64() for position in plain} if plain else None
        self._wide = None
        if request.together:
            from gramfed_client.sources.text.wide_rows import WideRows

            self._wide = WideRows(self._dialect, request, plain, self._mark)

    def _is_plain(self, cells: Sequence[str]) -> bool:
        if all_plain(cells, self._mark or "."):
            return True
        marked = all_plain(set(cells).difference(self._request.nulls), self._mark or ".")
        self._has_markers |= marked
        return marked

    def parse(self, chunk: TextChunk) -> tuple[TextChunk, pl.DataFrame, Marks, Floats | None]:
        """Return the chunk, less any rows that only now show to be no data, with its cells, marks and matrix."""
        wide = self._wide.parse(chunk) if self._wide and chunk.text else None
        if wide is None or self._may_have_extra_rows(chunk, wide[0]):
            (chunk, cells), matrix = self._cells(chunk), None
        else:
            cells, matrix = wide
        return chunk, cells, chunk.marks(self._dialect.separator) if self._request.is_final else Marks(), matrix

    def _cells(self, chunk: TextChunk) -> tuple[TextChunk, pl.DataFrame]:
        if chunk.text:
            if (cells := self._by_polars(chunk)) is not None and not self._may_have_extra_rows(chunk, cells):
                return chunk, cells
            records = chunk.last(len(chunk.lines), self._dialect.separator)
            chunk = checked_chunk(records, self._dialect, self._reader.name)
        rows = [record.fields for record in chunk.records]
        columns = {str(i): list(map(itemgetter(i), rows)) for i in self._request.columns}
        return chunk, pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

    def _may_have_extra_rows(self, chunk: TextChunk, cells: pl.DataFrame) -> bool:
        dialect = self._dialect
        if any(dialect.extra_rows.kind(row.fields) for row in chunk.last(_FOOTER_ROWS, dialect.separator)):
            return True
        may_repeat = dialect.extra_rows.header_may_repeat and pl.Float64 not in cells.dtypes
        return may_repeat and f"{dialect.heading_text}\n".encode() in chunk.text

    def _by_polars(self, chunk: TextChunk) -> pl.DataFrame | None:
        # Polars reads a point as a decimal mark even when it is told to expect a comma.
        if self._floats and (self._mark == "." or b"." not in chunk.text):
            for with_markers in (True,) if self._has_markers else (False, True):
                if (cells := self._attempt(chunk, self._floats, with_markers)) is not None:
                    self._has_markers |= with_markers
                    return cells
        return self._attempt(chunk, self._texts, with_markers=False)

    def _attempt(self, chunk: TextChunk, schema: dict[str, pl.DataType], with_markers: bool) -> pl.DataFrame | None:
        with suppress(pl.exceptions.PolarsError):
            cells = pl.read_csv(
                chunk.text,
                has_header=False,
                skip_lines=1,
                schema=schema,
                columns=self._wanted if self.projects else None,
                separator=self._dialect.separator,
                quote_char='"' if b'"' in chunk.text else None,
                decimal_comma=self._mark == ",",
                null_values=list(self._request.nulls) if with_markers else None,
                truncate_ragged_lines=None if self.projects else False,
            )
            surplus = [str(position) for position in self._surplus]
            if cells.height == len(chunk.lines) and all(cells[key].count() == 0 for key in surplus):
                return cells.drop(surplus) if surplus else cells
        return None
