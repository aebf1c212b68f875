"""Running a coordinator: the port, and the loop that moves its questions on."""

import asyncio
import contextlib
import socket

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from gramfed_coordinator.gate import Gate
from gramfed_coordinator.host import Host, PortObserver
from gramfed_coordinator.replay import Conclude
from gramfed_coordinator.service import Service
from gramfed_coordinator.tunnel import TunnelService
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.certificate import current_certificate, trust_anchor
from gramfed_core.errors import NetworkError, StorageError
from gramfed_core.events import log_event
from gramfed_core.storage import write_atomically
from gramfed_proto import gramfed_pb2_grpc

DEFAULT = Address("127.0.0.1", 7443)
POLL_SECONDS = 0.25  # for the clock, and for what `close`, `reinvite` and `exchange` append

_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or two coordinators on one port would silently split the connections
    ("grpc.max_receive_message_length", limits.PIECE_BYTES),
    ("grpc.max_concurrent_streams", 16),
    ("grpc.server_handshake_timeout_ms", 20_000),
    ("grpc.max_connection_idle_ms", 120_000),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
    ("grpc.keepalive_permit_without_calls", 1),
    # A fixed window bounds what gRPC buffers for each upload that waits its turn.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", limits.CHUNK_BYTES),
)


def choose_addresses(
    listen: Address | None, dialled: Address | None, before: tuple[Address, Address] | None
) -> tuple[Address, Address | None]:
    """Return where to listen, and what sites dial if that is known. Only a flag opens the port beyond loopback."""
    if dialled is not None and dialled.is_wildcard:
        raise NetworkError(f"Sites cannot dial {dialled}. Give that to --listen, and this machine's name to --address.")
    if before is not None:
        if listen is not None and listen.port == 0:  # the invitations hold the port that it picked
            listen = Address(listen.host, before[0].port)
        if dialled is not None and dialled.port == 0:
            dialled = Address(dialled.host, before[1].port)
        if dialled in (None, before[1]) and listen is None:
            return before
        # A name that was given stays; an address that only mirrored the listening one follows it.
        dialled = dialled or (before[1] if before[0] != before[1] else None)
    if listen is None and dialled is not None:
        listen = dialled if dialled.is_loopback else Address("::", dialled.port)
    return listen or DEFAULT, dialled


def _bind(server: grpc.aio.Server, certificates: list[tuple[str, str]], listen: Address) -> Address:
    """Open the port. A caller is shown the certificate whose name it asks for, or else the first."""
    credentials = grpc.ssl_server_credentials([(key.encode(), chain.encode()) for chain, key in certificates])
    # gRPC counts a name as bound if any of its addresses is free, which would let two coordinators share it.
    host = "127.0.0.1" if listen.host.lower() == "localhost" else listen.host
    try:
        return Address(listen.host, server.add_secure_port(str(Address(host, listen.port)), credentials))
    except RuntimeError:
        raise NetworkError(
            f"Cannot listen on {listen}: the port is in use, or the address is not this machine's. "
            "Stop the other program, or choose another port with --listen."
        ) from None


async def _conduct(host: Host, service: Service, observer: PortObserver, conclude: Conclude, stay: bool) -> None:
    shown = None
    while True:
        news = service.news
        service.uploads.expire(limits.UPLOAD_KEPT_SECONDS)
        status = await asyncio.to_thread(host.live_status)
        if has_changed := status != shown:  # perhaps by a command beside this process, which wakes no caller
            service.announce()
            if (shown := status) is not None:
                observer.changed(shown)
        if service.fault is not None:
            raise service.fault
        if await asyncio.to_thread(host.advance, conclude):
            service.announce()
        elif not stay and host.is_over():
            return
        elif not has_changed:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(news.wait(), POLL_SECONDS)


async def serve(
    host: Host,
    listen: Address | None,
    dialled: Address | None,
    observer: PortObserver,
    conclude: Conclude,
    stay: bool,
    institution: tuple[str, str] | None,
) -> None:
    """Serve until a study's sites have its outcome. With `stay`, and in a consortium, serve until stopped.

    `institution` is a certificate and its key, for all callers but those who ask for the study's own by name.
    """
    registry, service = host.registry, Service(host)
    registry.check_tls()
    host.check_files()
    try:
        before = registry.addresses()
    except StorageError:
        if not any(given and given.port for given in (listen, dialled)):
            raise
        before = None
    listen, dialled = choose_addresses(listen, dialled, before)
    checks = health.aio.HealthServicer()
    server = grpc.aio.server(interceptors=[Gate(registry, host.calls_per_second)], options=_OPTIONS)
    gramfed_pb2_grpc.add_CoordinatorServicer_to_server(service, server)  # type: ignore[no-untyped-call]
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    first = registry.secrets.certificate
    own = current_certificate(first, registry.secrets.tls_key)
    listen = _bind(server, [institution, own] if institution else [own], listen)
    gramfed_pb2_grpc.add_TunnelServicer_to_server(TunnelService(listen), server)  # type: ignore[no-untyped-call]
    dialled = dialled or Address(socket.getfqdn() if listen.is_wildcard else listen.host, 0)
    dialled = Address(dialled.host, dialled.port or listen.port)
    registry.set_addresses(listen, dialled)
    host.begin()
    await server.start()
    try:
        await checks.set("gramfed.v1.Coordinator", health_pb2.HealthCheckResponse.SERVING)
        write_atomically(
            registry.folder / "certificate.pem", (first if own[0] == first else trust_anchor(first)).encode()
        )
        registry.retire_tokens()
        log_event("listening", study=host.charter.study_id, address=str(listen))
        observer.listening(
            registry.secrets.charter, listen, dialled, before and before[1], registry.write_invitations()
        )
        await _conduct(host, service, observer, conclude, stay)
    finally:
        service.closing = True
        service.announce()
        await server.stop(grace=2)
        service.uploads.expire(0)
