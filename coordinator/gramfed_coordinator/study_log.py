"""`StudyLog`: the one way into the log of a study, or of a consortium's question.

The running coordinator and the commands beside it (`close`, `reinvite`, `exchange`) each open one. Every
append takes SQLite's write lock, catches up with the log, and checks the entry against the state that
results, so any number of processes and threads may use one study.
"""

import contextlib
import threading
import time
from collections.abc import Iterable, Iterator

from gramfed_coordinator.early_messages import EarlyMessages
from gramfed_coordinator.log import Log
from gramfed_coordinator.next_step import due
from gramfed_coordinator.registry import Registry
from gramfed_core.errors import OutOfTurnError, ProtocolError, StorageError, StudyError
from gramfed_core.events import log_event
from gramfed_core.names import listed
from gramfed_core.protocol.messages import COORDINATOR, Charter, make_entry, payload_pieces, read_statement
from gramfed_core.protocol.state import State, Step
from gramfed_proto import gramfed_pb2 as pb


class StudyLog:
    """Appends each entry that the protocol allows, and the coordinator's own statements as they fall due."""

    def __init__(self, log: Log, charter: Charter, registry: Registry) -> None:
        self.log, self.charter, self._registry = log, charter, registry
        self.early = EarlyMessages(registry.db)
        self._lock = threading.RLock()
        # A log of an earlier protocol can be read and served, and takes no more entries.
        self.earlier_release = log.earlier_release()
        self._state = log.earlier_state(charter) if self.earlier_release else State(charter)
        self._opened = time.time()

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
    def writing(self) -> Iterator[State]:
        """Give the state within a transaction, in which the coordinator may `say` something."""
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

    def say(self, state: State, body: pb.Statement | None, payload: bytes = b"") -> None:
        """Sign and append a statement of the coordinator's, if there is one."""
        if body is not None:
            entry = make_entry(self.charter, COORDINATOR, self._registry.secrets.signing_key, state.context, body)
            self._append(state, entry, (piece.payload for piece in payload_pieces(payload, 0)))

    def _take(self, state: State, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        self._append(state, entry, chunks)
        self.say(state, due(state, time_is_up=False))

    def begin_again(self) -> None:
        """Replace the entries of an earlier protocol by a new charter."""
        with self.log.db.transaction():
            self.log.clear()
            self.earlier_release, self._state = None, State(self.charter)
            self.say(self._state, due(self._state, time_is_up=False))

    def screen(self, caller: pb.Pass, entry: pb.Entry) -> pb.Statement | None:
        """Check an entry before any payload is read, and return its statement. Return None if the log has it."""
        statement = read_statement(entry)
        is_join = statement.HasField("join")
        if statement.sender != caller.site or (is_join and statement.join.identity != caller.identity):
            raise ProtocolError("A site may post only its own messages.")
        with self.state() as state:
            if state.holds(entry):
                return None
            self._registry.check_sender(caller, statement)
            if self._is_early(state, entry):
                self.early.screen(caller, entry)
        return statement

    def _is_early(self, state: State, entry: pb.Entry) -> bool:
        """Check an entry. Return whether it is ahead of its turn, and from a site that finished before a restore."""
        try:
            state.check(entry)
        except OutOfTurnError:
            if state.step is Step.ENDED or read_statement(entry).sender not in self._registry.with_outcome():
                raise
            return True
        return False

    def post(self, caller: pb.Pass, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        """Append a site's entry, whose payload has been checked, and close the step if it was the last."""
        with self.writing() as state:
            self._registry.admit(caller)  # again: the invitation may have been replaced during the upload
            if self.screen(caller, entry) is None:
                return
            if self._is_early(state, entry):
                self.early.add(caller.site, entry, chunks)
            else:
                self._take(state, entry, chunks)

    def time_is_up(self, state: State) -> bool:
        """Return whether the plan's deadline for joining has passed, or its timeout for the open step."""
        plan, now = state.roster, time.time()
        if state.step in (Step.CHARTER, Step.JOIN) and plan.deadline is not None and now >= plan.deadline.timestamp():
            return True
        if state.step is Step.CHARTER or (state.step is Step.JOIN and not self._registry.timeout_ends_joining):
            return False
        # Time in which no coordinator was running does not count against the sites.
        return plan.timeout is not None and now >= max(self.log.read(state.opened_at).time, self._opened) + plan.timeout

    def _due(self, state: State) -> pb.Statement | None:
        return due(state, time_is_up=self.time_is_up(state), gone=self._registry.gone_from(self.charter.study_id))

    def tick(self) -> None:
        """Append the early messages whose step has opened, and then the statement that is due, if any."""
        while self.early.sites():
            with self.writing() as state:
                early = self.early.due(state)
                if early is None:
                    break
                self._take(state, *early)
        with self.state() as state:
            if self.earlier_release or self._due(state) is None:
                return
        with self.writing() as state:
            self.say(state, self._due(state))

    def call(self, context: bytes, body: pb.Statement, payload: bytes) -> None:
        """State a total, open a round or end the study, unless another process has done so since `context`."""
        with self.writing() as state:
            if state.step is not Step.ENDED and state.context == context:
                self.say(state, body, payload)
                self.say(state, due(state, time_is_up=False))

    def seal(self, hashes: pb.Seal) -> None:
        """Append the signed hashes of the result's files to the ended log, unless it ends with them already."""
        with self.writing() as state:
            if state.seal != hashes:
                self.say(state, pb.Statement(seal=hashes))

    def close_joining(self) -> None:
        with self.writing() as state:
            if state.step is Step.JOIN and len(state.spoken) < state.needed:
                raise StudyError(
                    f"Joining cannot close: the plan's min_sites is {state.needed}, and {len(state.spoken)} "
                    f"joined. Still awaited: {listed(state.awaited)}."
                )
            if state.step is Step.JOIN:
                self.say(state, due(state, time_is_up=True))

    def cancel(self, reason: str) -> bool:
        """End the log with no result for anyone. Return False if it had ended, or is of an earlier protocol."""
        if self.earlier_release:
            return False
        with self.writing() as state:
            is_open = state.step is not Step.ENDED
            if is_open:
                self.say(state, pb.Statement(end=pb.End(cancelled=reason)))
        return is_open

    def readable(self, site: str) -> int:
        """Return how many entries the site may read. One that was left out sees up to the entry that says so."""
        with self.state() as state:
            return state.excluded_at.get(site, state.length)
