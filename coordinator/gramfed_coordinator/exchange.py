"""The coordinator's side of taking part by files."""

import contextlib
import enum
from collections.abc import Iterator
from pathlib import Path

from gramfed_coordinator.log_writer import LogWriter
from gramfed_coordinator.study_log import StudyLog
from gramfed_coordinator.uploads import Upload
from gramfed_core.errors import OutOfTurnError, ProtocolError
from gramfed_core.frozen import frozen
from gramfed_core.protocol import sealed_file
from gramfed_core.protocol.messages import read_statement
from gramfed_core.protocol.state import Step
from gramfed_core.storage import make_folder, storage_errors, write_atomically
from gramfed_proto import gramfed_pb2 as pb


class Fate(enum.Enum):
    """What became of a site's file."""

    APPENDED = enum.auto()
    REPEATED = enum.auto()
    LATE = enum.auto()
    RESENT = enum.auto()
    DECLINED = enum.auto()
    OVERRIDDEN = enum.auto()  # a decline, by a later join


@frozen
class Receipt:
    """A file that was taken in: whose it is, what became of it, and the kind of its message."""

    site: str
    fate: Fate
    kind: str = ""


def post_from(writer: StudyLog, caller: pb.Pass, entry: pb.Entry, pieces: Iterator[pb.Piece]) -> Fate:
    """The entry's payload is read from `pieces` only if it is wanted."""
    try:
        if writer.screen(caller, entry) is None:
            return Fate.REPEATED
        with contextlib.closing(Upload(writer, entry)) as upload:
            while upload.check.left:
                upload.take(next(pieces, None))
            upload.store(writer, caller)
    except OutOfTurnError:
        return Fate.LATE
    return Fate.APPENDED


def take_in(writer: LogWriter, path: Path) -> Receipt:
    """A site's file holds one message, or its decline, or after a restore all its messages."""
    with storage_errors(path), path.open("rb") as file:
        pieces = sealed_file.unseal(file, path, writer.registry.secrets.file_key, writer.charter.study_id)
        caller = next(pieces).caller
        writer.registry.admit(caller)
        receipt = None
        for piece in pieces:
            if piece.HasField("declining"):
                stands = writer.decline(caller, piece.declining.attempt)
                return Receipt(caller.site, Fate.DECLINED if stands else Fate.OVERRIDDEN)
            if piece.HasField("entry") and receipt is None:
                kind = read_statement(piece.entry).WhichOneof("body") or ""
                receipt = Receipt(caller.site, post_from(writer, caller, piece.entry, pieces), kind)
            elif piece.HasField("entry"):
                writer.leave(caller)
                post_from(writer, caller, piece.entry, pieces)
                receipt = Receipt(caller.site, Fate.RESENT)
    if receipt is None:
        raise ProtocolError(f"{path} holds no message.")
    return receipt


def write_replies(writer: LogWriter) -> list[Path]:
    """For each site that takes part by files, all of the log that it may read."""
    written = []
    for site, key in writer.registry.reply_keys().items():
        with writer.state() as state:
            length, ended = writer.readable(site), state.step is Step.ENDED
        pieces = writer.log.stream(pb.Position(totals_only=True), length)
        path = writer.registry.reply_path(site)
        make_folder(path.parent)
        write_atomically(path, sealed_file.seal(pieces, key, writer.charter.study_id))
        written.append(path)
        if ended:
            writer.registry.note_outcome(site)
    return written
