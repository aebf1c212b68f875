"""A member's visit, by the network or by a file: what it may say, and what it is told."""

import re
import time

from gramfed_coordinator.consortium.questions import Consortium
from gramfed_core import limits
from gramfed_core.consortium.asked import OPEN, UNKNOWN
from gramfed_core.consortium.holds import REASONS
from gramfed_core.consortium.members import Members
from gramfed_core.errors import ProtocolError
from gramfed_core.invitation import ANALYST
from gramfed_core.protocol import keys
from gramfed_proto import gramfed_pb2 as pb

_RULE = re.compile("[a-z_, ]{1,200}")
_ONLINE_SECONDS = 10


def receive(consortium: Consortium, caller: pb.Pass, visit: pb.Visit) -> bool:
    """From a caller that was admitted. Returns whether it said anything new of a question."""
    store, name = consortium.store, caller.site
    if max(len(visit.watching), len(visit.declines), len(visit.holds)) > 10 * limits.OPEN_QUESTIONS:
        raise ProtocolError("A visit names too many questions.")
    consortium.membership.update()
    holds = {each: visit.holds[each] for each in store.open_ids() if visit.holds.get(each) in REASONS}
    has_new_holds = holds != dict(store.last_visit(name).holds)
    watching = visit.watching if caller.reply_key else ()
    store.note_visit(name, pb.Visit(stamps=visit.stamps, watching=watching, holds=holds))
    if consortium.membership.role(name) == ANALYST:
        if visit.HasField("ask"):
            consortium.ask(name, visit.ask)
        if visit.cancel:
            if consortium.asked(visit.cancel).analyst != name:
                raise ProtocolError("An analyst may cancel only its own questions.")
            consortium.cancel(visit.cancel, f"{name} cancelled it.")
        return visit.HasField("ask") or bool(visit.cancel)
    if visit.HasField("ask") or visit.cancel:
        raise ProtocolError("Only an analyst may put or cancel a question.")
    fresh = [each for each in store.open_ids() if each in visit.declines and name not in store.declines(each)]
    for question in fresh:
        if name in consortium.asked(question).charter.roster.sites:
            rule = visit.declines[question]
            store.add_decline(question, name, rule if _RULE.fullmatch(rule) else "unknown")
    return bool(fresh) or has_new_holds


def online(consortium: Consortium) -> list[str]:
    by_files, since = consortium.membership.reply_keys(), time.time() - _ONLINE_SECONDS
    return [name for name, heard in consortium.store.heard().items() if heard > since and name not in by_files]


def standing_of(consortium: Consortium, question: str) -> pb.Standing:
    """`question` may be the start of an id."""
    found = consortium.store.matching(question)
    if len(found) != 1:
        return pb.Standing(question=question, state=UNKNOWN)
    [row] = found
    standing = pb.Standing(question=row.id, state=row.state, reason=row.reason)
    standing.declines.update(consortium.store.declines(row.id))
    if row.state == OPEN:
        with consortium.log_of(row.id) as writer, writer.state() as state:
            standing.step, standing.round = state.step.value, state.round
            standing.awaited.extend(writer.awaited(state))
    return standing


def holds_on(consortium: Consortium, standing: pb.Standing) -> dict[str, str]:
    """Return each awaited site that holds a question back, with its reason."""
    said = {site: consortium.store.last_visit(site).holds.get(standing.question) for site in standing.awaited}
    return {site: reason for site, reason in said.items() if reason}


def _for_analyst(consortium: Consortium, question: str) -> pb.Standing:
    standing = standing_of(consortium, question)
    standing.holds.update(holds_on(consortium, standing))
    if standing.state not in (OPEN, UNKNOWN):
        asked = consortium.asked(standing.question)
        standing.MergeFrom(pb.Standing(ask=asked.entry, members=consortium.store.members(asked.fingerprint)))
    return standing


def _for_site(
    consortium: Consortium, site: str, question: str, members: Members | None, *, is_new: bool
) -> pb.Standing | None:
    asked = consortium.asked(question) if is_new else None
    if asked and not (members and asked.fingerprint == members.fingerprint and site in asked.charter.roster.sites):
        return None
    whole = standing_of(consortium, question)
    told = pb.Standing(question=question, state=whole.state, ask=asked.entry if asked else None)
    if site in whole.awaited:
        told.MergeFrom(pb.Standing(step=whole.step, round=whole.round, awaited=[site]))
    return told


def news_for(consortium: Consortium, name: str, visit: pb.Visit) -> list[pb.News]:
    members = consortium.membership.members()
    overview = pb.Overview(members=members.entry if members else None, unenrolled=consortium.membership.unenrolled())
    if consortium.membership.role(name) == ANALYST:
        standings = [_for_analyst(consortium, question) for question in visit.watching]
        for site in members.sites if members and visit.wants_stamps else ():
            overview.stamps[site] = consortium.store.last_visit(site).stamps.get(visit.batch, b"")
    else:
        questions = dict.fromkeys([*visit.watching, *consortium.store.open_ids()])
        told = (_for_site(consortium, name, each, members, is_new=each not in visit.watching) for each in questions)
        standings = [standing for standing in told if standing is not None]
    first, *rest = (part.SerializeToString(deterministic=True) for part in (overview, *standings))
    overview.digest = keys.digest("overview", first) + keys.digest("standings", *rest)
    if consortium.membership.role(name) == ANALYST:
        overview.online.extend(online(consortium))
    return [pb.News(overview=overview), *(pb.News(standing=standing) for standing in standings)]


def is_urgent(news: list[pb.News], name: str, seen: bytes) -> bool:
    """Whether it holds something new that the member must act on, and not just others' progress."""
    digest, standings = news[0].overview.digest, (item.standing for item in news[1:])
    return digest[: keys.KEY_BYTES] != seen[: keys.KEY_BYTES] or (
        digest != seen and any(each.state != OPEN or each.HasField("ask") or name in each.awaited for each in standings)
    )
