"""`Analyst`: signs questions, waits for them, and works each answer out from its log."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, cast

from gramfed_client.consortium import reuse
from gramfed_client.consortium.news import News
from gramfed_client.consortium.record import MemberRecord, StoredQuestion
from gramfed_client.consortium.saved_answer import saved_answer
from gramfed_client.retrying import Observer, Retrying
from gramfed_client.transport.base import AnalystTransport
from gramfed_core import limits
from gramfed_core.consortium.asked import ANSWERED, OPEN, SHORT_ID, UNKNOWN, Asked, check_batch_name, sign_question
from gramfed_core.consortium.declines import columns_of, rule_of
from gramfed_core.consortium.holds import explain_holds
from gramfed_core.consortium.inheritance import inherit
from gramfed_core.consortium.members import Members, is_same_fingerprint
from gramfed_core.errors import TRUST, Advice, PlanError, ProtocolError, Remedy, StudyError, WaitingError, worded
from gramfed_core.invitation import Invitation
from gramfed_core.names import listed, printable, quoted
from gramfed_core.need import need_of_study
from gramfed_core.plan import Plan, plan_of, plan_text
from gramfed_core.protocol import keys
from gramfed_core.protocol.receiver import Receiver
from gramfed_core.protocol.state import Step
from gramfed_core.result import Result
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb

_FRESH = "fresh"  # in place of a rule, marks a question that was asked with --fresh
_NOT_RECOMPUTED = (
    "This question was answered under an earlier gramfed. Its log's signatures were checked, but the result is the "
    "coordinator's saved one, and was not recomputed."
)
# The cheaper remedy for each rule of one matrix. Trust, which is the other, always works.
_MATRIX_REMEDIES = {
    "min_rows": "It has too few complete rows: use fewer columns, or a wider subset.",
    "min_count": "Something rests on a few of its people: merge rare levels, or leave out a rare flag.",
    "min_cell": "A count is too small there: merge rare levels, or leave out a rare flag.",
    "max_leverage": "One of its rows stands out: take the log of a skewed column, or leave that column out.",
    "allow_repeat": (
        "The rows or sites differ too little from an earlier question's: name the earlier columns under `require`, or "
        "ask for one batch. A site whose file was replaced must name the column that tells people apart, or "
        "state that its people are new."
    ),
}
_TRUST_ADVICE = (
    "Or that site can trust the members, so that only all sites' rows together are counted.",
    Remedy("At that site", TRUST),
)
_OTHER_REMEDIES = {
    "batch": "That site has no such batch.",
    "data": "That site's data does not fit the question: check the spelling, the kinds and the levels of its columns.",
    "size": "The question is too large for that site's memory: use fewer columns, models or groups.",
    "columns": "Leave out the columns that its policy does not list.",
    "analyses": "Its policy does not list this kind of analysis.",
    "allow_site_means": 'Ask without "@site", `each_site` and `heterogeneity`.',
    "min_sites": "It wants more sites in the total.",
}


def _scope(fingerprint: str, batch: str, stamps: Mapping[str, bytes]) -> str:
    """Return a hash that is the same for two questions only if the members, the batch and all sites' files are."""
    parts = (part for site in sorted(stamps) for part in (site, stamps[site]))
    return keys.digest("scope", fingerprint, batch, *parts).hex() if all(stamps.values()) else ""


def _declines(standing: pb.Standing) -> Advice:
    """Say who declined under which rules, and then what the analyst can do about each rule."""
    declines = sorted(standing.declines.items())
    rules = dict.fromkeys(rule for _, text in declines for rule in rule_of(text).split(", "))
    remedies = [remedy for rule in rules if (remedy := (_MATRIX_REMEDIES | _OTHER_REMEDIES).get(rule))]
    trust = () if rules.keys().isdisjoint(_MATRIX_REMEDIES) else _TRUST_ADVICE
    said = (
        f"{printable(site)} declined ({printable(rule_of(text))})"
        + f": it lacks or does not allow {listed(map(quoted, columns_of(text)))}" * bool(columns_of(text))
        for site, text in declines
    )
    return *(f"{each}." for each in said), *remedies, *trust


def whom_awaited(standing: pb.Standing) -> Advice:
    """Say which sites an open question waits for, and why if they have said so."""
    doing = "to approve" if standing.step == Step.JOIN.value else "to go on"
    waiting = f"Waiting for {listed(map(printable, standing.awaited), 50)} {doing}." if standing.awaited else ""
    return waiting, *explain_holds(standing.holds), *_declines(standing)


class Analyst:
    """A member with no data. A question is stored before it is sent, so asking again after a cut continues it."""

    def __init__(
        self,
        invitation: Invitation,
        identity: bytes,
        record: MemberRecord,
        transport: AnalystTransport,
        fingerprint: str | None,
        observer: Observer,
    ) -> None:
        self._name, self._charter, self._identity = invitation.site, invitation.charter, identity
        self.record, self._transport, self._expected, self._observer = record, transport, fingerprint, observer
        self._retrying = Retrying(transport, observer)
        self._members = record.members()

    def _sync(self, visit: pb.Visit, wait: bool) -> News:
        """Make a visit. A coordinator that was restored gets back the members and the questions that it has lost."""
        if self._members is not None:
            visit.members.CopyFrom(self._members.entry)
        items = self._retrying.run(lambda: self._transport.sync(visit), wait=wait)
        unknown = (item.standing.question for item in items[1:] if item.standing.state == UNKNOWN)
        visit.lost.extend(
            stored.asked.entry
            for each in unknown
            for stored in self.record.matching(each)
            if stored.state in (OPEN, ANSWERED)
        )
        if visit.lost:
            items = self._retrying.run(lambda: self._transport.sync(visit), wait=wait)
        self._retrying.reset()
        news = News.read(items, self._charter, self._members)
        if news.members is not None and news.members is not self._members:
            self._members = news.members
            self.record.show(news.members)
            self._observer.note(news.members.describe())
        return news

    def _until(
        self, visit: pb.Visit, wait: bool, is_done: Callable[[News], bool], advice: Callable[[News], str]
    ) -> News:
        while not is_done(news := self._sync(visit, wait)):
            if not wait:
                raise WaitingError(advice(news))
            visit = pb.Visit(watching=visit.watching, seen=news.overview.digest)
        return news

    def _check(self, members: Members) -> Members:
        if self._expected is not None and not is_same_fingerprint(self._expected, members.fingerprint):
            raise ProtocolError(f"The members' fingerprint is {members.fingerprint}, not {quoted(self._expected)}.")
        return members

    def enrol(self) -> News:
        return self._sync(pb.Visit(), wait=False)

    def standings(self) -> News:
        """Fetch how this home's questions stand, of those that were open when it last heard."""
        by_id = {each.asked.id: each for each in self.record.open_questions()}
        news = self._sync(pb.Visit(watching=by_id), wait=False)
        for each in (each for each in news.standings if each.question in by_id and each.state not in (OPEN, UNKNOWN)):
            self.record.move(each.question, [OPEN], each.state, by_id[each.question].rule)
        return news

    def waiting(self) -> dict[str, str]:
        """Return whom each open question from this home awaits, and why, by the question's id."""
        return {each.question: worded(whom_awaited(each)) for each in self.standings().standings if each.state == OPEN}

    def members(self, *, wait: bool) -> Members:
        def is_done(news: News) -> bool:
            if news.members is None:
                self._observer.status(f"Waiting for {listed(news.overview.unenrolled, 50)} to enrol.")
            elif self._name not in news.members.analysts:
                self._observer.status("This enrolment counts once the others' open questions have closed.")
            return news.members is not None and self._name in news.members.analysts

        news = self._until(pb.Visit(), wait, is_done, lambda _: self._transport.next_step())
        return self._check(cast(Members, news.members))

    def ask(self, table: Mapping[str, Any], source: str, batch: str, *, wait: bool, fresh: bool) -> Result:
        """Return the answer to the question whose plan has the keys in `table`."""
        check_batch_name(batch)
        members = self.members(wait=wait)
        plan = inherit(self._charter, list(members.sites), table, source)
        same = (
            stored
            for stored in reversed(self.record.open_questions())
            if (stored.asked.fingerprint, stored.asked.batch) == (members.fingerprint, batch)
            and plan_of(stored.asked.charter) == plan
        )
        if begun := next((stored for stored in same if self._may_continue(stored, wait=wait, fresh=fresh)), None):
            asked, when = begun.asked, time.strftime("%Y-%m-%d %H:%M", time.localtime(begun.time))
            self._observer.note(f"Continuing question {asked.label} of {when}.")
        elif not fresh and (known := self._from_earlier(members, plan, batch, wait)):
            return known
        else:
            entry = sign_question(self._charter, members, self._name, self._identity, plan, batch)
            try:
                asked = Asked.checked(entry, self._charter, members)
            except ProtocolError as error:
                raise PlanError(str(error)) from None
            self.record.add(asked, OPEN, _FRESH * fresh)
            need = need_of_study(asked.charter)
            self._observer.note(
                f"Asking question {asked.label}." + f" {need.sentence}" * bool(need.is_trust or need.cost)
            )
            for assumption in plan.question.assumptions():
                self._observer.note(assumption)
        return self._outcome(asked.id, pb.Visit(ask=asked.entry, watching=[asked.id]), wait)

    def _may_continue(self, stored: StoredQuestion, *, wait: bool, fresh: bool) -> bool:
        """Return whether a question that was left open stands for the same one asked now.

        It does not once a site's files have changed since its answer. With `fresh` it must have been asked so too,
        and only a call that does not wait collects an answer that is there already.
        """
        question = stored.asked.id
        news = self._sync(pb.Visit(watching=[question], wants_stamps=True, batch=stored.asked.batch), wait)
        standing = next(iter(news.standings), pb.Standing(state=UNKNOWN))
        has_closed = standing.state not in (OPEN, UNKNOWN)
        is_stale = bool(standing.changed) or (fresh and (stored.rule != _FRESH or (wait and has_closed)))
        if is_stale and has_closed:
            self._close(question, standing.state)
        return not is_stale

    def _from_earlier(self, members: Members, plan: Plan, batch: str, wait: bool) -> Result | None:
        """Answer from earlier totals, if every site confirms now that its files are as they were."""
        text, needed = plan_text(plan), reuse.needed_terms(plan)
        earlier = self.record.answers(limits.EARLIER_ANSWERS)
        scopes = {
            each: scope for each, scope, stated, terms in earlier if stated == text or (needed and needed <= terms)
        }
        if not any(scopes.values()):
            return None
        stamps = self._sync(pb.Visit(wants_stamps=True, batch=batch), wait).overview.stamps
        scope = _scope(members.fingerprint, batch, {site: stamps.get(site, b"") for site in plan.roster.sites})
        fitting = [each for each in scopes if scope and scopes[each] == scope]
        for question in fitting[:3]:
            with contextlib.suppress(ProtocolError):  # the coordinator may have lost it in a restore
                [stored] = self.record.matching(question)
                if result := reuse.answer_from(self._replay(stored.asked, members, wait), plan):
                    return result
        return None

    def fetch(self, question: str, *, wait: bool) -> Result:
        """Return the answer to any analyst's question, by its id or the start of that."""
        return self._outcome(question, pb.Visit(watching=[question]), wait)

    def _standing(self, news: News, question: str) -> pb.Standing:
        standing = next(iter(news.standings), pb.Standing(state=UNKNOWN))
        if standing.state == UNKNOWN or not standing.question.startswith(question.lower()):
            raise StudyError(f"{quoted(question)} is not the id of one question at the coordinator.")
        return standing

    def cancel(self, question: str) -> str:
        """Cancel a question, and return the state that it is in now."""
        question = self._standing(self._sync(pb.Visit(watching=[question]), False), question).question
        standing = self._standing(self._sync(pb.Visit(cancel=question, watching=[question]), False), question)
        if standing.state != OPEN:
            self._close(question, standing.state)
        return standing.state

    def _close(self, question: str, state: str) -> None:
        with self.record.db.transaction():
            self.record.move(question, [OPEN], state)
            self.record.close(question)

    def _outcome(self, question: str, visit: pb.Visit, wait: bool) -> Result:
        def is_done(news: News) -> bool:
            standing = self._standing(news, question)
            awaited = tuple(standing.awaited)
            if standing.state == OPEN and awaited and (standing.step == Step.JOIN.value or standing.holds):
                self._observer.status(worded(whom_awaited(standing)))
            elif standing.state == OPEN and standing.step in ("shares", "seeds", "submit", "confirm", "reveal"):
                self._observer.waiting(standing.step, standing.round, awaited)
            return standing.state != OPEN

        def advice(news: News) -> str:
            awaited = whom_awaited(self._standing(news, question))
            return worded([f"Question {question[:SHORT_ID]} is open.", *awaited, self._transport.next_step()])

        standing = self._standing(self._until(visit, wait, is_done, advice), question)
        if standing.state != ANSWERED:
            self._close(standing.question, standing.state)
            causes = *_declines(standing), printable(standing.reason)
            raise StudyError(f"Question {standing.question[:SHORT_ID]} has no answer.", *causes)
        members = self._check(Members.read(standing.members, self._charter))
        asked = Asked.checked(standing.ask, self._charter, members)
        if asked.id != standing.question:
            raise ProtocolError("The coordinator showed another question than the one that was wanted.")
        if saved := self._retrying.run(lambda: saved_answer(self._transport, asked, members), wait=wait):
            self._observer.note(_NOT_RECOMPUTED)
            self._close(asked.id, ANSWERED)
            return saved
        study = self._replay(asked, members, wait)
        result = study.result()
        for note in filter(None, (worded(_declines(standing)), printable(standing.reason))):
            self._observer.note(note)
        self._remember(asked, study)
        return result

    def _remember(self, asked: Asked, study: Study) -> None:
        state = study.state
        if study.driver is not None and asked.id in (stored.asked.id for stored in self.record.open_questions()):
            stamps = {site: state.joins[site].holding.stamp for site in state.cohort}
            if not (study.driver.size or study.driver.failed):  # one that was cut short is worth asking again
                terms = reuse.joint_terms(study.driver.outline)
                scope = _scope(asked.fingerprint, asked.batch, stamps)
                self.record.add_answer(asked.id, scope, plan_text(study.plan), terms)
            self._close(asked.id, ANSWERED)

    def _replay(self, asked: Asked, members: Members, wait: bool) -> Study:
        """Replay a question's log, with every signature checked and the roster held to the enrolled identities."""
        study = Study(asked.charter)
        receiver = Receiver(study.state.check, progress=self._retrying.progress("Receiving"))

        def follow() -> None:
            start = receiver.position(study.state.length)
            with contextlib.closing(self._transport.of_question(asked.id).follow(start)) as pieces:
                for message in receiver.messages(pieces):
                    if message is None:
                        return
                    study.feed(message)

        self._retrying.run(follow, wait=wait)
        members.check_roster(study.state)
        return study
