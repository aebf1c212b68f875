"""`Receiver`: whole messages from a stream of pieces, which may be cut anywhere and taken up again."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator

from gramfed_core.errors import ProtocolError
from gramfed_core.protocol.messages import Message, PayloadCheck, payload_of
from gramfed_proto import gramfed_pb2 as pb

Progress = Callable[[int, int], None]  # is told after each piece how many bytes of a payload have arrived, of how many


class Receiver:
    """Keeps the pieces of the payload in which a stream was cut. `screen` sees each entry before its payload."""

    def __init__(
        self,
        screen: Callable[[pb.Entry], pb.Statement],
        *,
        totals_only: bool = False,
        progress: Progress = lambda *_: None,
    ) -> None:
        self._screen, self._totals_only, self._progress = screen, totals_only, progress
        self._begin(pb.Statement())

    def _begin(self, statement: pb.Statement) -> None:
        self._check, self._buffer = PayloadCheck(statement), io.BytesIO()

    def position(self, entries: int) -> pb.Position:
        """Return the position from which to ask for the log, with that many entries at hand."""
        begun, received = self._check.sha256, self._check.received
        return pb.Position(entries=entries, totals_only=self._totals_only, begun=begun, received=received)

    def messages(self, stream: Iterable[pb.Piece]) -> Iterator[Message | None]:
        """Yield each message with its payload checked, and None for "caught up".

        With `totals_only`, a tagged one may have no payload.
        """
        pieces = iter(stream)
        for piece in pieces:
            if piece.HasField("caught_up"):
                yield None
            elif piece.HasField("entry"):
                yield Message(piece.entry, self._payload(self._screen(piece.entry), pieces))
            else:
                raise ProtocolError("The stream holds data that belongs to no message.")

    def _payload(self, statement: pb.Statement, pieces: Iterator[pb.Piece]) -> bytes:
        signed = payload_of(statement)
        if not signed.size:
            return b""
        first = next(pieces, pb.Piece())
        if not first.skipped:
            self._begin(statement)
            pieces = itertools.chain([first], pieces)
        elif self._totals_only and statement.submit.tag and first.skipped == signed.size:
            return b""
        elif (signed.sha256, signed.size, first.skipped) != (self._check.sha256, self._check.size, self._buffer.tell()):
            raise ProtocolError("The stream leaves out a part of a submission that is needed.")
        for chunk in self._check.chunks(pieces):
            self._buffer.write(chunk)
            self._progress(self._check.received, signed.size)
        payload = self._buffer.getvalue()
        self._begin(pb.Statement())
        return payload
