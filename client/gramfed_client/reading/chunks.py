"""Cutting a text file into chunks of whole rows, and checking that each row has its fields.

Polars pads a short row, and a stray quote can make it swallow rows, both in silence. So it gets only
chunks that are regular: one row to a line, none blank, every quote in its place, every field counted. Any
other chunk is split by `records`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gramfed_client.reading.heading import looks_numeric
from gramfed_client.reading.layout import Layout, too_long, unclosed
from gramfed_client.reading.records import Record, Splitter
from gramfed_core import limits
from gramfed_core.errors import DataError

_NEWLINE, _QUOTE = b'\n"'


@dataclass(frozen=True)
class Chunk:
    # The line on which each row begins.
    lines: Sequence[int]
    # A regular chunk has its text, after one empty line: Polars takes some first bytes for compression.
    text: bytes = b""
    # Any other has its records.
    records: Sequence[Record] = ()


def chunks(pieces: Iterator[bytes], layout: Layout, name: str, count_each_row: bool) -> Iterator[Chunk]:
    """Without `count_each_row`, a long row may offset a short one, and the parser must refuse long rows."""
    skip, line = layout.offset, layout.first_line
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
        trimmed = text.rstrip(b"\n") + b"\n" if text.endswith(b"\n\n") else text
        if len(trimmed) == 1:
            line += len(text) - 1
        elif rows := _regular_rows(trimmed, layout, count_each_row):
            yield Chunk(range(line, line + rows), trimmed)
            line += rows + len(text) - len(trimmed)
        else:
            decoded = text[1:].decode()
            splitter = Splitter(decoded, layout.separator, line)
            if (chunk := careful(splitter, layout, name)).records:
                yield chunk
            line, rest = splitter.line, decoded[splitter.offset :].encode() + rest
    if rest:
        raise unclosed(name, line)


def careful(splitter: Splitter, layout: Layout, name: str) -> Chunk:
    records = []
    for record in splitter:
        if record.is_blank:
            continue
        if not layout.fits(record.fields):
            raise _ragged(record, layout, name)
        if splitter.line > record.line + 1 and _swallows_rows(record, layout.separator):
            raise DataError(
                f'{name}, line {record.line}: a quote (") opens here and encloses what look like further '
                f"rows, to line {splitter.line - 1}. Remove the stray quotes."
            )
        records.append(record)
    return Chunk([record.line for record in records], records=records)


def _ragged(record: Record, layout: Layout, name: str) -> DataError:
    count = len(record.fields)
    remedy = (
        "Put quotes around any field that holds the separator"
        if count > layout.header_width
        else "Complete the row or delete it"
    )
    return DataError(
        f"{name}, line {record.line}: the row has {count} field{'s' * (count != 1)}, but the header on line "
        f"{layout.header_line} has {layout.header_width}. {remedy}. If the header or the separator is "
        "mistaken, pass --header-line or --separator."
    )


def _swallows_rows(record: Record, separator: str) -> bool:
    """Whether each line of the record, read without quotes, is a row with its numbers in the same places."""
    rows = [line.split(separator) for line in separator.join(record.fields).split("\n") if line]
    if len(rows) < 2 or any(len(row) != len(record.fields) for row in rows):
        return False
    return any(all(map(looks_numeric, column)) for column in zip(*rows, strict=True))


def _regular_rows(text: bytes, layout: Layout, count_each_row: bool) -> int:
    """The number of rows in the text, or 0 if it is not regular."""
    data = np.frombuffer(text, np.uint8)
    separator = ord(layout.separator)
    ends = np.flatnonzero(data == _NEWLINE)
    rows, each = len(ends) - 1, layout.width - 1
    if np.diff(ends).min() <= layout.width:
        return 0
    if _QUOTE not in text and not count_each_row:
        return rows if np.count_nonzero(data == separator) == rows * each else 0
    separators = np.flatnonzero(data == separator)
    counts = np.diff(np.searchsorted(separators, ends))
    if _QUOTE in text:
        quotes = np.flatnonzero(data == _QUOTE)
        if (np.searchsorted(quotes, ends) % 2).any() or not _enclose_fields(data, quotes, separator):
            return 0
        enclosed = np.diff(np.searchsorted(separators, quotes))[::2]
        counts -= np.bincount(np.searchsorted(ends, quotes[::2]) - 1, enclosed, rows).astype(np.intp)
    return rows if (counts == each).all() else 0


def _enclose_fields(data: NDArray[np.uint8], quotes: NDArray[np.intp], separator: int) -> bool:
    """Whether each pair of quotes spans a field, or adjoins another pair as a doubled quote does."""
    outside = np.concatenate((data[quotes[::2] - 1], data[quotes[1::2] + 1]))
    return bool(((outside == separator) | (outside == _NEWLINE) | (outside == _QUOTE)).all())
