"""A consortium as its site's officer sees it, whether the console or `gramfed client` does the answering."""

import contextlib
from collections.abc import Iterator

from starlette.responses import Response

from gramfed.console.approval import PAGE_CHANGED, state_of
from gramfed.console.visit import NotFoundError, Visit, go, page, url_of
from gramfed.operations import membership
from gramfed.operations.approvals import stored_page
from gramfed.operations.participation import Participation
from gramfed.render.invitation import asked_in_words
from gramfed_client.consortium.record import PENDING, MemberRecord
from gramfed_core.consortium.holds import NEW_MEMBERS, NO_POLICY, REASONS
from gramfed_core.errors import StudyError
from gramfed_core.plan import plan_of


@contextlib.contextmanager
def _record(visit: Visit) -> Iterator[MemberRecord]:
    with membership.site_records(visit.home()) as records:
        record = next((each for each in records if each.charter.study_id == visit.named("consortium")), None)
        if record is None:
            raise NotFoundError
        yield record


def _participation(visit: Visit, record: MemberRecord) -> Participation | None:
    opened = visit.console.participations(visit.home())
    return next((each for each in opened if each.is_member and each.invitation.charter == record.charter), None)


def show_questions(visit: Visit) -> Response:
    with _record(visit) as record:
        members, before, questions = record.members(), record.earlier_members(), record.questions()
        study = _participation(visit, record)
        return visit.show(
            "questions",
            study=study,
            state=study and state_of(visit.console.clients, study),
            home=visit.home(),
            charter=record.charter,
            members=members,
            changes=members and before and members.changes_from(before),
            is_accepted=members and record.has_accepted(members.fingerprint, checked=study is not None),
            pending=[stored for stored in questions if stored.state == PENDING],
            earlier=[stored for stored in reversed(questions) if stored.state != PENDING],
        )


def accept_members(visit: Visit) -> Response:
    membership.accept(visit.home(), visit.field("fingerprint"))
    return go(url_of(visit.home(), "consortium", visit.named("consortium")))


def show_question(visit: Visit) -> Response:
    with _record(visit) as record:
        found = record.matching(visit.named("question"))
        if len(found) != 1:
            raise NotFoundError
        [stored], home = found, visit.home()
        # A pending question's page is out of date while its detail is cleared, or while the client is blocked.
        is_current = stored.state != PENDING or (stored.detail and stored.fault not in (NO_POLICY, NEW_MEMBERS))
        sheet = stored_page(home, stored.asked.id) if is_current else None
        return visit.show(
            "question",
            study=_participation(visit, record),
            home=home,
            charter=record.charter,
            stored=stored,
            sheet=sheet,
            seen=sheet and sheet.digest,
            reasons=REASONS,
            asked=list(asked_in_words(plan_of(stored.asked.charter).question)),
        )


def decide(visit: Visit) -> Response:
    if visit.field("do") not in ("approve", "decline"):
        raise StudyError("Choose Approve or Decline.")
    approves = visit.field("do") == "approve"
    sheet = stored_page(visit.home(), visit.named("question"))
    if approves and (sheet is None or sheet.refusal or sheet.digest != visit.field("seen")):
        raise StudyError(PAGE_CHANGED)
    membership.decide(visit.home(), visit.named("question"), approve=approves, officer=visit.field("officer"))
    return go(url_of(visit.home(), "consortium", visit.named("consortium")))


PAGES = [
    page("/home/{home}/consortium/{consortium}", show_questions, accept_members),
    page("/home/{home}/consortium/{consortium}/{question}", show_question, decide),
]
