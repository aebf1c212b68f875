"""Parsing a chunk of very wide rows as one long column of cells.

A chunk of such a file has few rows, so a column of Polars for each of its columns would cost far more than the cells.
"""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
import polars as pl

from gramfed_client.sources.reader import CellRequest
from gramfed_client.sources.text.chunks import TextChunk
from gramfed_client.sources.text.dialect import Dialect
from gramfed_core.array_types import Floats

_ROW_END, _NO_SEPARATOR = "\x1e", "\x1f"  # control characters that no table has


class WideRows:
    """A parser that gives the `together` columns of a request as one matrix."""

    def __init__(self, dialect: Dialect, request: CellRequest, plain: Collection[int], mark: str | None) -> None:
        """Set up the parser. `plain` are the columns whose first cells are plainly written, with the decimal `mark`."""
        self._dialect, self._nulls, self._mark = dialect, ["", *request.nulls], mark
        self._together = np.array(request.together, dtype=np.int64)
        self._as_text = {0, *request.columns} - {each for each in request.together if each and each in plain}

    def parse(self, chunk: TextChunk) -> tuple[pl.DataFrame, Floats] | None:
        """Return the other columns as text, with any that holds more than plain numbers; and the matrix.

        Return None if the rows are not all alike, or the decimal mark is in doubt.
        """
        cells, width, height = self._cells(chunk), self._dialect.width, len(chunk.lines)
        if cells is None or width != self._dialect.header_width or len(cells) != height * (width + 1):
            return None
        if not cells.gather_every(width + 1, width).eq_missing(_ROW_END).all():
            return None
        written = cells.str.replace(",", ".", literal=True) if self._mark == "," else cells
        numbers = written.cast(pl.Float64, strict=False)
        if self._mark != ".":  # a point may then separate thousands
            numbers = numbers.set(cells.str.contains(".", literal=True).fill_null(value=False), None)
        failed = (numbers.is_null() & cells.is_not_null()).arg_true()
        unread = np.unique(failed.filter(~cells.gather(failed).is_in(self._nulls)).to_numpy() % (width + 1))
        as_text = sorted(self._as_text.union(np.intersect1d(unread, self._together).tolist()))
        texts = pl.DataFrame({str(position): cells.gather_every(width + 1, position) for position in as_text})
        return texts, numbers.to_numpy().reshape(height, width + 1).take(self._together, axis=1)

    def _cells(self, chunk: TextChunk) -> pl.Series | None:
        """Return all cells row by row, with `_ROW_END` after each row."""
        separator, text = self._dialect.separator, chunk.text[1:]
        if text.count(b"\n") == len(chunk.lines) and _NO_SEPARATOR.encode() not in text:
            with suppress(pl.exceptions.PolarsError):
                return pl.read_csv(
                    f"cell{separator}".encode() + text.replace(b"\n", f"{separator}{_ROW_END}{separator}".encode()),
                    schema={"cell": pl.String()},
                    separator=_NO_SEPARATOR,
                    eol_char=separator,
                    quote_char='"' if b'"' in text else None,
                ).to_series()
        return None
