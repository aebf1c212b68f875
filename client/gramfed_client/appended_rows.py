"""Reading a table that only grows, so that each row is parsed and checked once."""

import hashlib
import marshal
from collections.abc import Sequence
from typing import Any

from gramfed_core.database import Database

_PAGE = 1_000
_BY_VALUE = 2  # the last version of marshal whose bytes do not show which objects are shared


def _packed(rows: Sequence[Any]) -> bytes:
    return b"".join([marshal.dumps(row, _BY_VALUE) for row in rows])


class AppendedRows:
    """Gives each row once, and can tell whether the rows that it gave are still in the file, bit for bit."""

    def __init__(self, db: Database, table: str, columns: str) -> None:
        self._db, self._select = db, f"SELECT rowid, {columns} FROM {table}"
        self._hasher = hashlib.sha256()
        self._last: Any = None

    def fresh(self) -> list[Any]:
        """Return the rows that were added since the last call, each after its rowid."""
        after = "" if self._last is None else f"WHERE rowid > {self._last[0]}"
        if rows := self._db.query(f"{self._select} {after} ORDER BY rowid"):
            self._hasher.update(_packed(rows))
            self._last = rows[-1]
        return rows

    def is_unchanged(self, *, check_all: bool) -> bool:
        """Return whether the rows that were read are unchanged. The last alone shows a rollback or a cut file."""
        if self._last is None:
            return True
        if not check_all:
            return self._db.query(f"{self._select} WHERE rowid = ?", self._last[0]) == [self._last]
        hasher, after = hashlib.sha256(), ""
        while rows := self._db.query(
            f"{self._select} WHERE rowid <= ? {after} ORDER BY rowid LIMIT {_PAGE}", self._last[0]
        ):
            hasher.update(_packed(rows))
            after = f"AND rowid > {rows[-1][0]}"
        return hasher.digest() == self._hasher.digest()
