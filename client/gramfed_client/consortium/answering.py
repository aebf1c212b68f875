"""`Answering`: takes each question that a site holds from its approval to its outcome."""

import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from gramfed_client.connection import Connection
from gramfed_client.consortium.agent import MemberAgent
from gramfed_client.consortium.batches import TAG_BYTES, Batches, BatchRows
from gramfed_client.consortium.diagnosis import diagnose
from gramfed_client.consortium.memory_limit import SIZE, within_memory
from gramfed_client.consortium.record import APPROVED, LEFT_OUT, PENDING, MemberRecord, StoredQuestion
from gramfed_client.home import Home
from gramfed_client.keyed_rows import Provenance
from gramfed_client.prepared_data import PreparedData
from gramfed_client.preparing import prepare_data
from gramfed_client.retrying import Observer
from gramfed_client.row_source import RowSource
from gramfed_client.study_record import StudyRecord
from gramfed_client.transport.base import InterruptedLinkError, Transport
from gramfed_core.consortium.asked import ANSWERED, CANCELLED, DECLINED, FAILED, Asked
from gramfed_core.consortium.declines import decline_text, rule_of
from gramfed_core.consortium.holds import NO_DATA, NO_TRUST, NOT_IN_CODEBOOK, REASONS
from gramfed_core.consortium.members import Members
from gramfed_core.disclosure.codebook import picks_from_codebook
from gramfed_core.disclosure.decision import exact_forbidden, forbidden
from gramfed_core.disclosure.objections import Objection, refuse
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import (
    Advice,
    DataError,
    GramfedError,
    NetworkError,
    PolicyError,
    ProtocolError,
    StorageError,
    WaitingError,
    sentences,
    worded,
)
from gramfed_core.events import log_event
from gramfed_core.invitation import Invitation
from gramfed_core.names import listed, printable
from gramfed_core.need import need_of_study
from gramfed_core.plan import plan_of
from gramfed_core.protocol import keys
from gramfed_core.result import Result
from gramfed_proto import gramfed_pb2 as pb

_RETRY_SECONDS = 3


class QuestionObserver(Observer, Protocol):
    """Is told what becomes of each question."""

    def pending(self, stored: StoredQuestion, prepare: Callable[[], PreparedData], policy: Policy) -> str:
        """Return the question as an officer should read it."""

    def answered(self, asked: Asked, result: Result) -> None: ...


@dataclass
class _Work:
    """What a running client remembers of one open question."""

    connection: Connection | None = None
    rows: tuple[PreparedData, pb.Holding] | None = None
    error: str = ""  # the last error in its data. The question is declined only if the same one recurs
    retry_at: float = 0
    reviewed_on: object = None  # the policy, files and ledger that its dry run was made from
    may_send: bool = False  # true only while `attend` works on it, so that reading a closed one sends nothing


def _rule(error: GramfedError) -> str:
    """Return all that the coordinator learns of why a site declines."""
    if isinstance(error, PolicyError):
        return ", ".join(name for name in error.rules if name in (*vars(Policy()), "batch", SIZE)) or "policy"
    return "protocol" if isinstance(error, ProtocolError) else "data"


def _objections_to_plan(asked: Asked, policy: Policy) -> tuple[list[Objection], list[str]]:
    """Return the objections that no trust or approval would lift, and the columns that the policy does not list."""
    question = plan_of(asked.charter).question
    if question.is_open:
        return [*exact_forbidden(policy, question)], []
    outline = Outline(question)
    objections = [
        each for each in forbidden(policy, outline) if each.rule in ("columns", "analyses", "require_noise = true")
    ]
    return objections, [name for name in outline.schema.columns if not policy.allows(name)]


class Answering:
    """Answers a site's questions. Before an approval it says nothing that rests on the rows, not even a refusal."""

    def __init__(
        self,
        invitation: Invitation,
        home: Home,
        record: MemberRecord,
        batches: Batches,
        transport: Transport,
        observer: QuestionObserver,
        *,
        new_rows: bool = False,
    ) -> None:
        self._invitation, self._home, self._record = invitation, home, record
        self._batches, self._transport, self._observer = batches, transport, observer
        self._new_rows = new_rows
        self._work: defaultdict[str, _Work] = defaultdict(_Work)
        self.is_due_again = False  # whether a question should be tried once more, although nothing has changed

    def _invitation_to(self, asked: Asked) -> Invitation:
        return replace(self._invitation, charter=asked.charter)

    def _study_record(self, asked: Asked) -> StudyRecord:
        return StudyRecord(self._home, self._invitation_to(asked))

    def _prepared(self, asked: Asked, chosen: BatchRows, policy: Policy) -> PreparedData:
        def open_batches(names: tuple[str, ...]) -> tuple[RowSource, tuple[str, ...]]:
            other = self._batches.choose(names)
            return other.source, other.batch_of

        def batches_asked(question: str) -> tuple[str, ...] | None:
            return next((stored.batches for stored in self._record.matching(question)), None)

        secret, consortium = self._home.key_for("rows"), self._record.charter.study_id
        provenance = Provenance(secret, self._new_rows, consortium, chosen.batch_of, open_batches, batches_asked)
        return prepare_data(chosen.source, plan_of(asked.charter), policy, provenance, site=self._invitation.site)

    def attend(self, stored: StoredQuestion, members: Members, policy: Policy, *, is_awaited: bool) -> None:
        """Do what is due for an open question that was put to the accepted members.

        An error of this site's storage or network is raised. Any other holds the question or declines it.
        """
        asked, start = stored.asked, time.monotonic()
        columns: list[str] = []  # those of the plan that a decline names
        work = self._work[asked.id]
        if stored.state == ANSWERED and is_awaited:
            self._send_again(asked)
        if stored.state not in (PENDING, APPROVED) or start < work.retry_at:
            return
        try:
            if stored.state == PENDING and not stored.detail:  # it has no dry run yet, so it has just come
                objections, unlisted = _objections_to_plan(asked, policy)
                columns = unlisted if objections else []
                refuse(objections)
            self._step(stored, members, policy, is_awaited=is_awaited)
        except WaitingError:
            pass
        except (StorageError, NetworkError):
            raise
        except DataError as error:
            self._on_data_error(stored, error, start)
            return
        except GramfedError as error:
            self._decline(asked, error, columns)
            return
        finally:
            work.may_send = False
        if work.retry_at <= start:
            self.hold(stored, "")

    def _on_data_error(self, stored: StoredQuestion, error: DataError, start: float) -> None:
        """Hold a question if the site's files are at fault. If the question is, try once more and then decline it."""
        work = self._work[stored.asked.id]
        work.connection = work.rows = None
        is_fault, columns = self._diagnose(stored, error)
        if is_fault:
            self._wait_for_data(stored, error, start)
        elif work.error != str(error):  # the cause may have passed just now
            work.error, self.is_due_again = str(error), True
        else:
            self._decline(stored.asked, error, columns)

    def _step(self, stored: StoredQuestion, members: Members, policy: Policy, *, is_awaited: bool) -> None:
        """Review a pending question, and answer an approved one that the coordinator waits for."""
        stored = self._update_hold(stored, policy)
        if stored.state == PENDING:
            self._review(stored, policy)
            [stored] = self._record.matching(stored.asked.id)
        if stored.state == APPROVED and is_awaited and not stored.policy_hold:
            self._work[stored.asked.id].may_send = True
            with within_memory(self._record, stored):
                self._follow(stored, members, policy)

    def _decline(self, asked: Asked, error: GramfedError, columns: Sequence[str]) -> None:
        said = decline_text(_rule(error), columns)
        if self._record.decline(asked.id, said, error.args):
            log_event("question declined", logging.WARNING, study=asked.id, cause=type(error).__name__)
            self._observer.note(f"Declined {asked.label}, naming only {listed(said.splitlines())}.", *error.args)

    def hold(self, stored: StoredQuestion, fault: str, cause: Advice = ()) -> None:
        """Hold a question for a fault at this site or, given none, release it."""
        if (stored.fault, worded(stored.cause)) != (fault, worded(cause)) and stored.state in (PENDING, APPROVED):
            self._record.set_cause(stored.asked.id, fault, cause)
            if fault:
                log_event("question held", logging.WARNING, study=stored.asked.id, cause=fault)
            if fault == NO_DATA:  # the other faults stop the whole site, which says so once
                self._observer.note(f"Holding {stored.asked.label} until the data can be read.", *cause)

    def _diagnose(self, stored: StoredQuestion, error: DataError) -> tuple[bool, list[str]]:
        return diagnose(error, lambda: self._choose(stored).source, plan_of(stored.asked.charter).question)

    def _wait_for_data(self, stored: StoredQuestion, error: DataError, start: float) -> None:
        """Hold a question, and try again after a pause that is long beside the time that this try took."""
        now, work = time.monotonic(), self._work[stored.asked.id]
        work.retry_at, work.error = now + min(max(_RETRY_SECONDS, 5 * (now - start)), 100 * _RETRY_SECONDS), ""
        self.hold(stored, NO_DATA, error.args)

    def _send_again(self, asked: Asked) -> None:
        """Give a coordinator that was restored the very messages that this site sent before. None is made anew."""
        with contextlib.suppress(ProtocolError, InterruptedLinkError):
            messages = self._study_record(asked).sent_messages()
            self._transport.of_question(asked.id).resend(messages)

    def can_send_again(self, stored: StoredQuestion) -> bool:
        study = self._study_record(stored.asked)
        return stored.state == ANSWERED and not (study.is_outdated() or study.has_dropped_submissions())

    def reconnect(self) -> None:
        """Read each log afresh, since a coordinator that was out of reach may have been restored."""
        for work in self._work.values():
            work.connection = None

    def _why_held(self, stored: StoredQuestion, policy: Policy) -> str:
        charter = stored.asked.charter
        if policy.trusts_members or plan_of(charter).question.privacy:
            return ""
        if need_of_study(charter).is_trust:
            return NO_TRUST
        if stored.state == PENDING and policy.approve == "auto":
            codebook = plan_of(self._record.charter).question
            return "" if picks_from_codebook(codebook, plan_of(charter).question) else NOT_IN_CODEBOOK
        return ""

    def _update_hold(self, stored: StoredQuestion, policy: Policy) -> StoredQuestion:
        """Hold or release a question as the policy now says. A change drops its dry run, which is then made anew."""
        asked, hold = stored.asked, self._why_held(stored, policy)
        if hold == stored.policy_hold:
            return stored
        if self._record.move(asked.id, [stored.state], stored.state, hold) and hold:
            self._observer.note(f"Holding {asked.label}.", *REASONS[hold])
        return self._record.matching(asked.id)[0]

    def _review(self, stored: StoredQuestion, policy: Policy) -> None:
        """Approve a pending question if the policy does so itself, or else keep its dry run up to date."""
        asked, is_automatic = stored.asked, policy.approve == "auto" and not stored.policy_hold
        if is_automatic and self._record.approve_automatically(asked.id, policy.daily_questions):
            return
        basis = policy, self._batches.stamps(), len(self._home.ledger.sent(asked.id))
        if stored.detail and stored.fault != NO_DATA and self._work[asked.id].reviewed_on == basis:
            return
        self._work[asked.id].reviewed_on = basis
        start = time.monotonic()

        def prepare() -> PreparedData:
            try:
                return self._prepared(asked, self._choose(stored), policy)
            except DataError as error:
                if self._diagnose(stored, error)[0]:
                    self._wait_for_data(stored, error, start)
                raise

        with within_memory(self._record, stored):
            dry_run = self._observer.pending(stored, prepare, policy)
        self._record.move(asked.id, [PENDING], PENDING, stored.policy_hold, dry_run)

    def _choose(self, stored: StoredQuestion) -> BatchRows:
        """Open a question's rows. A batch that it began with and that has gone is taken to be on its way back."""
        try:
            return self._batches.choose(stored.batches or self._batches.names(stored.asked.batch))
        except PolicyError as error:
            raise (DataError(*error.args) if stored.batches else error) from None

    def _read_rows(self, stored: StoredQuestion, policy: Policy) -> tuple[PreparedData, pb.Holding]:
        """Prepare a question's rows. Also return what its join says of them: the batches, and keyed hashes."""
        asked, record = stored.asked, self._record
        chosen = self._choose(stored)
        prepared = self._prepared(asked, chosen, policy)
        if chosen.stamp and self._choose(stored).stamp != chosen.stamp:
            self.is_due_again = True
            raise WaitingError("The files changed while they were read.")
        if stored.batches is None:
            record.set_batches(asked.id, chosen.batches)
        if prepared.plan.question.privacy:  # all else in a holding depends on the rows
            return prepared, pb.Holding(batches=chosen.batches)
        size = keys.digest("size", record.charter.digest, prepared.data.stats.rows_read, *chosen.batches)
        tag = keys.derived_key(self._home.key_for("sizes"), size)[:TAG_BYTES]
        return prepared, pb.Holding(batches=chosen.batches, size=tag, stamp=chosen.stamp)

    def _connect(self, stored: StoredQuestion, members: Members, policy: Policy) -> Connection:
        asked, record = stored.asked, self._record
        invitation, work = self._invitation_to(asked), self._work[asked.id]
        if work.may_send and work.rows is None:
            work.rows = self._read_rows(stored, policy)
        prepared, holding = work.rows or (None, None)
        policy = prepared.policy if prepared else policy

        def may_send() -> bool:
            is_approved = [each.state for each in record.matching(asked.id)] == [APPROVED]
            return self._work[asked.id].may_send and is_approved and record.has_accepted(asked.fingerprint)

        agent = MemberAgent(invitation, self._home, policy, prepared, record, members, may_send, self._observer.note)
        agent.holding = holding
        return Connection(invitation, agent, self._transport.of_question(asked.id), self._observer)

    def _follow(self, stored: StoredQuestion, members: Members, policy: Policy) -> None:
        """Run the question as a study, as far as it can go now. Raise `WaitingError` until it has ended."""
        asked, work = stored.asked, self._work[stored.asked.id]
        work.connection = work.connection or self._connect(stored, members, policy)
        try:
            result = work.connection.outcome(wait=False)
        except (WaitingError, StorageError, NetworkError):
            raise
        except GramfedError:
            if not self._study_record(asked).progress().ended:
                raise
        else:
            self._observer.answered(asked, result)
            self._record.finish(asked.id, ANSWERED, is_closed=False)
        self._work.pop(asked.id, None)

    def enter_decline(self, stored: StoredQuestion) -> None:
        """Enter a decline in the ledger, before the coordinator hears of it.

        If sums have left, the keys stay until the question closes, so that the site can read any result of them.
        """
        study = self._study_record(stored.asked)
        study.add_decline(rule=rule_of(stored.rule))
        self._work.pop(stored.asked.id, None)
        if not study.has_stored("submit 1"):
            self._erase_keys(study)

    def _erase_keys(self, study: StudyRecord) -> None:
        """End a question in the home, so that its masks can never be rebuilt."""
        if study.joins() and not study.progress().ended:
            study.end("The question was closed without an answer from this site.")

    def close(self, stored: StoredQuestion, told: pb.Standing, members: Members | None, policy: Policy) -> None:
        """Close a question as the coordinator has. `members` are those that it was put to, if they are known.

        A site that has begun on it first reads its log to the end, since that alone says whether its sums are in a
        result. Until the log can be read, the question stays open here.
        """
        asked, record = stored.asked, self._record
        state, detail = told.state if told.state in (ANSWERED, DECLINED, FAILED) else CANCELLED, printable(told.reason)
        is_in_result = False
        if stored.state != ANSWERED and stored.batches is not None:  # the site has read rows for it
            study = self._study_record(asked)
            record.update(asked.id, has_sent=(has_sent := study.has_stored("submit 1")))
            if state in (ANSWERED, FAILED) and members is not None and (has_sent or stored.state == APPROVED):
                try:
                    self._follow(stored, members, policy)
                except WaitingError:
                    return
                except (StorageError, NetworkError):
                    raise
                except GramfedError as error:
                    detail = sentences(error.args)
            detail = study.progress().failure or detail
            is_in_result = has_sent and not study.progress().failure
            self._erase_keys(study)
        if state == ANSWERED and not is_in_result:
            state = DECLINED if stored.state == DECLINED else LEFT_OUT
        self._work.pop(asked.id, None)
        record.finish(asked.id, state, detail)
        closed = record.matching(asked.id)[0]
        log_event("question", study=asked.id, state=closed.state)
        if closed.state != ANSWERED or stored.state == DECLINED:
            self._observer.note(f"Question {asked.label} has closed. {closed.account} {detail}".strip())
