"""Taking part by files: NAME.request goes to the coordinator, and NAME.reply comes back."""

import contextlib
import copy
import itertools
import os
from collections.abc import Callable, Generator, Iterable
from pathlib import Path

from gramfed_core.errors import StorageError
from gramfed_core.invitation import Invitation
from gramfed_core.portable import file_stem
from gramfed_core.protocol import keys, sealed_file
from gramfed_core.protocol.messages import CAUGHT_UP, Message, pieces_of
from gramfed_core.protocol.receiver import Progress
from gramfed_core.storage import make_folder, storage_errors, write_atomically
from gramfed_proto import gramfed_pb2 as pb


class FileTransport:
    """The way to the coordinator for a site with no network: a folder whose files a person carries.

    One request holds a member's visit and its messages in all questions, and one reply all their logs. A study has no
    visit, and its one question has no id.
    """

    def __init__(self, folder: Path, invitation: Invitation, identity: bytes, key_for: Callable[[str], bytes]) -> None:
        """The key of the replies follows from the token's stem, so either form of the invitation gives it."""
        self._charter = invitation.charter
        self._secret = key_for(f"replies {invitation.stem}")
        self._caller = invitation.make_pass(identity, keys.exchange_public(self._secret))
        self.request, self._reply = (folder / f"{file_stem(invitation.site)}.{kind}" for kind in ("request", "reply"))
        self._has_posted = False
        self._question = ""
        self._posts: dict[str, list[Message]] = {}  # shared with each copy that `of_question` makes
        make_folder(folder)

    def of_question(self, question: str) -> "FileTransport":
        narrowed = copy.copy(self)
        narrowed._question = question
        return narrowed

    def _read(self) -> Generator[pb.Piece, None, None]:
        if not os.path.exists(self._reply):
            yield CAUGHT_UP
            return
        with storage_errors(self._reply), self._reply.open("rb") as file:
            try:
                yield from sealed_file.unseal(file, self._reply, self._secret, self._charter.study_id)
            except StorageError as error:
                raise StorageError(
                    f"{error} If it is from before an upgrade or a new invitation, delete it and run this again."
                ) from None

    def follow(self, start: pb.Position) -> Generator[pb.Piece, None, None]:
        """Read this question's part of the reply, which holds each log from its beginning."""
        question, entries = "", 0
        for piece in self._read():
            if piece.HasField("question"):
                question = piece.question
            elif piece.HasField("caught_up"):
                yield piece
            elif question == self._question:
                entries += piece.HasField("entry")
                if entries > start.entries:
                    yield piece

    def holds(self, length: int) -> bool:
        return sum(piece.HasField("entry") for piece in self.follow(pb.Position())) >= length

    def _write(self, pieces: Iterable[pb.Piece]) -> bool:
        pieces = itertools.chain([pb.Piece(caller=self._caller)], pieces)
        write_atomically(self.request, sealed_file.seal(pieces, self._charter.file_key, self._charter.study_id))
        self._has_posted = True
        return False

    def post(self, message: Message, progress: Progress) -> bool:
        return self.resend([message])

    def resend(self, messages: Iterable[Message]) -> bool:
        """Write a study's messages at once. Those of a consortium's question go with the next visit."""
        if self._question:
            self._posts[self._question] = list(messages)
            return False
        return self._write(piece for message in messages for piece in pieces_of(message))

    def sync(self, visit: pb.Visit) -> list[pb.News]:
        """Write the request anew, with all that was posted in this run."""
        posts = (
            (pb.Piece(question=question), *pieces_of(message))
            for question, messages in self._posts.items()
            for message in messages
        )
        self._write(itertools.chain([pb.Piece(visit=visit)], itertools.chain.from_iterable(posts)))
        with contextlib.closing(self._read()) as pieces:
            return [piece.news for piece in itertools.takewhile(lambda piece: piece.HasField("news"), pieces)]

    def decline(self, attempt: int) -> bool:
        return self._write([pb.Piece(declining=pb.Declining(attempt=attempt))])

    def leave(self) -> None:
        """Do nothing, since the coordinator counts a site as told once it has written the last reply."""

    def next_step(self) -> str:
        first = (
            f"Send {self.request} to the coordinator" if self._has_posted else "Ask the coordinator for a newer reply"
        )
        stray = list(self._reply.parent.glob(f"{self._reply.stem}[ (]*.reply"))  # as a browser names a second copy
        unread = f" {stray[0]} was not read, since it has another name." if stray else ""
        return f"{first}, save its reply as {self._reply}, and run the same command again.{unread}"
