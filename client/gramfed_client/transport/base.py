"""`Transport`: how a member exchanges messages with the coordinator."""

from collections.abc import Generator, Iterable
from typing import Protocol

from gramfed_core.errors import GramfedError
from gramfed_core.protocol.messages import Message
from gramfed_core.protocol.receiver import Progress
from gramfed_proto import gramfed_pb2 as pb


class InterruptedLinkError(GramfedError):
    """The coordinator is out of reach for now. The text says why, in words."""


class Transport(Protocol):
    """gRPC, or files that a person carries. A method that sends returns False if it has only written a file."""

    def follow(self, start: pb.Position) -> Generator[pb.Piece, None, None]:
        """Yield the log from that position. If it ends, nothing more can come in this run."""

    def holds(self, length: int) -> bool:
        """Return, within seconds, whether the log has that many entries."""

    def post(self, message: Message, progress: Progress) -> bool:
        """Send the message that is due, or what the coordinator still lacks of it."""

    def resend(self, messages: Iterable[Message]) -> bool:
        """Send all that a finished site said, to a coordinator that has lost it."""

    def decline(self, attempt: int) -> bool:
        """Say that the site will not take part, whatever its joins up to that one said."""

    def leave(self) -> None:
        """Say that the site has the outcome."""

    def next_step(self) -> str:
        """Say what the user must do when the site has to wait."""

    def sync(self, visit: pb.Visit) -> list[pb.News]:
        """Make a visit to a consortium, and hear how things stand. Nothing, if no reply has been carried here yet."""

    def of_question(self, question: str) -> "Transport":
        """Return the transport to the log of one of a consortium's questions."""


class AnalystTransport(Transport, Protocol):
    """A transport that can also download a result. Only gRPC does."""

    def fetch(self, question: str) -> dict[str, bytes]:
        """Return the coordinator's result.json and moments.bin of a question, by name."""
