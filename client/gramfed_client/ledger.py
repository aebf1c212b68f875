"""The ledger: an append-only, hash-chained record of all that the site has sent.

An entry's `hash` is the SHA-256 of its other fields as compact JSON with sorted keys, and `previous` is the
hash of the entry before. An entry is written in the same transaction as the message that it describes.

A `Ledger` checks the whole chain when it is first read, and each later entry once. It answers from what it has
checked. Before a study's first sums leave, `check` holds the file's bytes to that again.
"""

import datetime
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from gramfed_client.appended_rows import AppendedRows
from gramfed_client.earlier_studies import SentStudy, read_keys, read_matrices
from gramfed_core.database import Database
from gramfed_core.errors import StorageError
from gramfed_core.names import fold, quoted

FORMAT = 1
TABLES = ("ledger (position INTEGER PRIMARY KEY, entry TEXT)",)

RESTART = "restart"  # the event of a study that starts again under a later protocol

Entry = dict[str, Any]


def earlier_run(study_id: str, protocol: int) -> str:
    """Return the id under which a restarted study's earlier run is kept. From then on it counts as another study."""
    return f"{study_id} under protocol {protocol}"


def _hash(entry: Entry) -> str:
    fields = {key: value for key, value in entry.items() if key != "hash"}
    return hashlib.sha256(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _parsed(text: str) -> Entry | None:
    """Parse an entry. Return None unless it fits its own hash."""
    try:
        entry: Entry = json.loads(text)
        return entry if entry["hash"] == _hash(entry) else None
    except (ValueError, KeyError, TypeError):
        return None


class _Chain:
    """The entries that have been checked so far, indexed by study and by site."""

    def __init__(self, db: Database) -> None:
        self._db, self._rows = db, AppendedRows(db, "ledger", "entry")
        self._count, self._head = 0, ""
        self.hashes: dict[str, dict[int, str]] = {}  # of each study's entries, by position
        self._studies: dict[str, SentStudy] = {}
        self.sent: dict[str, SentStudy] = {}  # the studies that this site sent sums to
        self._keys_named = functools.cache(functools.partial(read_keys, db))
        self.identities: dict[str, dict[str, str]] = {}  # by site and then by study, the latest last

    def is_unchanged(self, *, check_all: bool) -> bool:
        return self._rows.is_unchanged(check_all=check_all)

    def fresh(self) -> Iterator[tuple[int, Entry]]:
        for position, text in self._rows.fresh():
            self._count += 1
            if (entry := _parsed(text)) is None or entry.get("previous") != self._head:
                raise StorageError(
                    f"The ledger in {self._db.path} was changed or damaged at entry {self._count}. "
                    "Restore the site's home from a backup."
                )
            self._head = entry["hash"]
            yield position, entry

    def catch_up(self) -> None:
        for position, entry in self.fresh():
            study = self._studies.setdefault(study_id := entry["study_id"], SentStudy(study_id))
            self.hashes.setdefault(study_id, {})[position] = entry["hash"]
            study.title, study.sites = f"{quoted(entry['study'])} of {entry['time'][:10]}", entry["sites"]
            if "plan" in entry:
                study.plan, study.offered = entry["plan"], entry["columns"]
            elif entry["event"] == "submit":
                self._take_sums(study, entry)
            elif entry["event"] == RESTART:
                self._set_aside(study, earlier_run(study_id, entry["earlier_protocol"]))
            for site, identity in study.sites.items():
                if identity:
                    known = self.identities.setdefault(fold(site), {})
                    known.pop(study_id, None)
                    known[study_id] = identity

    def _data_digests(self, study_id: str) -> list[bytes]:
        return [digest for (digest,) in self._db.query("SELECT data FROM joins WHERE study = ?", study_id)]

    def _set_aside(self, study: SentStudy, new_id: str) -> None:
        self._studies[new_id] = self._studies.pop(study.study_id)
        if self.sent.pop(study.study_id, None):
            self.sent[new_id] = study
        study.study_id, study.data_digests = new_id, self._data_digests(new_id)

    def _take_sums(self, study: SentStudy, entry: Entry) -> None:
        """Note a study's first sums. Release 0.1.0 did not say how they were protected, and kept no keys."""
        self.sent[study.study_id], study.columns = study, entry["columns"]
        study.rho += entry.get("rho", 0)
        if "protection" in entry:
            study.protection, study.matrices = entry["protection"], {}
        elif study.matrices is None:
            study.data_digests = self._data_digests(study.study_id)
        for study_id, records in entry.get("matrices", {}).items():
            self._studies[study_id].matrices = read_matrices(records, self._keys_named)


class Ledger:
    """What the site has sent. It keeps the checked chain up with the file, and reads it afresh where they disagree."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._checked: _Chain | None = None

    def _chain(self, *, check_all: bool = False) -> _Chain:
        with self._db.snapshot():
            chain, self._checked = self._checked, None  # so that none is kept if the check fails
            if chain is None or not chain.is_unchanged(check_all=check_all):
                chain = _Chain(self._db)
            chain.catch_up()
            self._checked = chain
        return chain

    def check(self) -> None:
        """Make sure that nothing in the file has changed since it was checked."""
        self._chain(check_all=True)

    def entries(self) -> list[Entry]:
        """Return all entries, with the chain checked."""
        return [entry for _, entry in _Chain(self._db).fresh()]

    def studies(self) -> set[str]:
        """Return the ids of the studies that have an entry."""
        with self._db.snapshot():
            return set(self._chain().hashes)

    def of_study(self, study_id: str) -> list[Entry]:
        entries = []
        with self._db.snapshot():
            for position, known in self._chain().hashes.get(study_id, {}).items():
                rows = self._db.query("SELECT entry FROM ledger WHERE position = ?", position)
                if not (rows and (entry := _parsed(rows[0][0])) and entry["hash"] == known):
                    self.check()  # which names the entry
                    raise self._db.damaged("the ledger changed while it was in use")
                entries.append(entry)
        return entries

    def last(self, study_id: str) -> Entry:
        """Return a study's last entry, or an empty one if it has none."""
        return next(reversed(self.of_study(study_id)), {})

    def append(self, **fields: object) -> None:
        """Add an entry. Call it within a transaction of the home's database."""
        self._db.raise_version()
        last = self._db.query("SELECT entry FROM ledger ORDER BY position DESC LIMIT 1")
        entry = {
            "format": FORMAT,
            "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            **fields,
            "previous": json.loads(last[0][0])["hash"] if last else "",
        }
        self._db.query("INSERT INTO ledger (entry) VALUES (?)", json.dumps(entry | {"hash": _hash(entry)}))

    def sent(self, besides: str) -> list[SentStudy]:
        """Return each other study that got sums, finished or not, with the sites last known to be in it."""
        with self._db.snapshot():
            chain = self._chain()
            if self._db.query("SELECT count(*) FROM outbox WHERE slot = 'submit 1'")[0][0] > len(chain.hashes):
                raise self._db.damaged("the ledger has lost entries")
            return [study for study_id, study in chain.sent.items() if study_id != besides]

    def changed_keys(self, study_id: str, sites: Mapping[str, str]) -> list[str]:
        """Return the sites whose identity is not the one that they last had in another study."""

        def earlier(site: str) -> Iterator[str]:
            return (then for study, then in reversed(known.get(fold(site), {}).items()) if study != study_id)

        with self._db.snapshot():
            known = self._chain().identities
            return [site for site, identity in sites.items() if next(earlier(site), identity) != identity]
