"""A consortium's questions as a site's officer or an analyst reads them."""

import datetime
from collections.abc import Iterator, Mapping

from gramfed_client.consortium.record import APPROVED, PENDING, MemberRecord, StoredQuestion
from gramfed_core.consortium.asked import ANSWERED, SHORT_ID, Asked
from gramfed_core.consortium.holds import NO_TRUST, REASONS
from gramfed_core.engine.display import Part
from gramfed_core.errors import worded
from gramfed_core.names import printable, quoted

_SHOWN = 30  # of the decided questions, in words
ALSO_SENT = (
    "The members also learn the names of this site's batches, and whether its files or its number of rows have "
    "changed. If it declines or holds a question, they learn the rule's name, and which of the question's columns it "
    "lacks. Every analyst can read the totals."
)
AUTOMATIC_TRUST = (
    "With trust and automatic approval, no person looks at a question, so the analysts could read each person's "
    "values in the columns that the policy lists."
)


def question_heading(asked: Asked) -> str:
    return f"Question {asked.label} from {asked.analyst}, on {f'batch {asked.batch}' if asked.batch else 'all rows'}"


def question_json(stored: StoredQuestion, waiting: Mapping[str, str]) -> dict[str, object]:
    """Describe a question. `waiting` says whom each of an analyst's open questions awaits, by its id."""
    asked = stored.asked
    return {
        "id": asked.id,
        "name": asked.charter.name,
        "state": stored.state,
        "analyst": asked.analyst,
        "batch": asked.batch or None,
        "time": datetime.datetime.fromtimestamp(stored.time, datetime.UTC).isoformat(),
        "plan": asked.charter.plan_text,
        "detail": stored.detail or None,
        "held": stored.hold or None,
        "waiting": waiting.get(asked.id) or worded(REASONS.get(stored.hold, ())) or None,
    }


def site_json(stored: StoredQuestion) -> dict[str, object]:
    """Describe what a site decided on a question, and whether its rows were used."""
    return {
        "decision": stored.decision or (APPROVED if stored.state == ANSWERED else stored.state),
        "sums_sent": bool(stored.has_sent) or stored.state == ANSWERED,
        "account": stored.account,
        "fault": worded(stored.cause) if stored.hold and stored.fault else None,
    }


def question_parts(record: MemberRecord, waiting: Mapping[str, str], *, is_site: bool) -> Iterator[Part]:
    members, questions = record.members(), record.questions()
    yield f"Consortium {quoted(record.charter.name)}"
    if members is None:
        yield "Not all members have enrolled."
    else:
        yield members.describe()
        if is_site and (blocked := record.why_blocked()):
            yield worded(blocked)
    rows = [
        [
            stored.asked.id[:SHORT_ID],
            stored.asked.charter.name,
            stored.asked.analyst,
            stored.asked.batch or "all",
            stored.state,
        ]
        for stored in questions
    ]
    yield [["id", "name", "analyst", "batch", "state"], *rows] if rows else "No question has come yet."
    decided = [stored for stored in questions if is_site and stored.state != PENDING and stored.account]
    if decided:
        yield "\n".join(f"{stored.asked.id[:SHORT_ID]}: {stored.account}" for stored in decided[-_SHOWN:])
    for stored in (stored for stored in questions if stored.state == PENDING):
        short, plan = stored.asked.id[:SHORT_ID], "\n".join(map(printable, stored.asked.charter.plan_text.splitlines()))
        yield f"{question_heading(stored.asked)}:\n\n{plan}"
        yield stored.detail or "The client shows what would leave once the members are accepted."
        approve = "" if stored.hold == NO_TRUST else f"gramfed approve {short}, or "
        yield f"To decide: {approve}gramfed decline {short}"
    for stored in questions:
        here = stored.hold and worded(["It is held here.", *(stored.cause or REASONS[stored.hold])])
        if why := waiting.get(stored.asked.id) or here:
            yield f"Question {stored.asked.label}: {why}"
