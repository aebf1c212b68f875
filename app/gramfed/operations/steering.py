"""What an operator can do to a study, whether or not its coordinator is running."""

from collections.abc import Iterable
from pathlib import Path

from gramfed.operations.verify import publish, verify
from gramfed_coordinator.exchange import Receipt, take_in, write_replies
from gramfed_coordinator.log_writer import LogWriter
from gramfed_coordinator.registry import has_started
from gramfed_coordinator.replay import advance
from gramfed_coordinator.status import Status, status_of
from gramfed_coordinator.study_log import StudyLog
from gramfed_core.errors import GramfedError, StorageError
from gramfed_core.frozen import frozen
from gramfed_core.protocol.state import Step
from gramfed_core.result import Result
from gramfed_core.storage import folder_lock
from gramfed_core.study import Study


def status(folder: Path) -> Status:
    with LogWriter(folder) as writer:
        writer.check_sites()
        return status_of(writer)


def is_running(folder: Path) -> bool:
    """Whether a coordinator holds the folder."""
    try:
        with folder_lock(folder, "coordinator"):
            return False
    except StorageError:
        return True


def close(folder: Path, *, give_up: bool) -> Status:
    """End the joining or, with `give_up`, the wait at any step."""
    with LogWriter(folder) as writer:
        if give_up:
            writer.give_up()
        else:
            writer.close_joining()
        return status_of(writer)


def reinvite(folder: Path, name: str) -> tuple[Path, bool]:
    """The new invitation, and whether it works only from the home that the site joined with."""
    with LogWriter(folder) as writer:
        return writer.reinvite(name)


def conclude(study: Study, writer: StudyLog) -> Result | GramfedError:
    """The result of a study that has ended, written to its folder; or why it has none."""
    try:
        result = study.result()
    except GramfedError as error:
        return error
    publish(result, writer)
    return result


def refusal_of(path: Path, error: GramfedError) -> str:
    return str(error) if str(path) in str(error) else f"{path}: {error}"


@frozen
class Exchanged:
    """What came of taking in the sites' files."""

    receipts: list[Receipt]
    refusals: list[str]  # each names its file
    replies: list[Path]
    status: Status
    outcome: Result | GramfedError | None  # once the study has ended
    restart_notice: str = ""


def exchange(folder: Path, files: Iterable[Path]) -> Exchanged:
    """Take in each file that can be, move the study on, and bring all replies up to date."""
    with LogWriter(folder, may_restart=has_started(folder) and not is_running(folder)) as writer:
        writer.check_sites()
        if writer.earlier_release:
            refusals = [f"{path}: the study ended under {writer.earlier_release}." for path in files]
            return Exchanged([], refusals, [], status_of(writer), verify(folder).result)
        study, receipts, refusals = Study(writer.charter), [], []
        for path in files:
            try:
                receipts.append(take_in(writer, path))
            except GramfedError as error:
                refusals.append(refusal_of(path, error))
        while advance(study, writer):
            pass
        replies = write_replies(writer)
        outcome = conclude(study, writer) if study.state.step is Step.ENDED else None
        return Exchanged(receipts, refusals, replies, status_of(writer), outcome, writer.restart_notice)
