"""A consortium's questions as a site's officer or an analyst reads them."""

import datetime
from collections.abc import Iterator, Mapping

from gramfed_client.consortium.record import PENDING, Held, MemberRecord
from gramfed_core.consortium.asked import SHORT_ID, Asked
from gramfed_core.consortium.holds import NO_TRUST, REASONS
from gramfed_core.engine.display import Part
from gramfed_core.names import printable, quoted

ALSO_SENT = (
    "The members also learn the names of this site's batches, and whether its files or its number of rows have "
    "changed. If it declines or holds a question, they learn the rule's name. Every analyst can read the totals."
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
