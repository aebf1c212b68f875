"""consortium.sqlite: the members' roles, each list of members, the questions, and what members last said."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from google.protobuf.message import DecodeError

from gramfed_coordinator.log import NAME_THE_FOLDER
from gramfed_coordinator.registry import CONSORTIUM, is_consortium
from gramfed_core.consortium.asked import OPEN, Asked
from gramfed_core.database import Database, DatabaseSchema
from gramfed_core.errors import StorageError, StudyError
from gramfed_core.events import log_event
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted
from gramfed_core.storage import storage_errors
from gramfed_proto import gramfed_pb2 as pb

SCHEMA = DatabaseSchema(
    version=2,
    tables=(
        "members (name TEXT PRIMARY KEY, role TEXT, heard INTEGER, visit BLOB)",
        "lists (serial INTEGER PRIMARY KEY, fingerprint TEXT UNIQUE, entry BLOB)",
        "questions (id TEXT PRIMARY KEY, name TEXT, analyst TEXT, batch TEXT, time INTEGER, state TEXT, reason TEXT, "
        "ask BLOB)",
        "open (id TEXT PRIMARY KEY)",
        "declines (question TEXT, site TEXT, rule TEXT, PRIMARY KEY (question, site))",
    ),
    added=("restores (time INTEGER, notice TEXT)",),
    remedy="Restore the consortium's folder from a backup, or start a new one in another folder.",
)
_NOTICE_SECONDS = 7 * 86_400  # for which the status tells of a restore
_NOTED_SECONDS = 5  # between two writes that say only that a member is still there


def create(folder: Path, roles: Mapping[str, str]) -> None:
    def fill(db: Database) -> None:
        for member in roles.items():
            db.query("INSERT INTO members (name, role) VALUES (?, ?)", *member)

    with storage_errors(folder):
        (folder / CONSORTIUM).unlink(missing_ok=True)
    Database.create(folder / CONSORTIUM, SCHEMA, fill)


@frozen
class QuestionRow:
    """A question as the store lists it."""

    id: str
    name: str
    analyst: str
    batch: str
    time: int
    state: str
    reason: str


class Store:
    """Reads and writes the tables. It knows none of the rules."""

    def __init__(self, folder: Path) -> None:
        if not is_consortium(folder):
            raise StorageError(f"There is no consortium in {folder}.", NAME_THE_FOLDER)
        self.db = Database(folder / CONSORTIUM, SCHEMA)

    def _entry(self, sql: str, *values: object) -> pb.Entry | None:
        rows = self.db.query(sql, *values)
        with self.db.parsing("a signed entry"):
            return pb.Entry.FromString(rows[0][0]) if rows else None

    def roles(self) -> dict[str, str]:
        return dict(self.db.query("SELECT name, role FROM members ORDER BY rowid"))

    def set_role(self, name: str, role: str | None) -> None:
        if role is None:
            self.db.query("DELETE FROM members WHERE name = ?", name)
        else:
            self.db.query("INSERT OR REPLACE INTO members (name, role) VALUES (?, ?)", name, role)

    def note_visit(self, name: str, visit: pb.Visit) -> None:
        now, said = int(time.time()), visit.SerializeToString(deterministic=True)
        recent = "SELECT 1 FROM members WHERE name = ? AND visit = ? AND heard > ?"
        if not self.db.query(recent, name, said, now - _NOTED_SECONDS):
            self.db.query("UPDATE members SET heard = ?, visit = ? WHERE name = ?", now, said, name)

    def heard(self) -> dict[str, int]:
        return dict(self.db.query("SELECT name, heard FROM members WHERE heard NOTNULL"))

    def last_visit(self, name: str) -> pb.Visit:
        rows = self.db.query("SELECT visit FROM members WHERE name = ? AND visit NOTNULL", name)
        try:
            return pb.Visit.FromString(rows[0][0] if rows else b"")
        except DecodeError:
            return pb.Visit()  # the next one replaces it

    def members(self, fingerprint: str | None = None) -> pb.Entry | None:
        """Return the latest list of members, or the one with that fingerprint."""
        if fingerprint is None:
            return self._entry("SELECT entry FROM lists ORDER BY serial DESC LIMIT 1")
        return self._entry("SELECT entry FROM lists WHERE fingerprint = ?", fingerprint)

    def lists(self) -> list[pb.Entry]:
        return [entry for (each,) in self.db.query("SELECT fingerprint FROM lists") if (entry := self.members(each))]

    def add_members(self, serial: int, fingerprint: str, entry: pb.Entry) -> None:
        self.db.query("INSERT INTO lists VALUES (?, ?, ?)", serial, fingerprint, entry.SerializeToString())

    def note_restore(self, notice: str) -> None:
        self.db.query("INSERT INTO restores VALUES (?, ?)", int(time.time()), notice)

    def restores(self) -> list[str]:
        recent = "SELECT DISTINCT notice FROM restores WHERE time > ?"
        return [notice for (notice,) in self.db.query(recent, int(time.time()) - _NOTICE_SECONDS)]

    def add_question(self, asked: Asked) -> None:
        row = (asked.id, asked.charter.name, asked.analyst, asked.batch, int(time.time()), OPEN, "")
        with self.db.transaction():
            if self.question(asked.id) is None:
                self.db.raise_version()
                self.db.query("INSERT INTO questions VALUES (?,?,?,?,?,?,?,?)", *row, asked.entry.SerializeToString())
                self.db.query("INSERT INTO open VALUES (?)", asked.id)
                log_event("question asked", study=asked.id, analyst=asked.analyst)

    def close_question(self, question: str, state: str, reason: str, too_late: Iterable[str] = ()) -> None:
        """Close a question, unless it is closed. The declines of the sites in `too_late` do not count."""
        with self.db.transaction():
            for site in too_late:
                self.db.query("DELETE FROM declines WHERE question = ? AND site = ?", question, site)
            if self.db.query("DELETE FROM open WHERE id = ? RETURNING 1", question):
                self.db.query("UPDATE questions SET state = ?, reason = ? WHERE id = ?", state, reason, question)
                log_event("question", study=question, state=state)

    def open_ids(self) -> list[str]:
        return [question for (question,) in self.db.query("SELECT id FROM open ORDER BY rowid")]

    def ask(self, question: str) -> pb.Entry | None:
        return self._entry("SELECT ask FROM questions WHERE id = ?", question)

    def _rows(self, rest: str, *values: object) -> list[QuestionRow]:
        columns = ", ".join(QuestionRow.__dataclass_fields__)
        return [QuestionRow(*row) for row in self.db.query(f"SELECT {columns} FROM questions {rest}", *values)]

    def question(self, question: str) -> QuestionRow | None:
        return next(iter(self._rows("WHERE id = ?", question)), None)

    def questions(self) -> list[QuestionRow]:
        return self._rows("ORDER BY rowid")

    def matching(self, start: str) -> list[QuestionRow]:
        """Return at most two of the questions whose ids begin with `start`."""
        return self._rows("WHERE id >= ?1 AND id < ?1 || 'g' LIMIT 2", start.lower()) if start else []

    def find(self, start: str) -> QuestionRow:
        found = self.matching(start)
        if len(found) != 1:
            raise StudyError(f"{quoted(start)} is not the id of one question. `gramfed status` lists them.")
        return found[0]

    def declines(self, question: str) -> dict[str, str]:
        return dict(self.db.query("SELECT site, rule FROM declines WHERE question = ? ORDER BY site", question))

    def add_decline(self, question: str, site: str, rule: str) -> None:
        self.db.query("INSERT OR IGNORE INTO declines VALUES (?, ?, ?)", question, site, rule)
        log_event("site declined", study=question, site=site)
