"""The coordinator's secrets, secrets.sqlite: its keys, which invitation admits whom, and declines, which no log has."""

import contextlib
import functools
import hmac
import os
import secrets
from collections.abc import Collection, Sequence
from dataclasses import field, replace
from pathlib import Path

from gramfed_coordinator import log
from gramfed_core.address import Address
from gramfed_core.database import CHECKSUMS, Database, DatabaseSchema
from gramfed_core.errors import GramfedError, OutOfTurnError, Remedy, StorageError, StudyError
from gramfed_core.events import log_event
from gramfed_core.frozen import frozen
from gramfed_core.invitation import Invitation, read_invitation, stand_in, token_hash
from gramfed_core.names import fold, quoted, suggestion
from gramfed_core.plan import Plan, plan_text
from gramfed_core.portable import file_stem
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import Charter, pass_hash
from gramfed_core.protocol.versions import PROTOCOL, mismatch
from gramfed_core.storage import make_folder, storage_errors, write_atomically
from gramfed_proto import gramfed_pb2 as pb

NAME = "secrets.sqlite"
CONSORTIUM = "consortium.sqlite"  # lies beside it in a consortium's folder
SCHEMA = DatabaseSchema(
    version=1,
    tables=(
        "study (id TEXT, plan TEXT, signing_key BLOB, file_key BLOB, certificate TEXT, tls_key TEXT, "
        "listen TEXT, address TEXT)",
        # `unwritten` holds a token only until its invitation file is safely on disk.
        "sites (name TEXT PRIMARY KEY, token_hash BLOB, unwritten TEXT, identity BLOB, reply_key BLOB, "
        "has_outcome INTEGER DEFAULT 0)",
    ),
    added=(
        CHECKSUMS,
        "declines (site TEXT PRIMARY KEY, attempt INTEGER)",
        "given_up (one INTEGER PRIMARY KEY)",  # has its row once nobody is awaited to fetch the outcome
        "held (site TEXT, entry BLOB, payload BLOB, PRIMARY KEY (site, entry))",
    ),
    remedy=log.SCHEMA.remedy,
)
_is_signed = functools.lru_cache(1_024)(keys.is_signed)  # a caller shows the same pass with every call


class NotInvitedError(GramfedError):
    """The caller's pass admits nobody."""


@frozen
class Secrets:
    """The study's charter, with the private keys that belong to it."""

    charter: Charter
    signing_key: bytes = field(repr=False)
    file_key: bytes = field(repr=False)
    certificate: str
    tls_key: str = field(repr=False)


def _has_secrets(folder: Path) -> bool:
    if os.path.lexists(folder / NAME):
        return True
    if os.path.lexists(folder / log.NAME):
        raise StorageError(
            f"{folder} holds a study's log but not its {NAME}, as an archive does. `gramfed verify` and "
            f"`gramfed analyze` work on it. To run the study, put {NAME} back; for a new one, name another folder."
        )
    return False


def member_named(name: str, names: Collection[str], what: str) -> str:
    """Return the one of `names` that an operator means, in any case. `what` is, say, "a site of this study"."""
    if (found := next((each for each in names if fold(each) == fold(name)), None)) is None:
        raise StudyError(f"{quoted(name)} is not {what}.{suggestion(name, names)}")
    return found


def is_consortium(folder: Path) -> bool:
    return os.path.lexists(folder / CONSORTIUM)


def has_started(folder: Path) -> bool:
    """Return whether the study has had a port. Until then nobody is invited, and it may be replaced."""
    if not _has_secrets(folder):
        return False
    registry = Registry(folder)
    with registry.db:
        return registry.has_invited() or bool(registry.db.query("SELECT 1 FROM study WHERE listen IS NOT NULL"))


def _issue_token(db: Database, site: str, identity: bytes | None) -> None:
    token = secrets.token_urlsafe(32)
    db.query(
        "UPDATE sites SET token_hash = ?, unwritten = ?, identity = ?, reply_key = NULL WHERE name = ?",
        *(token_hash(token), token, identity, site),
    )
    db.keep_checksum(f"token {site}", token_hash(token))
    db.query("DELETE FROM checksums WHERE name = ?", f"identity {site}")
    if identity is not None:
        db.keep_checksum(f"identity {site}", identity)


def create_study(folder: Path, plan: Plan, analysts: Sequence[str] = ()) -> None:
    """Create a study's secrets, in place of any study there that has not started."""
    from gramfed_core.certificate import make_certificate

    def fill(db: Database) -> None:
        study = (secrets.token_hex(16), plan_text(plan), os.urandom(32), os.urandom(32), *make_certificate())
        db.query("INSERT INTO study VALUES (?, ?, ?, ?, ?, ?, NULL, NULL)", *study)
        db.keep_checksum(f"study {study[0]}", *study)
        for site in (*plan.roster.sites, *analysts):
            db.query("INSERT INTO sites (name) VALUES (?)", site)
            _issue_token(db, site, None)

    if os.path.lexists(folder / log.NAME):
        earlier = log.Log(folder)
        with earlier.db:
            if len(earlier):
                raise earlier.db.damaged(f"it is not the log of the {NAME} beside it")
    with storage_errors(folder):
        for name in (log.NAME, NAME):
            (folder / name).unlink(missing_ok=True)
    Database.create(folder / NAME, SCHEMA, fill)


class Registry:
    """Admits callers, writes the invitations, and keeps what is known of each site outside the log."""

    timeout_ends_joining = False  # a study's sites may take weeks to join, and only its deadline limits that

    def __init__(self, folder: Path) -> None:
        if not _has_secrets(folder):
            raise StorageError(f"There is no study in {folder}.", log.NAME_THE_FOLDER)
        self.folder = folder
        self.db = Database(folder / NAME, SCHEMA)
        self._retired: set[bytes] = set()
        try:
            self.db.check_structure()
            self.secrets = self._read_secrets()
        except BaseException:
            self.db.close()
            raise

    def _read_secrets(self) -> Secrets:
        rows = self.db.query("SELECT id, plan, signing_key, file_key, certificate, tls_key FROM study")
        if len(rows) != 1 or None in rows[0]:
            raise self.db.damaged("it holds no study")
        study_id, plan, signing, files, certificate, tls_key = rows[0]
        if not self.db.fits_checksum(f"study {study_id}", *rows[0]) or {len(signing), len(files)} != {keys.KEY_BYTES}:
            raise self.db.damaged("the study's plan, keys or TLS certificate do not match their checksum")
        charter = Charter(study_id, plan, keys.signing_public(signing), keys.exchange_public(files))
        return Secrets(charter, signing, files, certificate, tls_key)

    def check_tls(self) -> None:
        from gramfed_core.certificate import is_key_of, whole_certificate

        certificate = whole_certificate(self.secrets.certificate)
        if certificate is None:
            raise self.db.damaged("its TLS certificate does not check")
        if not is_key_of(certificate, self.secrets.tls_key):
            raise self.db.damaged("its TLS key is not the certificate's")

    def check_site(self, site: str, joined: bytes | None) -> None:
        """Check that a site's record is whole. `joined` is its identity in the log, if it has one."""
        with self.db.snapshot():
            query = "SELECT token_hash, unwritten, identity, reply_key FROM sites WHERE name = ?"
            [(hashed, unwritten, identity, reply_key)] = self.db.query(query, site)
            declined = self.declines().get(site)
            is_whole = (
                hashed is not None
                and self.db.fits_checksum(f"token {site}", hashed)
                and self.db.fits_checksum(f"identity {site}", identity)
                and (declined is None or self.db.fits_checksum(f"decline {site}", declined))
                and (unwritten is None or token_hash(unwritten) == hashed)
                and (identity is None or joined in (None, identity))
                and (reply_key is None or keys.is_exchange_key(reply_key))
            )
        if not is_whole:
            raise StorageError(
                f"{self.db.path} was changed or damaged in its record of {site}. Run `gramfed reinvite {site}`, "
                "and send that site the new invitation."
            )

    def site_names(self) -> set[str]:
        return {name for (name,) in self.db.query("SELECT name FROM sites")}

    def role(self, name: str) -> str:
        """Return a member's role in a consortium. A study's sites have none."""
        return ""

    def has_had(self, name: str, role: str) -> bool:
        """Return whether a member has this role, or once had it."""
        return self.role(name) == role

    def has_invited(self) -> bool:
        """Return whether an invitation was ever written. The log has its charter before that."""
        return bool(self.db.query("SELECT 1 FROM sites WHERE unwritten IS NULL"))

    def addresses(self) -> tuple[Address, Address] | None:
        """Return where the coordinator last listened, and what sites dial."""
        [(listen, dialled)] = self.db.query("SELECT listen, address FROM study")
        if self.db.fits_checksum("addresses", listen, dialled):
            if listen is None and dialled is None:
                return None
            with contextlib.suppress(GramfedError):
                return Address.parse(listen or ""), Address.parse(dialled or "")
        raise StorageError(
            f"{self.db.path} was changed or damaged in its addresses. Give the port that the invitations name.",
            Remedy("If sites dial from other machines", "address", "HOST:PORT", is_complete=False),
            Remedy("If not", "listen", "HOST:PORT", is_complete=False),
        )

    def set_addresses(self, listen: Address, dialled: Address) -> None:
        with self.db.transaction():
            self.db.query("UPDATE study SET listen = ?, address = ?", str(listen), str(dialled))
            self.db.keep_checksum("addresses", str(listen), str(dialled))

    def invitation_path(self, site: str) -> Path:
        return self.folder / "invitations" / f"{file_stem(site)}.invite"

    def reply_path(self, site: str) -> Path:
        return self.folder / "replies" / f"{file_stem(site)}.reply"

    def _stand_in(self, hashed: bytes, identity: bytes) -> str:
        return stand_in(hashed, identity, self.secrets.signing_key)

    def _write(self, invitation: Invitation) -> None:
        write_atomically(self.invitation_path(invitation.site), invitation.text().encode(), secret=True)

    def write_invitations(self) -> list[Path]:
        """Write the invitations that are not on disk yet. Before the first start there is no address to write."""
        addresses = self.addresses()
        if addresses is None:
            return []
        make_folder(self.folder / "invitations", secret=True)
        with self.db.transaction():
            unwritten = self.db.query("SELECT name, unwritten, identity FROM sites WHERE unwritten IS NOT NULL")
            for site, token, identity in unwritten:
                shown = token if identity is None else self._stand_in(token_hash(token), identity)
                charter, certificate = self.secrets.charter, self.secrets.certificate
                self._write(Invitation(charter, site, addresses[1], certificate, shown, self.role(site)))
            self.db.query("UPDATE sites SET unwritten = NULL WHERE unwritten IS NOT NULL")
        return [self.invitation_path(site) for site, *_ in unwritten]

    def _retire(self, site: str, hashed: bytes, identity: bytes) -> None:
        """Replace a used token, in the folder's copy of the invitation, by one that admits only this identity."""
        if hashed in self._retired:
            return
        # A file that was removed or spoilt is left alone. The transaction keeps out `reinvite`.
        with contextlib.suppress(GramfedError), self.db.transaction():
            invitation = read_invitation(self.invitation_path(site))
            if token_hash(invitation.token) == hashed:
                self._write(replace(invitation, token=self._stand_in(hashed, identity)))
            self._retired.add(hashed)

    def retire_tokens(self) -> None:
        """Replace the used tokens that a crash or an upgrade has left on disk."""
        for site, hashed, identity in self.db.query(
            "SELECT name, token_hash, identity FROM sites WHERE identity NOTNULL"
        ):
            self._retire(site, hashed, identity)

    def replace_token(self, site: str, identity: bytes | None) -> None:
        """Issue a token that admits this identity alone or, given None, the first to use it."""
        with self.db.transaction():
            _issue_token(self.db, site, identity)
            self.db.query("DELETE FROM declines WHERE site = ?", site)
            if identity is None:
                self.db.query("DELETE FROM held WHERE site = ?", site)
                self.db.query("UPDATE sites SET has_outcome = 0 WHERE name = ?", site)

    def forget_run(self) -> None:
        """Forget what the sites said in a run that starts again. Their identities and their declines stand."""
        with self.db.transaction(), storage_errors(self.folder):
            for site in self.site_names():
                self.reply_path(site).unlink(missing_ok=True)
            self.db.query("UPDATE sites SET has_outcome = 0, reply_key = NULL")
            self.db.query("DELETE FROM held")
            self.db.query("UPDATE declines SET attempt = 0")
            for site in self.declines():
                self.db.keep_checksum(f"decline {site}", 0)

    def admit(self, caller: pb.Pass) -> None:
        """Check the caller's token and signature, and bind the token to the first identity that shows it."""
        rows = self.db.query("SELECT token_hash, identity, reply_key FROM sites WHERE name = ?", caller.site)
        if caller.study_id != self.secrets.charter.study_id:
            raise NotInvitedError("This invitation is for another study.")
        hashed, identity, reply_key = rows[0] if rows and rows[0][0] else (b"", None, None)
        valid = (hashed, token_hash(self._stand_in(hashed, identity or caller.identity)))
        if not hashed or not any(hmac.compare_digest(each, token_hash(caller.token)) for each in valid):
            raise NotInvitedError("This invitation's token is not valid: it was replaced, or the file is damaged.")
        if caller.format != PROTOCOL:
            raise mismatch("the site", caller.format, caller.release, "the coordinator")
        if not _is_signed(caller.identity, pass_hash(caller), caller.signature):
            raise NotInvitedError("The site's pass has a bad signature.")
        if identity not in (None, caller.identity):
            raise NotInvitedError("This invitation has been used with another identity. Use the home of the first run.")
        if identity is None or (reply_key or b"") != caller.reply_key:
            self._bind(caller, hashed)
        self._retire(caller.site, hashed, caller.identity)

    def _bind(self, caller: pb.Pass, hashed: bytes) -> None:
        if not keys.is_signing_key(caller.identity) or (
            caller.reply_key and not keys.is_exchange_key(caller.reply_key)
        ):
            raise NotInvitedError("The site's pass has a weak key.")
        with self.db.transaction():
            if not self.db.query(
                "UPDATE sites SET identity = ?1, reply_key = ?2 "
                "WHERE name = ?3 AND token_hash = ?4 AND coalesce(identity, ?1) = ?1 RETURNING 1",
                *(caller.identity, caller.reply_key or None, caller.site, hashed),
            ):
                raise NotInvitedError("This invitation was used or replaced a moment ago.")
            self.db.keep_checksum(f"identity {caller.site}", caller.identity)
        log_event("invitation used", member=caller.site, identity=caller.identity.hex())

    def check_sender(self, caller: pb.Pass, statement: pb.Statement) -> None:
        """Refuse a statement that the protocol would allow, but this admitted caller may not make."""
        if statement.HasField("join") and statement.join.attempt <= self.declines().get(caller.site, -1):
            raise OutOfTurnError("The site has declined since it made this join.")

    def gone_from(self, question: str) -> Collection[str]:
        """Return the sites that have declined a question for good. In a study, each may still change its mind."""
        return ()

    def reply_keys(self) -> dict[str, bytes]:
        """Return the public key of each site that takes part by files."""
        return dict(self.db.query("SELECT name, reply_key FROM sites WHERE reply_key IS NOT NULL"))

    def note_outcome(self, site: str) -> None:
        self.db.query("UPDATE sites SET has_outcome = 1 WHERE name = ? AND NOT has_outcome", site)

    def with_outcome(self) -> set[str]:
        """Return the sites that have received the result, or the news that there is none."""
        return {name for (name,) in self.db.query("SELECT name FROM sites WHERE has_outcome")}

    def stop_staying(self) -> None:
        """Record that the coordinator need no longer wait for sites to fetch the outcome."""
        self.db.query("INSERT OR IGNORE INTO given_up VALUES (1)")

    def has_stopped_staying(self) -> bool:
        return bool(self.db.query("SELECT 1 FROM given_up"))

    def note_decline(self, site: str, attempt: int) -> None:
        with self.db.transaction():
            attempt = max(attempt, self.declines().get(site, 0))
            self.db.query("INSERT OR REPLACE INTO declines VALUES (?, ?)", site, attempt)
            self.db.keep_checksum(f"decline {site}", attempt)
        log_event("site declined", study=self.secrets.charter.study_id, site=site)

    def declines(self) -> dict[str, int]:
        """Return, for each site that has declined, the last join that it had made by then."""
        return dict(self.db.query("SELECT site, coalesce(attempt, 0) FROM declines"))
