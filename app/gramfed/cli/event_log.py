"""--log: a command's events in a file, as plain lines or as JSON lines."""

import contextlib
import datetime
import json
import logging
import logging.handlers
from collections.abc import Iterator
from pathlib import Path

from gramfed_core.errors import WaitingError
from gramfed_core.events import EVENTS, log_event
from gramfed_core.protocol.versions import RELEASE
from gramfed_core.storage import storage_errors


class _Lines(logging.Formatter):
    """Writes an event on one line, with its time in UTC."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
        if not self._as_json:
            return f"{time} {record.levelname} {record.getMessage()}"
        fields = vars(record)
        return json.dumps({"time": time, "level": record.levelname, "event": fields["event"], **fields["details"]})


@contextlib.contextmanager
def logged(command: str, path: Path, *, as_json: bool) -> Iterator[None]:
    """Append the events of a command to a file, from its start to how it stops."""
    with storage_errors(path):
        handler = logging.handlers.WatchedFileHandler(path, encoding="utf-8")  # it follows a rotation
    handler.setFormatter(_Lines(as_json=as_json))
    EVENTS.addHandler(handler)
    EVENTS.setLevel(logging.INFO)
    log_event("started", command=command, release=RELEASE)
    try:
        yield
    except BaseException as error:
        is_fault = not isinstance(error, WaitingError | KeyboardInterrupt)
        log_event("stopped", logging.ERROR if is_fault else logging.INFO, cause=type(error).__name__)
        raise
    else:
        log_event("finished")
    finally:
        EVENTS.removeHandler(handler)
        handler.close()
