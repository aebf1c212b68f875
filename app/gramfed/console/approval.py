"""What would leave the site, the decision on that, and how the study then goes."""

import hashlib
from typing import Any

from starlette.responses import Response

from gramfed.console.policy import in_words
from gramfed.console.visit import NotFoundError, Visit, go, page, url_of
from gramfed.operations.background import Clients, activity_of, sent_events
from gramfed.operations.dry_run import dry_run
from gramfed.operations.matching import wanted_columns
from gramfed.operations.membership import review_again, site_records
from gramfed.operations.participation import APPROVED, DECLINED, Participation
from gramfed.operations.site_paths import find_policy
from gramfed.render.consortium import ALSO_SENT, AUTOMATIC_TRUST
from gramfed.render.dry_run import DryRun, data_parts, sent_parts
from gramfed.render.invitation import asked_in_words
from gramfed_client.row_source import LocalSource
from gramfed_core.disclosure.protection import TRUSTED
from gramfed_core.errors import DataError, PlanError, PolicyError, StudyError
from gramfed_core.need import PROMISES, need_of

SUMMARIES = {
    "new": "Not approved yet.",
    "running": "Approved, and under way.",
    "fingerprint": "It waits for you to compare the fingerprint.",
    "password": "It waits for the database's password.",
    "stopped": "It has stopped, and needs you.",
    "ended": "It has ended without a result for this site.",
    "declined": "Declined.",
    "withdrawn": "This site has withdrawn.",
    "finished": "Finished. The result is ready.",
}


def state_of(clients: Clients, study: Participation) -> str:
    choices, activity, events = study.choices, activity_of(study), sent_events(study)
    if "withdraw" in events:
        return "withdrawn"
    if "result" in events:
        return "finished"
    if not choices.decision:
        return "new"
    if choices.decision == DECLINED:
        return "declined"
    if activity.is_over:
        return "ended"
    if clients.lacks_password(study):
        return "password"
    if not clients.is_running(study):
        return "stopped"
    return "fingerprint" if activity.fingerprint not in ("", choices.confirmed) else "running"


def _site(visit: Visit) -> Participation:
    study = visit.participation()
    if study.is_analyst:
        raise NotFoundError
    return study


def _dry_run(visit: Visit, study: Participation) -> DryRun:
    table, invitation = study.table(visit.console.clients.password(study)), study.invitation
    said: dict[str, Any] = {"trust": study.choices.trust, "new_rows": study.choices.new_rows}
    return dry_run(lambda: LocalSource(table), invitation.plan, invitation, study.home, None, lambda _: None, **said)


def show_review(visit: Visit) -> Response:
    study = _site(visit)
    if study.choices.steps_done < 3 or visit.console.clients.lacks_password(study):
        return go(url_of(study, "values"))
    plan, run, fault = study.invitation.plan, None, ""
    if not study.is_member:
        try:
            run = _dry_run(visit, study)
        except (DataError, PlanError, PolicyError) as error:
            fault = str(error)
    notices: list[str] = []
    policy = find_policy(None, study.home, notices.append, study.choices.trust)[0]
    in_file = find_policy(None, study.home, lambda _: None)[0]  # without this study's tick
    if study.is_member and policy.approve == "auto" and policy.trusts_members:
        notices.append(AUTOMATIC_TRUST)
    refusal = str(run.refusal or "") if run else ""
    return visit.show(
        "review",
        study=study,
        plan=plan,
        run=run,
        fault=fault,
        parts=[*data_parts(run), *sent_parts(run)] if run else [],
        asked=list(asked_in_words(plan.question)),
        wanted=wanted_columns(plan.question, is_codebook=study.is_member),
        policy=policy,
        rules=in_words(in_file),
        plan_hash=hashlib.sha256(study.invitation.charter.plan_text.encode()).hexdigest(),
        also_sent=ALSO_SENT,
        notices=notices,
        promise=PROMISES[TRUSTED],
        need=None if study.is_member else need_of(plan.question),
        policy_trusts=in_file.trusts_members,
        offers_trust=study.is_member or study.choices.trusts_members or "--trust-members" in refusal,
        offers_id=study.is_member or study.options.id or study.choices.new_rows or "--id" in refusal,
        warning=visit.warning(study),
    )


def choose_terms(visit: Visit) -> Response:
    study = _site(visit)
    trusts, new_rows = bool(visit.field("trust")), bool(visit.field("new_rows"))
    if study.choose_terms(trusts_members=trusts, id_column=visit.field("id"), new_rows=new_rows):
        visit.console.clients.stop(study)
        review_again(study.home)
    return go(url_of(study, "review"))


def show_progress(visit: Visit) -> Response:
    study = _site(visit)
    with site_records(study.home) as records:
        record = next((each for each in records if each.charter == study.invitation.charter), None)
        members = record and record.members()
        is_accepted = bool(record and members and record.has_accepted(members.fingerprint, checked=True))
    return visit.show(
        "progress",
        study=study,
        state=state_of(visit.console.clients, study),
        activity=activity_of(study),
        events=sent_events(study),
        members=members,
        is_accepted=is_accepted,
    )


def _approve(visit: Visit, study: Participation) -> None:
    if study.choices.steps_done < 3:
        raise StudyError("Choose your data, and go through its columns and values, before you approve.")
    if not study.is_member and (refusal := _dry_run(visit, study).refusal):
        raise refusal
    study.choose(decision=APPROVED)


def decide(visit: Visit) -> Response:
    study, action, clients = _site(visit), visit.field("do"), visit.console.clients
    if "address" in visit.form:
        study.choose_route(visit.field("address"), visit.field("proxy"))
    if action == "confirm":
        study.choose(confirmed=visit.field("fingerprint"))
    elif action == "pause":
        study.choose(decision="")
        clients.stop(study)
    elif action == "forget" and not clients.is_running(study):
        study.forget_copy()
    elif action in ("approve", "decline", "password", "retry"):
        if action == "approve":
            _approve(visit, study)
        elif action == "decline" and not study.is_member:
            study.choose(decision=DECLINED)
        elif action == "password":
            clients.keep_password(study, str(visit.form.get("password", "")))
        if study.choices.decision:
            clients.start(study)
    return go(url_of(study, "progress"))


PAGES = [page("/study/{key}/review", show_review, choose_terms), page("/study/{key}/progress", show_progress, decide)]
