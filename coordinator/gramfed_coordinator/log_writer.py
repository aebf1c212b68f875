"""`LogWriter`: the log of a one-off study, with its invitations and what its sites say off the log."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from gramfed_coordinator import log
from gramfed_coordinator.held import HeldMessages
from gramfed_coordinator.registry import Registry
from gramfed_coordinator.study_log import StudyLog, own_statement
from gramfed_core import limits
from gramfed_core.database import Database
from gramfed_core.errors import OutOfTurnError, ProtocolError, StudyError
from gramfed_core.names import fold, quoted, suggestion
from gramfed_core.protocol.messages import Charter, read_statement
from gramfed_core.protocol.next_step import due
from gramfed_core.protocol.state import State, Step
from gramfed_core.protocol.versions import RELEASE
from gramfed_core.storage import storage_errors, write_atomically
from gramfed_proto import gramfed_pb2 as pb


class LogWriter(StudyLog):
    """An open study at the coordinator: it appends what the rules allow, and says what they make due."""

    def __init__(self, folder: Path, *, may_restart: bool = False) -> None:
        """Open a study. Only a caller that holds the folder's lock may restart one of an earlier protocol."""
        with contextlib.ExitStack() as opened:
            self.registry = Registry(folder)
            opened.enter_context(self.registry.db)
            self.charter = self.registry.secrets.charter
            if not self.registry.has_invited():
                Database.create(folder / log.NAME, log.SCHEMA)
            self.log = log.Log(folder)
            opened.enter_context(self.log.db)
            self._check_pair()
            self.held = HeldMessages(self.registry.db)
            super().__init__(self.log, self.charter, self.registry.secrets.signing_key)
            self.restart_notice = ""
            if self.earlier_release and self._state.step is not Step.ENDED:
                self._restart(folder, may_restart)
            self._opened_files = opened.pop_all()

    def _restart(self, folder: Path, is_allowed: bool) -> None:
        """Begin a new log under the same charter. Each site then joins with new keys, so every mask is new."""
        interrupted = f"The study in {folder} was under way in {self.earlier_release}, and this is gramfed {RELEASE}."
        if not is_allowed:
            raise StudyError(
                f"{interrupted} Stop its coordinator if that still runs. `gramfed coordinator` or `gramfed exchange` "
                "then starts it again, under the same invitations."
            )
        self.registry.check_tls()
        self.log.check_file()
        self.check_sites()
        kept = folder / f"log-protocol-{read_statement(self.log.read(0).entry).format}.sqlite"
        with storage_errors(kept), self.log.db.path.open("rb") as file:
            write_atomically(kept, iter(lambda: file.read(limits.MIB), b""), secret=True)
        self.registry.forget_run()
        with self.log.db.transaction():
            self.log.clear()
            self.earlier_release, self._state = None, State(self.charter)
            self._say(self._state, due(self._state, time_is_up=False))
        self.restart_notice = (
            f"{interrupted} It starts again under the same invitations, with new masks. Each site must upgrade, and "
            f"run its command again. The earlier log is kept as {kept}."
        )

    def _check_pair(self) -> None:
        """Check that the log and the secrets belong together. The log's signed charter vouches for the secrets."""
        if len(self.log):
            if Charter.of(self.log.read(0).entry) != self.charter:
                raise self.registry.db.damaged(f"its plan or keys are not those of the {log.NAME} beside it")
        elif self.registry.has_invited():
            raise self.log.db.damaged("it is empty")
        if self.registry.site_names() != set(self.charter.roster.sites):
            raise self.registry.db.damaged("its sites are not the plan's")

    def check_sites(self) -> None:
        with self.state() as state:
            for site in self.charter.roster.sites if state.step in (Step.CHARTER, Step.JOIN) else state.members:
                self.registry.check_site(site, state.joins[site].identity if site in state.joins else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened_files.close()

    def screen(self, caller: pb.Pass, entry: pb.Entry) -> pb.Statement | None:
        statement = own_statement(caller, entry)
        with self.state() as state:
            if state.holds(entry):
                return None
            if statement.HasField("join") and statement.join.attempt <= self.registry.declines().get(caller.site, -1):
                raise OutOfTurnError("The site has declined since it made this join.")
            if self._is_early(state, entry):
                self.held.screen(caller, entry)
        return statement

    def _is_early(self, state: State, entry: pb.Entry) -> bool:
        """Return whether an entry is ahead of its turn, and from a site that finished before a restore."""
        try:
            state.check(entry)
        except OutOfTurnError:
            if state.step is Step.ENDED or read_statement(entry).sender not in self.registry.with_outcome():
                raise
            return True
        return False

    def post(self, caller: pb.Pass, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        with self._writing() as state:
            self.registry.admit(caller)  # again: the invitation may have been replaced during the upload
            if self.screen(caller, entry) is None:
                return
            if self._is_early(state, entry):
                self.held.add(caller.site, entry, chunks)
            else:
                self._take(state, entry, chunks)

    def decline(self, caller: pb.Pass, attempt: int) -> bool:
        """Note that the site will not take part, and strike out its join. False if it has joined afresh since."""
        with self._writing() as state:
            self.registry.admit(caller)
            site, join = caller.site, state.joins.get(caller.site)
            if join is not None and join.attempt > attempt:
                return False
            if site in state.cohort and site not in state.withdrawn and state.step is not Step.ENDED:
                raise ProtocolError(f"Joining has closed with {site} in the study. To leave it, use --withdraw.")
            self.registry.note_decline(site, attempt)
            if join is not None and state.step is Step.JOIN:
                self._say(state, pb.Statement(void=pb.Void(site=site)))
        return True

    def declined(self) -> tuple[str, ...]:
        """Return the sites whose last word is that they will not take part."""
        with self.state() as state:
            declines = self.registry.declines()
            attempts = {site: join.attempt for site, join in state.joins.items()}
            return tuple(site for site in self.charter.roster.sites if declines.get(site, -1) >= attempts.get(site, 0))

    def tick(self) -> None:
        """Say whatever the log and the clock make due, after any held message whose turn has come."""
        while self.held.sites():
            with self._writing() as state:
                held = self.held.due(state)
                if held is None:
                    break
                self._take(state, *held)
        super().tick()

    def give_up(self) -> None:
        """Stop waiting: go on without the awaited sites if the plan allows it, and otherwise end the study."""
        with self._writing() as state:
            if state.step is Step.ENDED:
                self.registry.stop_staying()
            elif state.step not in (Step.CHARTER, Step.CALL):
                self._say(state, due(state, time_is_up=True) or pb.Statement(end=pb.End(absent=state.awaited)))

    def reinvite(self, name: str) -> tuple[Path, bool]:
        """Return a site's new invitation, and whether it works only from the home that the site joined with."""
        with self._writing() as state:
            site = next((site for site in state.roster.sites if fold(site) == fold(name)), None)
            if site is None:
                raise StudyError(f"{quoted(name)} is not a site of this study.{suggestion(name, state.roster.sites)}")
            joining = state.step in (Step.CHARTER, Step.JOIN)
            if not joining and site not in state.members:
                raise StudyError(f"Joining has closed without {site}. To include it, start a new study.")
            if state.step is Step.CHARTER and self.registry.addresses() is not None:
                self._say(state, due(state, time_is_up=False))  # no invitation comes before the charter
            self.registry.replace_token(site, None if joining else state.joins[site].identity)
            if joining and site in state.joins:
                self._say(state, pb.Statement(void=pb.Void(site=site)))
        self.registry.write_invitations()
        return self.registry.invitation_path(site), not joining
