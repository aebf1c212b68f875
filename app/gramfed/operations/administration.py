"""What an operator can do to a study or a consortium, whether or not its coordinator is running."""

import contextlib
import datetime
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from gramfed.operations.verify import publish, verify
from gramfed_coordinator.exchange import Receipt, take_in, write_replies
from gramfed_coordinator.host import Host
from gramfed_coordinator.registry import has_started, is_consortium
from gramfed_coordinator.status import Status
from gramfed_coordinator.study_host import StudyHost
from gramfed_coordinator.study_log import StudyLog
from gramfed_core.errors import GramfedError, StorageError
from gramfed_core.frozen import frozen
from gramfed_core.invitation import ANALYST, SITE
from gramfed_core.result import Result
from gramfed_core.storage import folder_lock
from gramfed_core.study import Study


@contextlib.contextmanager
def open_host(folder: Path, *, may_restart: bool = False, is_checked: bool = False) -> Iterator[Host]:
    """Open a coordinator's folder. `may_restart` lets a study of an earlier protocol start again.

    `is_checked` refuses a study whose record of a site is damaged, which `reinvite` repairs.
    """
    if is_consortium(folder):
        from gramfed_coordinator.consortium.host import ConsortiumHost

        with ConsortiumHost(folder) as consortium:
            yield consortium
    else:
        with StudyHost(folder, may_restart=may_restart) as study:
            if is_checked:
                study.check_sites()
            yield study


def status(folder: Path) -> Status:
    with open_host(folder, is_checked=True) as host:
        return host.status()


def is_running(folder: Path) -> bool:
    """Return whether a coordinator holds the folder."""
    try:
        with folder_lock(folder, "coordinator"):
            return False
    except StorageError:
        return True


def close(folder: Path, question: str | None = None, *, give_up: bool) -> Status:
    """End the enrolment or the joining or, with `give_up`, the wait at any step."""
    with open_host(folder) as host:
        host.stop_waiting(question, give_up=give_up)
        return host.status()


def reinvite(folder: Path, name: str) -> tuple[Path, bool]:
    """Return the new invitation, and whether it works only from the home that the site joined with."""
    with open_host(folder) as host:
        return host.reinvite(name)


def change_members(folder: Path, sites: Sequence[str], analysts: Sequence[str], removed: Sequence[str]) -> list[Path]:
    """Remove members of a consortium, invite others, and return their invitations."""
    from gramfed_coordinator.consortium.questions import Consortium

    with Consortium(folder) as consortium:
        for name in removed:
            consortium.membership.remove(name)
        added = [(name, role) for role, names in ((SITE, sites), (ANALYST, analysts)) for name in names]
        return [consortium.membership.add(name, role) for name, role in added]


def archive(folder: Path, before: datetime.datetime) -> list[Path]:
    """Pack a consortium's closed questions that were asked before that time. Its coordinator must be stopped."""
    from gramfed_coordinator.consortium.questions import Consortium

    with Consortium(folder) as consortium, folder_lock(folder, "coordinator"):
        return consortium.archive_before(before.timestamp())


def conclude(study: Study, writer: StudyLog) -> Result | GramfedError:
    """Write the result of a study that has ended to its folder and return it, or return why it has none."""
    try:
        result = study.result()
    except GramfedError as error:
        return error
    publish(result, writer)
    return result


@frozen
class Exchanged:
    """The outcome of `gramfed exchange`, which takes in the files of sites with no network."""

    receipts: list[Receipt]
    refusals: list[str]  # each names its file
    replies: list[Path]
    status: Status
    outcome: Result | GramfedError | None  # once the study has ended
    restart_notice: str = ""


def exchange(folder: Path, files: Iterable[Path]) -> Exchanged:
    """Accept each valid request file, advance every question, and write all reply files anew."""
    with open_host(folder, may_restart=has_started(folder) and not is_running(folder), is_checked=True) as host:
        if host.earlier_release:
            refusals = [f"{path}: the study ended under {host.earlier_release}." for path in files]
            return Exchanged([], refusals, [], host.status(), verify(folder).result)
        receipts, refusals = [], []
        for path in files:
            try:
                receipts += take_in(host, path)
            except GramfedError as error:
                refusals.append(str(error) if str(path) in str(error) else f"{path}: {error}")
        while host.advance(conclude):
            pass
        replies = write_replies(host)
        return Exchanged(receipts, refusals, replies, host.status(), host.outcome, host.restart_notice)
