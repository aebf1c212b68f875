"""`Answering`: takes each question that a site holds from its approval to its outcome."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from gramfed_client.connection import Connection, SiteObserver
from gramfed_client.consortium.agent import MemberAgent
from gramfed_client.consortium.batches import TAG_BYTES, Batches, Chosen
from gramfed_client.consortium.record import APPROVED, CLOSED, PENDING, Held, MemberRecord
from gramfed_client.declining import enter_decline
from gramfed_client.home import Home
from gramfed_client.keyed_rows import Provenance
from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import RowSource
from gramfed_client.study_record import StudyRecord
from gramfed_client.transport.base import ConsortiumTransport
from gramfed_core.consortium.asked import ANSWERED, DECLINED, Asked
from gramfed_core.consortium.holds import NO_TRUST, NOT_IN_CODEBOOK, REASONS
from gramfed_core.consortium.members import Members
from gramfed_core.disclosure.codebook import picks_from_codebook
from gramfed_core.disclosure.decision import forbidden
from gramfed_core.disclosure.objections import refuse
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import GramfedError, NetworkError, PolicyError, ProtocolError, StorageError, WaitingError
from gramfed_core.invitation import Invitation
from gramfed_core.need import need_of_study
from gramfed_core.plan import plan_of
from gramfed_core.protocol import keys
from gramfed_core.result import Result
from gramfed_proto import gramfed_pb2 as pb


class QuestionObserver(SiteObserver, Protocol):
    """Is told what becomes of each question."""

    def pending(self, held: Held, prepare: Callable[[], PreparedData], policy: Policy) -> str:
        """Return the question as an officer should read it."""

    def answered(self, asked: Asked, result: Result) -> None: ...


def _rule(error: GramfedError) -> str:
    """Return all that the coordinator learns of why a site declines."""
    if isinstance(error, PolicyError):
        return ", ".join(name for name in error.rules if name in (*vars(Policy()), "batch")) or "policy"
    return "protocol" if isinstance(error, ProtocolError) else "data"


def _refuse_unlisted(asked: Asked, policy: Policy) -> None:
    """Refuse columns and kinds of analysis that the policy does not list, which no trust or approval would change."""
    question = plan_of(asked.charter).question
    if not question.is_open:
        refuse(each for each in forbidden(policy, Outline(question)) if each.rule in ("columns", "analyses"))


class Answering:
    """Nothing that rests on the site's rows is said of a question before it is approved, not even a refusal."""

    def __init__(
        self,
        invitation: Invitation,
        home: Home,
        record: MemberRecord,
        batches: Batches,
        transport: ConsortiumTransport,
        observer: QuestionObserver,
        *,
        new_rows: bool = False,
    ) -> None:
        self._invitation, self._home, self._record = invitation, home, record
        self._batches, self._transport, self._observer = batches, transport, observer
        self._new_rows = new_rows
        self._connections: dict[str, Connection] = {}
        self._sending: set[str] = set()  # the question whose turn it is, if it is open

    def _invitation_to(self, asked: Asked) -> Invitation:
        return replace(self._invitation, charter=asked.charter)

    def _prepared(self, asked: Asked, chosen: Chosen, policy: Policy) -> PreparedData:
        def open_batches(names: tuple[str, ...]) -> tuple[RowSource, tuple[str, ...]]:
            other = self._batches.choose(names)
            return other.source, other.batch_of

        def batches_asked(question: str) -> tuple[str, ...] | None:
            return next((held.batches for held in self._record.matching(question)), None)

        secret, consortium = self._home.key_for("rows"), self._record.charter.study_id
        provenance = Provenance(secret, self._new_rows, consortium, chosen.batch_of, open_batches, batches_asked)
        return PreparedData(chosen.source, plan_of(asked.charter), policy, provenance, site=self._invitation.site)

    def attend(self, held: Held, members: Members, policy: Policy, *, is_awaited: bool) -> None:
        """Do what is due for an open question that was put to the accepted members."""
        asked, record = held.asked, self._record
        try:
            if held.state == PENDING and not held.detail:
                _refuse_unlisted(asked, policy)
            if held.state in (PENDING, APPROVED):
                held = self._update_hold(held, policy)
            if held.state == PENDING:
                self._consider(held, policy)
                [held] = record.matching(asked.id)
            if held.state == APPROVED and is_awaited and not held.hold:
                self._sending = {asked.id}
                self._follow(held, members, policy)
        except WaitingError:
            pass
        except (StorageError, NetworkError):
            raise
        except GramfedError as error:
            if record.move(asked.id, [PENDING, APPROVED], DECLINED, _rule(error), str(error)):
                self._observer.note(f"Declined {asked.label}, naming only {_rule(error)}. {error}")
        finally:
            self._sending = set()

    def _why_held(self, held: Held, policy: Policy) -> str:
        charter = held.asked.charter
        if policy.trusts_members:
            return ""
        if need_of_study(charter).is_trust:
            return NO_TRUST
        if held.state == PENDING and policy.approve == "auto":
            codebook = plan_of(self._record.charter).question
            return "" if picks_from_codebook(codebook, plan_of(charter).question) else NOT_IN_CODEBOOK
        return ""

    def _update_hold(self, held: Held, policy: Policy) -> Held:
        """Hold or release a question as the policy now says. A change drops its dry run, which is then made anew."""
        asked, hold = held.asked, self._why_held(held, policy)
        if hold == held.hold:
            return held
        if self._record.move(asked.id, [held.state], held.state, hold) and hold:
            self._observer.note(f"Holding {asked.label}. {REASONS[hold]}")
        return self._record.matching(asked.id)[0]

    def _consider(self, held: Held, policy: Policy) -> None:
        asked, is_automatic = held.asked, policy.approve == "auto" and not held.hold
        if is_automatic and self._record.approve_automatically(asked.id, policy.daily_questions):
            return
        if not held.detail:

            def prepare() -> PreparedData:
                return self._prepared(asked, self._batches.choose(self._batches.names(asked.batch)), policy)

            self._record.move(asked.id, [PENDING], PENDING, held.hold, self._observer.pending(held, prepare, policy))

    def _take_up(self, held: Held, policy: Policy) -> tuple[PreparedData, pb.Holding]:
        asked, record = held.asked, self._record
        chosen = self._batches.choose(held.batches or self._batches.names(asked.batch))
        prepared = self._prepared(asked, chosen, policy)
        if held.batches is None:
            record.take_up(asked.id, chosen.batches)
        size = keys.digest("size", record.charter.digest, prepared.data.stats.rows_read, *chosen.batches)
        tag = keys.derived_key(self._home.key_for("sizes"), size)[:TAG_BYTES]
        return prepared, pb.Holding(batches=chosen.batches, size=tag, stamp=chosen.stamp)

    def _connect(self, held: Held, members: Members, policy: Policy) -> Connection:
        asked, record = held.asked, self._record
        invitation = self._invitation_to(asked)
        prepared, holding = self._take_up(held, policy) if asked.id in self._sending else (None, None)

        def may_send() -> bool:
            is_approved = [each.state for each in record.matching(asked.id)] == [APPROVED]
            return asked.id in self._sending and is_approved and record.has_accepted(asked.fingerprint)

        agent = MemberAgent(invitation, self._home, policy, prepared, record, members, may_send, self._observer.note)
        agent.holding = holding
        return Connection(invitation, agent, self._transport.of_question(asked.id), self._observer)

    def _follow(self, held: Held, members: Members, policy: Policy) -> None:
        asked = held.asked
        if asked.id not in self._connections:
            self._connections[asked.id] = self._connect(held, members, policy)
        try:
            result = self._connections[asked.id].outcome(wait=False)
        except (WaitingError, StorageError, NetworkError):
            raise
        except GramfedError as error:
            if not StudyRecord(self._home, self._invitation_to(asked)).progress().ended:
                raise
            self._record.move(asked.id, [APPROVED], CLOSED, detail=str(error))
            self._observer.note(f"No answer to {asked.label}. {error}")
        else:
            self._observer.answered(asked, result)
            self._record.move(asked.id, [APPROVED], ANSWERED)
        del self._connections[asked.id]

    def enter_decline(self, held: Held) -> None:
        """Enter a decline in the ledger, before the coordinator hears of it."""
        invitation = self._invitation_to(held.asked)
        study = StudyRecord(self._home, invitation)
        enter_decline(self._home, invitation, study, rule=held.rule)
        self._forget(held, study)

    def _forget(self, held: Held, study: StudyRecord) -> None:
        """Erase the question's keys, so that its masks can never be rebuilt."""
        self._connections.pop(held.asked.id, None)
        if study.joins() and not study.progress().ended:
            with self._home.db.transaction():
                study.end([], [], "The question was closed without an answer from this site.")

    def close(self, held: Held, members: Members | None, policy: Policy, *, has_ended: bool) -> None:
        """A question that the coordinator calls closed. `members` are those that it was put to, if they are known."""
        asked = held.asked
        if held.state == APPROVED and has_ended and members is not None and held.batches is not None:
            try:
                self._follow(held, members, policy)
            except WaitingError:
                return
            except (StorageError, NetworkError):
                raise
            except GramfedError as error:
                self._observer.note(f"No answer to {asked.label}. {error}")
        if self._record.move(asked.id, [PENDING, APPROVED], CLOSED):
            self._observer.note(f"{asked.label} was closed without an answer from this site.")
        if held.batches is not None and self._record.matching(asked.id)[0].state != ANSWERED:
            self._forget(held, StudyRecord(self._home, self._invitation_to(asked)))
        self._record.close(asked.id)
