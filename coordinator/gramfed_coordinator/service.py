"""The gRPC service. It reads nothing from a caller before it has admitted the caller's pass."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from typing import Any

from gramfed_coordinator import uploads
from gramfed_coordinator.gate import Code, Context, pass_in, refusal
from gramfed_coordinator.host import Host
from gramfed_coordinator.study_log import StudyLog
from gramfed_core import limits
from gramfed_core.errors import GramfedError, ProtocolError, StorageError
from gramfed_core.invitation import ANALYST, SITE
from gramfed_core.protocol.messages import CAUGHT_UP, QUESTION_HEADER
from gramfed_core.storage import chunks_of
from gramfed_proto import gramfed_pb2 as pb
from gramfed_proto import gramfed_pb2_grpc


async def _read(context: Context) -> pb.Piece | None:
    async with asyncio.timeout(limits.STALL_SECONDS):
        piece = await context.read()
    return piece if isinstance(piece, pb.Piece) else None


async def _write(context: Context, reply: pb.Piece | pb.Received | pb.News | pb.FilePart) -> None:
    async with asyncio.timeout(limits.STALL_SECONDS):
        await context.write(reply)


async def _first_entry(context: Context) -> pb.Entry:
    first = await _read(context)
    if first is None or not first.HasField("entry"):
        raise ProtocolError("A post must begin with an entry.")
    return first.entry


def _batch(pieces: Iterator[pb.Piece]) -> list[pb.Piece]:
    """Take about a chunk's worth of pieces, since leaving the thread costs more than reading a small entry."""
    batch, size = [], 0
    while size < limits.CHUNK_BYTES and (piece := next(pieces, None)):
        batch.append(piece)
        size += limits.CHUNK_BYTES if piece.HasField("payload") else len(piece.entry.statement)
    return batch


class Service(gramfed_pb2_grpc.CoordinatorServicer):
    """The calls of gramfed.proto, for callers that `Gate` has admitted."""

    def __init__(self, host: Host) -> None:
        self._host, self.registry = host, host.registry
        self._streams: dict[tuple[str, str], list[asyncio.Task[Any]]] = defaultdict(list)
        # Set, and replaced, whenever the log may have grown.
        self.news = asyncio.Event()
        self.uploads = uploads.Uploads()
        self.closing = False
        self.fault: StorageError | None = None

    def _most_streams(self, caller: pb.Pass, method: str) -> int:
        by_role = {"": limits.STREAMS_PER_SITE, SITE: 2 * limits.STREAMS_PER_SITE, ANALYST: limits.OPEN_QUESTIONS}
        return 1 if method == "upload" else by_role[self.registry.role(caller.site)]  # one writer to a file

    def announce(self) -> None:
        self.news.set()
        self.news = asyncio.Event()

    @contextlib.asynccontextmanager
    async def _serving(self, method: str, context: Context) -> AsyncIterator[pb.Pass]:
        """Serve one call. A site's newest calls displace its oldest, so a dead connection never locks it out."""
        caller, task = pass_in(context.invocation_metadata()), asyncio.current_task()
        streams = self._streams[caller.site, method]
        streams.extend(filter(None, [task]))
        while len(streams) > self._most_streams(caller, method):
            streams.pop(0).cancel()
        try:
            yield caller
        except TimeoutError:
            await context.abort(Code.DEADLINE_EXCEEDED, "The stream stalled.")
        except asyncio.CancelledError:
            if task in streams:
                raise
            await context.abort(Code.ABORTED, "A newer call from this site took this one's place.")
        except GramfedError as error:
            if isinstance(error, StorageError):
                self.fault = error
                self.announce()
            await context.abort(*refusal(error))
        finally:
            if task in streams:
                streams.remove(task)

    @contextlib.asynccontextmanager
    async def _serving_log(self, method: str, context: Context) -> AsyncIterator[tuple[pb.Pass, StudyLog]]:
        question = next((value for key, value in context.invocation_metadata() or () if key == QUESTION_HEADER), "")
        async with self._serving(method, context) as caller:
            with self._host.log_of(str(question)) as writer:
                if caller.site not in writer.charter.roster.sites and self.registry.role(caller.site) != ANALYST:
                    raise ProtocolError("The question was not put to this site.")
                yield caller, writer

    async def Post(self, _: object, context: Context) -> pb.Empty:
        async with self._serving_log("post", context) as (caller, writer):
            entry = await _first_entry(context)
            if await asyncio.to_thread(writer.screen, caller, entry) is not None:
                with contextlib.ExitStack() as unfinished:
                    upload = unfinished.enter_context(contextlib.closing(uploads.Upload(writer, entry)))
                    while upload.check.left:
                        upload.take(await _read(context))
                    if await _read(context) is not None:
                        raise ProtocolError("A post goes on past the end of its message.")
                    unfinished.pop_all()
                await self._store(upload, writer, caller)
        return pb.Empty()

    async def Upload(self, _: object, context: Context) -> None:
        async with self._serving_log("upload", context) as (caller, writer):
            entry = await _first_entry(context)
            if await asyncio.to_thread(writer.screen, caller, entry) is not None:
                upload = self.uploads.resume(caller.site, writer, entry)
                while upload.check.left:
                    await _write(context, pb.Received(size=upload.check.received))
                    upload.take(await _read(context))
                await self._store(self.uploads.release(caller.site), writer, caller)

    async def _store(self, upload: uploads.Upload, writer: StudyLog, caller: pb.Pass) -> None:
        """Append an upload in a thread, which finishes even if the caller is cut off."""
        await asyncio.to_thread(upload.store, writer, caller)
        self.announce()

    async def Follow(self, request: pb.Position, context: Context) -> None:
        def readable(caller: pb.Pass, writer: StudyLog) -> int:
            with writer.state():
                self.registry.admit(caller)  # a replaced invitation reads no further
                return writer.readable(caller.site)

        async with self._serving_log("follow", context) as (caller, writer):
            told = False
            while True:
                news, closing = self.news, self.closing
                length = await asyncio.to_thread(readable, caller, writer)
                if request.entries > length:
                    await context.abort(Code.OUT_OF_RANGE, "The log is shorter than that.")
                if request.entries < length:
                    pieces = writer.log.stream(request, length)
                    while batch := await asyncio.to_thread(_batch, pieces):
                        for piece in batch:
                            await _write(context, piece)
                    request.entries, told = length, False
                    continue
                if not told:
                    await _write(context, CAUGHT_UP)
                    told = True
                if closing:
                    return
                await news.wait()

    async def Leave(self, _: pb.Empty, context: Context) -> pb.Empty:
        async with self._serving("leave", context) as caller:
            await asyncio.to_thread(self._host.note_told, caller.site)
            self.announce()
        return pb.Empty()

    async def Decline(self, request: pb.Declining, context: Context) -> pb.Empty:
        async with self._serving("decline", context) as caller:
            if not await asyncio.to_thread(self._host.decline, caller, request.attempt):
                raise ProtocolError("The log holds a later join from this site than its home knows of.")
            self.announce()
        return pb.Empty()

    async def Sync(self, visit: pb.Visit, context: Context) -> None:
        async with self._serving("sync", context) as caller:
            start = time.monotonic()
            if await asyncio.to_thread(self._host.receive, caller, visit):
                self.announce()
            while True:
                event = self.news
                news, patience = await asyncio.to_thread(self._host.news_for, caller.site, visit)
                if (left := start + patience - time.monotonic()) <= 0 or self.closing:
                    break
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), left)
            for item in news:
                await _write(context, item)

    async def Fetch(self, _: pb.Empty, context: Context) -> None:
        async with self._serving_log("fetch", context) as (caller, writer):
            if self.registry.role(caller.site) != ANALYST:
                raise ProtocolError("Only an analyst may fetch a result's files.")
            for name in ("result.json", "moments.bin"):
                with contextlib.suppress(FileNotFoundError), writer.log.db.path.with_name(name).open("rb") as file:
                    for data in chunks_of(file):
                        await _write(context, pb.FilePart(name=name, data=data))
