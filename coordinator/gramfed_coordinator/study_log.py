"""`StudyLog`: the one way into a study's log.

The running coordinator and the commands beside it (`close`, `reinvite`, `exchange`) each open one. Every
append takes SQLite's write lock, catches up with the log, and checks the entry against the state that
results, so any number of processes and threads may use one study.
"""

import contextlib
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from gramfed_coordinator.log import Log
from gramfed_core.errors import ProtocolError, StorageError, StudyError
from gramfed_core.events import log_event
from gramfed_core.names import listed
from gramfed_core.protocol.messages import COORDINATOR, Charter, make_entry, payload_pieces, read_statement
from gramfed_core.protocol.next_step import due
from gramfed_core.protocol.state import State, Step
from gramfed_proto import gramfed_pb2 as pb


def own_statement(caller: pb.Pass, entry: pb.Entry) -> pb.Statement:
    statement = read_statement(entry)
    if statement.sender != caller.site or (statement.HasField("join") and statement.join.identity != caller.identity):
        raise ProtocolError("A site may post only its own messages.")
    return statement


class StudyLog(ABC):
    """Appends what the rules allow, and says what they make due. A subclass decides who may post."""

    def __init__(self, log: Log, charter: Charter, signing_key: bytes) -> None:
        self.log, self.charter, self._signing_key = log, charter, signing_key
        self._lock = threading.RLock()
        # A log of an earlier protocol can be read and served, and takes no more entries.
        self.earlier_release = log.earlier_release()
        self._state = log.earlier_state(charter) if self.earlier_release else State(charter)
        self._opened = time.time()

    @abstractmethod
    def screen(self, caller: pb.Pass, entry: pb.Entry) -> pb.Statement | None:
        """Check an entry before any payload is read, and return its statement. Return None if the log has it."""

    @abstractmethod
    def post(self, caller: pb.Pass, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        """Append a site's entry, whose payload has been checked, and close the step if it was the last."""

    @contextlib.contextmanager
    def state(self) -> Iterator[State]:
        """Give the log's state, up to date and unchanging for as long as it is held."""
        with self._lock:
            for position in range(self._state.length, len(self.log)):
                try:
                    self._state.apply(self.log.read(position).entry)
                except ProtocolError as error:
                    raise self.log.damaged(position, error) from None
            yield self._state

    @contextlib.contextmanager
    def _writing(self) -> Iterator[State]:
        if self.earlier_release:
            raise ProtocolError(f"This study ran under {self.earlier_release}, and its log takes nothing more.")
        with self._lock:
            try:
                with self.log.db.transaction(), self.state() as state:
                    yield state
            except (StorageError, OSError):
                self._state = State(self.charter)  # it may be ahead of the disk
                raise

    def _append(self, state: State, entry: pb.Entry, chunks: Iterable[bytes] = ()) -> None:
        state.apply(entry)
        self.log.append(state.length - 1, entry, chunks)
        statement = read_statement(entry)
        kind, sender = statement.WhichOneof("body") or "", statement.sender or "the coordinator"
        log_event("entry", study=self.charter.study_id, kind=kind, sender=sender, round=state.round)

    def _say(self, state: State, body: pb.Statement | None, payload: bytes = b"") -> None:
        if body is not None:
            entry = make_entry(self.charter, COORDINATOR, self._signing_key, state.context, body)
            self._append(state, entry, (piece.payload for piece in payload_pieces(payload, 0)))

    def _take(self, state: State, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        self._append(state, entry, chunks)
        self._say(state, due(state, time_is_up=False))

    def _time_is_up(self, state: State) -> bool:
        plan, now = state.roster, time.time()
        if state.step in (Step.CHARTER, Step.JOIN):
            return plan.deadline is not None and now >= plan.deadline.timestamp()
        # Time in which no coordinator was running does not count against the sites.
        return plan.timeout is not None and now >= max(self.log.read(state.opened_at).time, self._opened) + plan.timeout

    def _due(self, state: State) -> pb.Statement | None:
        return due(state, time_is_up=self._time_is_up(state))

    def tick(self) -> None:
        """Say whatever the log and the clock make due."""
        with self.state() as state:
            if self.earlier_release or self._due(state) is None:
                return
        with self._writing() as state:
            self._say(state, self._due(state))

    def call(self, context: bytes, body: pb.Statement, payload: bytes) -> None:
        """State a total, open a round or end the study, unless another process has done so since `context`."""
        with self._writing() as state:
            if state.step is not Step.ENDED and state.context == context:
                self._say(state, body, payload)
                self._say(state, due(state, time_is_up=False))

    def seal(self, hashes: pb.Seal) -> None:
        """Sign the hashes of the result's files into the log, which has ended, unless they are its last word."""
        with self._writing() as state:
            if state.seal != hashes:
                self._say(state, pb.Statement(seal=hashes))

    def close_joining(self) -> None:
        with self._writing() as state:
            if state.step is Step.JOIN and len(state.spoken) < state.needed:
                raise StudyError(
                    f"Joining cannot close: the plan's min_sites is {state.needed}, and {len(state.spoken)} "
                    f"joined. Still awaited: {listed(state.awaited)}."
                )
            if state.step is Step.JOIN:
                self._say(state, due(state, time_is_up=True))

    def readable(self, site: str) -> int:
        """Return how many entries the site may read. One that was left out sees up to the entry that says so."""
        with self.state() as state:
            return state.excluded_at.get(site, state.length)
