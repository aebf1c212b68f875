"""Feeding the stored log to a `Study`, which adds up its rounds, with one submission in memory at a time."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from gramfed_coordinator import log as stored
from gramfed_coordinator.log import Log
from gramfed_coordinator.study_log import StudyLog
from gramfed_core.errors import GramfedError, ProtocolError, StorageError
from gramfed_core.protocol.messages import Charter
from gramfed_core.protocol.state import Step
from gramfed_core.result import Result
from gramfed_core.study import Study

# Writes the result of a study that has ended to its folder, or says why it has none.
Conclude = Callable[[Study, StudyLog], Result | GramfedError]


def _catch_up(study: Study, log: Log) -> None:
    for position in range(study.state.length, len(log)):
        try:
            study.feed(log.message(position))
        except ProtocolError as error:
            raise log.damaged(position, error) from None


def advance(study: Study, writer: StudyLog) -> bool:
    """Make the coordinator's next move. Return whether the log had news, so that there may be another.

    It appends what is due, adds up what has come in, and then states a total, calls the next round or ends the study.
    """
    writer.tick()
    length = study.state.length
    _catch_up(study, writer.log)
    if study.state.step is Step.CALL or (study.failure is not None and study.state.step is not Step.ENDED):
        writer.call(study.state.context, *study.next_call())
    return len(writer.log) > length


@contextlib.contextmanager
def checked_log(folder: Path) -> Iterator[Log]:
    """Open a folder's log for reading. That needs no secret."""
    if not os.path.isfile(folder / stored.NAME):
        raise StorageError(f"There is no {stored.NAME} in {folder}.", stored.NAME_THE_FOLDER)
    log = Log(folder)
    with log.db:
        log.check_file()
        if not len(log):
            raise log.db.damaged("it is empty")
        yield log


def replay(folder: Path) -> Study:
    """Return the study from its log alone, with every signature and hash checked."""
    with checked_log(folder) as log:
        study = Study(Charter.of(log.read(0).entry))
        _catch_up(study, log)
    return study
