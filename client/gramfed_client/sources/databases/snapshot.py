"""A database's rows at one moment, in an order that depends on their values alone.

The statement runs once, so all passes see the same rows, and no transaction stays open while a study waits.

A database returns rows in any order, but the digest of a site's data, the numbers of its groups and its bootstrap
all follow the order. So a pass sorts the rows by a checksum of the cells that it reads. Rows that tie are alike in
those, other columns may change between runs, and the first rows are a fair sample.
"""

import datetime
import io
import marshal
import zlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import polars as pl

from gramfed_client.sources.arrow_columns import LONG_TEXT, shortened
from gramfed_client.sources.databases.drivers import selection
from gramfed_client.sources.databases.spool import Spool, batches, in_order
from gramfed_client.sources.libraries import import_failure
from gramfed_client.sources.locations import DatabaseAddress
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, block_rows, places
from gramfed_client.sources.structure.heading import check_width
from gramfed_client.sources.values.cells import as_series
from gramfed_core.errors import DataError, GramfedError
from gramfed_core.names import printable

_FETCH_ROWS = 2_000
_BY_VALUE = 2  # the last version of marshal whose bytes do not show which objects are shared
_DATE_AS_NUMBER = (
    "the column is declared as a date but holds a number, which may count seconds or days since 1970, or Julian days. "
    "Convert it in --query: datetime({0}, 'unixepoch') for seconds, date({0} * 86400, 'unixepoch') for days, or "
    "datetime({0}) for Julian days, each followed by AS {0}. To use the number itself, select {0} + 0 AS {0}."
)
_NUMBERS = {type(None), bool, int, float}


class DatabaseReader(Reader):
    """A reader of a database's table or query, which takes its snapshot when it is constructed."""

    def __init__(self, database: DatabaseAddress, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._fetched = Spool()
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
                columns = [marshal.dumps(_plain_column(cells)) for cells in zip(*some, strict=True)]
                self._fetched.add(marshal.dumps(columns))

    @property
    def form(self) -> str:
        return f"{self._form}, " + ("by the site's query" if self.options.query else f"table {self.options.table}")

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        if request.is_final:
            spool = self._in_fixed_order(request.columns)
            frames = (pl.read_ipc(io.BytesIO(spool.piece(number))) for number in range(len(spool)))
        else:
            spool = self._fetched
            frames = (self._frame(request.columns, *chunk) for chunk in self._as_fetched(request.columns))
        for count, frame in enumerate(frames, 1):
            where = places(self.name, "fetched row", frame["row"].to_list())
            yield CellBlock(frame.drop("row"), where, count / len(spool))

    def _as_fetched(self, positions: tuple[int, ...]) -> Iterator[tuple[range, list[Sequence[object]]]]:
        """Yield the rows' numbers and these columns, a chunk at a time."""
        numbers = range(1, 1)
        for piece in range(len(self._fetched)):
            packed = marshal.loads(self._fetched.piece(piece))
            columns = [marshal.loads(packed[position]) for position in positions]
            numbers = range(numbers.stop, numbers.stop + len(columns[0]))
            yield numbers, columns

    def _in_fixed_order(self, positions: tuple[int, ...]) -> Spool:
        if self._sorted is None or self._sorted[0] != positions:
            records = in_order(
                list(map(_record, numbers, zip(*columns, strict=True)))
                for numbers, columns in self._as_fetched(positions)
            )
            spool = Spool()
            for some in batches(records, block_rows(len(positions))):
                columns = list(zip(*(marshal.loads(record[4:-8]) for record in some), strict=True))
                frame = self._frame(positions, [int.from_bytes(record[-8:]) for record in some], columns)
                spool.add(frame.write_ipc(None).getvalue())
            self._sorted = positions, spool
        return self._sorted[1]

    def _frame(
        self, positions: tuple[int, ...], numbers: Sequence[int], columns: Sequence[Sequence[Any]]
    ) -> pl.DataFrame:
        cells = {
            str(position): pl.Series(column, dtype=pl.Float32)
            if position in self._singles
            else as_series(column, self.options.decimal)
            for position, column in zip(positions, columns, strict=True)
        }
        return pl.DataFrame(cells | {"row": pl.Series(numbers, dtype=pl.Int64)})


def _record(number: int, row: tuple[Any, ...]) -> bytes:
    cells = marshal.dumps(row, _BY_VALUE)
    return zlib.crc32(cells).to_bytes(4) + cells + number.to_bytes(8)


def _plain_column(cells: tuple[Any, ...]) -> tuple[Any, ...]:
    return cells if set(map(type, cells)) <= _NUMBERS else tuple(map(_plain, cells))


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
