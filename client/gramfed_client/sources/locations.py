"""What a path or a URL names: a file, a database, or the files of a folder."""

import glob
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import field
from pathlib import Path
from urllib.parse import quote, unquote, unquote_plus

from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, printable

_SQLITE = b"SQLite format 3\0"
# A `Path` keeps only one of the two slashes.
_URL = re.compile(r"\s*([A-Za-z][\w+.:-]+):(?://|/(?=.*[@?]))(.*)", re.DOTALL)
_PARTS = re.compile(
    r"(?:[^:/?#@]*(?::(?P<password>[^/?#@]*))?@)?"
    r"(?:(?:\[[^\]@]*\]|[^:/?#@,]*)(?::[0-9]*)?,?)?(?:(?<=,)[\w.:,-]+)?"
    r"(?:/(?P<database>[^?@]*))?(?:\?(?P<settings>[^@]*))?"
)
_SECRET_SETTING = re.compile(r"(?:password|passwd|pwd|secret|token)\s*=([^&;]*)", re.IGNORECASE)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Tables that keep the files of deleted rows, each with what marks its top folder.
_VERSIONED_TABLES = {"Delta Lake": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


@frozen
class DatabaseAddress:
    """The address of a database. Only `name` may be shown, since the address can hold a password."""

    name: str
    scheme: str
    address: str = field(repr=False)  # a URL, or the path of an SQLite file
    secrets: tuple[str, ...] = field(default=(), repr=False)

    def without_secrets(self, text: str) -> str:
        for secret in sorted(self.secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text


@frozen
class Partition:
    """A file of a folder, with the columns that its path gives, as in year=2024/part-0.parquet."""

    path: Path
    name: str
    values: tuple[tuple[str, str | None], ...]


def is_url(source: object) -> bool:
    """Return whether a source is a URL or a connection string. Either may hold a password, and must not be shown."""
    if not isinstance(source, str | os.PathLike) or os.path.lexists(source):
        return False
    text = os.fspath(source)
    return bool(_URL.match(text) or _SECRET_SETTING.search(text) or re.search(r"\w\w:.*@", text))


def is_database(source: str | os.PathLike[str]) -> bool:
    return is_url(source) or _is_sqlite(Path(source))


def shown_name(source: str | os.PathLike[str]) -> str:
    """Return a name for messages: a path as it is, or only the database's name from a URL."""
    return _database_at(os.fspath(source)).name if is_url(source) else os.fspath(source)


def located(source: object) -> list[object]:
    """Resolve a path or a URL to a `Path`, a `DatabaseAddress` or some `Partition`s. Other sources stay as they are."""
    if not isinstance(source, str | os.PathLike):
        return [source]
    if is_url(source):
        return [_database_at(os.fspath(source))]
    path = Path(source)
    if os.path.isdir(path) or _ending(path) == ".parquet":
        for folder in Path(os.path.realpath(path)).parents:
            _refuse_versioned_table(folder, path)
    if os.path.isdir(path):
        return list(_partitions(path))
    if _is_sqlite(path):
        return [_sqlite_file(path)]
    values = _partition_values(Path(os.path.abspath(path)).parent)
    return [Partition(path, printable(str(path)), values) if values else path]


def _refuse_versioned_table(folder: Path, given: Path) -> None:
    for kind, marker in _VERSIONED_TABLES.items():
        if glob.glob(marker, root_dir=folder):
            raise DataError(
                f"{printable(str(given))} holds files of the {kind} table {printable(str(folder))}, which keeps "
                "deleted rows too. Export the table's current rows as Parquet, to a folder outside it."
            )


def _partition_values(folder: Path, below: Sequence[str] = ()) -> tuple[tuple[str, str | None], ...]:
    """Return the columns that names such as year=2024 give: those that end the folder's path, and those `below` it."""
    above = list(itertools.takewhile(lambda part: "=" in part, reversed(folder.parts)))
    pairs = (part.split("=", 1) for part in (*reversed(above), *below) if "=" in part)
    return tuple((unquote(key), None if value == _NO_VALUE else unquote(value)) for key, value in pairs)


def _is_sqlite(path: Path) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return file.read(len(_SQLITE)) == _SQLITE


def _sqlite_file(path: Path) -> DatabaseAddress:
    return DatabaseAddress(printable(path.name), "sqlite", str(path.resolve()))


def _database_at(text: str) -> DatabaseAddress:
    url = _URL.match(text)
    if url and url[1].lower() in ("sqlite", "sqlite+pysqlite"):
        return _sqlite_file(Path(url[2].removeprefix("/").partition("?")[0]))
    # A driver would take the rest of a password with a bare @ or / for a host, and quote it.
    if not url or ":" in url[1] or not (parts := _PARTS.fullmatch(url[2])):
        raise DataError(
            "The database's address cannot be read. Write it as postgresql://USER@HOST:PORT/NAME. In a user's name or "
            "a password, write @ as %40, / as %2F, ? as %3F, # as %23 and % as %25."
        )
    scheme, database = url[1].lower(), unquote(parts["database"] or "")
    found = [parts["password"] or "", *_SECRET_SETTING.findall(url[2]), *_SECRET_SETTING.findall(unquote(url[2]))]
    secrets = {form for each in found if each for form in (each, unquote(each), unquote_plus(each), quote(each))}
    name = database.rpartition("/")[2] if re.fullmatch(r"[\w ./-]+", database) else scheme
    return DatabaseAddress(printable(name), scheme, f"{scheme}://{url[2]}", tuple(sorted(secrets)))


def _partitions(folder: Path) -> list[Partition]:
    shown = printable(str(folder))
    try:
        paths = _files_in(folder, ())
    except OSError as error:
        raise DataError(f"{printable(str(error.filename))} cannot be read: {error.strerror}.") from None
    if not paths:
        raise DataError(f"The folder {shown} holds no data. Name a file, or a folder of Parquet or CSV files.")
    found = []
    for path in paths:
        inner = path.relative_to(folder)
        values = _partition_values(Path(os.path.abspath(folder)), inner.parts[:-1])
        found.append(Partition(path, printable(f"{folder.resolve().name}/{inner.as_posix()}"), values))
    if len(kinds := {_ending(each.path): each.name for each in found}) > 1:
        raise DataError(
            f"The folder {shown} holds files of several kinds, such as {listed(kinds.values(), 3)}. Move away all "
            "that are not part of the table, or begin their names with _."
        )
    if len(layouts := {frozenset(fold(key) for key, _ in each.values): each.name for each in found}) > 1:
        raise DataError(
            f"In the folder {shown}, the paths {listed(layouts.values(), 2)} name different partition columns. "
            "Move away the files that are not part of the table."
        )
    return found


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _files_in(folder: Path, above: tuple[Path, ...]) -> list[Path]:
    """List a folder's data files in a fixed order, without hidden files, markers such as _SUCCESS, and empty parts."""
    if folder.resolve() in above:
        raise DataError(f"{printable(str(folder))} is a link to a folder that holds it. Remove the link.")
    _refuse_versioned_table(folder, folder)
    files = []
    for path in sorted(folder.iterdir()):
        if path.name == "_temporary":
            raise DataError(
                f"{printable(str(folder))} has a folder _temporary, so it is still being written, or its job failed. "
                "Wait, or write it again."
            )
        if path.name.startswith((".", "_", "~$")) and not ("=" in path.name and path.is_dir()):
            continue
        if path.is_dir():
            files += _files_in(path, (*above, folder.resolve()))
        elif not path.is_file() or path.stat().st_size or _ending(path) == ".parquet":
            files.append(path)
    return files
