"""The coordinator's end of a tunnel, for sites behind a party that ends TLS."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from gramfed_coordinator.gate import Code, Context
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_proto import gramfed_pb2 as pb
from gramfed_proto import gramfed_pb2_grpc


async def _pass_on(segments: AsyncIterator[pb.Segment], port: asyncio.StreamWriter) -> None:
    with contextlib.closing(port), contextlib.suppress(OSError):
        async for segment in segments:
            port.write(segment.data)
            await port.drain()


class TunnelService(gramfed_pb2_grpc.TunnelServicer):
    """Connects each call to the coordinator's own port. It needs no pass, since its caller can dial that port too."""

    def __init__(self, listen: Address) -> None:
        self._port = Address("127.0.0.1", listen.port) if listen.is_wildcard else listen
        self._room = asyncio.Semaphore(limits.TUNNELS)

    async def Carry(self, segments: AsyncIterator[pb.Segment], context: Context) -> None:
        if self._room.locked():
            await context.abort(Code.RESOURCE_EXHAUSTED, "Too many tunnels are open.")
        async with self._room:
            with contextlib.suppress(OSError):
                reader, writer = await asyncio.open_connection(self._port.host, self._port.port)
                inward = asyncio.create_task(_pass_on(segments, writer))
                try:
                    while data := await reader.read(limits.SEGMENT_BYTES):
                        await context.write(pb.Segment(data=data))
                finally:
                    inward.cancel()
                    writer.close()
