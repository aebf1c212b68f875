"""Cutting a text file into chunks of whole rows, and checking that each row has its fields.

Polars pads a short row, and a stray quote can make it swallow rows, both in silence. So it gets only
chunks that are regular: one row to a line, none blank, every quote in its place, every field counted. Any
other chunk is split by `splitting`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field

import numpy as np
from numpy.typing import NDArray

from gramfed_client.sources.options import LAYOUT_REMEDIES
from gramfed_client.sources.structure.rows import TextRow, looks_numeric
from gramfed_client.sources.structure.summary_labels import Marks, marks_in, marks_of
from gramfed_client.sources.text.dialect import Dialect, too_long, unclosed
from gramfed_client.sources.text.splitting import Splitter
from gramfed_core import limits
from gramfed_core.errors import Advice, DataError, Remedy
from gramfed_core.frozen import frozen

_NEWLINE, _QUOTE = b'\n"'
_STRIP = 512 * limits.KIB

Positions = NDArray[np.intp]


@frozen
class TextChunk:
    """Consecutive whole rows of a text file."""

    # The line on which each row begins.
    lines: Sequence[int]
    # A regular chunk has its text, after one empty line: Polars takes some first bytes for compression.
    text: bytes = b""
    # Any other has its records.
    records: Sequence[TextRow] = ()
    # The rows that were left out as no data, each with what it is.
    extra: Sequence[tuple[str, int]] = ()
    # Where the lines of a regular chunk's text end.
    ends: Positions = field(default_factory=lambda: np.empty(0, np.intp))

    def marks(self, separator: str) -> Marks:
        if not self.text:
            rows = [record.fields for record in self.records]
            return marks_of(rows, [i for i, fields in enumerate(rows) if not fields[0].strip()])
        data = np.frombuffer(self.text, np.uint8)
        starts = self.ends[:-1] + 1
        is_empty = (data[starts] == ord(separator)) | ((data[starts] == _QUOTE) & (data[starts + 1] == _QUOTE))
        unlabelled = np.flatnonzero(is_empty).tolist()
        if data.max() < ord("A"):
            return Marks(unlabelled=unlabelled)
        return marks_in(self.text, unlabelled)

    def last(self, count: int, separator: str) -> Sequence[TextRow]:
        """Return the last rows as records."""
        if not self.text:
            return self.records[-count:]
        lines = self.lines[-count:]
        start = len(self.text) - 1
        for _ in lines:
            start = self.text.rfind(b"\n", 0, start)
        splitter = Splitter(self.text[start + 1 :].decode(), separator, 0)
        return [TextRow(line, record.fields) for line, record in zip(lines, splitter, strict=True)]


def chunks(pieces: Iterator[bytes], dialect: Dialect, name: str, count_each_row: bool) -> Iterator[TextChunk]:
    """Cut decoded text into chunks of whole rows.

    Without `count_each_row`, the parser must refuse rows that are too long.
    """
    skip, line = dialect.offset, dialect.first_line
    rest = b""
    for piece in pieces:
        if skip:
            piece, skip = piece[skip:], max(0, skip - len(piece))
        cut = piece.rfind(b"\n") + 1
        if len(rest) + (piece.find(b"\n") if cut else len(piece)) > limits.LINE_BYTES:
            raise too_long(name, line)
        if not cut:
            rest += piece
            continue
        text = b"".join((b"\n", rest, memoryview(piece)[:cut]))
        rest = piece[cut:]
        ends = _positions(text, _NEWLINE)
        chunk = _without_empty_lines(text, ends, line)
        if not chunk.lines or _is_regular(chunk, dialect, count_each_row):
            line += len(ends) - 1
        else:
            decoded = text[1:].decode()
            splitter = Splitter(decoded, dialect.separator, line)
            chunk = checked_chunk(splitter, dialect, name)
            line, rest = splitter.line, decoded[splitter.offset :].encode() + rest
        if chunk.lines or chunk.extra:
            yield chunk
    if rest:
        raise unclosed(name, line)


def checked_chunk(records: Iterable[TextRow], dialect: Dialect, name: str) -> TextChunk:
    """Return a chunk of the records that are data, and refuse any with the wrong number of fields."""
    rows, extra = [], []
    for row in records:
        if row.is_blank:
            continue
        if kind := dialect.extra_rows.kind(row.fields):
            extra.append((kind, row.line))
            continue
        rows.append(row)
        if not dialect.fits(row.fields):
            raise _ragged(row, dialect, name)
        if _swallows_rows(row, dialect.separator):
            raise DataError(
                f'{name}, line {row.line}: a quote (") opens here and encloses what look like further rows. '
                "Remove the stray quotes."
            )
    return TextChunk([row.line for row in rows], records=rows, extra=extra)


def _ragged(record: TextRow, dialect: Dialect, name: str) -> DataError:
    count = len(record.fields)
    remedy: Advice = ("Complete the row or delete it.",)
    if count > dialect.header_width:
        row_names = Remedy("If each row begins with a name", "row-names")
        remedy = "Put quotes around any field that holds the separator.", row_names
    return DataError(
        f"{name}, line {record.line}: the row has {count} field{'s' * (count != 1)}, but the header on line "
        f"{dialect.heading.lines[0]} has {dialect.header_width}.",
        *remedy,
        *LAYOUT_REMEDIES,
    )


def _swallows_rows(record: TextRow, separator: str) -> bool:
    """Return whether each line of the record, read without quotes, is a row with its numbers in the same places."""
    text = separator.join(record.fields)
    rows = [line.split(separator) for line in text.split("\n") if line] if "\n" in text else []
    if len(rows) < 2 or any(len(row) != len(record.fields) for row in rows):
        return False
    return any(all(map(looks_numeric, column)) for column in zip(*rows, strict=True))


def _matches(text: bytes, byte: int) -> Iterator[NDArray[np.bool_]]:
    """Yield masks of where the text has this byte, in strips that fit the processor's cache."""
    data = np.frombuffer(text, np.uint8)
    return (data[start : start + _STRIP] == byte for start in range(0, len(data), _STRIP))


def _positions(text: bytes, byte: int) -> Positions:
    return np.concatenate([np.flatnonzero(hits) + i * _STRIP for i, hits in enumerate(_matches(text, byte))])


def _without_empty_lines(text: bytes, ends: Positions, line: int) -> TextChunk:
    """Return the text as a chunk of one row to a line."""
    is_empty = np.diff(ends) == 1
    if not is_empty.any():
        return TextChunk(range(line, line + len(is_empty)), text, ends=ends)
    text = np.delete(np.frombuffer(text, np.uint8), ends[1:][is_empty]).tobytes()
    return TextChunk((line + np.flatnonzero(~is_empty)).tolist(), text, ends=_positions(text, _NEWLINE))


def _is_regular(chunk: TextChunk, dialect: Dialect, count_each_row: bool) -> bool:
    text, ends = chunk.text, chunk.ends
    separator = ord(dialect.separator)
    rows, each = len(ends) - 1, dialect.width - 1
    if np.diff(ends).min() <= dialect.width:
        return False
    if _QUOTE not in text and not count_each_row:
        return bool(sum(map(np.count_nonzero, _matches(text, separator))) == rows * each)
    separators = _positions(text, separator)
    counts = np.diff(np.searchsorted(separators, ends))
    if _QUOTE in text:
        quotes = _positions(text, _QUOTE)
        if (np.searchsorted(quotes, ends) % 2).any() or not _enclose_fields(text, quotes, separator):
            return False
        enclosed = np.diff(np.searchsorted(separators, quotes))[::2]
        counts -= np.bincount(np.searchsorted(ends, quotes[::2]) - 1, enclosed, rows).astype(np.intp)
    return bool((counts == each).all())


def _enclose_fields(text: bytes, quotes: Positions, separator: int) -> bool:
    """Return whether each pair of quotes spans a field, or adjoins another pair as a doubled quote does."""
    data = np.frombuffer(text, np.uint8)
    outside = np.concatenate((data[quotes[::2] - 1], data[quotes[1::2] + 1]))
    return bool(((outside == separator) | (outside == _NEWLINE) | (outside == _QUOTE)).all())
