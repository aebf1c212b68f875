"""The pages to sign, which a home keeps as they were approved, one for each study or question."""

import datetime
import re
from dataclasses import asdict, replace
from pathlib import Path

from gramfed.operations.json_files import read_json, write_json
from gramfed.render.approval import ApprovalPage
from gramfed_client.home import account, approval_file
from gramfed_core.errors import advice_from_json
from gramfed_core.names import printable
from gramfed_core.storage import make_folder


def stored_page(home: Path, study_id: str) -> ApprovalPage | None:
    values = read_json(approval_file(home, study_id)) if re.fullmatch("[0-9a-f]{32}", study_id) else {}
    return replace(ApprovalPage(**values), refusal=advice_from_json(values["refusal"])) if values else None


def keep_page(home: Path, study_id: str, page: ApprovalPage) -> None:
    """Keep a page. One that was approved is replaced only by another approval."""
    if page.approved_by or not (stored_page(home, study_id) or page).approved_by:
        make_folder(approval_file(home, study_id).parent, secret=True)
        write_json(approval_file(home, study_id), asdict(page))


def keep_approved(home: Path, study_id: str, page: ApprovalPage, name: str) -> None:
    """Keep a page with who approved it, for the ledger. Without a name, that is this computer's user."""
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    keep_page(home, study_id, replace(page, approved_by=printable(name[:100]) or account(), approved_at=now))
