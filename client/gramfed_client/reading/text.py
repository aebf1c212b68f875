"""Delimited text."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import polars as pl

from gramfed_client.reading import totals
from gramfed_client.reading.ahead import ahead
from gramfed_client.reading.chunks import Chunk, careful, chunks
from gramfed_client.reading.decoding import Decoder
from gramfed_client.reading.layout import Layout, detect
from gramfed_client.reading.markers import USUAL
from gramfed_client.reading.notation import Notation, all_plain, detected
from gramfed_client.reading.options import MARKS, SEPARATORS, ReadOptions
from gramfed_client.reading.records import Record, Splitter
from gramfed_client.reading.source import Block, Request, Source, places, sample_rows
from gramfed_core import limits
from gramfed_core.names import quoted

CHUNK_BYTES = 4 * limits.MIB
_HEAD_PIECE = 64 * limits.KIB
_CONTEXT_ROWS = 200


class TextSource(Source):
    is_sheet = True

    def __init__(self, path: Path, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._path = path
        self._decoder = Decoder(path, name, options.encoding)
        self.layout = detect(self._decoder.pieces(_HEAD_PIECE), name, options)
        self.header = self.layout.header

    @property
    def form(self) -> str:
        layout = self.layout
        separator = {sign: word for word, sign in SEPARATORS.items()}.get(layout.separator)
        mark = {sign: word for word, sign in MARKS.items()}.get(self.notation.usual or "")
        return (
            f"{'gzipped ' * self._decoder.is_compressed}{self._decoder.encoding} text, "
            f"{separator or quoted(layout.separator)}-separated, "
            f"{f'decimal {mark}' if mark else 'decimal mark by column'}, header on line {layout.header_line}"
        )

    @cached_property
    def sample(self) -> Sequence[Sequence[str]]:
        rows = [record.fields for record in self.layout.sample if len(record.fields) >= len(self.header)]
        columns = list(zip(*rows[: sample_rows(len(self.header))], strict=False))
        return columns[: len(self.header)] or [()] * len(self.header)

    @cached_property
    def notation(self) -> Notation:
        return detected(self.options, self.sample, self.layout.separator)

    def blocks(self, request: Request) -> Iterator[Block]:
        decoder = Decoder(self._path, self.name, self.options.encoding)
        parser = _Parser(self, request)
        last: list[Chunk] = []
        with ahead(chunks(decoder.pieces(CHUNK_BYTES), self.layout, self.name, parser.projects)) as cut:
            for chunk in cut:
                cells = parser.parse(chunk)
                last = [*last[-1:], chunk] if len(chunk.lines) < _CONTEXT_ROWS else [chunk]
                if cells.height:
                    yield Block(cells, places(self.name, "line", parser.lines), decoder.done)
        self._decoder = decoder
        end = [record for chunk in last for record in self._last_records(chunk)]
        totals.check_labels(self, request, "line", self.layout.sample, end)

    def _last_records(self, chunk: Chunk) -> Sequence[Record]:
        if not chunk.text:
            return chunk.records[-_CONTEXT_ROWS:]
        count = min(len(chunk.lines), _CONTEXT_ROWS, max(totals.TAIL_ROWS, sample_rows(len(self.header))))
        start = len(chunk.text) - 1
        for _ in range(count):
            start = chunk.text.rfind(b"\n", 0, start)
        return list(Splitter(chunk.text[start + 1 :].decode(), self.layout.separator, chunk.lines[-count]))


class _Parser:
    """Turns chunks into cells. Polars parses a column as floats while it is plainly written."""

    def __init__(self, source: TextSource, request: Request) -> None:
        self._source = source
        self._layout: Layout = source.layout
        self._request = request
        self._mark = source.notation.usual
        # Fields beyond the header's are read only to see that they are empty.
        self._surplus = list(range(self._layout.header_width, self._layout.width))
        self._wanted = sorted({*request.columns, *self._surplus})
        self.projects = len(self._wanted) < self._layout.width
        # Looking for markers costs time, so it begins when one is met or the user names one.
        self._has_markers = any(null not in USUAL for null in request.nulls)
        plain = {position for position in request.numeric if self._is_plain(source.sample[position])}
        self._texts: dict[str, pl.DataType] = {str(i): pl.String() for i in range(self._layout.width)}
        self._floats = self._texts | {str(position): pl.Float64() for position in plain} if plain else None
        # The lines of the rows that `parse` last gave.
        self.lines: Sequence[int] = ()

    def _is_plain(self, cells: Sequence[str]) -> bool:
        if all_plain(cells, self._mark or "."):
            return True
        marked = all_plain(set(cells).difference(self._request.nulls), self._mark or ".")
        self._has_markers |= marked
        return marked

    def parse(self, chunk: Chunk) -> pl.DataFrame:
        if chunk.text:
            self.lines = chunk.lines
            if (cells := self._by_polars(chunk)) is not None:
                return cells
            splitter = Splitter(chunk.text[1:].decode(), self._layout.separator, chunk.lines[0])
            chunk = careful(splitter, self._layout, self._source.name)
        self.lines = chunk.lines
        columns = {str(i): [record.fields[i] for record in chunk.records] for i in self._request.columns}
        return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

    def _by_polars(self, chunk: Chunk) -> pl.DataFrame | None:
        # Polars reads a point as a decimal mark even when it is told to expect a comma.
        if self._floats and (self._mark == "." or b"." not in chunk.text):
            for with_markers in (True,) if self._has_markers else (False, True):
                if (cells := self._attempt(chunk, self._floats, with_markers)) is not None:
                    self._has_markers = with_markers
                    return cells
        return self._attempt(chunk, self._texts, with_markers=False)

    def _attempt(
        self, chunk: Chunk, schema: dict[str, pl.DataType], with_markers: bool
    ) -> pl.DataFrame | None:
        with suppress(pl.exceptions.PolarsError):
            cells = pl.read_csv(
                chunk.text,
                has_header=False,
                skip_lines=1,
                schema=schema,
                columns=self._wanted if self.projects else None,
                separator=self._layout.separator,
                quote_char='"' if b'"' in chunk.text else None,
                decimal_comma=self._mark == ",",
                null_values=list(self._request.nulls) if with_markers else None,
                truncate_ragged_lines=None if self.projects else False,
            )
            surplus = [str(position) for position in self._surplus]
            if cells.height == len(chunk.lines) and all(cells[key].count() == 0 for key in surplus):
                return cells.drop(surplus) if surplus else cells
        return None
