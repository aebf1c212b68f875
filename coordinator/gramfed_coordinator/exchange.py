"""The coordinator's side of taking part by files."""

import contextlib
import enum
from collections.abc import Iterator
from pathlib import Path

from gramfed_coordinator.host import Host
from gramfed_coordinator.study_log import StudyLog
from gramfed_coordinator.uploads import Upload
from gramfed_core.errors import OutOfTurnError, ProtocolError
from gramfed_core.frozen import frozen
from gramfed_core.protocol import sealed_file
from gramfed_core.protocol.messages import read_statement
from gramfed_core.storage import make_folder, storage_errors, write_atomically
from gramfed_proto import gramfed_pb2 as pb


class FileOutcome(enum.Enum):
    """What became of a site's file."""

    APPENDED = enum.auto()
    REPEATED = enum.auto()
    LATE = enum.auto()
    RESENT = enum.auto()
    HEARD = enum.auto()  # it held a consortium member's visit
    DECLINED = enum.auto()
    OVERRIDDEN = enum.auto()  # it held a decline, and the site has joined since


@frozen
class Receipt:
    """A file that was taken in: whose it is, what became of it, and the kind of its message."""

    site: str
    outcome: FileOutcome
    kind: str = ""


def _post(writer: StudyLog, caller: pb.Pass, entry: pb.Entry, pieces: Iterator[pb.Piece]) -> FileOutcome:
    """Append an entry. Its payload is read from `pieces` only if the log wants it."""
    try:
        if writer.screen(caller, entry) is None:
            return FileOutcome.REPEATED
        with contextlib.closing(Upload(writer, entry)) as upload:
            while upload.check.left:
                upload.take(next(pieces, None))
            upload.store(writer, caller)
    except OutOfTurnError:
        return FileOutcome.LATE
    return FileOutcome.APPENDED


def take_in(host: Host, path: Path) -> list[Receipt]:
    """Take in a site's file, and return a receipt for each question in it.

    For each question the file has one message, or after a restore all of the site's messages.
    """
    receipts: dict[str, Receipt] = {}
    with storage_errors(path), path.open("rb") as file:
        pieces = sealed_file.unseal(file, path, host.registry.secrets.file_key, host.charter.study_id)
        caller, question = next(pieces).caller, ""
        host.registry.admit(caller)
        for piece in pieces:
            match piece.WhichOneof("kind"):
                case "declining":
                    stands = host.decline(caller, piece.declining.attempt)
                    return [Receipt(caller.site, FileOutcome.DECLINED if stands else FileOutcome.OVERRIDDEN)]
                case "visit":
                    host.receive(caller, piece.visit)
                    receipts[""] = Receipt(caller.site, FileOutcome.HEARD)
                case "question":
                    question = piece.question
                case "entry":
                    if is_resent := question in receipts:
                        host.note_told(caller.site)
                    with host.log_of(question) as writer:
                        outcome = _post(writer, caller, piece.entry, pieces)
                    kind = read_statement(piece.entry).WhichOneof("body") or ""
                    receipts[question] = Receipt(caller.site, FileOutcome.RESENT if is_resent else outcome, kind)
    if not receipts:
        raise ProtocolError(f"{path} holds no message.")
    return list(receipts.values())


def write_replies(host: Host) -> list[Path]:
    """Write, for each site that takes part by files, all that it may read."""
    written = []
    for site, key in host.registry.reply_keys().items():
        written.append(path := host.registry.reply_path(site))
        make_folder(path.parent)
        write_atomically(path, sealed_file.seal(host.reply(site), key, host.charter.study_id))
    return written
