"""A database's rows at one moment, in an order that depends on their values alone.

The statement runs once, so all passes see the same rows, and no transaction stays open while a study waits.

A database returns rows in any order, but the digest of a site's data, the numbers of its groups and its bootstrap
all follow the order. So a pass sorts the rows by a checksum of the cells that it reads. Rows that tie are alike in
those, other columns may change between runs, and the first rows are a fair sample.

That order differs with the columns, so two studies know a row by its place as it was fetched.
"""

import datetime
import itertools
import marshal
import zlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from gramfed_client.sources.arrow_columns import LONG_TEXT, shortened
from gramfed_client.sources.databases.drivers import selection
from gramfed_client.sources.databases.spool import Spool, in_blocks, in_order
from gramfed_client.sources.libraries import import_failure
from gramfed_client.sources.locations import DatabaseAddress
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, block_rows, places
from gramfed_client.sources.structure.heading import check_width
from gramfed_client.sources.values.cells import are_numbers, as_series, as_text_series
from gramfed_core.errors import DataError, GramfedError
from gramfed_core.names import printable

_FETCH_ROWS = 2_000
_BY_VALUE = 2  # the last version of marshal whose bytes do not show which objects are shared
# The digests that sites have stored depend on this order: the CRC-32 of a row's marshalled cells, then those bytes.
_KEYS = ("checksum", "cells", "row")
_DATE_AS_NUMBER = (
    "the column is declared as a date but holds a number, which may count seconds or days since 1970, or Julian days. "
    "Convert it in a query: datetime({0}, 'unixepoch') for seconds, date({0} * 86400, 'unixepoch') for days, or "
    "datetime({0}) for Julian days, each followed by AS {0}. To use the number itself, select {0} + 0 AS {0}."
)
_NUMBERS = {type(None), bool, int, float}


class DatabaseReader(Reader):
    """A reader of a database's table or query, which takes its snapshot when it is constructed."""

    def __init__(self, database: DatabaseAddress, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._fetched = Spool()
        self._texts: set[int] = set()  # the columns in which some cell is no number
        self._sorted: tuple[tuple[int, ...], Spool] | None = None
        try:
            self._fetch(database)
            return
        except GramfedError as error:
            problem = error.args
        except ImportError as error:
            problem = import_failure(error, name).args
        except MemoryError:
            raise
        except Exception as error:  # each driver has errors of its own
            problem = f"{name} cannot be read: {_cause(error, database)}.", _advice(error, database)
        # Out here, the error keeps no link to the driver's, whose words may hold the password.
        raise DataError(*problem)

    def _fetch(self, database: DatabaseAddress) -> None:
        with selection(database, self.options) as rows:
            check_width(self.name, len(rows.names))
            self.header, self._form, self._singles = rows.names, rows.form, rows.singles
            for position in rows.declared_dates:
                self.metadata[position].number_fault = _DATE_AS_NUMBER.format(rows.names[position])
            while some := rows.fetch(min(_FETCH_ROWS, block_rows(len(rows.names)))):
                columns = itertools.starmap(self._plain_column, enumerate(zip(*some, strict=True)))
                self._fetched.add(marshal.dumps([marshal.dumps(cells, _BY_VALUE) for cells in columns], _BY_VALUE))

    def _plain_column(self, position: int, cells: tuple[Any, ...]) -> tuple[Any, ...]:
        """Return the cells as numbers and short texts, and record whether the column has more than numbers."""
        if are_numbers(cells):
            return cells
        is_text = set(map(type, cells)) <= {str, type(None)}
        if not is_text or max(map(len, filter(None, cells)), default=0) > LONG_TEXT:
            cells = tuple(map(_plain, cells))
        if is_text or not are_numbers(cells):
            self._texts.add(position)
        return cells

    @property
    def form(self) -> str:
        return f"{self._form}, " + ("by the site's query" if self.options.query else f"table {self.options.table}")

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        if request.is_final:
            spool = self._in_fixed_order(request.columns)
            frames: Iterator[pl.DataFrame] = map(spool.frame, range(len(spool)))
        else:
            spool = self._fetched
            frames = self._as_fetched(request.columns, to_sort=False)
        first = 1
        for count, frame in enumerate(frames, 1):
            where = places(self.name, "fetched row", frame["row"].to_list())
            moved = frame["row"].to_numpy() - np.arange(first, first := first + len(frame))
            yield CellBlock(frame.drop("row"), where, count / len(spool), displacements=moved)

    def _as_fetched(self, positions: tuple[int, ...], *, to_sort: bool) -> Iterator[pl.DataFrame]:
        """Yield these columns and the rows' numbers, a chunk at a time, and the other `_KEYS` if they are to sort."""
        first = 1
        for piece in range(len(self._fetched)):
            packed = marshal.loads(self._fetched.piece(piece))
            columns = [marshal.loads(packed[position]) for position in positions]
            frame = {str(at): self._series(at, cells, to_sort) for at, cells in zip(positions, columns, strict=True)}
            frame["row"] = pl.Series(np.arange(first, first := first + len(columns[0]), dtype=np.int64))
            if to_sort:
                rows = list(map(marshal.dumps, zip(*columns, strict=True), itertools.repeat(_BY_VALUE)))
                frame["checksum"] = pl.Series(np.fromiter(map(zlib.crc32, rows), np.uint32, len(rows)))
                frame["cells"] = pl.Series(rows, dtype=pl.Binary)
            yield pl.DataFrame(frame)

    def _series(self, position: int, cells: Sequence[Any], to_sort: bool) -> pl.Series:
        if position in self._singles or position not in self._texts:
            return pl.Series(cells, dtype=pl.Float32 if position in self._singles else pl.Float64, strict=False)
        # Sorting mixes the chunks, so the column must have one type in all of them.
        return (as_text_series if to_sort else as_series)(cells, self.options.decimal)

    def _in_fixed_order(self, positions: tuple[int, ...]) -> Spool:
        if self._sorted is None or self._sorted[0] != positions:
            spool, frames = Spool(), in_order(self._as_fetched(positions, to_sort=True), _KEYS)
            for frame in in_blocks((each.drop(_KEYS[:-1]) for each in frames), block_rows(len(positions))):
                spool.add_frame(frame)
            self._sorted = positions, spool
        return self._sorted[1]


def _plain(cell: object) -> object:
    """Convert a driver's value to a number or to text, which then means what it would in a file."""
    if type(cell) in _NUMBERS:
        return cell
    if isinstance(cell, Decimal):  # a whole one may be an identifier, of which every digit counts
        return int(cell) if cell.is_finite() and cell.adjusted() < 100 and cell == int(cell) else float(cell)
    if isinstance(cell, datetime.datetime) and cell.tzinfo:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    # MySQL gives the bits of 49 as the byte that spells 1.
    plain = f"0x{cell.hex()}" if isinstance(cell, bytes | bytearray | memoryview) else str(cell)
    return plain if len(plain) <= LONG_TEXT else shortened(plain)


def _cause(error: Exception, database: DatabaseAddress) -> str:
    """Return the first line of a driver's error, without any password. The other lines repeat the statement."""
    text = database.without_secrets(str(getattr(error, "orig", None) or error))
    return printable(text.strip().partition("\n")[0][:300]).rstrip(".") or type(error).__name__


def _advice(error: Exception, database: DatabaseAddress) -> str:
    if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")):
        return (
            "A database in WAL mode can be read only in a folder that can be written. Copy the file, with any -wal "
            "file beside it, to a folder of your own."
        )
    if "password" in str(error) and database.scheme.startswith("postgres"):
        return "Put the right password in ~/.pgpass or in PGPASSWORD."
    return "Check the address, the table or query, and the right to read it."
