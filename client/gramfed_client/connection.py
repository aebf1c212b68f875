"""One run of a site: follow the log, send the message that is due, and reconnect whenever need be."""

import contextlib
import time

from gramfed_client.retrying import Observer, Retrying, pauses
from gramfed_client.site_agent import SiteAgent
from gramfed_client.transport.base import InterruptedLinkError, Transport
from gramfed_core.errors import GramfedError, OutOfTurnError, StudyError, WaitingError, sentences
from gramfed_core.events import log_event
from gramfed_core.invitation import Invitation
from gramfed_core.names import listed
from gramfed_core.protocol.messages import Message, entry_hash, read_statement
from gramfed_core.protocol.receiver import Receiver
from gramfed_core.protocol.state import State, Step
from gramfed_core.result import Result
from gramfed_core.study import Study

_LEAVING_SECONDS = 20


class Connection:
    """Carries a site's messages to the coordinator, and the log back, until the site has the outcome."""

    def __init__(self, invitation: Invitation, agent: SiteAgent, transport: Transport, observer: Observer) -> None:
        self._site, self._agent, self._transport, self._observer = invitation.site, agent, transport, observer
        self._study = Study(invitation.charter, agent.tag_key)
        self._retrying = Retrying(transport, observer)
        self._receiver = Receiver(
            self._study.state.check, totals_only=True, progress=self._retrying.progress("Receiving")
        )
        self._stored_length = 0  # of the log, if the study ended in an earlier run

    def outcome(self, *, wait: bool) -> Result:
        """Return the result, and store it in the home. Raise an error if there is none, or none yet."""
        progress = self._agent.record.progress()
        if progress.ended and not self._agent.record.is_interrupted():
            if progress.failure:
                raise StudyError(progress.failure)
            stored = self._agent.record.finished_study()
            if stored is None:
                raise StudyError("The study ended under an earlier gramfed. Its result is in the coordinator's folder.")
            result, self._stored_length = stored.result(), stored.state.length
            self._observer.note(f"The study ended earlier. Fingerprint: {result.fingerprint}")
            return result
        self._retrying.run(lambda: self._follow(wait), wait=wait)
        return self._conclude()

    def _is_over(self) -> bool:
        state = self._study.state
        return state.step is Step.ENDED or self._study.failure is not None or self._site in state.excluded_at

    def _follow(self, wait: bool) -> None:
        study, posted = self._study, set[bytes]()
        state = study.state
        with contextlib.closing(self._transport.follow(self._receiver.position(state.length))) as pieces:
            for message in self._receiver.messages(pieces):
                if message is not None:
                    study.feed(message)
                    if self._is_over():
                        return
                    continue
                self._retrying.reset()
                if not self._say_what_is_due(posted):
                    if state.awaited and not wait:
                        break
                    self._observer.waiting(state.step.value, state.round, state.awaited)
        if self._agent.refusal is not None:
            self._observer.note(*self._agent.refusal.args)
        raise WaitingError(f"{_awaiting(state, self._site)} {self._transport.next_step()}")

    def _say_what_is_due(self, posted: set[bytes]) -> bool:
        """Send the message that is due, and return whether there was one."""
        due = self._agent.next_message(self._study)
        if due is not None and entry_hash(due.entry) not in posted:
            with contextlib.suppress(OutOfTurnError):  # if the step closed meanwhile, the log will say so
                if self._transport.post(due, self._retrying.progress("Sending")):
                    kind, state = _kind(due, self._study), self._study.state
                    log_event("sent", study=state.charter.study_id, kind=kind, round=state.round)
                    self._observer.sent(kind, state.round)
            posted.add(entry_hash(due.entry))
        return due is not None

    def _conclude(self) -> Result:
        study, agent = self._study, self._agent
        state = study.state
        try:
            if self._site in state.excluded_at:
                late = "it was declared gone" if self._site in state.members else "joining closed without it"
                raise StudyError(f"{self._site} is not in this study: {late}. Its rows are not in the result.")
            result = study.result()
        except GramfedError as error:
            reason = agent.refusal or error
            agent.end(study, sentences(reason.args))
            raise reason from None
        agent.check_roster(study)  # or a log made up from end to end would pass for a result
        if agent.refusal is not None:
            self._observer.note(*agent.refusal.args)
        agent.end(study, None)
        log_event("result received", study=state.charter.study_id)
        return result

    def leave(self, *, wait: bool) -> None:
        """Tell the coordinator that it need not stay for this site. It may have gone already."""
        if not self._agent.record.progress().ended or self._agent.record.is_outdated():
            return
        if not self._study.state.length:
            self._call_again()
            return
        deadline = time.monotonic() + (_LEAVING_SECONDS if wait else 0)
        for pause in pauses():
            try:
                self._transport.leave()
            except InterruptedLinkError:
                if time.monotonic() + pause < deadline:
                    time.sleep(pause)
                    continue
            except GramfedError:
                pass
            return

    def _call_again(self) -> None:
        """Call after the study has ended, since a coordinator that was restored may be waiting for this site."""
        try:
            if self._transport.holds(self._stored_length):
                self._transport.leave()
                return
        except GramfedError:
            return
        try:
            has_arrived = self._transport.resend(self._agent.record.sent_messages())
        except GramfedError as error:
            self._observer.note(f"The coordinator's log has lost entries, and they could not be sent again: {error}")
            return
        self._observer.note(
            "The coordinator's log has lost entries, as after a restore, so this site's messages were sent again."
            if has_arrived
            else f"If the coordinator was restored from a backup and waits for this site, send it {self._site}.request."
        )
        if self._agent.record.has_dropped_submissions():
            self._observer.note(
                "This site has not kept its large submissions. If the coordinator has lost one, it cannot finish: "
                "give it this site's result, which stands, or start a new study."
            )


def _kind(message: Message, study: Study) -> str:
    kind = read_statement(message.entry).WhichOneof("body") or ""
    return "count" if kind == "submit" and study.driver and study.driver.counting else kind


def _awaiting(state: State, site: str) -> str:
    others = [other for other in state.awaited if other != site]
    return f"Waiting for {listed(others) if others and state.length else 'the coordinator'}."
