"""`SiteAgent`: decides what this site says next, and stores it before anyone can see it.

It asks disclosure control before every message, through `PreparedData`.
"""

import gc
from collections.abc import Callable, Iterable
from dataclasses import replace

from gramfed_client.earlier_studies import stored_matrices
from gramfed_client.home import Home
from gramfed_client.prepared_data import PreparedData
from gramfed_client.study_record import StoredJoin, StudyRecord, facts_of, identities
from gramfed_core import limits
from gramfed_core.analyses.groups import own_label_warnings
from gramfed_core.disclosure.cover import CROSSINGS, STRAYS
from gramfed_core.disclosure.decision import Decision
from gramfed_core.disclosure.objections import Objection, refuse
from gramfed_core.disclosure.policy import Policy
from gramfed_core.disclosure.protection import MATRIX, PRIVATE, TRUSTED
from gramfed_core.engine.driver import Driver
from gramfed_core.errors import DataError, OutOfTurnError, PolicyError, ProtocolError, Remedy, StudyError
from gramfed_core.invitation import Invitation
from gramfed_core.names import listed
from gramfed_core.protocol import message_builder
from gramfed_core.protocol.message_builder import MessageBuilder
from gramfed_core.protocol.messages import Message, read_statement
from gramfed_core.protocol.state import State, Step
from gramfed_core.study import Study, stated_rules
from gramfed_proto import gramfed_pb2 as pb

_WITHDRAW = "withdraw"
_CHANGED = (
    "The data has changed since this site joined, and joining has closed. To go on, put back the data that it "
    "joined with and read it in the same way. New data needs a new study.",
    Remedy("To leave this one", "withdraw"),
)
_RESTARTED = (
    "This study was under way when gramfed was upgraded, so it starts again with new keys and masks. The invitation "
    "still holds, and the ledger keeps what was sent before. The fingerprint will be a new one."
)
_OTHER_LOG = "The coordinator now shows another {} than the one this site acted on. Stop, and tell the other sites."


def _rows_read(used: PreparedData, offered: Iterable[str] = ()) -> dict[str, object]:
    """Return what the ledger says of the data behind a message."""
    return {"columns": list(dict.fromkeys([*offered, *used.columns])), "rows": used.data.stats.rows_used}


class SiteAgent:
    """Given the study so far, returns the one message that this site must send next, if any."""

    holding: pb.Holding | None = None  # what its join says of its rows, in a consortium

    def __init__(
        self,
        invitation: Invitation,
        home: Home,
        policy: Policy,
        prepared: PreparedData | None,
        approve: Callable[[str, bool], bool],
        note: Callable[[str], None],
    ) -> None:
        """No `prepared` data means that the site withdraws. `approve` is shown the fingerprint and whether it was
        checked before; it returns whether a person has checked it, or raises to stop."""
        self._charter, self._site = invitation.charter, invitation.site
        self._home, self._policy, self._approve, self._note = home, policy, approve, note
        self._prepared, self._asker = prepared, f"the coordinator at {invitation.address}"
        self._agreed: PreparedData | None = None
        self.record = StudyRecord(home, invitation)
        self.refusal: PolicyError | None = None
        self._joined: StoredJoin | None = None
        self._told: set[str] = set()
        if prepared is not None and not self.record.is_outdated():
            self._check_data(prepared)

    def _check_data(self, prepared: PreparedData) -> None:
        """Refuse, before anything is sent, data that has changed since joining closed or that the policy forbids."""
        progress = self.record.progress()
        if any(join.attempt == progress.attempt and join.data != prepared.digest for join in self.record.joins()):
            ended = "The study has ended, and the data or its flags have changed since. New data needs a new study."
            raise DataError(*[ended] if progress.ended else _CHANGED)
        if not (self.record.has_stored("submit 1") or progress.ended):
            decision = prepared.before_joining(self._home.ledger.sent(self._charter.study_id))
            refuse(decision.objections)
            self._tell(decision)

    def _tell(self, decision: Decision) -> None:
        for text in (text for text in decision.notices if text not in self._told):
            self._note(text)
        self._told.update(decision.notices)

    def _builder(self, secrets: bytes) -> MessageBuilder:
        return MessageBuilder(self._charter, self._site, self._home.identity, secrets)

    def next_message(self, study: Study) -> Message | None:
        """Return the message that the log, read to its end, asks of this site."""
        state = study.state
        if state.step in (Step.CHARTER, Step.JOIN):
            if self.record.restart_if_interrupted():
                self._note(_RESTARTED)
                if self._prepared is not None:
                    self._check_data(self._prepared)
            return self._join(state)
        if state.step is Step.ENDED or self._site in state.withdrawn:
            return None
        if self._prepared is not None and not self.record.has_stored(_WITHDRAW):
            joined = self.check_roster(study)
            if self._site not in state.awaited:
                return None
            try:
                message = self.record.stored_message(message_builder.slot(state))
                while message is None:
                    message = self._build_message(study, joined, self._prepared)
            except PolicyError as refusal:
                self.refusal = refusal
            else:
                try:
                    state.check(message.entry)
                except OutOfTurnError:
                    raise ProtocolError(_OTHER_LOG.format("log")) from None
                return message
        return self.record.stored_message(_WITHDRAW) or self._withdraw(state)

    def _join(self, state: State) -> Message | None:
        """Return this site's join: none if the log has it, the stored one if that still holds, or else a new one.

        Once a site has signed anything beyond a join, it is pinned to that join's attempt.
        """
        if self._prepared is None:
            raise StudyError(
                f"Joining is still open, so there is nothing to withdraw from. If {self._site} has joined, the "
                f"coordinator can strike that out with `gramfed reinvite {self._site}`."
            )
        joins, pinned = self.record.joins(), self.record.progress().attempt
        current = next((join for join in reversed(joins) if pinned in (None, join.attempt)), None)
        if pinned is None and self.record.has_declined():
            current = None  # a decline made the earlier joins void
        shown = state.joins.get(self._site)
        if current is not None and current.data == self._prepared.digest:
            if shown == read_statement(current.entry).join:
                return None
            # The log has struck the stored join out, or has gone on to a later one.
            is_stale = state.holds(current.entry) or (shown is not None and shown.attempt >= current.attempt)
            if pinned is not None and is_stale:
                raise ProtocolError(_OTHER_LOG.format("roster"))
            if not is_stale:
                return Message(current.entry)
        elif current is not None:
            self._note("The data has changed since the last run, so this site joins afresh.")
        attempt = 1 + max([shown.attempt if shown else 0, *(join.attempt for join in joins)])
        return self._new_join(state, self._prepared, attempt)

    def _new_join(self, state: State, prepared: PreparedData, attempt: int) -> Message:
        """Make a join with fresh keys, and store it in the ledger before it is sent."""
        decision = prepared.before_joining(self._home.ledger.sent(self._charter.study_id))
        rules = stated_rules(self._policy, prepared.columns, decision.checks, decision.rho_left)
        secrets = message_builder.fresh_secrets()
        offer, codings = prepared.offer, prepared.codings
        holding, labels = self.holding, prepared.data.stats.labels
        if shared := [name for name in labels if own_label_warnings({name: labels[name]})]:
            holding = pb.Holding(shared_groups=shared)
            holding.MergeFrom(self.holding or pb.Holding())
        message = self._builder(secrets).join(attempt, offer, codings, rules, holding)
        if state.step is Step.JOIN:
            state.check(message.entry)
        facts = facts_of(state) | _rows_read(prepared, offer) | {"trust": self._policy.trust}
        facts |= self.asked_and_approved()
        self.record.add_join(StoredJoin(attempt, secrets, prepared.digest, message.entry), **facts)
        return message

    def asked_and_approved(self) -> dict[str, str]:
        """Return who asked and who approved, for the ledger."""
        return {"asked_by": self._asker, "approved_by": self._home.approver(self._charter.study_id)}

    def _own_join(self, state: State) -> StoredJoin:
        for join in self.record.joins():
            if read_statement(join.entry).join == state.joins[self._site]:
                return join
        raise ProtocolError(
            f"The roster holds a join for {self._site} that this site did not make, so a key was swapped. "
            "No sums were sent. Stop, and tell the other sites."
        )

    def tag_key(self, state: State) -> bytes:
        return self._builder(self._own_join(state).secrets).tag_key(state)

    def check_roster(self, study: Study) -> StoredJoin:
        """Check, once a run, that the roster holds this site's join for this data, under an approved fingerprint."""
        if self._joined is not None:
            return self._joined
        state, progress = study.state, self.record.progress()
        if progress.fingerprint not in (None, state.fingerprint):
            raise ProtocolError(_OTHER_LOG.format("roster"))
        own = self._own_join(state)
        if self._prepared is not None and own.data != self._prepared.digest:
            raise DataError(*_CHANGED)
        for site in self._home.ledger.changed_keys(self._charter.study_id, identities(state)):
            self._note(f"Warning: {site} has a new key since an earlier study. Compare the fingerprint with them.")
        for warning in study.agreement.warnings() if study.agreement else ():
            self._note(warning)
        if self._approve(state.fingerprint, progress.checked == state.fingerprint):
            self.record.update(checked=state.fingerprint)
        elif self._policy.require_fingerprint and progress.fingerprint is None:
            raise PolicyError(
                "This site's policy requires a checked fingerprint (require_fingerprint = true), so no sums were "
                f"sent. Compare it with {listed(s for s in state.members if s != self._site)} by another route.",
                Remedy("To give theirs", "fingerprint", "TEXT", is_complete=False),
                Remedy("To be asked", "confirm"),
            )
        self._joined = own
        return own

    def _build_message(self, study: Study, joined: StoredJoin, prepared: PreparedData) -> Message | None:
        """Make and store the message that is due. None if another study sent sums meanwhile: decide again."""
        state, driver = study.state, study.driver
        if driver is None:
            raise ProtocolError("The study has no columns to sum.")
        used = self._agreed = self._agreed or prepared.for_columns(driver.outline.question)
        if not self.record.has_stored("submit 1"):
            if study.agreement and (cause := study.agreement.conflict_at(self._site, used.data.stats.codings)):
                raise PolicyError(f"This site withdraws, and has sent no sums. {cause}")
            if used.outline.schema.columns != prepared.outline.schema.columns:
                self._note(f"In the columns that all sites have, {used.data.summary()}")
        ledger, study_id = self._home.ledger, self._charter.study_id
        is_submit = state.step is Step.SUBMIT
        if is_submit and not driver.sums_done:
            ledger.check()
        past = [] if driver.sums_done else ledger.sent(study_id)
        decision = used.decision(past, identities(state), state.threshold, driver)  # again after a dropout
        refuse([*decision.objections, *self.further_objections(state, driver, decision)])
        if not driver.sums_done:
            self._tell(decision)
        message = self._builder(joined.secrets).build_message(
            state, lambda: used.vector(driver, decision, len(state.cohort), self._note)
        )
        has_values = is_submit and not driver.counting and decision.checks <= driver.counted.keys()
        with self._home.db.transaction():
            said = facts_of(state) | _rows_read(used) | ({"queries": driver.describe()} if is_submit else {})
            if has_values and driver.is_first_sum:
                if len(ledger.sent(study_id)) != len(past):
                    return None
                said |= self._protection(used, driver, decision)
            self.record.update(fingerprint=state.fingerprint, attempt=joined.attempt)
            event = "count" if is_submit and not has_values else state.step.value
            self.record.add_message(message_builder.slot(state), message, event, **said)
        return message

    def further_objections(self, state: State, driver: Driver, decision: Decision) -> Iterable[Objection]:
        """Return the objections that rest on the other sites' joins. Only a consortium has any."""
        return ()

    def _protection(self, used: PreparedData, driver: Driver, decision: Decision) -> dict[str, object]:
        """Return what the ledger keeps of the first sums, within the transaction that stores them."""
        if privacy := used.plan.question.privacy:  # this is the charge, for all the study's rounds
            return {"protection": PRIVATE, "rho": decision.rho, "epsilon": privacy.epsilon, "delta": privacy.delta}
        matrices = dict(used.earlier.keyed_now)
        if decision.matrix is not None:
            took_cover = not {CROSSINGS, STRAYS}.isdisjoint(driver.counted)
            matrices[self._charter.study_id] = {0: replace(decision.matrix, took_cover=took_cover)}
        return {
            "protection": TRUSTED if decision.relies_on_trust else MATRIX,
            "matrices": {study: stored_matrices(self._home.db, each) for study, each in matrices.items()},
        }

    def _withdraw(self, state: State) -> Message:
        message = self._builder(b"").withdraw()
        self.record.add_message(_WITHDRAW, message, _WITHDRAW, **facts_of(state))
        return message

    def end(self, study: Study, failure: str | None) -> None:
        self._prepared = self._agreed = None
        if sum(map(len, study.totals)) >= 32 * limits.MIB:
            gc.collect()  # so that a large result is written in the memory that the site's own sums took
        self.record.end(study if failure is None else failure)
