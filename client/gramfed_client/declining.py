"""Telling the coordinator that this site will not take part. It needs no data, and stays outside the log."""

import hashlib

from gramfed_client.home import Home
from gramfed_client.study_record import StudyRecord
from gramfed_core.errors import StudyError
from gramfed_core.invitation import Invitation


def record_decline(home: Home, invitation: Invitation, record: StudyRecord) -> int:
    """Enter it in the ledger, before it is sent. Returns the attempt of the site's last join, or 0."""
    record.restart_if_interrupted()
    progress = record.progress()
    if progress.ended and not progress.failure:
        raise StudyError("The study has ended with this site in it, so there is nothing to decline.")
    if progress.attempt is not None and not (progress.ended or record.has_stored("withdraw")):
        raise StudyError(f"Joining has closed with {invitation.site} in the study. To leave it, use --withdraw.")
    enter_decline(home, invitation, record)
    return max((joined.attempt for joined in record.joins()), default=0)


def enter_decline(home: Home, invitation: Invitation, record: StudyRecord, **said: str) -> None:
    charter = invitation.charter
    with home.db.transaction():
        if not record.has_declined():
            facts: dict[str, object] = {
                "fingerprint": None,
                "sites": dict.fromkeys(charter.roster.sites, ""),
                "columns": [],
                "rows": None,
            }
            last = home.ledger.last(charter.study_id)
            home.ledger.append(
                event="decline",
                study=charter.name,
                study_id=charter.study_id,
                site=invitation.site,
                plan_sha256=hashlib.sha256(charter.plan_text.encode()).hexdigest(),
                **{name: last.get(name, fact) for name, fact in facts.items()},  # what was sent before still stands
                round=0,
                message=None,
                **said,
            )
