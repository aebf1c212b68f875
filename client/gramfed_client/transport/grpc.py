"""The site's side of gRPC. It only dials out, always over TLS, and trusts the invitation's certificate alone."""

import contextlib
import copy
import os
import queue
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import grpc

from gramfed_client.transport.base import InterruptedLinkError
from gramfed_client.transport.failures import Code, certificate_fault, explain
from gramfed_client.transport.proxy import choose_proxy
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.errors import NetworkError, OutOfTurnError
from gramfed_core.protocol.messages import PASS_HEADER, QUESTION_HEADER, SERVER_NAME, Message, payload_pieces, pieces_of
from gramfed_core.protocol.receiver import Progress
from gramfed_proto import gramfed_pb2 as pb
from gramfed_proto import gramfed_pb2_grpc

_OPTIONS = (
    ("grpc.ssl_target_name_override", SERVER_NAME),
    ("grpc.max_receive_message_length", limits.PIECE_BYTES),
    # Pings keep a firewall from dropping a long wait, and find out if one has. Each byte that arrives puts the
    # next one off, but gRPC hangs up if a ping's answer is late, and that waits behind data. So the limit is long,
    # the window is fixed, and the pings by which gRPC would size the window are off.
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 60_000),
    ("grpc.http2.ping_timeout_ms", 1_000 * limits.STALL_SECONDS),
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", limits.MIB),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.use_local_subchannel_pool", 1),  # so that a new channel dials at once
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
)
_PROBE_SECONDS = 4


class GrpcTransport:
    """The way to the coordinator over the network. A failed call becomes an error that names its cause."""

    def __init__(self, address: Address, certificate: str, caller: pb.Pass, proxy: str | None) -> None:
        self._address, self._certificate = address, certificate
        self._metadata: tuple[tuple[str, str | bytes], ...] = ((PASS_HEADER, caller.SerializeToString()),)
        self._proxy = None if address.is_loopback else choose_proxy(address, proxy, os.environ)
        self._channel: grpc.Channel | None = None
        self._owner = self  # of the channel

    def of_question(self, question: str) -> "GrpcTransport":
        """Return a transport to one of a consortium's logs, over the same channel."""
        narrowed = copy.copy(self)
        narrowed._metadata = (*self._metadata, (QUESTION_HEADER, question))
        return narrowed

    @contextlib.contextmanager
    def _calling(self) -> Iterator[Any]:
        owner = self._owner
        if owner._channel is None:
            route = ("grpc.http_proxy", self._proxy) if self._proxy else ("grpc.enable_http_proxy", 0)
            credentials = grpc.ssl_channel_credentials(self._certificate.encode())
            owner._channel = grpc.secure_channel(f"dns:///{self._address}", credentials, (*_OPTIONS, route))
        try:
            yield gramfed_pb2_grpc.CoordinatorStub(owner._channel)  # type: ignore[no-untyped-call]
        except grpc.RpcError as failure:
            error = explain(failure.code(), failure.details() or "", self._address, self._proxy is not None)
            if isinstance(error, InterruptedLinkError | NetworkError):
                error = certificate_fault(self._certificate) or error
            if isinstance(error, InterruptedLinkError):
                owner.close()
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
        with self._calling() as stub:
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
        if self._channel is not None:
            self._channel.close()
            self._channel = None
