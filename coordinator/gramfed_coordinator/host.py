"""`Host`: a coordinator's folder, as the server, the file exchange and the operator's commands use it.

A study is a host with one question, whose log lies in the folder itself. A consortium has a log for each question.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from gramfed_coordinator.registry import Registry
from gramfed_coordinator.replay import Conclude
from gramfed_coordinator.status import Status
from gramfed_coordinator.study_log import StudyLog
from gramfed_core.address import Address
from gramfed_core.errors import GramfedError, ProtocolError
from gramfed_core.protocol.messages import Charter
from gramfed_core.result import Result
from gramfed_proto import gramfed_pb2 as pb

_NO_CONSORTIUM = "This coordinator runs one study, and no consortium."


class Host(ABC):
    """All its state is on disk, so commands may open one beside the running coordinator."""

    registry: Registry
    charter: Charter
    calls_per_second: int
    # Only a study sets the next three. A consortium has no end, and each of its questions has a protocol of its own.
    outcome: Result | GramfedError | None = None
    earlier_release: str | None = None
    restart_notice = ""

    @abstractmethod
    def log_of(self, question: str) -> AbstractContextManager[StudyLog]:
        """Open a question's log. A study's one question needs no id."""

    @abstractmethod
    def check_files(self) -> None:
        """Raise `StorageError` if a stored file is damaged."""

    @abstractmethod
    def advance(self, conclude: Conclude) -> bool:
        """Take the coordinator's next step in each open question. Return whether another step may now be due."""

    @abstractmethod
    def status(self) -> Status:
        """Return all that `gramfed status` shows."""

    @abstractmethod
    def live_status(self) -> Status | None:
        """Return what the running coordinator shows, if anything. It is asked for after every move."""

    @abstractmethod
    def reply(self, site: str) -> Iterator[pb.Piece]:
        """Yield the reply file of a site with no network."""

    @abstractmethod
    def stop_waiting(self, question: str | None, *, give_up: bool) -> None:
        """End the joining or, with `give_up`, the wait at any step."""

    @abstractmethod
    def reinvite(self, name: str) -> tuple[Path, bool]:
        """Return a member's new invitation, and whether it works only from the home that the member joined with."""

    def begin(self) -> None:  # noqa: B027 (a consortium's logs begin with its questions)
        """Begin the log, once there is a port and before any invitation is written."""

    def note_told(self, site: str) -> None:  # noqa: B027 (a consortium stays for everyone)
        """Note that a site has the outcome, so that the coordinator need not stay for it."""

    def is_over(self) -> bool:
        """Return whether the coordinator may exit. A consortium's never does."""
        return False

    def decline(self, caller: pb.Pass, attempt: int) -> bool:
        """Note that a site will not take part in the study. Return False if it has joined afresh since."""
        raise ProtocolError("A consortium's site declines each question by its id.")

    def receive(self, caller: pb.Pass, visit: pb.Visit) -> bool:
        """Store a visit, which is a consortium member's periodic call. Return whether it has news for others."""
        raise ProtocolError(_NO_CONSORTIUM)

    def news_for(self, name: str, visit: pb.Visit) -> tuple[list[pb.News], float]:
        """Return what a member is told, and for how many seconds the reply may wait for something newer."""
        raise ProtocolError(_NO_CONSORTIUM)


class PortObserver(Protocol):
    """Is told where a running coordinator listens, and each change of its status."""

    def listening(
        self, charter: Charter, listen: Address, dialled: Address, before: Address | None, invitations: Sequence[Path]
    ) -> None: ...

    def changed(self, now: Status) -> None: ...
