"""The console's pages for reviewing what would leave the site, approving it, and following the study."""

from typing import Any

from starlette.responses import Response

from gramfed.console.visit import NotFoundError, Visit, go, page, url_of
from gramfed.operations.approvals import keep_approved, stored_page
from gramfed.operations.background import Clients, activity_of, sent_events
from gramfed.operations.dry_run import dry_run
from gramfed.operations.membership import site_records
from gramfed.operations.participation import APPROVED, DECLINED, Participation
from gramfed.operations.site_paths import find_policy
from gramfed.render.approval import ApprovalPage, approval_page, enrolment_page
from gramfed_client.row_source import LocalSource
from gramfed_core.consortium.members import Members
from gramfed_core.disclosure.protection import TRUSTED
from gramfed_core.errors import TRUST, Advice, DataError, PlanError, PolicyError, Remedy, StudyError
from gramfed_core.need import PROMISES

PAGE_CHANGED = "Nothing was approved: the data, the policy or the ledger has changed. Read this page again."
SUMMARIES = {
    "new": "Not approved yet.",
    "paused": "Paused. The other sites wait until you approve again.",
    "members": "Nothing is answered until you have compared the members' fingerprint.",
    "running": "Approved, and under way.",
    "fingerprint": "It waits for you to compare the fingerprint.",
    "password": "It waits for the database's password.",
    "stopped": "It has stopped, and needs you.",
    "ended": "It has ended without a result for this site.",
    "declined": "Declined.",
    "withdrawn": "This site has withdrawn.",
    "finished": "Finished. The result is ready.",
}


def _members(study: Participation) -> tuple[Members, bool] | None:
    """Return a consortium's members once all have enrolled, and whether this site has accepted them."""
    with site_records(study.home) as records:
        for record in records:
            if record.charter == study.invitation.charter and (members := record.members()):
                return members, record.has_accepted(members.fingerprint, checked=True)
    return None


def state_of(clients: Clients, study: Participation) -> str:
    """Return how a site's participation stands, as a key of `SUMMARIES`."""
    choices, activity, events = study.choices, activity_of(study), sent_events(study)
    if "withdraw" in events:
        return "withdrawn"
    if "result" in events:
        return "finished"
    if not choices.decision:
        return "paused" if "join" in events and not activity.is_suspended else "new"
    if choices.decision == DECLINED:
        return "declined"
    if activity.is_over:
        return "ended"
    if clients.lacks_password(study):
        return "password"
    if not clients.is_running(study):
        return "stopped"
    if study.is_member and (members := _members(study)) and not members[1]:
        return "members"
    return "fingerprint" if activity.fingerprint not in ("", choices.confirmed) else "running"


def _site(visit: Visit) -> Participation:
    study = visit.participation()
    if study.is_analyst:
        raise NotFoundError
    return study


def _page(visit: Visit, study: Participation) -> ApprovalPage:
    """Work out the page to sign, from the data, the policy and the ledger as they are now."""
    invitation, choices = study.invitation, study.choices
    if study.is_member:
        return enrolment_page(invitation, find_policy(None, study.home, trust=choices.trust)[0])
    rows = LocalSource(study.table(visit.console.clients.password(study)))
    said: dict[str, Any] = {"trust": choices.trust, "new_rows": choices.new_rows}
    return approval_page(
        dry_run(lambda: rows, invitation.plan, invitation, study.home, None, lambda _: None, **said), invitation
    )


def show_review(visit: Visit) -> Response:
    study = _site(visit)
    if study.choices.steps_done < 3 or visit.console.clients.lacks_password(study):
        return go(url_of(study, "values"))
    is_approved = study.choices.decision == APPROVED
    sheet = stored_page(study.home, study.invitation.charter.study_id) if is_approved and not study.is_member else None
    fault: Advice = ()
    try:
        sheet = sheet or _page(visit, study)
    except (DataError, PlanError, PolicyError) as error:
        fault = error.args
    settings = {part.setting for part in (sheet.refusal if sheet else ()) if isinstance(part, Remedy)}
    policy_trusts = find_policy(None, study.home)[0].trusts_members  # without this study's tick
    return visit.show(
        "review",
        study=study,
        sheet=sheet,
        seen=sheet and sheet.digest,
        fault=fault,
        is_enrolled=_members(study) is not None,
        promise=PROMISES[TRUSTED],
        offers_trust=not policy_trusts and (study.is_member or study.choices.trusts_members or TRUST in settings),
        offers_id=study.is_member or study.options.id or study.choices.new_rows or settings & {"id", "new-rows"},
        warning=visit.warning(study),
    )


def choose_terms(visit: Visit) -> Response:
    study = _site(visit)
    if visit.field("do") == "approve":
        return _approve(visit, study)
    trusts, new_rows = bool(visit.field("trust")), bool(visit.field("new_rows"))
    study.choose_terms(trusts_members=trusts, id_column=visit.field("id"), new_rows=new_rows)
    return go(url_of(study, "review"))


def _approve(visit: Visit, study: Participation) -> Response:
    """Approve the page that was shown, if it still holds, and start the client."""
    if study.choices.steps_done < 3:
        raise StudyError("Choose your data, and go through its columns and values, before you approve.")
    sheet = _page(visit, study)
    if sheet.refusal or visit.field("seen") != sheet.digest:
        raise StudyError(PAGE_CHANGED)
    study.choose_route(visit.field("address"), visit.field("proxy"), visit.field("ca"))
    keep_approved(study.home, study.invitation.charter.study_id, sheet, visit.field("officer"))
    study.choose(decision=APPROVED)
    visit.console.clients.start(study)
    return go(url_of(study, "progress"))


def show_approved(visit: Visit) -> Response:
    sheet = stored_page(visit.home(), visit.named("id"))
    if sheet is None or not sheet.approved_by:
        raise NotFoundError
    return visit.show("approved", sheet=sheet, home=visit.home())


def show_progress(visit: Visit) -> Response:
    study = _site(visit)
    return visit.show(
        "progress",
        study=study,
        state=state_of(visit.console.clients, study),
        activity=activity_of(study),
        events=sent_events(study),
        is_enrolled=_members(study) is not None,
    )


def decide(visit: Visit) -> Response:
    study, action, clients = _site(visit), visit.field("do"), visit.console.clients
    if "address" in visit.form:
        study.choose_route(visit.field("address"), visit.field("proxy"), visit.field("ca"))
    if action == "confirm":
        study.choose(confirmed=visit.field("fingerprint"))
    elif action == "pause":
        study.choose(decision="")
        clients.stop(study)
    elif action == "forget" and not clients.is_running(study):
        study.forget_copy()
    elif action in ("decline", "password", "retry"):
        if action == "decline" and not study.is_member:
            study.choose(decision=DECLINED)
        elif action == "password":
            clients.keep_password(study, str(visit.form.get("password", "")))
        if study.choices.decision:
            clients.start(study)
    return go(url_of(study, "progress"))


PAGES = [
    page("/study/{key}/review", show_review, choose_terms),
    page("/study/{key}/progress", show_progress, decide),
    page("/home/{home}/approved/{id}", show_approved),
]
