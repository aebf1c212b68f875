"""Authentication and rate limits for gRPC calls, and the status code of each refusal."""

import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from gramfed_coordinator.registry import NotInvitedError, Registry
from gramfed_core.errors import GramfedError, OutOfTurnError, ProtocolError
from gramfed_core.events import log_event
from gramfed_core.protocol.messages import PASS_HEADER
from gramfed_proto import gramfed_pb2 as pb

Context = grpc.aio.ServicerContext[Any, Any]
Code = grpc.StatusCode


def pass_in(metadata: Any) -> pb.Pass:
    try:
        return pb.Pass.FromString(next(value for key, value in metadata or () if key == PASS_HEADER))
    except (StopIteration, DecodeError):
        raise NotInvitedError("The call carries no pass.") from None


def refusal(error: GramfedError) -> tuple[Code, str]:
    if isinstance(error, NotInvitedError):
        return Code.UNAUTHENTICATED, str(error)
    if isinstance(error, ProtocolError):
        return Code.FAILED_PRECONDITION if isinstance(error, OutOfTurnError) else Code.INVALID_ARGUMENT, str(error)
    return Code.UNAVAILABLE, "The coordinator cannot use its disk."


class Gate(grpc.aio.ServerInterceptor):
    """Refuses uninvited or too frequent calls before reading them. Health checks and tunnels need no pass."""

    def __init__(self, registry: Registry, calls_per_second: int) -> None:
        self._registry, self._rate = registry, calls_per_second
        self._busy_until: dict[str, float] = defaultdict(float)
        self._quiet_until = 0.0

    def _is_flooding(self, site: str) -> bool:
        now = time.monotonic()
        if self._busy_until[site] > now + 1:
            return True
        self._busy_until[site] = max(self._busy_until[site], now) + 1 / self._rate
        return False

    async def intercept_service(
        self, continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]], details: grpc.HandlerCallDetails
    ) -> Any:
        if details.method.startswith(("/grpc.health.v1.Health/", "/gramfed.v1.Tunnel/")):
            return await continuation(details)
        try:
            caller = pass_in(details.invocation_metadata)
            self._registry.admit(caller)
            if not self._is_flooding(caller.site):
                return await continuation(details)
            code, reason = Code.RESOURCE_EXHAUSTED, "Too many calls from this site."
        except GramfedError as error:
            code, reason = refusal(error)
        if time.monotonic() >= self._quiet_until:  # or a stranger could fill the disk
            self._quiet_until = time.monotonic() + 1
            log_event("call refused", logging.WARNING, status=code.name)

        async def refuse(_: object, context: Context) -> None:
            await context.abort(code, reason)

        return grpc.stream_stream_rpc_method_handler(refuse)
