"""The site's end of a tunnel, which carries the study's own TLS through a party that ends the outer TLS.

gRPC speaks TLS only over a socket. So the inner channel dials a loopback port here, and each connection to that port
is carried in one call of the outer channel. Nothing that arrives from the outer channel is believed or even parsed.
"""

import contextlib
import socket
import ssl
import threading
from collections.abc import Iterator
from pathlib import Path

import grpc

from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.errors import NetworkError
from gramfed_core.storage import read_limited
from gramfed_proto import gramfed_pb2 as pb
from gramfed_proto import gramfed_pb2_grpc


def authorities(ca: Path | None) -> bytes | None:
    """Return this machine's certificate authorities and those in the file, as PEM. None stands for gRPC's own."""
    roots = ssl.create_default_context().get_ca_certs(binary_form=True)
    if ca is not None:
        from gramfed_core.certificate import certificates_in

        if not (named := certificates_in(read_limited(ca, 4 * limits.MIB))):
            raise NetworkError(f"{ca} holds no certificate. Give the authority's certificate, as PEM or DER.")
        roots += named
    return "".join(map(ssl.DER_cert_to_PEM_cert, roots)).encode() or None


def _segments(connection: socket.socket) -> Iterator[pb.Segment]:
    with contextlib.suppress(OSError):
        while data := connection.recv(limits.SEGMENT_BYTES):
            yield pb.Segment(data=data)


class Tunnel:
    """A loopback port that leads to the coordinator's port, and nowhere else."""

    def __init__(self, outer: grpc.Channel) -> None:
        self._stub = gramfed_pb2_grpc.TunnelStub(outer)  # type: ignore[no-untyped-call]
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.entrance = Address(*self._listener.getsockname())
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=[self._listener.accept()[0]], daemon=True).start()

    def _carry(self, connection: socket.socket) -> None:
        """Carry one connection. Whatever goes wrong outside, the inner channel sees only that it was cut."""
        with connection, contextlib.suppress(OSError, ValueError, grpc.RpcError), contextlib.ExitStack() as ending:
            ending.callback(connection.shutdown, socket.SHUT_RDWR)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            call = self._stub.Carry(_segments(connection))  # a ValueError if the outer channel has closed
            ending.callback(call.cancel)
            for segment in call:
                connection.sendall(segment.data)

    def close(self) -> None:
        with self._listener, contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
