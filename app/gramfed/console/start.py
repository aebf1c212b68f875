"""The first page, with all that this machine takes part in, and the page that explains an invitation."""

import re
from pathlib import Path

from starlette.responses import Response

from gramfed.console import consortium
from gramfed.console.approval import SUMMARIES, state_of
from gramfed.console.visit import Visit, go, page, url_of
from gramfed.operations.history import ledger_of
from gramfed.operations.matching import wanted_columns
from gramfed.operations.membership import site_records
from gramfed.operations.participation import Participation
from gramfed.operations.site_paths import invitations_here
from gramfed.render.invitation import asked_in_words
from gramfed_client.consortium.record import PENDING
from gramfed_core import limits
from gramfed_core.errors import PlanError
from gramfed_core.need import PROMISES, need_of
from gramfed_core.storage import read_limited

_MOST = 2 * limits.PLAN_BYTES


def _card(visit: Visit, study: Participation) -> tuple[Participation, str, str]:
    """Return an opened invitation's card for the first page: its state, and a link to its next step."""
    if study.is_analyst:
        return study, "Ask a question, or read the answers.", url_of(study, "ask")
    state = state_of(visit.console.clients, study)
    step = {2: "values", 3: "review"}.get(study.choices.steps_done, "data" if study.choices.data else "invitation")
    return study, SUMMARIES[state], url_of(study, step if state == "new" else "progress")


def _home(visit: Visit, home: Path) -> dict[str, object]:
    with site_records(home) as records:
        consortia = [
            {
                "charter": record.charter,
                "pending": [stored for stored in record.open_questions() if stored.state == PENDING],
                "is_blocked": (members := record.members()) and not record.has_accepted(members.fingerprint),
            }
            for record in records
        ]
    opened = visit.console.participations(home)
    is_site = not (opened and all(each.is_analyst for each in opened))
    return {"path": home, "consortia": consortia, "entries": len(ledger_of(home)), "is_site": is_site}


def show_start(visit: Visit) -> Response:
    cards = [_card(visit, study) for study in visit.console.participations()]
    homes = [_home(visit, home) for home in visit.console.homes()]
    return visit.show("start", cards=cards, homes=homes, found=[path.name for path in invitations_here()])


def _without_greeting(text: str) -> str:
    """Cut a pasted invitation out of the mail around it, and of the > with which a reply quotes it."""
    text = re.sub(r"(?m)^(> ?)+", "", text)
    found = re.search(r"(?ms)^(# An invitation to a gramfed|format = \d).*-----END CERTIFICATE-----\s*'''", text)
    return found[0] if found else text


def open_invitation(visit: Visit) -> Response:
    found = {path.name: path for path in invitations_here()}
    if name := visit.field("found"):
        if name not in found:
            raise PlanError("That invitation is no longer in the console's folder. Choose its file.")
        content = read_limited(found[name], _MOST)
    elif upload := visit.upload("invitation"):
        content, name = upload.file.read(_MOST + 1), "That file"
    elif text := visit.field("text"):
        content, name = _without_greeting(text).encode(), "That text"
    else:
        raise PlanError("Choose the invitation first. It is the file from the coordinator whose name ends in .invite.")
    if len(content) > _MOST or b"study_id" not in content.replace(b"\0", b""):
        raise PlanError(f"{name} is not an invitation. Choose the file whose name ends in .invite; data comes later.")
    study = Participation.open(content, name, visit.console.home)
    visit.console.clients.resume(study)
    return go(url_of(study, "ask" if study.is_analyst else "invitation"))


def show_first(visit: Visit) -> Response:
    is_coordinator = visit.console.folder is not None and not visit.error
    return consortium.show_coordinator(visit) if is_coordinator else show_start(visit)


def show_invitation(visit: Visit) -> Response:
    study = visit.participation()
    plan, is_codebook = study.invitation.plan, bool(study.invitation.role)
    wanted = wanted_columns(plan.question, is_codebook=is_codebook)
    asked = list(asked_in_words(plan.question))
    facts = {"need": None if is_codebook else need_of(plan.question), "warning": visit.warning(study)}
    return visit.show("invitation", study=study, plan=plan, wanted=wanted, asked=asked, promises=PROMISES, **facts)


PAGES = [
    page("/", show_first, open_invitation),
    page("/start", show_start, open_invitation),
    page("/study/{key}/invitation", show_invitation),
]
