"""`ConsortiumHost`: what a consortium's members may say, by the network or by files, and what each is told."""

import contextlib
import datetime
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from gramfed_coordinator.consortium.archive import ArchivedError
from gramfed_coordinator.consortium.questions import Consortium
from gramfed_coordinator.consortium.roll_call import ONLINE_SECONDS, RollCall
from gramfed_coordinator.consortium.store import QuestionRow
from gramfed_coordinator.host import Host
from gramfed_coordinator.next_step import awaited
from gramfed_coordinator.status import ConsortiumStatus, MemberStatus, QuestionStatus
from gramfed_core import limits
from gramfed_core.consortium.asked import ANSWERED, FAILED, OPEN, UNKNOWN
from gramfed_core.consortium.declines import checked_decline, rule_of
from gramfed_core.consortium.holds import REASONS
from gramfed_core.consortium.members import Members
from gramfed_core.errors import PlanError, ProtocolError, Remedy
from gramfed_core.invitation import ANALYST
from gramfed_core.protocol import keys
from gramfed_proto import gramfed_pb2 as pb

_WAIT_SECONDS = 1  # so a site sees within this time what its officer has decided


def _when(seconds: int) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat()


def _is_urgent(news: list[pb.News], name: str, seen: bytes) -> bool:
    """Return whether the news has something that the member must act on, and not just others' progress."""
    digest, standings = news[0].overview.digest, (item.standing for item in news[1:])
    return digest[: keys.KEY_BYTES] != seen[: keys.KEY_BYTES] or (
        digest != seen and any(each.state != OPEN or each.HasField("ask") or name in each.awaited for each in standings)
    )


class ConsortiumHost(Consortium, Host):
    """Serves a consortium's members until it is stopped."""

    calls_per_second = limits.MEMBER_CALLS_PER_SECOND

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._roll_call = RollCall()
        self._shown_open: list[str] = []

    def check_files(self) -> None:
        self.store.db.check_structure()

    def stop_waiting(self, question: str | None, *, give_up: bool) -> None:
        if question is None and give_up:
            name_it = Remedy("To name it", "question", "ID", is_complete=False)
            raise PlanError("In a consortium, giving up ends one question.", name_it)
        if question is None:
            self.membership.close_enrolment()
        elif give_up:
            self.cancel(self.store.find(question).id, "The coordinator gave up waiting.")
        else:
            with self.log_of(self.store.find(question).id) as writer:
                writer.close_joining()

    def reinvite(self, name: str) -> tuple[Path, bool]:
        return self.membership.reinvite(name), False

    def receive(self, caller: pb.Pass, visit: pb.Visit) -> bool:
        store, name = self.store, caller.site
        if max(map(len, (visit.watching, visit.declines, visit.holds, visit.lost))) > 10 * limits.OPEN_QUESTIONS:
            raise ProtocolError("A visit names too many questions.")
        if visit.HasField("members"):
            self.membership.recover(visit.members)
            self.membership.admit(caller)  # again, since that list may have ended the caller's membership
        self.membership.update()
        self.recover(visit.lost)
        holds = {each: visit.holds[each] for each in store.open_ids() if visit.holds.get(each) in REASONS}
        has_new_holds = holds != dict(store.last_visit(name).holds)
        watching = visit.watching if caller.reply_key else ()
        store.note_visit(name, pb.Visit(stamps=visit.stamps, watching=watching, holds=holds))
        is_analyst = self.membership.role(name) == ANALYST
        has_news = self._from_analyst(name, visit) if is_analyst else self._from_site(name, visit)
        return has_news or has_new_holds or bool(visit.lost)

    def _from_analyst(self, name: str, visit: pb.Visit) -> bool:
        if visit.HasField("ask"):
            self.ask(name, visit.ask)
        if visit.cancel:
            if self.asked(visit.cancel).analyst != name:
                raise ProtocolError("An analyst may cancel only its own questions.")
            self.cancel(visit.cancel, f"{name} cancelled it.")
        if visit.wants_stamps:
            visit.roll_call = self._roll_call.begin()
        return visit.HasField("ask") or bool(visit.cancel) or visit.wants_stamps

    def _from_site(self, name: str, visit: pb.Visit) -> bool:
        if visit.HasField("ask") or visit.cancel:
            raise ProtocolError("Only an analyst may put or cancel a question.")
        store = self.store
        fresh = [each for each in store.open_ids() if each in visit.declines and name not in store.declines(each)]
        for question in fresh:
            if name in (charter := self.asked(question).charter).roster.sites:
                store.add_decline(question, name, checked_decline(visit.declines[question], charter.plan_text))
        return self._roll_call.hear(name, visit) or bool(fresh)

    def _online(self) -> list[str]:
        by_files, since = self.membership.reply_keys(), time.time() - ONLINE_SECONDS
        return [name for name, heard in self.store.heard().items() if heard > since and name not in by_files]

    def _standing(self, question: str, *, with_holds: bool = True) -> pb.Standing:
        """Return how a question stands, given its id or the start of that."""
        found = self.store.matching(question)
        if len(found) != 1:
            return pb.Standing(question=question, state=UNKNOWN)
        [row] = found
        standing = pb.Standing(question=row.id, state=row.state, reason=row.reason)
        standing.declines.update(self.store.declines(row.id))
        if row.state == OPEN:
            with self.log_of(row.id) as writer, writer.state() as state:
                standing.step, standing.round = state.step.value, state.round
                standing.awaited.extend(awaited(state, standing.declines))
        for site in standing.awaited if with_holds else ():
            if hold := self.store.last_visit(site).holds.get(row.id):
                standing.holds[site] = hold
        return standing

    def _stamp(self, site: str, batch: str) -> bytes:
        """Return the keyed hash of a batch's file times and sizes that the site last reported."""
        return self.store.last_visit(site).stamps.get(batch, b"")

    def _for_analyst(self, question: str, visit: pb.Visit) -> pb.Standing:
        standing = self._standing(question)
        if standing.state not in (OPEN, UNKNOWN):
            asked = self.asked(standing.question)
            standing.MergeFrom(pb.Standing(ask=asked.entry, members=self.store.members(asked.fingerprint)))
        if standing.state == ANSWERED and visit.wants_stamps:
            try:
                with self.log_of(standing.question) as writer, writer.state() as state:
                    joined = {site: state.joins[site].holding.stamp for site in state.cohort}
                standing.changed.extend(site for site in joined if joined[site] != self._stamp(site, visit.batch))
            except ArchivedError:  # the analyst then asks afresh
                standing.changed.extend(asked.charter.roster.sites)
        return standing

    def _for_site(self, site: str, question: str, members: Members | None, *, is_new: bool) -> pb.Standing | None:
        """Return the little that a site may know of a question, or None if it was not put to that site."""
        asked = self.asked(question) if is_new else None
        if asked and not (members and asked.fingerprint == members.fingerprint and site in asked.charter.roster.sites):
            return None
        whole = self._standing(question, with_holds=False)
        told = pb.Standing(question=question, state=whole.state, ask=asked.entry if asked else None)
        if whole.state not in (ANSWERED, FAILED):  # why an analysis failed is for the sites that were in it
            told.reason = whole.reason
        if site in whole.awaited:
            told.MergeFrom(pb.Standing(step=whole.step, round=whole.round, awaited=[site]))
        return told

    def news_for(self, name: str, visit: pb.Visit) -> tuple[list[pb.News], float]:
        members, is_analyst = self.membership.members(), self.membership.role(name) == ANALYST
        overview = pb.Overview(members=members.entry if members else None, unenrolled=self.membership.unenrolled())
        sites = list(members.sites) if members and is_analyst and visit.wants_stamps else []
        for site in self._roll_call.answered(sites, visit.roll_call):
            overview.stamps[site] = self._stamp(site, visit.batch)
        if is_analyst:
            standings = [self._for_analyst(question, visit) for question in visit.watching]
        else:
            overview.roll_call = self._roll_call.latest
            questions = dict.fromkeys([*visit.watching, *self.store.open_ids()])
            told = (self._for_site(name, each, members, is_new=each not in visit.watching) for each in questions)
            standings = [standing for standing in told if standing is not None]
        first, *rest = (part.SerializeToString(deterministic=True) for part in (overview, *standings))
        overview.digest = keys.digest("overview", first) + keys.digest("standings", *rest)
        overview.online.extend(self._online() if is_analyst else ())
        news = [pb.News(overview=overview), *(pb.News(standing=standing) for standing in standings)]
        if sites:
            return news, self._roll_call.seconds_to_wait(site for site in sites if site not in overview.stamps)
        return news, 0 if _is_urgent(news, name, visit.seen) else _WAIT_SECONDS

    def reply(self, site: str) -> Iterator[pb.Piece]:
        news, _ = self.news_for(site, self.store.last_visit(site))
        yield from (pb.Piece(news=item) for item in news)
        for standing in (item.standing for item in news[1:] if item.standing.state != UNKNOWN):
            with contextlib.suppress(ArchivedError), self.log_of(standing.question) as writer:
                if site in writer.charter.roster.sites:
                    yield pb.Piece(question=standing.question)
                    yield from writer.log.stream(pb.Position(totals_only=True), writer.readable(site))

    def _status(self, questions: Iterable[tuple[QuestionRow, pb.Standing]]) -> ConsortiumStatus:
        listed, heard, by_files = self.membership.update(), self.store.heard(), self.membership.reply_keys()
        unenrolled, online, members = self.membership.unenrolled(), self._online(), []
        for name, role in self.store.roles().items():
            last = _when(heard[name]) if name in heard else None
            members.append(MemberStatus(name, role, name not in unenrolled, name in online, name in by_files, last))
        shown = [
            QuestionStatus(
                *(row.id, row.name, row.analyst, row.batch or None, _when(row.time), now.state, now.step or None),
                *(now.round, tuple(now.awaited), {site: rule_of(now.declines[site]) for site in sorted(now.declines)}),
                reason=now.reason or None,
                folder=str(self.folder_of(row.id)),
                held=dict(now.holds),
            )
            for row, now in questions
        ]
        fingerprint = listed.fingerprint if listed else None
        return ConsortiumStatus(1, self.charter.name, fingerprint, members, shown, self.membership.notices())

    def status(self) -> ConsortiumStatus:
        return self._status((row, self._standing(row.id)) for row in self.store.questions())

    def live_status(self) -> ConsortiumStatus:
        """List only the states of the questions that are open, or were at the last call."""
        before, self._shown_open = self._shown_open, self.store.open_ids()
        rows = filter(None, map(self.store.question, dict.fromkeys([*before, *self._shown_open])))
        return self._status((row, pb.Standing(state=row.state)) for row in rows)
