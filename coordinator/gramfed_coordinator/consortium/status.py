"""Where a consortium stands. The fields are the keys of `gramfed status --json`."""

import datetime

from gramfed_coordinator.consortium.questions import Consortium
from gramfed_coordinator.consortium.visits import holds_on, online, standing_of
from gramfed_core.frozen import frozen


@frozen
class MemberStatus:
    """A site or an analyst."""

    name: str
    role: str
    enrolled: bool
    online: bool
    by_files: bool
    last_heard: str | None


@frozen
class QuestionStatus:
    """A question, open or closed."""

    id: str
    name: str
    analyst: str
    batch: str | None
    asked: str
    state: str
    step: str | None
    round: int
    awaited: tuple[str, ...]
    declined: dict[str, str]  # the rule, by site
    reason: str | None
    folder: str
    held: dict[str, str]  # why the question waits there, by site


@frozen
class ConsortiumStatus:
    """The members and the questions."""

    format: int
    consortium: str
    fingerprint: str | None
    members: list[MemberStatus]
    questions: list[QuestionStatus]


def _when(seconds: int) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat()


def status_of(consortium: Consortium) -> ConsortiumStatus:
    store, membership = consortium.store, consortium.membership
    heard, enrolled, by_files, members = store.heard(), membership.identities(), membership.reply_keys(), []
    present = online(consortium)
    for name, role in store.roles().items():
        last = _when(heard[name]) if name in heard else None
        members.append(MemberStatus(name, role, name in enrolled, name in present, name in by_files, last))
    questions = [
        QuestionStatus(
            *(row.id, row.name, row.analyst, row.batch or None, _when(row.time), now.state, now.step or None),
            *(now.round, tuple(now.awaited), dict(now.declines), now.reason or None),
            folder=str(consortium.folder_of(row.id)),
            held=holds_on(consortium, now),
        )
        for row in store.questions()
        for now in [standing_of(consortium, row.id)]
    ]
    listed = membership.update()
    return ConsortiumStatus(1, consortium.charter.name, listed.fingerprint if listed else None, members, questions)
