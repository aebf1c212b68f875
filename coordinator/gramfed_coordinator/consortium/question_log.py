"""`QuestionLog`: the log of one question, in a folder that holds no secret."""

import time
from collections.abc import Iterable
from pathlib import Path

from gramfed_coordinator.consortium.membership import Membership
from gramfed_coordinator.consortium.store import Store
from gramfed_coordinator.log import Log
from gramfed_coordinator.study_log import StudyLog, own_statement
from gramfed_core.consortium.asked import Asked
from gramfed_core.errors import ProtocolError
from gramfed_core.protocol.next_step import due
from gramfed_core.protocol.state import State, Step
from gramfed_proto import gramfed_pb2 as pb


class QuestionLog(StudyLog):
    """A question's log. Nobody waits for a site that has declined, and the plan's `timeout` also ends the joining."""

    def __init__(self, folder: Path, asked: Asked, membership: Membership, store: Store) -> None:
        super().__init__(Log(folder), asked.charter, membership.secrets.signing_key)
        self.folder, self.asked, self._membership, self._store = folder, asked, membership, store

    def screen(self, caller: pb.Pass, entry: pb.Entry) -> pb.Statement | None:
        statement, members = own_statement(caller, entry), self._membership.members()
        if members is None or members.sites.get(caller.site) != caller.identity:
            raise ProtocolError("Only an enrolled site may post.")
        with self.state() as state:
            if state.holds(entry):
                return None
            state.check(entry)
        return statement

    def post(self, caller: pb.Pass, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        with self._writing() as state:
            if self.screen(caller, entry) is not None:
                self._take(state, entry, chunks)

    def awaited(self, state: State) -> list[str]:
        declined = self._store.declines(self.asked.id)
        return [site for site in state.awaited if site not in declined]

    def _time_is_up(self, state: State) -> bool:
        timeout = state.roster.timeout
        if state.step is Step.JOIN and timeout is not None:
            return super()._time_is_up(state) or time.time() >= max(self.log.read(0).time, self._opened) + timeout
        return super()._time_is_up(state)

    def _due(self, state: State) -> pb.Statement | None:
        if state.step in (Step.CHARTER, Step.CALL, Step.ENDED):
            return super()._due(state)
        if state.step is Step.JOIN:
            for site in self._store.declines(self.asked.id).keys() & state.joins.keys():
                return pb.Statement(void=pb.Void(site=site))
        awaited = self.awaited(state)
        if len(state.spoken) + len(awaited) < state.needed:
            return pb.Statement(end=pb.End())
        return due(state, time_is_up=not awaited or self._time_is_up(state))

    def cancel(self, reason: str) -> bool:
        """End the log with no result for anyone. Return False if it had ended, or is of an earlier protocol."""
        if self.earlier_release:
            return False
        with self._writing() as state:
            is_open = state.step is not Step.ENDED
            if is_open:
                self._say(state, pb.Statement(end=pb.End(cancelled=reason)))
        return is_open
