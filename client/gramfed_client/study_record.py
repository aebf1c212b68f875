"""What a site's home holds of one study: its joins and keys, its messages, and the outcome.

A message can be stored only with its entry in the ledger, in one transaction, and is sent only once it is stored.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import field

from google.protobuf.message import DecodeError

from gramfed_client import ledger
from gramfed_client.home import Home
from gramfed_core.database import Database
from gramfed_core.errors import GramfedError, ProtocolError, Remedy, StorageError, StudyError
from gramfed_core.frozen import frozen
from gramfed_core.invitation import Invitation
from gramfed_core.protocol.earlier_log import earlier_release, read_earlier_log
from gramfed_core.protocol.message_builder import are_secrets_of
from gramfed_core.protocol.messages import Charter, Message, entry_hash, read_statement
from gramfed_core.protocol.state import State, Step
from gramfed_core.protocol.versions import PROTOCOL
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb


@frozen
class StoredJoin:
    """One join that the site made, with the private keys that belong to it."""

    attempt: int
    secrets: bytes = field(repr=False)
    data: bytes  # the digest of the data that the site joined with
    entry: pb.Entry


@frozen
class StudyProgress:
    """How far the site has come in a study."""

    fingerprint: str | None = None
    attempt: int | None = None
    checked: str | None = None
    ended: bool = False
    failure: str | None = None


def identities(state: State) -> dict[str, str]:
    return {site: state.joins[site].identity.hex() for site in state.cohort}


def facts_of(state: State) -> dict[str, object]:
    """Return what the ledger says of where a study stands."""
    sites = identities(state) or dict.fromkeys(state.roster.sites, "")
    return {"fingerprint": state.fingerprint or None, "sites": sites, "round": state.round}


def _outcome(db: Database, study_id: str, kind: str) -> list[bytes]:
    query = "SELECT data FROM outcomes WHERE study = ? AND kind = ? ORDER BY position"
    return [data for (data,) in db.query(query, study_id, kind)]


def stored_study(db: Database, study_id: str, charter: Charter | None = None) -> Study | None:
    """Rebuild a study that had a result from its entries and totals. None if it ran under an earlier protocol."""
    totals = _outcome(db, study_id, "total")
    if db.fits_checksum(f"totals {study_id}", *totals):
        with contextlib.suppress(GramfedError, DecodeError, IndexError, TypeError, ValueError):
            entries = [pb.Entry.FromString(entry) for entry in _outcome(db, study_id, "entry")]
            if earlier_release(entries[0]):
                read_earlier_log(charter or Charter.of(entries[0]), entries)
                return None
            study = Study.restored(entries, totals)
            state = study.state
            is_whole = state.step is Step.ENDED and study.failure is None and len(study.totals) == len(totals)
            if is_whole and state.charter.study_id == study_id and charter in (None, state.charter):
                return study
    raise db.damaged("the stored outcome of this study does not check")


def _slot_of(entry: ledger.Entry) -> str:
    """Return the name under which the message of a ledger's entry is stored."""
    return f"submit {entry['round']}" if entry["event"] in ("submit", "count") else str(entry["event"])


class StudyRecord:
    """One study in a home. All that it gives back has been checked against a signature, a hash or the ledger."""

    def __init__(self, home: Home, invitation: Invitation) -> None:
        self._db, self._invitation, self._id = home.db, invitation, invitation.charter.study_id
        self._ledger = home.ledger
        with self._db.snapshot(), self._db.parsing("a stored message"):
            known = self._db.query("SELECT charter, site FROM studies WHERE id = ?", self._id)
            self._check_messages(home.ledger.of_study(self._id), known)
        for charter, site in known:
            if charter != invitation.charter.digest:
                raise ProtocolError(
                    "This site has seen this study's id with another plan, so the invitation was changed. "
                    "Use the first invitation, or ask the coordinator for a new study."
                )
            if site != invitation.site:
                raise StorageError(
                    f"{home.folder} is already {site}'s home in this study.",
                    Remedy("To give each site its own", "home", "DIR", is_complete=False),
                )

    def _check_messages(self, ledgered: Sequence[ledger.Entry], known: Sequence[tuple[bytes, str]]) -> None:
        """Check the stored messages against the ledger, which is hash-chained and names each of them.

        `known` holds the one study and sender that the messages may name. What came before a restart does not count.
        """
        restarts = [place for place, entry in enumerate(ledgered) if entry["event"] == ledger.RESTART]
        ledgered = ledgered[max(restarts, default=0) :]
        rows = self._db.query(
            "SELECT 'join', entry FROM joins WHERE study = ?1 "
            "UNION ALL SELECT slot, entry FROM outbox WHERE study = ?1",
            self._id,
        )
        stored = [(slot, pb.Entry.FromString(entry)) for slot, entry in rows]
        sent = {(_slot_of(entry), entry["message"]): entry for entry in ledgered if entry["message"]}
        if {(slot, entry_hash(entry).hex()) for slot, entry in stored} != sent.keys():
            raise self._db.damaged("the messages of this study are not those that the ledger records")
        attempts = [joined.attempt for joined in self.joins()]
        progress, statements = self.progress(), [read_statement(entry) for _, entry in stored]
        pinned = {entry["fingerprint"] for (slot, _), entry in sent.items() if slot not in ("join", "withdraw")}
        are_own = all([(statement.study, statement.sender)] == known for statement in statements)
        is_pinned_alike = (pinned or {None}) == {progress.fingerprint}
        has_its_join = progress.attempt in attempts if pinned else progress.attempt is None
        has_result = any(entry["event"] == "result" for entry in ledgered)
        ends_alike = has_result == bool(progress.ended and not progress.failure)
        is_intact = self._db.fits_checksum(f"failure {self._id}", progress.failure)
        if not (are_own and is_pinned_alike and has_its_join and ends_alike and is_intact):
            raise self._db.damaged("its record of this study does not fit the messages that the site sent")

    def _check_joins(self, joins: Sequence[StoredJoin]) -> None:
        progress, dealt = self.progress(), self.stored_message("shares")
        for joined in joins:
            name = f"{self._id} {joined.attempt}"
            join = read_statement(joined.entry).join
            if joined.attempt != join.attempt or not self._db.fits_checksum(f"data {name}", joined.data):
                raise self._db.damaged("its record of a join does not check")
            shares = read_statement(dealt.entry).shares if dealt and joined.attempt == progress.attempt else None
            if progress.ended:
                is_whole = not joined.secrets
            else:
                is_whole = self._db.fits_checksum(f"keys {name}", joined.secrets) and are_secrets_of(
                    joined.secrets or b"", join, shares
                )
            if not is_whole:
                raise self._db.damaged("the keys of this study are not those that the site joined with")

    def progress(self) -> StudyProgress:
        rows = self._db.query(f"SELECT {', '.join(vars(StudyProgress()))} FROM studies WHERE id = ?", self._id)
        return StudyProgress(*rows[0]) if rows else StudyProgress()

    def update(self, **progress: object) -> None:
        """Set some fields of `StudyProgress`, and create the study's row if need be."""
        invitation = self._invitation
        row = (self._id, invitation.charter.digest, invitation.site)
        self._db.query("INSERT OR IGNORE INTO studies (id, charter, site) VALUES (?, ?, ?)", *row)
        for name, value in progress.items():
            self._db.query(f"UPDATE studies SET {name} = ? WHERE id = ?", value, self._id)

    def joins(self) -> list[StoredJoin]:
        """Return the site's joins. They are checked each time, since days may pass before a submission."""
        rows = self._db.query("SELECT attempt, secrets, data, entry FROM joins WHERE study = ? ORDER BY 1", self._id)
        with self._db.parsing("a stored message"):
            joins = [StoredJoin(n, secrets, data, pb.Entry.FromString(entry)) for n, secrets, data, entry in rows]
            self._check_joins(joins)
        return joins

    def _enter(self, event: str, message: pb.Entry | None = None, /, **facts: object) -> None:
        """Add to the ledger, within a transaction. Sites and rows that `facts` omit are copied from the last entry."""
        charter, sites = self._invitation.charter, dict.fromkeys(self._invitation.charter.roster.sites, "")
        standing: dict[str, object] = {"fingerprint": None, "sites": sites, "columns": [], "rows": None}
        last = {} if facts.keys() >= standing.keys() else self._ledger.last(self._id)
        standing = {name: last.get(name, first) for name, first in standing.items()}
        self._ledger.append(
            event=event,
            study=charter.name,
            study_id=self._id,
            site=self._invitation.site,
            plan_sha256=charter.plan_sha256,
            **standing | {"round": 0, "message": message and entry_hash(message).hex()} | facts,
        )

    def add_join(self, joined: StoredJoin, **facts: object) -> None:
        """Store a join with its keys, and enter it in the ledger with these facts."""
        row = (self._id, joined.attempt, joined.secrets, joined.data, joined.entry.SerializeToString())
        with self._db.transaction():
            self.update()
            self._db.query("INSERT INTO joins VALUES (?, ?, ?, ?, ?)", *row)
            self._db.keep_checksum(f"keys {self._id} {joined.attempt}", joined.secrets)
            self._db.keep_checksum(f"data {self._id} {joined.attempt}", joined.data)
            self._enter("join", joined.entry, **facts, plan=self._invitation.charter.plan_text)

    def _protocol(self) -> int:
        return min((read_statement(join.entry).format for join in self.joins()), default=PROTOCOL)

    def is_outdated(self) -> bool:
        """Return whether this site joined under an earlier protocol."""
        return self._protocol() < PROTOCOL

    def is_interrupted(self) -> bool:
        """Return whether the study may have been under way at an upgrade. For a site that dropped out, it may."""
        progress = self.progress()
        return self.is_outdated() and (not progress.ended or "declared gone" in (progress.failure or ""))

    def restart_if_interrupted(self) -> bool:
        """Begin afresh if the study was under way under an earlier protocol, and return whether it was.

        The earlier keys and messages are erased, so no mask is used again. The ledger keeps what was sent, and the
        earlier joins keep the digests of the data that it was sent from.
        """
        if not self.is_interrupted():
            return False
        protocol = self._protocol()
        with self._db.transaction():
            renamed = ledger.earlier_run(self._id, protocol)
            self._db.query("UPDATE joins SET study = ?, secrets = x'' WHERE study = ?", renamed, self._id)
            self._db.query("DELETE FROM outbox WHERE study = ?", self._id)
            self.update(fingerprint=None, attempt=None, checked=None, ended=False, failure=None)
            self._db.keep_checksum(f"failure {self._id}", None)
            self._enter(ledger.RESTART, earlier_protocol=protocol)
        return True

    def has_declined(self) -> bool:
        """Return whether the site's last act was to decline, so that none of its earlier joins may be used."""
        return self._ledger.last(self._id).get("event") == "decline"

    def add_decline(self, **facts: object) -> None:
        """Enter a decline in the ledger, before the coordinator hears of it. It stays outside the log."""
        with self._db.transaction():
            if not self.has_declined():
                self._enter("decline", **facts)

    def decline_to_join(self) -> int:
        """Enter a decline, unless joining has closed with this site. Return the attempt of its last join, or 0."""
        self.restart_if_interrupted()
        progress, site = self.progress(), self._invitation.site
        if progress.ended and not progress.failure:
            raise StudyError("The study has ended with this site in it, so there is nothing to decline.")
        if progress.attempt is not None and not (progress.ended or self.has_stored("withdraw")):
            raise StudyError(f"Joining has closed with {site} in the study.", Remedy("To leave it", "withdraw"))
        self.add_decline()
        return max((joined.attempt for joined in self.joins()), default=0)

    def has_stored(self, slot: str) -> bool:
        """Return whether the site has made its message for a step, such as "shares" or "submit 1"."""
        return bool(self._db.query("SELECT 1 FROM outbox WHERE study = ? AND slot = ?", self._id, slot))

    def stored_message(self, slot: str) -> Message | None:
        """Return the message that was made for a step, if any. A tagged submission is gone once the study ends."""
        rows = self._db.query("SELECT entry, rowid FROM outbox WHERE study = ? AND slot = ?", self._id, slot)
        if not rows:
            return None
        with self._db.parsing("a stored message"):
            entry = pb.Entry.FromString(rows[0][0])
            signed = read_statement(entry).submit
            if signed.tag and self.progress().ended:
                return None
            message = Message(entry, self._db.read_blob("outbox", "payload", rows[0][1]))
            if signed.sha256 != (hashlib.sha256(message.payload).digest() if message.payload else b""):
                raise self._db.damaged("a stored submission does not match its hash")
        return message

    def sent_messages(self) -> Iterator[Message]:
        """Yield the join that went into the roster, and all messages that followed it."""
        attempt = self.progress().attempt
        yield from (Message(joined.entry) for joined in self.joins() if joined.attempt == attempt)
        slots = self._db.query("SELECT slot FROM outbox WHERE study = ? ORDER BY rowid", self._id)
        yield from filter(None, (self.stored_message(slot) for (slot,) in slots))

    def add_message(self, slot: str, message: Message, event: str, **facts: object) -> None:
        """Store a message, and enter it in the ledger. The table's key makes a second one for its step impossible."""
        row = (self._id, slot, message.entry.SerializeToString(), message.payload)
        with self._db.transaction():
            self._db.insert_blob("outbox", "payload", *row)
            self._enter(event, message.entry, **facts)

    def _tagged_slots(self) -> list[str]:
        rows = self._db.query("SELECT slot, entry FROM outbox WHERE study = ?", self._id)
        with self._db.parsing("a stored message"):
            return [slot for slot, entry in rows if read_statement(pb.Entry.FromString(entry)).submit.tag]

    def has_dropped_submissions(self) -> bool:
        return self.progress().ended and bool(self._tagged_slots())

    def end(self, outcome: Study | str) -> None:
        """Keep a study that has a result, or why it has none. Erase its keys, so its masks can never be rebuilt.

        The payloads of tagged submissions go too, since they are the large ones.
        """
        failure, totals = (outcome, []) if isinstance(outcome, str) else (None, outcome.totals)
        with self._db.transaction():
            for slot in self._tagged_slots():
                self._db.query("UPDATE outbox SET payload = x'' WHERE study = ? AND slot = ?", self._id, slot)
            self.update(ended=True, failure=failure)
            self._db.query("UPDATE joins SET secrets = x'' WHERE study = ?", self._id)
            self._db.keep_checksum(f"failure {self._id}", failure)
            self._db.keep_checksum(f"totals {self._id}", *totals)
            if isinstance(outcome, Study):
                entries = [entry.SerializeToString() for entry in outcome.entries]
                for kind, items in (("entry", entries), ("total", totals)):
                    for position, data in enumerate(items):
                        self._db.insert_blob("outcomes", "data", self._id, kind, position, data)
                # Only a finished sum shows who was in it. For any other, the sites that it was sent to stand.
                self._enter("result", **facts_of(outcome.state))

    def finished_study(self) -> Study | None:
        return stored_study(self._db, self._id, self._invitation.charter)
