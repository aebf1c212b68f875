"""The coordinator's side for a consortium's sites with no network. One file carries all their questions."""

from collections.abc import Iterator
from pathlib import Path

from gramfed_coordinator.consortium import visits
from gramfed_coordinator.consortium.questions import Consortium
from gramfed_coordinator.exchange import post_from
from gramfed_core.consortium.asked import UNKNOWN
from gramfed_core.protocol import sealed_file
from gramfed_core.storage import make_folder, storage_errors, write_atomically
from gramfed_proto import gramfed_pb2 as pb


def take_in(consortium: Consortium, path: Path) -> str:
    """Returns the name of the site whose file it is."""
    with storage_errors(path), path.open("rb") as file:
        pieces = sealed_file.unseal(file, path, consortium.membership.secrets.file_key, consortium.charter.study_id)
        caller, question = next(pieces).caller, ""
        consortium.membership.admit(caller)
        for piece in pieces:
            if piece.HasField("visit"):
                visits.receive(consortium, caller, piece.visit)
            elif piece.HasField("question"):
                question = piece.question
            elif piece.HasField("entry"):
                with consortium.log_of(question) as writer:
                    post_from(writer, caller, piece.entry, pieces)
    return caller.site


def _reply(consortium: Consortium, site: str) -> Iterator[pb.Piece]:
    news = visits.news_for(consortium, site, consortium.store.last_visit(site))
    yield from (pb.Piece(news=item) for item in news)
    for standing in (item.standing for item in news[1:] if item.standing.state != UNKNOWN):
        with consortium.log_of(standing.question) as writer:
            if site in writer.charter.roster.sites:
                yield pb.Piece(question=standing.question)
                yield from writer.log.stream(pb.Position(totals_only=True), writer.readable(site))


def write_replies(consortium: Consortium) -> list[Path]:
    written = []
    for site, key in consortium.membership.reply_keys().items():
        path = consortium.membership.reply_path(site)
        make_folder(path.parent)
        write_atomically(path, sealed_file.seal(_reply(consortium, site), key, consortium.charter.study_id))
        written.append(path)
    return written
