"""The coordinator and the sites of `simulation`, and the faulty network between them."""

import contextlib
import random
from collections import Counter
from collections.abc import Generator
from pathlib import Path

from gramfed.render.progress import Narrator
from gramfed_client.connection import Connection
from gramfed_client.home import Home
from gramfed_client.prepared_data import PreparedData
from gramfed_client.site_agent import SiteAgent
from gramfed_client.transport.base import InterruptedLinkError
from gramfed_coordinator.registry import create_study
from gramfed_coordinator.replay import advance
from gramfed_coordinator.study_host import StudyHost
from gramfed_coordinator.uploads import Uploads
from gramfed_core.address import Address
from gramfed_core.errors import GramfedError, OutOfTurnError, WaitingError
from gramfed_core.invitation import read_invitation
from gramfed_core.plan import Plan
from gramfed_core.protocol.messages import CAUGHT_UP, Message, payload_pieces
from gramfed_core.protocol.receiver import Progress
from gramfed_core.result import Result
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb

_NOWHERE = Address("127.0.0.1", 1)  # for the invitations; nothing is dialled


class _Crash(BaseException):
    """A site's process dies here."""


class Coordinator:
    """What the running coordinator holds in memory, over its folder."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        folder.mkdir()
        create_study(folder, plan)
        self._folder = folder
        self._start()
        self.host.registry.set_addresses(_NOWHERE, _NOWHERE)
        self.advance()
        self.host.registry.write_invitations()

    def _start(self) -> None:
        self.host, self.uploads = StudyHost(self._folder), Uploads()
        self.writer, self.study = self.host.writer, Study(self.host.charter)

    def close(self) -> None:
        self.uploads.expire(0)
        self.host.__exit__()

    def restart(self) -> None:
        self.close()
        self._start()

    def advance(self) -> None:
        advance(self.study, self.writer)

    def give_up_on(self, site: str) -> None:
        """Run `gramfed close --give-up`, as an operator would who has just seen that only this site is awaited."""
        with self.writer.state() as state:
            if state.awaited == (site,):
                self.host.give_up()


class Network:
    """Draws each fault, and counts it."""

    def __init__(self, coordinator: Coordinator, draw: random.Random, counts: Counter[str]) -> None:
        self.coordinator, self._draw, self._counts = coordinator, draw, counts
        self._harshness = draw.choice([0.3, 1, 1, 2])
        self._delayed: list[tuple[pb.Pass, Message]] = []
        self.posted: set[bytes] = set()  # the signature of all that has left a site

    def strikes(self, fault: str, chance: float) -> bool:
        struck = self._draw.random() < chance * self._harshness
        self._counts[fault] += struck
        return struck

    def _may_fail(self, fault: str, chance: float) -> None:
        if self.strikes("client restarts", chance / 4):
            raise _Crash
        if self.strikes(fault, chance):
            raise InterruptedLinkError(fault)

    def follow(self, caller: pb.Pass, start: pb.Position) -> Generator[pb.Piece, None, None]:
        writer = self.coordinator.writer
        self.coordinator.host.registry.admit(caller)
        for piece in writer.log.stream(start, writer.readable(caller.site)):
            self._may_fail("cuts", 0.04 if piece.HasField("payload") else 0.003)
            self._counts["resumed downloads"] += 0 < piece.skipped == start.received
            yield piece
        yield CAUGHT_UP

    def post(self, caller: pb.Pass, message: Message, progress: Progress) -> None:
        self.posted.add(message.entry.signature)
        if self.strikes("delayed messages", 0.06):
            self._delayed.append((caller, message))
            raise InterruptedLinkError("delayed")
        self._may_fail("lost messages", 0.06)
        if self.strikes("repeated messages", 0.1):
            self._delayed.append((caller, message))
        self._deliver(caller, message, progress)
        self._may_fail("lost acknowledgements", 0.06)

    def _deliver(self, caller: pb.Pass, message: Message, progress: Progress | None) -> None:
        """Take a message as the service's `Upload` does.

        Without `progress` no site waits for it, and nothing is cut.
        """
        writer, uploads = self.coordinator.writer, self.coordinator.uploads
        if writer.screen(caller, message.entry) is None:
            return
        upload = uploads.resume(caller.site, writer, message.entry)
        self._counts["resumed uploads"] += bool(upload.check.received)
        for piece in payload_pieces(message.payload, upload.check.received):
            if progress is not None:
                self._may_fail("cuts", 0.08)
                progress(upload.check.received, upload.check.size)
            upload.take(piece)
        uploads.release(caller.site).store(writer, caller)

    def pass_time(self) -> None:
        """A late message may arrive, and the coordinator may make a move or be restarted."""
        if self._delayed and self._draw.random() < 0.2:
            with contextlib.suppress(OutOfTurnError):
                self._deliver(*self._delayed.pop(self._draw.randrange(len(self._delayed))), None)
        if self.strikes("coordinator restarts", 0.03):
            self.coordinator.restart()
        while self._draw.random() < 0.75:
            self.coordinator.advance()


class Site(Narrator):
    """A client that lives until it crashes, and its own way into the network."""

    def __init__(self, name: str, folder: Path, prepared: PreparedData, network: Network) -> None:
        super().__init__()
        self.name, self._folder, self._prepared, self._network = name, folder / name, prepared, network
        self._invitation = read_invitation(network.coordinator.host.registry.invitation_path(name))
        self.outcome: Result | GramfedError | None = None
        self._start()

    def _start(self) -> None:
        self._home = Home(self._folder)
        self._caller = self._invitation.make_pass(self._home.identity)
        agent = SiteAgent(
            self._invitation, self._home, self._prepared.policy, self._prepared, lambda *_: False, self.note
        )
        self._connection = Connection(self._invitation, agent, self, self)

    def close(self) -> None:
        self._home.db.close()

    def visit(self) -> None:
        try:
            self.outcome = self._connection.outcome(wait=False)
            if self._network.strikes("client restarts", 0.1):
                raise _Crash  # before it could save the result
        except WaitingError:
            pass
        except GramfedError as error:
            self.outcome = error
        except _Crash:
            self.outcome = None
            self.close()
            self._start()

    def follow(self, start: pb.Position) -> Generator[pb.Piece, None, None]:
        return self._network.follow(self._caller, start)

    def post(self, message: Message, progress: Progress) -> bool:
        self._network.post(self._caller, message, progress)
        return True

    def next_step(self) -> str:
        return ""

    def note(self, *parts: object) -> None:
        pass
