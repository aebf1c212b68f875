"""A site's home, site.sqlite: its identity, its ledger, and what it has said in each study."""

import getpass
import json
import os
from pathlib import Path

from gramfed_client import earlier_studies, ledger
from gramfed_core.database import CHECKSUMS, Database, DatabaseSchema
from gramfed_core.portable import file_stem
from gramfed_core.protocol import keys
from gramfed_core.storage import make_folder

NAME = "site.sqlite"
SCHEMA = DatabaseSchema(
    version=2,
    tables=(
        "identity (one INTEGER PRIMARY KEY, secret BLOB)",
        # `fingerprint` and `attempt` are fixed by the first message after joining; `checked` is the fingerprint
        # that a person approved; `failure` is set if the study ended without a result for this site.
        "studies (id TEXT PRIMARY KEY, charter BLOB, site TEXT, fingerprint TEXT, attempt INTEGER, checked TEXT, "
        "ended INTEGER DEFAULT 0, failure TEXT, has_left INTEGER DEFAULT 0)",
        "joins (study TEXT, attempt INTEGER, secrets BLOB, data BLOB, entry BLOB, PRIMARY KEY (study, attempt))",
        "outbox (study TEXT, slot TEXT, entry BLOB, payload BLOB, PRIMARY KEY (study, slot))",
        # An ended study's entries and totals, from which its result is rebuilt with nobody online.
        "outcomes (study TEXT, kind TEXT, position INTEGER, data BLOB, PRIMARY KEY (study, kind, position))",
        *ledger.TABLES,
    ),
    added=(CHECKSUMS, earlier_studies.ROW_KEYS),  # a new table goes here, since homes that lack it must open
    remedy=(
        "Restore the site's home from a backup. If there is none, move the file away: the site then has a new "
        "identity and an empty ledger, and needs a new invitation."
    ),
    page_bytes=16_384,  # a wide submission is then stored in half the time
)


def homes() -> Path:
    """Return the folder of the default homes, one for each site name."""
    from platformdirs import user_data_path

    return user_data_path("gramfed", appauthor=False)


def default_home(site: str) -> Path:
    return homes() / file_stem(site.casefold())


def default_homes() -> list[Path]:
    return sorted(filter(is_home, homes().glob("*")))


def is_home(folder: Path) -> bool:
    return os.path.isfile(folder / NAME)


def approval_file(home: Path, study_id: str) -> Path:
    """Return where a home keeps the page on which a study or a question was approved."""
    return home / "approvals" / f"{study_id}.json"


def account() -> str:
    """Name this computer's user, who approves where no officer has given a name."""
    try:
        return f"the user {getpass.getuser()}"
    except (OSError, KeyError):
        return "an unnamed user"


def _make_identity(db: Database) -> None:
    secret = os.urandom(keys.KEY_BYTES)
    db.query("INSERT INTO identity VALUES (1, ?)", secret)
    db.keep_checksum("identity", secret)


class Home:
    """A site's folder, opened or made: its identity and its ledger, which outlast any one study."""

    def __init__(self, folder: Path) -> None:
        make_folder(folder, secret=True)
        Database.create(folder / NAME, SCHEMA, _make_identity)
        self.folder = folder
        self.db = Database(folder / NAME, SCHEMA)
        try:
            self.db.check_structure()
            self.identity = self._read_identity()
        except BaseException:
            self.db.close()
            raise
        self.ledger = ledger.Ledger(self.db)

    def _read_identity(self) -> bytes:
        rows = self.db.query("SELECT secret FROM identity")
        secret: bytes = (rows[0][0] if rows else None) or b""
        if len(secret) == keys.KEY_BYTES and self.db.fits_checksum("identity", secret):
            public = keys.signing_public(secret)
            joins = self.db.query("SELECT instr(entry, ?) FROM joins", public)
            if not joins or any(holds_it for (holds_it,) in joins):
                return secret
        raise self.db.damaged("the site's identity key is missing, or is not the one that it had")

    def approver(self, study_id: str) -> str:
        """Return who approved a study: the name on its page, or else the user who runs the client."""
        try:
            return str(json.loads(approval_file(self.folder, study_id).read_bytes())["approved_by"]) or account()
        except (OSError, ValueError, KeyError):
            return account()

    def key_for(self, purpose: str) -> bytes:
        return keys.derived_key(self.identity, keys.digest(purpose))
