"""member.sqlite in a home: the members that it has accepted, and each question with what was decided."""

import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from gramfed_core.consortium.asked import ANSWERED, CANCELLED, DECLINED, FAILED, Asked
from gramfed_core.consortium.holds import ACCEPT_MEMBERS, NO_TRUST, NOT_IN_CODEBOOK
from gramfed_core.consortium.members import Members
from gramfed_core.database import Database, DatabaseSchema
from gramfed_core.errors import Advice, ProtocolError, advice_as_json, advice_from_json, worded
from gramfed_core.events import log_event
from gramfed_core.frozen import frozen
from gramfed_core.protocol.messages import Charter
from gramfed_proto import gramfed_pb2 as pb

NAME = "member.sqlite"
SCHEMA = DatabaseSchema(
    version=1,
    tables=(
        # `shown` is the last list of members. `accepted` is its fingerprint once it may be acted on, and `checked`
        # once a person has compared that. `before` is the last other list that was accepted.
        "consortia (id TEXT PRIMARY KEY, charter BLOB, shown BLOB, before BLOB, accepted TEXT, checked TEXT)",
        "questions (id TEXT PRIMARY KEY, consortium TEXT, time INTEGER, state TEXT, rule TEXT, detail TEXT, "
        "batches TEXT, ask BLOB)",
        "open (id TEXT PRIMARY KEY)",  # those that the coordinator has not closed, as far as is known here
        "automatic (time INTEGER, question TEXT, PRIMARY KEY (time, question))",
        # For each choice of batches, each set of the sites' sizes that this site has sent sums to.
        "sizes (consortium TEXT, batches TEXT, sizes TEXT, question TEXT, PRIMARY KEY (consortium, batches, sizes))",
        # An analyst's answers, with the sites' stamps and the terms that their totals hold.
        "answers (question TEXT PRIMARY KEY, scope TEXT, plan TEXT, terms TEXT)",
    ),
    added=(
        # What a site adds to `questions`. The columns are the last fields of `StoredQuestion`.
        "progress (question TEXT PRIMARY KEY, decision TEXT DEFAULT '', has_sent INTEGER DEFAULT 0, "
        "fault TEXT DEFAULT '', cause TEXT DEFAULT '', attempts INTEGER DEFAULT 0)",
    ),
    remedy="Restore the home from a backup.",
)
# A question's states at a site, beside those in `asked`. LEFT_OUT means that it was answered without this site.
PENDING, APPROVED, LEFT_OUT = "pending", "approved", "left out"
_DECISIONS = {
    PENDING: "This site had not decided.",
    APPROVED: "This site approved it.",
    DECLINED: "This site declined it.",
}
_ENDINGS = {
    ANSWERED: "It was answered, and this site's rows are in the result.",
    LEFT_OUT: "It was answered without this site.",
    CANCELLED: "It was cancelled.",
    FAILED: "It ended without a result.",
}
_DAY = 86_400


def is_member(home: Path) -> bool:
    return os.path.isfile(home / NAME)


def open_records(home: Path) -> Database:
    Database.create(home / NAME, SCHEMA)
    return Database(home / NAME, SCHEMA)


@frozen
class StoredQuestion:
    """A consortium's question as a member's home stores it, with what that member decided."""

    asked: Asked
    time: int
    state: str
    rule: str  # the policy's rule that the coordinator is told of, if the question was declined or is held
    detail: str  # its dry run while it is pending, or why it has no answer. It never leaves the home
    batches: tuple[str, ...] | None  # the batches that it runs on, fixed when its rows are first read
    decision: str = ""  # the state that it had at this site when it closed
    has_sent: bool = False  # whether masked sums or counts may have left
    fault: str = ""  # the fault at this site that holds it, as a key of `holds.REASONS`
    cause: Advice = ()  # the error behind the fault or, with no fault, behind the decline. It never leaves the home
    attempts: int = 0  # how often the client has died while working on it

    @property
    def policy_hold(self) -> str:
        """Return why the policy makes the question wait, as a key of `holds.REASONS`, or else nothing."""
        return self.rule if self.state in (PENDING, APPROVED) and self.rule in (NO_TRUST, NOT_IN_CODEBOOK) else ""

    @property
    def hold(self) -> str:
        """Return why the question waits at this site, as a key of `holds.REASONS`, or else nothing."""
        return (self.fault if self.state in (PENDING, APPROVED) else "") or self.policy_hold

    @property
    def why_unanswered(self) -> Advice:
        """Return why a decided question has no answer here, with the remedies if this site declined it on an error."""
        return self.cause if self.cause and not self.fault else (self.detail,)

    @property
    def account(self) -> str:
        """Say what this site decided, how the question ended, and whether the site's rows were used."""
        if self.state == PENDING:
            return "It awaits this site's decision."
        decision = self.decision or self.state
        ending = "Another site declined it." if self.state == DECLINED != decision else _ENDINGS.get(self.state)
        sent = "Sums of this site's rows had left." if self.has_sent else "No sums have left." * bool(self.decision)
        return " ".join(filter(None, (_DECISIONS.get(decision), ending, sent * (self.state != ANSWERED))))


class MemberRecord:
    """One consortium in a home. A running client and the officer's commands share it."""

    def __init__(self, db: Database, charter: Charter) -> None:
        self.db, self.charter, self._id = db, charter, charter.study_id
        body = charter.body().SerializeToString()
        if not db.query("SELECT 1 FROM consortia WHERE id = ?", self._id):
            db.query("INSERT OR IGNORE INTO consortia (id, charter) VALUES (?, ?)", self._id, body)
        if self._get("charter") != body:
            raise ProtocolError(
                "This home has seen this consortium's id with another codebook, so the invitation was changed. "
                "Use the first invitation."
            )

    @classmethod
    def all_in(cls, db: Database) -> list["MemberRecord"]:
        with db.parsing("a consortium's charter"):
            bodies = [pb.Charter.FromString(body) for (body,) in db.query("SELECT charter FROM consortia")]
        return [cls(db, Charter(each.study_id, each.plan, each.signing_key, each.file_key)) for each in bodies]

    def _get(self, column: str) -> bytes | str | None:
        value: bytes | str | None = self.db.query(f"SELECT {column} FROM consortia WHERE id = ?", self._id)[0][0]
        return value

    def _members(self, column: str) -> Members | None:
        stored = self._get(column)
        with self.db.parsing("a list of members"):
            return Members.read(pb.Entry.FromString(stored), self.charter) if isinstance(stored, bytes) else None

    def members(self) -> Members | None:
        """Return the latest list of members, accepted or not."""
        return self._members("shown")

    def earlier_members(self) -> Members | None:
        """Return the last accepted list before the latest."""
        return self._members("before")

    def show(self, members: Members) -> bool:
        """Store a list, and return whether it is new. Nothing is accepted then, not even a list that once was."""
        return bool(
            self.db.query(
                "UPDATE consortia SET before = CASE WHEN accepted ISNULL THEN before ELSE shown END, shown = ?1, "
                "accepted = NULL WHERE id = ?2 AND shown IS NOT ?1 RETURNING 1",
                *(members.entry.SerializeToString(), self._id),
            )
        )

    def accept(self, members: Members, *, is_checked: bool) -> None:
        self.db.query(
            "UPDATE consortia SET accepted = ?, checked = ? WHERE id = ? AND shown = ?",
            *(members.fingerprint, members.fingerprint if is_checked else None),
            *(self._id, members.entry.SerializeToString()),
        )

    def has_accepted(self, fingerprint: str, *, checked: bool = False) -> bool:
        return self._get("accepted") == fingerprint and (not checked or self._get("checked") == fingerprint)

    def why_blocked(self) -> Advice:
        """Say that the members' fingerprint awaits this site's officer, if it does."""
        members, before = self.members(), self.earlier_members()
        if members is None or self.has_accepted(members.fingerprint):
            return ()
        return (
            f"The members have changed ({members.changes_from(before)})." if before else "",
            "Nothing is answered until this fingerprint is accepted. Ask the others for theirs, by phone or mail.",
            ACCEPT_MEMBERS,
        )

    def add(self, asked: Asked, state: str, rule: str = "") -> None:
        row = (asked.id, self._id, int(time.time()), state, rule, asked.entry.SerializeToString())
        with self.db.transaction():
            self.db.query("INSERT INTO questions VALUES (?, ?, ?, ?, ?, '', NULL, ?)", *row)
            self.db.query("INSERT INTO open VALUES (?)", asked.id)
        log_event("question asked", study=asked.id, analyst=asked.analyst)

    def _select(self, source: str, condition: str, *values: object) -> list[StoredQuestion]:
        rows = self.db.query(
            f"SELECT q.id, ask, time, state, rule, detail, batches, decision, has_sent, fault, cause, attempts "
            f"FROM {source} LEFT JOIN progress ON progress.question = q.id "
            f"WHERE consortium = ? AND {condition} ORDER BY q.rowid",
            *(self._id, *values),
        )
        found = []
        with self.db.parsing("a stored question"):
            for question, ask, when, state, rule, detail, batches, *progress in rows:
                asked = Asked.stored(pb.Entry.FromString(ask), self.charter)
                if asked.id != question:
                    raise ValueError
                head = asked, when, state, rule, detail, batches and tuple(json.loads(batches))
                if None in progress:
                    found.append(StoredQuestion(*head))
                else:
                    decision, has_sent, fault, cause, attempts = progress
                    advice = advice_from_json(json.loads(cause or "[]"))
                    found.append(StoredQuestion(*head, decision, has_sent, fault, advice, attempts))
        return found

    def questions(self) -> list[StoredQuestion]:
        return self._select("questions q", "1")

    def matching(self, start: str) -> list[StoredQuestion]:
        """Return the questions whose hexadecimal id begins with `start`."""
        return self._select("questions q", "id >= ?2 AND id < ?2 || 'g'", start.lower()) if start else []

    def open_questions(self) -> list[StoredQuestion]:
        return self._select("open CROSS JOIN questions q ON q.id = open.id", "1")

    def move(self, question: str, before: Sequence[str], state: str, rule: str = "", detail: str = "") -> bool:
        """Change a question's state. Return False if it was in none of `before`, as when an officer has decided."""
        return bool(
            self.db.query(
                "UPDATE questions SET state = ?, rule = ?, detail = ? "
                "WHERE id = ? AND state IN (SELECT value FROM json_each(?)) RETURNING 1",
                *(state, rule, detail, question, json.dumps(list(before))),
            )
        )

    def update(self, question: str, **progress: object) -> None:
        """Set some columns of the table `progress`."""
        columns, settings = ", ".join(progress), ", ".join(f"{name} = excluded.{name}" for name in progress)
        self.db.query(
            f"INSERT INTO progress (question, {columns}) VALUES (?{', ?' * len(progress)}) "
            f"ON CONFLICT (question) DO UPDATE SET {settings}",
            *(question, *progress.values()),
        )

    def set_cause(self, question: str, fault: str, cause: Advice) -> None:
        self.update(question, fault=fault, cause=json.dumps(advice_as_json(cause)))

    def decline(self, question: str, rule: str, cause: Advice) -> bool:
        """Decline a question because of an error. Return False if it had been declined or closed already."""
        with self.db.transaction():
            if is_declined := self.move(question, [PENDING, APPROVED], DECLINED, rule, worded(cause)):
                self.set_cause(question, "", cause)
        return is_declined

    def finish(self, question: str, state: str, detail: str = "", *, is_closed: bool = True) -> None:
        """Give a site's question its last state, and keep what the site had decided."""
        with self.db.transaction():
            [stored] = self.matching(question)
            if stored.state != ANSWERED:
                self.update(question, decision=stored.state)
                self.move(
                    question, [stored.state], state, stored.rule, stored.detail if stored.state == DECLINED else detail
                )
            if is_closed:
                self.close(question)

    def reopen(self, question: str) -> None:
        self.db.query("INSERT OR IGNORE INTO open VALUES (?)", question)

    def close(self, question: str) -> None:
        self.db.query("DELETE FROM open WHERE id = ?", question)

    def set_batches(self, question: str, batches: Sequence[str]) -> None:
        self.db.query("UPDATE questions SET batches = ? WHERE id = ?", json.dumps(list(batches)), question)

    def approve_automatically(self, question: str, daily: int) -> bool:
        """Approve a question, unless `daily` were approved in the last 24 hours in any of the home's consortia."""
        now = int(time.time())
        with self.db.transaction():
            self.db.query("DELETE FROM automatic WHERE time <= ?", now - _DAY)
            if self.db.query("SELECT count(*) FROM automatic")[0][0] >= daily:
                return False
            is_approved = self.move(question, [PENDING], APPROVED, rule="auto")
            if is_approved:
                self.db.query("INSERT OR IGNORE INTO automatic VALUES (?, ?)", now, question)
        return is_approved

    def sizes(self, batches: Sequence[str]) -> list[tuple[str, dict[str, str]]]:
        """Return each set of the sites' sizes for these batches, with the first question that had it."""
        query = "SELECT question, sizes FROM sizes WHERE consortium = ? AND batches = ?"
        with self.db.parsing("a stored question"):
            return [(each, json.loads(sizes)) for each, sizes in self.db.query(query, self._id, json.dumps(batches))]

    def add_sizes(self, batches: Sequence[str], sizes: Mapping[str, str], question: str) -> None:
        row = (self._id, json.dumps(batches), json.dumps(sizes, sort_keys=True), question)
        self.db.query("INSERT OR IGNORE INTO sizes VALUES (?, ?, ?, ?)", *row)

    def add_answer(self, question: str, scope: str, plan: str, terms: Sequence[str]) -> None:
        self.db.query("INSERT OR IGNORE INTO answers VALUES (?, ?, ?, ?)", question, scope, plan, json.dumps(terms))

    def answers(self, among: int) -> list[tuple[str, str, str, set[str]]]:
        """Return the id, scope, plan and terms of the last so many answers, the newest first."""
        query = "SELECT question, scope, plan, terms FROM answers ORDER BY rowid DESC LIMIT ?"
        with self.db.parsing("a stored question"):
            return [
                (each, scope, plan, set(json.loads(terms))) for each, scope, plan, terms in self.db.query(query, among)
            ]
