"""A consortium's members and questions, in words."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from gramfed.render.progress import Narrator, awaiting
from gramfed_client.consortium.record import PENDING, Held, MemberRecord
from gramfed_coordinator.consortium.status import ConsortiumStatus, MemberStatus, QuestionStatus
from gramfed_coordinator.consortium.store import QuestionRow
from gramfed_core.address import Address
from gramfed_core.consortium.asked import OPEN, SHORT_ID, Asked
from gramfed_core.consortium.holds import NO_TRUST, REASONS, explain_holds
from gramfed_core.consortium.members import Members
from gramfed_core.disclosure.protection import MATRIX, TRUSTED
from gramfed_core.engine.display import Part
from gramfed_core.names import listed, printable, quoted
from gramfed_core.need import Need
from gramfed_core.portable import flag
from gramfed_core.protocol.messages import Charter

_SHOWN = 30  # of the closed questions
ALSO_SENT = (
    "The members also learn the names of this site's batches, and whether its files or its number of rows have "
    "changed. If it declines or holds a question, they learn the rule's name. Every analyst can read the totals."
)
AUTOMATIC_TRUST = (
    "With trust and automatic approval, no person looks at a question, so the analysts could read each person's "
    "values in the columns that the policy lists."
)
CHANGED = "The members get a new fingerprint, which each site must accept. Open questions end."


def question_heading(asked: Asked) -> str:
    return f"Question {asked.label} from {asked.analyst}, on {f'batch {asked.batch}' if asked.batch else 'all rows'}"


def held_json(held: Held, waiting: Mapping[str, str]) -> dict[str, object]:
    """Describe a question. `waiting` says whom each of an analyst's open questions awaits, by its id."""
    asked = held.asked
    return {
        "id": asked.id,
        "name": asked.charter.name,
        "state": held.state,
        "analyst": asked.analyst,
        "batch": asked.batch or None,
        "time": datetime.datetime.fromtimestamp(held.time, datetime.UTC).isoformat(),
        "plan": asked.charter.plan_text,
        "detail": held.detail or None,
        "held": held.hold or None,
        "waiting": waiting.get(asked.id) or REASONS.get(held.hold),
    }


def held_parts(record: MemberRecord, waiting: Mapping[str, str], *, is_site: bool) -> Iterator[Part]:
    members, questions = record.members(), record.questions()
    yield f"Consortium {quoted(record.charter.name)}"
    if members is None:
        yield "Not all members have enrolled."
    else:
        yield f"Members: {members.describe()}.\nFingerprint: {members.fingerprint}"
        if is_site and not record.has_accepted(members.fingerprint):
            before = record.earlier_members()
            yield (f"The members have changed ({members.changes_from(before)}). " if before else "") + (
                "Compare the fingerprint with the other members, and give theirs to `gramfed approve --fingerprint`."
            )
    rows = [
        [held.asked.id[:SHORT_ID], held.asked.charter.name, held.asked.analyst, held.asked.batch or "all", held.state]
        for held in questions
    ]
    yield [["id", "name", "analyst", "batch", "state"], *rows] if rows else "No question has come yet."
    for held in (held for held in questions if held.state == PENDING):
        short, plan = held.asked.id[:SHORT_ID], "\n".join(map(printable, held.asked.charter.plan_text.splitlines()))
        yield f"{question_heading(held.asked)}:\n\n{plan}"
        yield held.detail or "The client shows what would leave once the members are accepted."
        approve = "" if held.hold == NO_TRUST else f"gramfed approve {short}, or "
        yield f"To decide: {approve}gramfed decline {short}"
    for held in questions:
        if why := waiting.get(held.asked.id) or (held.hold and f"It is held here. {REASONS[held.hold]}"):
            yield f"Question {held.asked.label}: {why}"


def _presence(member: MemberStatus) -> str:
    if not member.enrolled:
        return "not enrolled"
    return "online" if member.online else f"{'by files' if member.by_files else 'away'}, last {member.last_heard}"


def question_progress(question: QuestionStatus) -> str:
    declines = [f"{site} declined ({rule})." for site, rule in question.declined.items()]
    if question.state == OPEN:
        waiting = awaiting(question.step or "", question.round, question.awaited)
        return " ".join(filter(None, [waiting, explain_holds(question.held), *declines]))
    return " ".join([*declines, question.reason or question.folder])


def status_lines(now: ConsortiumStatus) -> Iterator[str]:
    yield f"Consortium {quoted(now.consortium)}"
    yield f"Fingerprint: {now.fingerprint or 'none until all sites and an analyst have enrolled'}"
    yield from (f"  {member.name} ({member.role}): {_presence(member)}" for member in now.members)
    closed = [question.id for question in now.questions if question.state != OPEN]
    hidden = set(closed[:-_SHOWN])
    yield f"Questions: {len(now.questions):,}" + (f", of which --json lists {len(hidden):,} more" if hidden else "")
    for each in (question for question in now.questions if question.id not in hidden):
        yield f"  {each.id[:SHORT_ID]} {quoted(each.name)} from {each.analyst}: {each.state}. {question_progress(each)}"


class ConsortiumCommentary:
    """Tells the person who runs the coordinator who enrols, and what becomes of each question."""

    def __init__(self, narrator: Narrator) -> None:
        self._note = narrator.note

    def listening(
        self, charter: Charter, listen: Address, dialled: Address, before: Address | None, invitations: Sequence[Path]
    ) -> None:
        reach = "this machine only; --address lets others in" if listen.is_loopback else f"members dial {dialled}"
        self._note(f"Consortium {quoted(charter.name)} is listening on {listen} ({reach}).")
        if before not in (None, dialled):
            self._note(
                f"Warning: the invitations name another address. Members must now pass {flag('--address', dialled)}."
            )
        if invitations:
            self._note("\n  ".join(["Send each member its own invitation, by a safe route:", *map(str, invitations)]))
        self._note(f"An analyst runs: gramfed ask --plan FILE\nA site runs: {Need(MATRIX).command}")
        self._note(f"To answer questions beyond one matrix too, it runs: {Need(TRUSTED).command}")

    def enrolled(self, members: Members | None, unenrolled: list[str]) -> None:
        if members is not None:
            self._note(f"Members: {members.describe()}.\nFingerprint: {members.fingerprint}")
        if unenrolled:
            self._note(f"Not enrolled yet: {listed(unenrolled, 50)}.")

    def question(self, row: QuestionRow) -> None:
        self._note(f"Question {row.id[:SHORT_ID]} {quoted(row.name)} from {row.analyst}: {row.state}.")
