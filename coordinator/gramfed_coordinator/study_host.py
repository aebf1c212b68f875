"""`StudyHost`: a coordinator's folder that has one question, and ends with it."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from gramfed_coordinator import log
from gramfed_coordinator.host import Host
from gramfed_coordinator.next_step import due
from gramfed_coordinator.registry import Registry, member_named
from gramfed_coordinator.replay import Conclude, advance
from gramfed_coordinator.status import StudyStatus
from gramfed_coordinator.study_log import StudyLog
from gramfed_core import limits
from gramfed_core.database import Database
from gramfed_core.errors import ProtocolError, StudyError
from gramfed_core.need import need_of_study
from gramfed_core.protocol.messages import Charter, read_statement
from gramfed_core.protocol.state import Step
from gramfed_core.protocol.versions import RELEASE
from gramfed_core.storage import chunks_of, storage_errors, write_atomically
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb


class StudyHost(Host):
    """Moves the study's log on, and stays until each site has the outcome."""

    calls_per_second = limits.CALLS_PER_SECOND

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
            self.writer = StudyLog(self.log, self.charter, self.registry)
            self.earlier_release = self.writer.earlier_release
            if self.earlier_release:
                self._restart_unless_ended(folder, may_restart)
            self._opened_files = opened.pop_all()

    def _restart_unless_ended(self, folder: Path, is_allowed: bool) -> None:
        """Begin a new log under the same charter. Each site then joins with new keys, so every mask is new."""
        with self.writer.state() as state:
            if state.step is Step.ENDED:
                return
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
            write_atomically(kept, chunks_of(file), secret=True)
        self.registry.forget_run()
        self.writer.begin_again()
        self.earlier_release = None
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
        with self.writer.state() as state:
            for site in self.charter.roster.sites if state.step in (Step.CHARTER, Step.JOIN) else state.members:
                self.registry.check_site(site, state.joins[site].identity if site in state.joins else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened_files.close()

    @functools.cached_property
    def _study(self) -> Study:
        return Study(self.charter)

    def log_of(self, question: str) -> contextlib.AbstractContextManager[StudyLog]:
        return contextlib.nullcontext(self.writer)

    def check_files(self) -> None:
        self.log.check_file()
        self.check_sites()

    def begin(self) -> None:
        self.writer.tick()

    def advance(self, conclude: Conclude) -> bool:
        if advance(self._study, self.writer):
            return True
        is_due = self._study.state.step is Step.ENDED and self.outcome is None
        if is_due:
            self.outcome = conclude(self._study, self.writer)
        return is_due

    def reply(self, site: str) -> Iterator[pb.Piece]:
        with self.writer.state() as state:
            length, has_ended = self.writer.readable(site), state.step is Step.ENDED
        yield from self.log.stream(pb.Position(totals_only=True), length)
        if has_ended:
            self.note_told(site)

    def decline(self, caller: pb.Pass, attempt: int) -> bool:
        """Note that the site will not take part, and strike out its join. False if it has joined afresh since."""
        with self.writer.writing() as state:
            self.registry.admit(caller)
            site, join = caller.site, state.joins.get(caller.site)
            if join is not None and join.attempt > attempt:
                return False
            if site in state.cohort and site not in state.withdrawn and state.step is not Step.ENDED:
                raise ProtocolError(
                    f"Joining has closed with {site} in the study. To leave it, the site must withdraw."
                )
            self.registry.note_decline(site, attempt)
            if join is not None and state.step is Step.JOIN:
                self.writer.say(state, pb.Statement(void=pb.Void(site=site)))
        return True

    def declined(self) -> tuple[str, ...]:
        """Return the sites that have declined, and have not joined again since."""
        with self.writer.state() as state:
            declines = self.registry.declines()
            attempts = {site: join.attempt for site, join in state.joins.items()}
            return tuple(site for site in self.charter.roster.sites if declines.get(site, -1) >= attempts.get(site, 0))

    def stop_waiting(self, question: str | None, *, give_up: bool) -> None:
        if question is not None:
            raise StudyError(f"{self.registry.folder} holds a study, and no consortium. Name no question.")
        if give_up:
            self.give_up()
        else:
            self.writer.close_joining()

    def give_up(self) -> None:
        """Stop waiting: go on without the awaited sites if the plan allows it, and otherwise end the study."""
        with self.writer.writing() as state:
            if state.step is Step.ENDED:
                self.registry.stop_staying()
            elif state.step not in (Step.CHARTER, Step.CALL):
                self.writer.say(state, due(state, time_is_up=True) or pb.Statement(end=pb.End(absent=state.awaited)))

    def reinvite(self, name: str) -> tuple[Path, bool]:
        """Return a site's new invitation, and whether it works only from the home that the site joined with."""
        with self.writer.writing() as state:
            site = member_named(name, state.roster.sites, "a site of this study")
            joining = state.step in (Step.CHARTER, Step.JOIN)
            if not joining and site not in state.members:
                raise StudyError(f"Joining has closed without {site}. To include it, start a new study.")
            if state.step is Step.CHARTER and self.registry.addresses() is not None:
                self.writer.say(state, due(state, time_is_up=False))  # no invitation comes before the charter
            self.registry.replace_token(site, None if joining else state.joins[site].identity)
            if joining and site in state.joins:
                self.writer.say(state, pb.Statement(void=pb.Void(site=site)))
        self.registry.write_invitations()
        return self.registry.invitation_path(site), not joining

    def note_told(self, site: str) -> None:
        self.registry.note_outcome(site)

    def untold(self) -> list[str]:
        """Return the sites that have yet to fetch the outcome. After the plan's timeout, none is awaited."""
        if self.earlier_release:
            return []
        told = self.registry.with_outcome()
        with self.writer.state() as state:
            has_given_up = self.writer.time_is_up(state) or self.registry.has_stopped_staying()
            sites = () if has_given_up else state.cohort or state.joins
            return [site for site in sites if site not in told | state.absent]

    def is_over(self) -> bool:
        return self.outcome is not None and not self.untold()

    def live_status(self) -> StudyStatus | None:
        """Return the status, but None between the log's end and its outcome, which must be shown first."""
        now = self.status()
        return None if now.step == Step.ENDED.value and self.outcome is None else now

    def status(self) -> StudyStatus:
        with self.writer.state() as state:
            sites, step = state.roster.sites, state.step
            submitted = state.speakers if step is Step.SUBMIT else state.submitted
            if step is Step.SEEDS:
                submitted = ()
            finished = self.writer.early.sites() | (self.registry.with_outcome() & set(state.awaited))
            need = need_of_study(state.charter)
            return StudyStatus(
                format=1,
                study=state.charter.name,
                step=(Step.JOIN if step is Step.CHARTER else step).value,
                round=state.round,
                fingerprint=state.fingerprint or None,
                protection=need.protection,
                why_trust=need.why_trust or None,
                site_command=need.command,
                sites=sites,
                joined=tuple(site for site in sites if site in state.joins),
                submitted=submitted,
                awaited=tuple(self.untold()) if step is Step.ENDED else state.awaited,
                left_out=tuple(site for site in sites if site in state.excluded_at),
                withdrawn=tuple(state.withdrawn),
                by_files=tuple(self.registry.reply_keys()),
                min_sites=state.roster.min_sites,
                declined=self.declined(),
                finished_earlier=tuple(site for site in sites if site in finished and step is not Step.ENDED),
            )
