"""Running the site's one statement, which only reads: in SQLite, in PostgreSQL, or through SQLAlchemy."""

import datetime
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gramfed_client.sources.libraries import library
from gramfed_client.sources.locations import DatabaseAddress
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.values.cells import as_text
from gramfed_core.errors import DataError, Remedy
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted, suggestion

_WAIT_SECONDS = 30  # for a connection, or for another program's lock on an SQLite file
_SELECT = re.compile(r"(?:\s|\(|--[^\n]*\n|/\*.*?\*/)*+(?:select|with|table|values)\b", re.IGNORECASE | re.DOTALL)
_POSTGRES_TABLES = (
    "SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('r', 'v', 'm', 'p', 'f') AND NOT relispartition "
    "AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema') ORDER BY 1"
)


@frozen
class SelectedRows:
    """The statement's rows, as they come."""

    form: str
    names: Sequence[str]
    fetch: Callable[[int], Sequence[Sequence[object]]]  # so many more, and none at the end
    singles: frozenset[int] = frozenset()  # the columns of single precision
    declared_dates: Sequence[int] = ()  # in SQLite, the columns whose declared type is a date, whatever they hold


def selection(database: DatabaseAddress, options: ReadOptions) -> AbstractContextManager[SelectedRows]:
    if options.query is not None and not _SELECT.match(options.query):
        raise DataError(
            "The query must be one SELECT statement.", Remedy("For a whole table", "table", "NAME", is_complete=False)
        )
    drivers = {"sqlite": _sqlite, "postgresql": _postgres, "postgres": _postgres}
    if database.scheme.startswith("postgresql+psycopg") and find_spec("psycopg"):
        # SQLAlchemy's spelling of the same address must give the same values.
        return _postgres(replace(database, address="postgresql:" + database.address.partition(":")[2]), options)
    return drivers.get(database.scheme, _sqlalchemy)(database, options)


def _no_table(database: DatabaseAddress, table: str | None, known: Iterable[str]) -> DataError:
    names = tuple(known)
    fault = "is a database." if table is None else f"has no table {quoted(table)}.{suggestion(table, names)}"
    query = Remedy("To read the rows of a SELECT statement", "query", "SQL", is_complete=False)
    tables = Remedy("", "table", choices=names) if names else "It has no tables."
    return DataError(f"{database.name} {fault}", tables, query if table is None else "")


@contextmanager
def _sqlite(database: DatabaseAddress, options: ReadOptions) -> Iterator[SelectedRows]:
    # SQLite takes no host in a URI, so the server of a Windows share goes into the path.
    uri = re.sub("^file://(?!/)", "file:////", Path(database.address).as_uri()) + "?mode=ro"
    with closing(sqlite3.connect(uri, uri=True, timeout=_WAIT_SECONDS)) as connection:
        connection.text_factory = lambda text: text.decode(errors="backslashreplace")
        if (statement := options.query) is None:
            listing = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"
            tables = sorted(name for (name,) in connection.execute(listing))
            if options.table is None or options.table.lower() not in map(str.lower, tables):
                raise _no_table(database, options.table, tables)
            statement = 'SELECT * FROM "{}"'.format(options.table.replace('"', '""'))
        connection.execute(f"CREATE TEMP VIEW gramfed_selection AS {statement}")  # only a view tells declared types
        types = [column[2].upper() for column in connection.execute("PRAGMA temp.table_info(gramfed_selection)")]
        dates = [position for position, declared in enumerate(types) if "DATE" in declared or "TIMESTAMP" in declared]
        cursor = connection.execute(statement)
        yield SelectedRows(
            "SQLite", [column[0] for column in cursor.description], cursor.fetchmany, declared_dates=dates
        )


@contextmanager
def _postgres(database: DatabaseAddress, options: ReadOptions) -> Iterator[SelectedRows]:
    psycopg = library("psycopg", database.name, install='"psycopg[binary]"')
    try:
        settings = {"connect_timeout": _WAIT_SECONDS, "fallback_application_name": "gramfed"}
        settings |= psycopg.conninfo.conninfo_to_dict(database.address) | {"client_encoding": "utf8"}
    except psycopg.Error:  # its words quote the part at fault, which may be of the password
        raise DataError(
            f"The address of {database.name} has an unknown setting, or a sign that must be written with %, "
            "such as %25 for % and %20 for a space."
        ) from None
    with closing(psycopg.connect(**settings, context=_postgres_types(psycopg))) as connection:
        connection.read_only = True
        # These change how values are written out, and not what the query means.
        connection.execute("SET LOCAL DateStyle = ISO; SET LOCAL extra_float_digits = 3")
        connection.execute("SET LOCAL IntervalStyle = postgres; SET LOCAL cursor_tuple_fraction = 1")
        statement = options.query or f"SELECT * FROM {_postgres_table(connection, database, options.table)}"
        # A named cursor keeps the rows at the server, and takes only one statement.
        with connection.cursor("gramfed") as cursor:
            columns = cursor.execute(statement).description
            if connection.info.parameter_status("server_encoding") == "SQL_ASCII":
                # Such a server holds any bytes, and would refuse to send those that are not UTF-8, used or not.
                connection.execute("SET LOCAL client_encoding = SQL_ASCII")
            single = psycopg.postgres.types["float4"].oid
            singles = frozenset(i for i, column in enumerate(columns) if column.type_code == single)
            yield SelectedRows("PostgreSQL", [column.name for column in columns], cursor.fetchmany, singles)


def _postgres_table(connection: Any, database: DatabaseAddress, table: str | None) -> str:
    """Return the table of that very name, or else the one that SQL would take it for, as with clinic.visits."""
    for spelling in ("quote_ident(%s)", "%s") if table else ():
        if found := connection.execute(f"SELECT to_regclass({spelling})::text", [table]).fetchone()[0]:
            return str(found)
    raise _no_table(database, table, (name for (name,) in connection.execute(_POSTGRES_TABLES)))


def _postgres_types(psycopg: Any) -> Any:
    """Return adapters that fetch all but numbers, booleans and bytes as text, so no odd value stops the reading."""

    def loader(convert: Callable[[str], object]) -> type:
        return type("Loader", (psycopg.adapt.Loader,), {"load": lambda _, data: convert(as_text(bytes(data)))})

    adapters, text = psycopg.adapt.AdaptersMap(psycopg.adapters), loader(str)
    for kind in psycopg.postgres.types:
        adapters.register_loader(kind.array_oid, text)
        if kind.name not in ("int2", "int4", "int8", "float4", "float8", "numeric", "bool", "bytea"):
            adapters.register_loader(kind.oid, text)
    adapters.register_loader(0, text)  # types that psycopg does not know, such as an enum
    adapters.register_loader("interval", loader(lambda span: span if ":" in span else f"{span} 00:00:00"))
    adapters.register_loader("timestamptz", loader(_instant))
    for name in ("bit", "varbit"):  # 101 is not a hundred and one
        adapters.register_loader(name, loader(lambda bits: bits if len(bits) == 1 else f"B'{bits}'"))
    return adapters


def _instant(text: str) -> object:
    try:
        return datetime.datetime.fromisoformat(text).astimezone(datetime.UTC)
    except (ValueError, OverflowError):  # such as infinity
        return text


@contextmanager
def _sqlalchemy(database: DatabaseAddress, options: ReadOptions) -> Iterator[SelectedRows]:
    """Run the statement through SQLAlchemy.

    Nothing is committed, since not all databases have read-only transactions.
    """
    if database.scheme in ("http", "https", "ftp", "file", "s3", "gs", "abfs", "hdfs"):
        raise DataError(f"gramfed reads no {database.scheme}:// address. Name a file or folder on this machine.")
    sqlalchemy = library("sqlalchemy", database.name)
    engine = sqlalchemy.create_engine(database.address, poolclass=sqlalchemy.NullPool)
    with engine.connect() as connection:
        if engine.dialect.name in ("mysql", "mariadb", "oracle", "postgresql"):
            connection.exec_driver_sql("SET TRANSACTION READ ONLY")
        if (statement := options.query) is None:
            schema, _, table = (options.table or "").rpartition(".")
            inspector = sqlalchemy.inspect(connection)
            if not table or not inspector.has_table(table, schema or None):
                raise _no_table(database, options.table, inspector.get_table_names())
            parts = map(engine.dialect.identifier_preparer.quote, filter(None, (schema, table)))
            statement = f"SELECT * FROM {'.'.join(parts)}"
        streaming = connection.execution_options(stream_results=True, no_parameters=True)
        with streaming.exec_driver_sql(statement) as rows:
            yield SelectedRows(f"{engine.dialect.name} through SQLAlchemy", list(rows.keys()), rows.fetchmany)
