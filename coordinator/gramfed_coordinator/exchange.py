"""The coordinator's side of taking part by files."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from gramfed_coordinator.desk import Desk
from gramfed_core import limits
from gramfed_core.errors import OutOfTurnError, ProtocolError
from gramfed_core.protocol import parcel
from gramfed_core.protocol.messages import PayloadCheck
from gramfed_core.protocol.state import Step
from gramfed_core.storage import explained, make_folder, write_atomically


def spool(desk: Desk) -> IO[bytes]:
    """A nameless file for a payload on its way in, so that uploads cost no memory and leave nothing behind."""
    return tempfile.TemporaryFile(dir=desk.registry.folder)


def spooled(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    yield from iter(lambda: file.read(limits.CHUNK_BYTES), b"")


def take_in(desk: Desk, path: Path) -> tuple[str, str]:
    """Append what a site's file holds. Returns the site, and what became of its message."""
    with explained(path), path.open("rb") as file:
        pieces = parcel.unseal(file, path, desk.registry.secrets.file_key, desk.charter.study_id)
        caller = next(pieces).caller
        desk.registry.admit(caller)
        piece = next(pieces, None)
        if piece is None or not piece.HasField("entry"):
            raise ProtocolError(f"{path} holds no message.")
        try:
            statement = desk.screen(caller, piece.entry)
            if statement is None:
                return caller.site, "was taken in before"
            with spool(desk) as payload:
                payload.writelines(PayloadCheck(statement).chunks(pieces))
                desk.post(caller, piece.entry, spooled(payload))
        except OutOfTurnError:
            return caller.site, "came after its step had closed, and was left out"
        return caller.site, f"({statement.WhichOneof('body')}) is in the log"


def write_replies(desk: Desk) -> list[Path]:
    """For each site that takes part by files, all of the log that it may read."""
    written = []
    for site, key in desk.registry.reply_keys().items():
        with desk.state() as state:
            length, ended = desk.readable(site), state.step is Step.ENDED
        pieces = desk.log.stream(0, length)
        path = desk.registry.folder / "replies" / f"{site}.reply"
        make_folder(path.parent)
        write_atomically(path, parcel.seal(pieces, key, desk.charter.study_id))
        written.append(path)
        if ended:
            desk.registry.note_outcome(site)
    return written
