"""A site's client in a process of its own, which does what its `Participation` says and writes down how it goes.

A client may be killed at any moment and run again. So to stop one is to kill it, and to resume is to start another.
"""

import contextlib
import functools
import multiprocessing
import os
import secrets
import signal
import threading
import time
from dataclasses import asdict, dataclass, field, replace
from multiprocessing.process import BaseProcess
from pathlib import Path

from gramfed.operations.client import decline, take_part
from gramfed.operations.history import ledger_of
from gramfed.operations.json_files import read_json, write_json
from gramfed.operations.membership import RowLocations, review_again, serve
from gramfed.operations.participation import APPROVED, DECLINED, Participation
from gramfed.operations.sources import open_rows
from gramfed.render.progress import Narrator
from gramfed_client.home import Home
from gramfed_client.row_source import LocalSource
from gramfed_client.study_record import StudyRecord
from gramfed_core.errors import (
    Advice,
    GramfedError,
    ProtocolError,
    Remedy,
    StorageError,
    StudyError,
    advice_from_json,
    advice_of,
    sentences,
)

_NOTES = 200
_ACTIVITY = "activity.json"
_OWNER = "turn.json"  # names the one run that may go on


@dataclass
class Activity:
    """The client's messages and state, which it writes to a file for the console's pages."""

    notes: list[tuple[str, str]] = field(default_factory=list)  # each with its time
    status: str = ""
    fingerprint: str = ""  # once a study's joining has closed
    error: Advice = ()  # the error that ended the last run
    is_suspended: bool = False  # whether its join was taken back, so that the data could change
    is_over: bool = False  # whether the last run did all that there was to do


def activity_of(participation: Participation) -> Activity:
    stored = read_json(participation.folder / _ACTIVITY)
    return replace(Activity(**stored), error=advice_from_json(stored.get("error", ())))


class _Recorder(Narrator):
    """A narrator that writes to the activity file, from which the pages read."""

    def __init__(self, participation: Participation) -> None:
        super().__init__()
        self._participation, self._activity = participation, activity_of(participation)

    def update(self, **changes: object) -> None:
        vars(self._activity).update(changes)
        with contextlib.suppress(StorageError):  # a full disk is for the client itself to report
            write_json(self._participation.folder / _ACTIVITY, asdict(self._activity))

    def note(self, *parts: str | Remedy) -> None:
        text = sentences(parts)
        self.update(notes=[*self._activity.notes, (time.strftime("%Y-%m-%d %H:%M"), text)][-_NOTES:], status=text)

    def status(self, text: str) -> None:
        if text != self._activity.status:
            self.update(status=text)

    def confirm(self, fingerprint: str) -> None:
        """Wait until a person has compared the fingerprint."""
        self.update(fingerprint=fingerprint)
        while self._participation.choices.confirmed != fingerprint:
            time.sleep(0.2)


def _leave(participation: Participation, recorder: _Recorder) -> None:
    """Decline while joining is open, and withdraw after that."""
    if not activity_of(participation).fingerprint:
        try:
            decline(participation.client(), recorder)
            return
        except (ProtocolError, StudyError):
            if "join" not in sent_events(participation):
                raise
    take_part(participation.client(), None, recorder)


def _act(participation: Participation, password: str, recorder: _Recorder) -> None:
    client, choices = participation.client(), participation.choices
    if choices.decision == DECLINED:
        _leave(participation, recorder)
    elif choices.decision == APPROVED and participation.is_member:
        options, batches = participation.options, Path(choices.batches) if choices.batches else None
        opening = functools.partial(open_rows, options=options, progress=None, remote=False)
        serve(client, RowLocations(participation.sources(password), batches, opening, repr(options)), recorder)
    elif choices.decision == APPROVED:
        client = replace(client, confirm=recorder.confirm)
        take_part(client, lambda: LocalSource(participation.table(password)), recorder)


def _end_with(parent: BaseProcess, folder: Path, run: str) -> None:
    """End this process with its console, or as soon as a second console takes the work over."""
    while parent.is_alive():
        with contextlib.suppress(StorageError):
            if read_json(folder / _OWNER).get("run") != run:
                break
        parent.join(0.1)
    os._exit(1)


def _has_ended(participation: Participation) -> bool:
    with contextlib.suppress(GramfedError):
        home = Home(participation.home)
        with home.db:
            return bool(StudyRecord(home, participation.invitation).progress().ended)
    return False


def _run(folder: Path, password: str, run: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=[multiprocessing.parent_process(), folder, run], daemon=True).start()
    participation = Participation(folder)
    recorder = _Recorder(participation)
    try:
        _act(participation, password, recorder)
        recorder.update(is_over=True)
    except (GramfedError, OSError) as error:
        recorder.update(error=advice_of(error), is_over=_has_ended(participation))
    except MemoryError:
        recorder.update(error=("This machine is out of memory. Free some, and try again.",))


class Clients:
    """The running clients, and the databases' passwords, which are kept nowhere else."""

    def __init__(self) -> None:
        self._processes: dict[Path, BaseProcess] = {}
        self._passwords: dict[Path, str] = {}
        self._lock = threading.RLock()

    def password(self, participation: Participation) -> str:
        return self._passwords.get(participation.folder, "")

    def keep_password(self, participation: Participation, password: str) -> None:
        self._passwords[participation.folder] = password

    def lacks_password(self, participation: Participation) -> bool:
        return participation.choices.needs_password and not self.password(participation)

    def is_running(self, participation: Participation) -> bool:
        with self._lock:
            process = self._processes.get(participation.folder)
            return process is not None and process.is_alive()

    def start(self, participation: Participation) -> None:
        """Start a client afresh, so that it reads the choices and the policy as they are now."""
        with self._lock:
            self.stop(participation)
            _Recorder(participation).update(status="Starting.", error=(), is_over=False, is_suspended=False)
            run = secrets.token_hex(8)
            write_json(participation.folder / _OWNER, {"run": run})
            arguments = participation.folder, self.password(participation), run
            process = multiprocessing.get_context("spawn").Process(target=_run, args=arguments, daemon=True)
            process.start()
            self._processes[participation.folder] = process

    def resume(self, participation: Participation) -> None:
        """Start a client if it has something left to do, and all that it needs for that."""
        decision = participation.choices.decision
        if participation.is_analyst or not decision or activity_of(participation).is_over:
            return
        if decision == DECLINED or not self.lacks_password(participation):
            self.start(participation)

    def suspend(self, participation: Participation) -> None:
        """Make way for a change of the data: stop its client and take back its join, or refuse the change.

        A join that stood would let the study begin with data that the site no longer has.
        """
        activity = activity_of(participation)
        has_left = participation.choices.decision == DECLINED or "withdraw" in sent_events(participation)
        if has_left or activity.is_over or activity.is_suspended:
            return
        if activity.fingerprint:
            raise StudyError(
                "Nothing was changed: joining has closed, so this site's data and its reading are fixed. If they "
                "are wrong, withdraw under “Take part”, and ask the coordinator for a new study."
            )
        self.stop(participation)
        if participation.is_member:
            review_again(participation.home)
        elif "join" in sent_events(participation):
            recorder = _Recorder(participation)
            try:
                decline(replace(participation.client(), wait=False), recorder)
            except GramfedError as error:
                self.resume(participation)
                raise StudyError(
                    "Nothing was changed: this site has joined, and its join cannot be taken back now. Joining has "
                    "closed, or the coordinator cannot be reached. See “Take part”."
                ) from error
            recorder.note("Took back this site's join, since its data or its terms are changing.")
            recorder.update(is_suspended=True)

    def stop(self, participation: Participation) -> None:
        with self._lock:
            if process := self._processes.pop(participation.folder, None):
                process.kill()
                process.join()
            write_json(participation.folder / _OWNER, {})


def sent_events(participation: Participation) -> list[str]:
    """List the events that the ledger has of a study, in order."""
    return [entry["event"] for entry in ledger_of(participation.home, participation.invitation.charter.study_id)]
