"""Opening a channel to the coordinator, directly or through a tunnel.

Either way, the calls travel in TLS whose only root is the key in the invitation's certificate. A certificate
authority can vouch for the outside of a tunnel, and never for the coordinator.
"""

import contextlib
from pathlib import Path

import grpc

from gramfed_client.transport.failures import Code, WrongCertificateError, certificate_fault, explain
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.errors import GramfedError
from gramfed_core.protocol.messages import SERVER_NAME

_OPTIONS = (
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
_HEALTH = "/grpc.health.v1.Health/Check"


class Dialler:
    """Opens one channel at a time, by the first route on which the certificates check."""

    def __init__(self, address: Address, certificate: str, proxy: str | None, ca: Path | None) -> None:
        self._address, self._certificate, self._proxy, self._ca = address, certificate, proxy, ca
        self._channel: grpc.Channel | None = None
        self._opened = contextlib.ExitStack()

    def explain(self, code: Code, details: str | None) -> GramfedError:
        return explain(code, details or "", self._address, self._proxy is not None)

    def _open(self, address: Address, proxy: str | None, roots: bytes | None, name: str, wait: float) -> grpc.Channel:
        """Open a channel to a server whose certificate has that name, and make a call that needs no pass."""
        route = ("grpc.http_proxy", proxy) if proxy else ("grpc.enable_http_proxy", 0)
        options = (*_OPTIONS, route, *[("grpc.ssl_target_name_override", name)] * (name != address.host))
        channel = grpc.secure_channel(f"dns:///{address}", grpc.ssl_channel_credentials(roots), options)
        self._opened.callback(channel.close)
        check: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(_HEALTH)
        try:
            check(b"", timeout=wait)
        except grpc.RpcError as failure:
            # A proxy can forge a status here, so none may pass for the coordinator's refusal.
            code = Code.UNIMPLEMENTED if failure.code() is Code.UNIMPLEMENTED else Code.UNAVAILABLE
            raise self.explain(code, failure.details()) from None
        return channel

    def _anchor(self) -> bytes:
        """Return the roots under which a renewed certificate checks too."""
        from gramfed_core.certificate import trust_anchor

        if fault := certificate_fault(self._certificate):
            raise fault
        return (self._certificate + trust_anchor(self._certificate)).encode()

    def _as_invited(self, wait: float) -> grpc.Channel:
        """Expect the very certificate of the invitation. That is the usual case, and parsing none starts faster."""
        return self._open(self._address, self._proxy, self._certificate.encode(), SERVER_NAME, wait)

    def _direct(self, wait: float) -> grpc.Channel:
        return self._open(self._address, self._proxy, self._anchor(), SERVER_NAME, wait)

    def _tunnelled(self, wait: float) -> grpc.Channel:
        from gramfed_client.transport.tunnel import Tunnel, authorities

        tunnel = Tunnel(self._open(self._address, self._proxy, authorities(self._ca), self._address.host, wait))
        self._opened.callback(tunnel.close)
        return self._open(tunnel.entrance, None, self._anchor(), SERVER_NAME, wait)

    def channel(self, wait: float) -> grpc.Channel:
        """Return the open channel, or dial. Each handshake may take `wait` seconds."""
        routes = [self._tunnelled, self._direct] if self._ca else [self._as_invited, self._direct, self._tunnelled]
        while self._channel is None:
            try:
                self._channel = routes.pop(0)(wait)
            except GramfedError as error:
                self.close()
                is_rejected = isinstance(error, WrongCertificateError)
                if not (is_rejected and routes):
                    raise certificate_fault(self._certificate, is_rejected=is_rejected) or error from None
        return self._channel

    def close(self) -> None:
        self._channel = None
        self._opened.close()
