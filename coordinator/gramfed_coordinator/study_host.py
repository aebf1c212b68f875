"""`StudyHost`: a coordinator's folder that has one question, and ends with it."""

import contextlib
import functools
from collections.abc import Iterator

from gramfed_coordinator.host import Host
from gramfed_coordinator.log_writer import LogWriter
from gramfed_coordinator.replay import Conclude, advance
from gramfed_coordinator.status import StudyStatus
from gramfed_coordinator.study_log import StudyLog
from gramfed_core import limits
from gramfed_core.errors import StudyError
from gramfed_core.need import need_of_study
from gramfed_core.protocol.state import Step
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb


class StudyHost(LogWriter, Host):
    """Moves the study's log on, and stays until each site has the outcome."""

    calls_per_second = limits.CALLS_PER_SECOND

    @functools.cached_property
    def _study(self) -> Study:
        return Study(self.charter)

    def log_of(self, question: str) -> contextlib.AbstractContextManager[StudyLog]:
        return contextlib.nullcontext(self)

    def check_files(self) -> None:
        self.log.check_file()
        self.check_sites()

    def begin(self) -> None:
        self.tick()

    def advance(self, conclude: Conclude) -> bool:
        if advance(self._study, self):
            return True
        is_due = self._study.state.step is Step.ENDED and self.outcome is None
        if is_due:
            self.outcome = conclude(self._study, self)
        return is_due

    def reply(self, site: str) -> Iterator[pb.Piece]:
        with self.state() as state:
            length, has_ended = self.readable(site), state.step is Step.ENDED
        yield from self.log.stream(pb.Position(totals_only=True), length)
        if has_ended:
            self.note_told(site)

    def stop_waiting(self, question: str | None, *, give_up: bool) -> None:
        if question is not None:
            raise StudyError(f"{self.registry.folder} holds a study, and no consortium. Leave out --question.")
        if give_up:
            self.give_up()
        else:
            self.close_joining()

    def note_told(self, site: str) -> None:
        self.registry.note_outcome(site)

    def untold(self) -> list[str]:
        """Return the sites that the coordinator stays for once the study has ended, until the plan's timeout."""
        if self.earlier_release:
            return []
        told = self.registry.with_outcome()
        with self.state() as state:
            sites = (
                () if self._time_is_up(state) or self.registry.has_stopped_staying() else state.cohort or state.joins
            )
            return [site for site in sites if site not in told | state.absent]

    def is_over(self) -> bool:
        return self.outcome is not None and not self.untold()

    def live_status(self) -> StudyStatus | None:
        """Return nothing between the log's end and its outcome, which must be shown first."""
        now = self.status()
        return None if now.step == Step.ENDED.value and self.outcome is None else now

    def status(self) -> StudyStatus:
        with self.state() as state:
            sites, step = state.roster.sites, state.step
            submitted = state.speakers if step is Step.SUBMIT else state.submitted
            if step is Step.SEEDS:
                submitted = ()
            finished = self.held.sites() | (self.registry.with_outcome() & set(state.awaited))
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
