"""A consortium on one port, until it is stopped."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from typing import Protocol

from gramfed_coordinator.consortium import visits
from gramfed_coordinator.consortium.questions import Conclude, Consortium
from gramfed_coordinator.consortium.store import QuestionRow
from gramfed_coordinator.gate import Context
from gramfed_coordinator.server import POLL_SECONDS, listening
from gramfed_coordinator.service import LogService
from gramfed_coordinator.status import PortObserver
from gramfed_coordinator.study_log import StudyLog
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.consortium.members import Members
from gramfed_core.errors import ProtocolError
from gramfed_core.invitation import ANALYST
from gramfed_core.protocol.messages import QUESTION_HEADER
from gramfed_proto import gramfed_pb2 as pb

_WAIT_SECONDS = 1  # so a site sees within this time what its officer has decided
_BUSY_SECONDS = 3  # for which a site that has called counts as about to call again


class Observer(PortObserver, Protocol):
    """Is told of each change of the members, and of each question that opens or closes."""

    def enrolled(self, members: Members | None, unenrolled: list[str]) -> None: ...

    def question(self, row: QuestionRow) -> None: ...


class ConsortiumService(LogService):
    """`Post` and `Follow` for the question that a call names, and `Sync`."""

    def __init__(self, consortium: Consortium) -> None:
        super().__init__(consortium.membership, limits.MEMBER_CALLS_PER_SECOND)
        self._consortium = consortium
        self._reported: dict[str, float] = {}  # when each site that stays online last gave its stamps
        self._stamps_wanted = 0.0

    @contextlib.contextmanager
    def _log(self, caller: pb.Pass, context: Context) -> Iterator[StudyLog]:
        question = next((value for key, value in context.invocation_metadata() or () if key == QUESTION_HEADER), "")
        with self._consortium.log_of(str(question)) as writer:
            if caller.site not in writer.charter.roster.sites and self.registry.role(caller.site) != ANALYST:
                raise ProtocolError("The question was not put to this site.")
            yield writer

    def _most_streams(self, caller: pb.Pass) -> int:
        return limits.OPEN_QUESTIONS if self.registry.role(caller.site) == ANALYST else 2 * limits.STREAMS_PER_SITE

    async def _refresh_stamps(self) -> None:
        """Wake the sites that are online, and give them a moment to look at their files."""
        self._stamps_wanted = start = time.monotonic()
        self.announce()
        online = [site for site, when in self._reported.items() if when > start - _BUSY_SECONDS]
        while any(self._reported[site] < start for site in online) and time.monotonic() < start + _WAIT_SECONDS:
            await asyncio.sleep(0.002)

    async def Fetch(self, _: pb.Empty, context: Context) -> None:
        async with self._serving_log("fetch", context) as (caller, writer):
            if self.registry.role(caller.site) != ANALYST:
                raise ProtocolError("Only an analyst may fetch a result's files.")
            for name in ("result.json", "moments.bin"):
                with contextlib.suppress(FileNotFoundError), writer.log.db.path.with_name(name).open("rb") as file:
                    while data := file.read(limits.CHUNK_BYTES):
                        async with asyncio.timeout(limits.STALL_SECONDS):
                            await context.write(pb.FilePart(name=name, data=data))

    async def Sync(self, visit: pb.Visit, context: Context) -> None:
        async with self._serving("sync", context) as caller:
            start = time.monotonic()
            if await asyncio.to_thread(visits.receive, self._consortium, caller, visit):
                self.announce()
            if visit.stamps and visit.seen:
                self._reported[caller.site] = start
            if visit.wants_stamps and self.registry.role(caller.site) == ANALYST:
                await self._refresh_stamps()
            while True:
                event = self.news
                news = await asyncio.to_thread(visits.news_for, self._consortium, caller.site, visit)
                left = start + _WAIT_SECONDS - time.monotonic()
                is_woken = self.closing or (visit.stamps and self._stamps_wanted > start)
                if visits.is_urgent(news, caller.site, visit.seen) or left <= 0 or is_woken:
                    break
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), left)
            async with asyncio.timeout(limits.STALL_SECONDS):
                for item in news:
                    await context.write(item)


async def serve(
    consortium: Consortium, listen: Address | None, dialled: Address | None, observer: Observer, conclude: Conclude
) -> None:
    membership, store = consortium.membership, consortium.store
    membership.check_tls()
    store.db.check_structure()
    service, shown, was_open = ConsortiumService(consortium), None, set[str]()
    async with listening(service, listen, dialled, observer, membership.update):
        while service.fault is None:
            event = service.news
            service.uploads.expire(limits.UPLOAD_KEPT_SECONDS)
            moved = await asyncio.to_thread(consortium.advance, conclude)
            if (enrolled := (membership.members(), membership.unenrolled())) != shown:
                observer.enrolled(*(shown := enrolled))
                moved = True
            now_open = set(store.open_ids())
            for row in filter(None, map(store.question, now_open ^ was_open)):
                observer.question(row)
                moved = True
            was_open = now_open
            if moved:
                service.announce()
            else:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), POLL_SECONDS)
        raise service.fault
