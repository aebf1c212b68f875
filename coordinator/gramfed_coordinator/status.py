"""Where a study stands, for `gramfed status` and for the running coordinator's own display."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from gramfed_coordinator.log_writer import LogWriter
from gramfed_core.address import Address
from gramfed_core.frozen import frozen
from gramfed_core.need import need_of_study
from gramfed_core.protocol.messages import Charter
from gramfed_core.protocol.state import Step


@frozen
class Status:
    """Who has done what so far. Its fields are the keys of `gramfed status --json`."""

    format: int
    study: str
    step: str
    round: int
    fingerprint: str | None
    sites: tuple[str, ...]
    joined: tuple[str, ...]
    submitted: tuple[str, ...]  # in the current round
    awaited: tuple[str, ...]  # in the open step or, after the end, to fetch the outcome
    left_out: tuple[str, ...]
    withdrawn: tuple[str, ...]
    by_files: tuple[str, ...]
    min_sites: int
    declined: tuple[str, ...]
    finished_earlier: tuple[str, ...]  # have ended the study although the log has not, as after a restore
    protection: str  # that the plan needs: "matrix" or "trusted"
    why_trust: str | None
    site_command: str

    @property
    def can_reach_min_sites(self) -> bool:
        """Whether enough sites are left to join, if none that declined changes its mind."""
        return self.step != Step.JOIN.value or len(self.sites) - len(self.declined) >= self.min_sites


class PortObserver(Protocol):
    """Is told where a running coordinator listens."""

    def listening(
        self, charter: Charter, listen: Address, dialled: Address, before: Address | None, invitations: Sequence[Path]
    ) -> None: ...


class Observer(PortObserver, Protocol):
    """Is also told each change of a study's status."""

    def changed(self, now: Status) -> None: ...


def status_of(writer: LogWriter) -> Status:
    with writer.state() as state:
        sites, step = state.roster.sites, state.step
        submitted = state.speakers if step is Step.SUBMIT else state.submitted
        if step is Step.SEEDS:
            submitted = ()
        finished = writer.held.sites() | (writer.registry.with_outcome() & set(state.awaited))
        need = need_of_study(state.charter)
        return Status(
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
            awaited=tuple(writer.untold()) if step is Step.ENDED else state.awaited,
            left_out=tuple(site for site in sites if site in state.excluded_at),
            withdrawn=tuple(state.withdrawn),
            by_files=tuple(writer.registry.reply_keys()),
            min_sites=state.roster.min_sites,
            declined=writer.declined(),
            finished_earlier=tuple(site for site in sites if site in finished and step is not Step.ENDED),
        )
