"""A consortium's questions as a site's officer or an analyst reads them."""

import datetime
from collections.abc import Iterator, Mapping

from gramfed_client.consortium.record import APPROVED, PENDING, Held, MemberRecord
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
        "waiting": waiting.get(asked.id) or worded(REASONS.get(held.hold, ())) or None,
    }


def site_json(held: Held) -> dict[str, object]:
    """Describe what a site decided on a question, and whether its rows were used."""
    return {
        "decision": held.decision or (APPROVED if held.state == ANSWERED else held.state),
        "sums_sent": bool(held.has_sent) or held.state == ANSWERED,
        "account": held.account,
        "fault": worded(held.cause) if held.hold and held.fault else None,
    }


def held_parts(record: MemberRecord, waiting: Mapping[str, str], *, is_site: bool) -> Iterator[Part]:
    members, questions = record.members(), record.questions()
    yield f"Consortium {quoted(record.charter.name)}"
    if members is None:
        yield "Not all members have enrolled."
    else:
        yield members.describe()
        if is_site and (blocked := record.why_blocked()):
            yield worded(blocked)
    rows = [
        [held.asked.id[:SHORT_ID], held.asked.charter.name, held.asked.analyst, held.asked.batch or "all", held.state]
        for held in questions
    ]
    yield [["id", "name", "analyst", "batch", "state"], *rows] if rows else "No question has come yet."
    decided = [held for held in questions if is_site and held.state != PENDING and held.account]
    if decided:
        yield "\n".join(f"{held.asked.id[:SHORT_ID]}: {held.account}" for held in decided[-_SHOWN:])
    for held in (held for held in questions if held.state == PENDING):
        short, plan = held.asked.id[:SHORT_ID], "\n".join(map(printable, held.asked.charter.plan_text.splitlines()))
        yield f"{question_heading(held.asked)}:\n\n{plan}"
        yield held.detail or "The client shows what would leave once the members are accepted."
        approve = "" if held.hold == NO_TRUST else f"gramfed approve {short}, or "
        yield f"To decide: {approve}gramfed decline {short}"
    for held in questions:
        here = held.hold and worded(["It is held here.", *(held.cause or REASONS[held.hold])])
        if why := waiting.get(held.asked.id) or here:
            yield f"Question {held.asked.label}: {why}"
