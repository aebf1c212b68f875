"""`MemberAgent`: a `SiteAgent` for one question of a consortium."""

from collections.abc import Callable, Iterable

from gramfed_client.consortium import growth
from gramfed_client.consortium.record import MemberRecord
from gramfed_client.home import Home
from gramfed_client.prepared_data import PreparedData
from gramfed_client.site_agent import SiteAgent
from gramfed_client.study_record import StoredJoin
from gramfed_core.consortium.members import Members
from gramfed_core.disclosure.decision import Decision
from gramfed_core.disclosure.objections import Objection
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.driver import Driver
from gramfed_core.errors import StudyError
from gramfed_core.invitation import Invitation
from gramfed_core.protocol.messages import Message
from gramfed_core.protocol.state import State
from gramfed_core.study import Study


class MemberAgent(SiteAgent):
    """Checks the roster against the enrolled members. Where a study's site would withdraw, it raises the refusal."""

    def __init__(
        self,
        invitation: Invitation,
        home: Home,
        policy: Policy,
        prepared: PreparedData | None,
        consortium: MemberRecord,
        members: Members,
        may_send: Callable[[], bool],
        note: Callable[[str], None],
    ) -> None:
        super().__init__(invitation, home, policy, prepared, lambda *_: True, note)
        self._consortium, self._members, self._may_send = consortium, members, may_send
        self._has_sent = False

    def asked_and_approved(self) -> dict[str, str]:
        [stored] = self._consortium.matching(self._charter.study_id)
        by_policy = {"approved_by": 'the policy (approve = "auto")'} if stored.rule == "auto" else {}
        return super().asked_and_approved() | {"asked_by": stored.asked.analyst} | by_policy

    def next_message(self, study: Study) -> Message | None:
        self._check_may_send()
        message = super().next_message(study)
        if not self._has_sent and self.record.has_stored("submit 1"):
            self._consortium.update(self._charter.study_id, has_sent=True)
            self._has_sent = True
            self._check_may_send()  # again, so that an officer who was told that no sums had left was told the truth
        return message

    def _check_may_send(self) -> None:
        if not self._may_send():
            raise StudyError("The question was closed or declined, or the members have changed.")

    def check_roster(self, study: Study) -> StoredJoin:
        self._members.check_roster(study.state)
        return super().check_roster(study)

    def further_objections(self, state: State, driver: Driver, decision: Decision) -> Iterable[Objection]:
        is_due = not (driver.sums_done or self._policy.trusts_members or decision.rho)
        return growth.objections(self._policy, state, self._consortium) if is_due else ()

    def _build_message(self, study: Study, joined: StoredJoin, prepared: PreparedData) -> Message | None:
        message = super()._build_message(study, joined, prepared)
        is_exact = not study.plan.question.privacy
        if is_exact and study.driver is not None and study.driver.is_first_sum and study.state.round_sites:
            growth.remember(study.state, self._consortium)  # before the sums can leave
        return message

    def _withdraw(self, state: State) -> Message:
        raise self.refusal or StudyError("The question was closed.")
