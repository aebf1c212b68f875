"""SQLite files that survive a crash and notice damage.

SQLite keeps no checksums, so a flipped bit comes back as a value. Here a file's tables are checked when it is
opened, and its structure on request. Its owner checks each value: against a signature where there is one, and
otherwise against a checksum. Checksums lie in a table of their own, so a file without them keeps its format.
"""

import contextlib
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

from google.protobuf.message import DecodeError

from gramfed_core import portable
from gramfed_core.errors import ProtocolError, StorageError
from gramfed_core.frozen import frozen
from gramfed_core.storage import check_version, create_secret, partial_path, storage_errors

CHECKSUMS = "checksums (name TEXT PRIMARY KEY, sha256 BLOB)"
# gramfed's SQL is fixed, so a plain error means a changed table. Text that is not UTF-8 gives no code.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, 0)
_MALFORMED = "its structure does not check"


@frozen
class DatabaseSchema:
    """A kind of database: its tables, and what its user can do if it is damaged."""

    version: int
    tables: tuple[str, ...]
    remedy: str
    added: tuple[str, ...] = ()  # tables that a file of this version may lack, and is given when it is opened
    page_bytes: int = 4_096


def _checksum(values: tuple[object, ...]) -> bytes:
    parts = (value if isinstance(value, bytes) else repr(value).encode() for value in values)
    return sha256(b"".join(sha256(part).digest() for part in parts)).digest()


class Database:
    """A SQLite file whose every commit is on the disk before it returns. Threads may share it."""

    def __init__(self, path: Path, schema: DatabaseSchema, *, is_new: bool = False) -> None:
        self.path, self._schema = path, schema
        self._lock = threading.RLock()  # so that no thread reads what another has not committed
        if not os.path.isfile(path):
            raise StorageError(f"{path} is missing. {schema.remedy}")
        with self._errors():
            self._db = sqlite3.connect(path, timeout=60, isolation_level=None, check_same_thread=False)
        try:
            for pragma in ("synchronous=EXTRA", "fullfsync=ON", "secure_delete=ON", f"page_size={schema.page_bytes}"):
                self.query(f"PRAGMA {pragma}")
            if not is_new:
                self._check_tables()
                if portable.IS_WINDOWS:
                    self._keep_journal_secret()
        except BaseException:
            self.close()
            raise

    def _keep_journal_secret(self) -> None:
        """Keep a secret journal file in place. On Windows, one that SQLite made would have the folder's rights."""
        self.query("PRAGMA journal_mode=TRUNCATE")
        with contextlib.suppress(PermissionError):  # where this user may only read
            create_secret(self.path.with_name(f"{self.path.name}-journal"))

    @classmethod
    def create(cls, path: Path, schema: DatabaseSchema, fill: Callable[[Self], None] | None = None) -> None:
        """Create the file unless it exists. It appears whole, with its first rows, so an empty one is damage."""
        if os.path.lexists(path):
            return
        partial = partial_path(path)
        with storage_errors(path):
            try:
                create_secret(partial)
                with cls(partial, schema, is_new=True) as db, db.transaction():
                    for table in (*schema.tables, *schema.added):
                        db.query(f"CREATE TABLE {table}")
                    db.query(f"PRAGMA user_version={schema.version}")
                    if fill is not None:
                        fill(db)
                try:
                    os.link(partial, path)  # fails if another process came first
                except OSError:
                    if not os.path.lexists(path):  # a file system without links
                        os.replace(partial, path)
            finally:
                partial.unlink(missing_ok=True)

    def damaged(self, how: str) -> StorageError:
        return StorageError(f"{self.path} was changed or damaged: {how}. {self._schema.remedy}")

    @contextlib.contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Report stored bytes that cannot be parsed, or whose signature is wrong, as damage to this file."""
        try:
            yield
        except (DecodeError, ProtocolError, TypeError, ValueError):
            raise self.damaged(f"{what} does not check") from None

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        with storage_errors(self.path):
            try:
                yield
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                if isinstance(error, sqlite3.ProgrammingError):
                    raise
                if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _DAMAGE:
                    raise
                raise self.damaged(_MALFORMED) from None  # SQLite's words may quote a secret

    def query(self, sql: str, *values: object) -> list[Any]:
        with self._lock, self._errors():
            return self._db.execute(sql, values).fetchall()

    def insert_blob(self, table: str, column: str, *row: Any) -> None:
        """Insert, within a transaction, a row whose last value may be large. A plain INSERT copies that twice."""
        sql = f"INSERT INTO {table} VALUES ({'?, ' * (len(row) - 1)}zeroblob(?))"
        with self._lock, self._errors():
            rowid = self._db.execute(sql, (*row[:-1], len(row[-1]))).lastrowid or 0
            with self._db.blobopen(table, column, rowid) as blob:
                blob.write(row[-1])

    def read_blob(self, table: str, column: str, rowid: int) -> bytes:
        with self._lock, self._errors(), self._db.blobopen(table, column, rowid, readonly=True) as blob:
            return blob.read()

    @contextlib.contextmanager
    def transaction(self, begin: str = "BEGIN IMMEDIATE") -> Iterator[None]:
        """Write all or nothing, and alone among the processes that write to the file. An inner one joins the outer."""
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            self.query(begin)
            try:
                yield
                self.query("COMMIT")
            finally:
                if self._db.in_transaction:
                    self.query("ROLLBACK")

    def snapshot(self) -> contextlib.AbstractContextManager[None]:
        """Read the file as it is at one moment, within a transaction or not."""
        return self.transaction("BEGIN")

    def _check_tables(self) -> None:
        found = {sql for (sql,) in self.query("SELECT sql FROM sqlite_master")}
        if not found:
            raise self.damaged("it is empty")
        version = self.query("PRAGMA user_version")[0][0]
        if version < 1:
            raise self.damaged("it states no format version")
        check_version(str(self.path), version, self._schema.version)
        if any(f"CREATE TABLE {table}" not in found for table in self._schema.tables):
            raise self.damaged("a table is missing")
        is_writable = os.access(self.path, os.W_OK) and os.access(self.path.parent, os.W_OK)
        for table in self._schema.added:
            if f"CREATE TABLE {table}" not in found:
                self.query(f"CREATE {'' if is_writable else 'TEMP '}TABLE IF NOT EXISTS {table}")

    def raise_version(self) -> None:
        """Mark the file as this release's, within the transaction that writes what an earlier one would misread."""
        self.query(f"PRAGMA user_version={self._schema.version}")

    def check_structure(self) -> None:
        """Check that pages and indexes fit together, and that each value has its column's type. It reads all."""
        if self.query("PRAGMA integrity_check(1)") != [("ok",)]:
            raise self.damaged(_MALFORMED)
        for table in (table.split()[0] for table in (*self._schema.tables, *self._schema.added)):
            columns = self.query(f"PRAGMA table_info({table})")
            wrong = " OR ".join(
                f"typeof(\"{name}\") NOT IN ('null', '{kind.lower()}')" for _, name, kind, *_ in columns
            )
            if self.query(f"SELECT 1 FROM {table} WHERE {wrong} LIMIT 1"):
                raise self.damaged(_MALFORMED)

    def keep_checksum(self, name: str, *values: object) -> None:
        """Store a checksum, within the transaction that stores the values. The schema must have `CHECKSUMS`."""
        self.query("INSERT OR REPLACE INTO checksums VALUES (?, ?)", name, _checksum(values))

    def fits_checksum(self, name: str, *values: object) -> bool:
        """Return whether values match their checksum, or were stored without one."""
        return all(
            kept == _checksum(values) for (kept,) in self.query("SELECT sha256 FROM checksums WHERE name = ?", name)
        )

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
