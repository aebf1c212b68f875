"""The site's side of gRPC. It only dials out, always over TLS."""

import contextlib
import copy
import os
import queue
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import grpc

from gramfed_client.transport.base import InterruptedLinkError
from gramfed_client.transport.dialling import Dialler
from gramfed_client.transport.failures import Code, WrongCertificateError
from gramfed_client.transport.proxy import choose_proxy
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.errors import OutOfTurnError
from gramfed_core.protocol.messages import PASS_HEADER, QUESTION_HEADER, Message, payload_pieces, pieces_of
from gramfed_core.protocol.receiver import Progress
from gramfed_proto import gramfed_pb2 as pb
from gramfed_proto import gramfed_pb2_grpc

_PROBE_SECONDS = 4


class GrpcTransport:
    """The way to the coordinator over the network. A failed call becomes an error that names its cause."""

    def __init__(self, address: Address, certificate: str, caller: pb.Pass, proxy: str | None, ca: Path | None) -> None:
        self._metadata: tuple[tuple[str, str | bytes], ...] = ((PASS_HEADER, caller.SerializeToString()),)
        proxy = None if address.is_loopback else choose_proxy(address, proxy, os.environ)
        self._dialler = Dialler(address, certificate, proxy, ca)

    def of_question(self, question: str) -> "GrpcTransport":
        """Return a transport to one of a consortium's logs, over the same channel."""
        narrowed = copy.copy(self)
        narrowed._metadata = (*self._metadata, (QUESTION_HEADER, question))
        return narrowed

    @contextlib.contextmanager
    def _calling(self, wait: float = limits.STALL_SECONDS) -> Iterator[Any]:
        try:
            yield gramfed_pb2_grpc.CoordinatorStub(self._dialler.channel(wait))  # type: ignore[no-untyped-call]
        except grpc.RpcError as failure:
            error = self._dialler.explain(failure.code(), failure.details())
            if isinstance(error, WrongCertificateError):  # gRPC dialled again by itself, and another route may do
                error = InterruptedLinkError("the certificate at the coordinator's address has changed")
            if isinstance(error, InterruptedLinkError):
                self.close()
            raise error from None

    def follow(self, start: pb.Position) -> Generator[pb.Piece, None, None]:
        with self._calling() as stub:
            stream = stub.Follow(start, metadata=self._metadata)
            try:
                yield from stream
            finally:
                stream.cancel()
        raise InterruptedLinkError("the coordinator has stopped")

    def post(self, message: Message, progress: Progress) -> bool:
        with self._calling() as stub:
            if len(message.payload) <= limits.CHUNK_BYTES:
                stub.Post(pieces_of(message), metadata=self._metadata)
            else:
                self._upload(stub, message, progress)
        return True

    def _upload(self, stub: Any, message: Message, progress: Progress) -> None:
        """Send as much of a large payload as the coordinator still lacks."""
        size, held = len(message.payload), queue.SimpleQueue[int]()

        def pieces() -> Iterator[pb.Piece]:
            yield pb.Piece(entry=message.entry)
            yield from payload_pieces(message.payload, held.get())

        replies = stub.Upload(pieces(), metadata=self._metadata)
        try:
            held.put(next(replies, pb.Received(size=size)).size)
            for received in replies:
                progress(received.size, size)
            progress(size, size)
        finally:
            held.put(size)  # or gRPC's thread would wait in `pieces` for ever
            replies.cancel()

    def holds(self, length: int) -> bool:
        with self._calling(_PROBE_SECONDS) as stub:
            stream = stub.Follow(pb.Position(entries=length), metadata=self._metadata, timeout=_PROBE_SECONDS)
            try:
                next(stream, None)
            except grpc.RpcError as failure:
                if failure.code() is not Code.OUT_OF_RANGE:
                    raise
                return False
            finally:
                stream.cancel()
        return True

    def resend(self, messages: Iterable[Message]) -> bool:
        self.leave()
        for message in messages:
            with contextlib.suppress(OutOfTurnError):
                self.post(message, lambda *_: None)
        return True

    def decline(self, attempt: int) -> bool:
        with self._calling() as stub:
            stub.Decline(pb.Declining(attempt=attempt), metadata=self._metadata, timeout=30)
        return True

    def sync(self, visit: pb.Visit) -> list[pb.News]:
        with self._calling() as stub:
            return list(stub.Sync(visit, metadata=self._metadata, timeout=limits.STALL_SECONDS))

    def fetch(self, question: str) -> dict[str, bytes]:
        files: dict[str, list[bytes]] = {}
        with self._calling() as stub:
            for part in stub.Fetch(pb.Empty(), metadata=self.of_question(question)._metadata):
                files.setdefault(part.name, []).append(part.data)
        return {name: b"".join(parts) for name, parts in files.items()}

    def leave(self) -> None:
        with self._calling() as stub:
            stub.Leave(pb.Empty(), metadata=self._metadata, timeout=30)

    def next_step(self) -> str:
        return "Run the same command again later."

    def close(self) -> None:
        self._dialler.close()
