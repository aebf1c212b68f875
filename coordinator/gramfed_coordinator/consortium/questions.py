"""`Consortium`: takes questions in, and moves each on until it has an outcome."""

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

from gramfed_coordinator import log
from gramfed_coordinator.consortium import archive, store
from gramfed_coordinator.consortium.membership import Membership, check_new_name
from gramfed_coordinator.registry import Registry, create_study
from gramfed_coordinator.replay import Conclude, advance
from gramfed_coordinator.study_log import StudyLog
from gramfed_core import limits
from gramfed_core.consortium.asked import ANSWERED, CANCELLED, DECLINED, FAILED, OPEN, Asked
from gramfed_core.database import Database, DatabaseSchema
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import GramfedError, ProtocolError, sentences
from gramfed_core.invitation import ANALYST, SITE
from gramfed_core.names import listed
from gramfed_core.plan import Plan, plan_of
from gramfed_core.protocol.state import Step
from gramfed_core.result import Result
from gramfed_core.storage import make_folder
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb


def create_consortium(folder: Path, codebook: Plan, analysts: Sequence[str]) -> None:
    """Create a consortium, in place of any that has not started."""
    roles = dict.fromkeys(codebook.roster.sites, SITE)
    for name in analysts:
        check_new_name(name, ANALYST, roles)
        roles[name] = ANALYST
    store.create(folder, roles)
    create_study(folder, codebook, analysts)


def _log_schema(plan: Plan) -> DatabaseSchema:
    """Give a small question's log small pages. A log has four at least, so large ones would be nearly all empty."""
    queries = () if plan.question.is_open else Outline(plan.question).first_round
    is_small = sum(query.size for query in queries) < limits.CHUNK_BYTES
    return replace(log.SCHEMA, page_bytes=4_096) if is_small and queries else log.SCHEMA


class Consortium:
    """An open consortium. All its state is on disk, so commands may use it beside the running coordinator."""

    def __init__(self, folder: Path) -> None:
        with contextlib.ExitStack() as opened:
            self.folder, self.store = folder, store.Store(folder)
            opened.enter_context(self.store.db)
            self.membership = Membership(folder, self.store)
            opened.enter_context(self.membership.db)
            self._files = opened.pop_all()
        self.registry: Registry = self.membership
        self.charter = self.membership.secrets.charter
        self._lock = threading.Lock()
        self._logs: dict[str, StudyLog] = {}
        self._users: Counter[str] = Counter()
        # For each open question: its study so far, what holds its log open, and the fingerprint that it was put to.
        self._running: dict[str, tuple[Study, contextlib.ExitStack[bool | None], str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for question in list(self._running):
            self._running.pop(question)[1].close()
        self._files.close()

    def folder_of(self, question: str) -> Path:
        return self.folder / "questions" / question

    def asked(self, question: str) -> Asked:
        entry = self.store.ask(question)
        if entry is None:
            raise ProtocolError("The coordinator has no such question.")
        with contextlib.suppress(ProtocolError):
            if (asked := Asked.stored(entry, self.charter)).id == question:
                return asked
        raise self.store.db.damaged("a question does not match its id")

    @contextlib.contextmanager
    def log_of(self, question: str) -> Iterator[StudyLog]:
        """Open a question's log, for only as long as it is in use. A thousand questions then cost no more than one."""
        with self._lock:
            if question not in self._logs:
                asked = self.asked(question)
                if not os.path.isdir(self.folder_of(asked.id)) and question not in self.store.open_ids():
                    archive.unpack(self.folder_of(asked.id))
                self._logs[question] = StudyLog(log.Log(self.folder_of(asked.id)), asked.charter, self.membership)
            self._users[question] += 1
        try:
            yield self._logs[question]
        finally:
            with self._lock:
                self._users[question] -= 1
                if not self._users[question]:
                    del self._users[question]
                    self._logs.pop(question).log.db.close()

    def ask(self, analyst: str, entry: pb.Entry) -> None:
        """Open a question. One that is here already changes nothing."""
        if self.store.question(Asked.stored(entry, self.charter).id) is not None:
            return
        members = self.membership.update()
        if members is None:
            raise ProtocolError("Not all sites have enrolled.")
        asked = Asked.checked(entry, self.charter, members)
        if asked.analyst != analyst:
            raise ProtocolError("An analyst may put only its own questions.")
        if len(self.store.open_ids()) >= limits.OPEN_QUESTIONS:
            raise ProtocolError(f"{limits.OPEN_QUESTIONS} questions are open already. Cancel some, or wait for them.")
        folder = self.folder_of(asked.id)
        make_folder(folder)
        Database.create(folder / log.NAME, _log_schema(plan_of(asked.charter)))
        first = StudyLog(log.Log(folder), asked.charter, self.membership)
        with first.log.db:
            first.tick()
        self.store.add_question(asked)

    def recover(self, lost: Iterable[pb.Entry]) -> None:
        """Open again the questions that a restore has lost. Any member may bring one, since its analyst signed it."""
        for entry in lost:
            with contextlib.suppress(ProtocolError):
                self.ask(Asked.stored(entry, self.charter).analyst, entry)

    def cancel(self, question: str, reason: str) -> None:
        """Cancel a question. One whose log has ended keeps its outcome."""
        with self.log_of(question) as writer:
            if writer.cancel(reason):
                self.store.close_question(question, CANCELLED, reason)

    def archive_before(self, time: float) -> list[Path]:
        """Pack each closed question that was asked before that time, and return the zip files."""
        old = (self.folder_of(row.id) for row in self.store.questions() if row.state != OPEN and row.time < time)
        return [archive.pack(folder) for folder in old if os.path.isdir(folder)]

    def advance(self, conclude: Conclude) -> bool:
        members, still_open, moved = self.membership.update(), self.store.open_ids(), False
        for question in self._running.keys() - set(still_open):
            self._running.pop(question)[1].close()
        for question in still_open:
            with self.log_of(question) as writer:
                if writer.earlier_release:
                    reason = f"It was still open when the coordinator upgraded from {writer.earlier_release}."
                    self.store.close_question(question, CANCELLED, f"{reason} Ask it again.")
                    moved = True
                    continue
                if question not in self._running:
                    held = contextlib.ExitStack()
                    held.enter_context(self.log_of(question))
                    self._running[question] = Study(writer.charter), held, self.asked(question).fingerprint
                study, _, fingerprint = self._running[question]
                if members is None or fingerprint != members.fingerprint:
                    self.cancel(question, "The members have changed since it was asked. Ask it again.")
                try:
                    moved |= advance(study, writer)
                except MemoryError:
                    self.cancel(question, "The coordinator has too little memory for it. Ask for less at a time.")
                    continue
                if study.state.step is Step.ENDED:
                    self._close(question, conclude(study, writer), study)
                    moved = True
        return moved

    def _close(self, question: str, outcome: Result | GramfedError, study: Study) -> None:
        if isinstance(outcome, Result):
            late = [site for site in self.store.declines(question) if site in outcome.sites]
            reason = f"{listed(late, 50)} declined only after sending sums, so those rows are in the result."
            self.store.close_question(question, ANSWERED, reason if late else "", late)
        elif study.cancelled:
            self.store.close_question(question, CANCELLED, study.cancelled)
        elif self.store.declines(question) and not study.failure:
            self.store.close_question(question, DECLINED, "Too few sites remain for the plan.")
        else:
            self.store.close_question(question, FAILED, sentences(outcome.args))
