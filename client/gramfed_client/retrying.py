"""`Retrying`: tries again whenever the connection is lost, and shows the progress of a long transfer."""

import logging
import random
import time
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from gramfed_client.transport.base import InterruptedLinkError, Transport
from gramfed_core.errors import Remedy, WaitingError
from gramfed_core.events import log_event
from gramfed_core.protocol.receiver import Progress

_T = TypeVar("_T")
_QUIET_SECONDS = 3  # between two reports of progress, and before the first


class Observer(Protocol):
    """Is told how a run goes: what is sent, who is awaited, and when the link is cut. `Narrator` is one."""

    def note(self, *parts: str | Remedy) -> None: ...

    def status(self, text: str) -> None: ...

    def sent(self, kind: str, round_number: int) -> None: ...

    def waiting(self, step: str, round_number: int, sites: tuple[str, ...]) -> None: ...


def pauses() -> Iterator[float]:
    """Yield pauses that grow slowly, so that a site started just before its coordinator connects at once."""
    pause = 0.05
    while True:
        yield pause * random.uniform(0.8, 1.2)
        pause = min(pause * 1.25, 30.0)


class Retrying:
    """Tries again with growing pauses. Without `wait`, a cut is a `WaitingError`, unless a payload got further."""

    def __init__(self, transport: Transport, observer: Observer) -> None:
        self._transport, self._observer = transport, observer
        self._has_moved = False
        self._shown_at: float | None = None
        self._pauses, self._cause = pauses(), ""

    def reset(self) -> bool:
        """Note that the link works, and return whether it had been cut."""
        was_cut = bool(self._cause)
        self._pauses, self._cause = pauses(), ""
        return was_cut

    def progress(self, verb: str) -> Progress:
        def moved(done: int, size: int) -> None:
            now = time.monotonic()
            self._pauses, self._has_moved, self._shown_at = pauses(), True, self._shown_at or now
            if done == size:
                self._shown_at = None
            elif now >= self._shown_at + _QUIET_SECONDS:
                self._shown_at = now
                self._observer.status(f"{verb}: {done / 1e6:,.1f} of {size / 1e6:,.1f} MB.")

        return moved

    def run(self, action: Callable[[], _T], *, wait: bool) -> _T:
        while True:
            self._has_moved = False
            try:
                return action()
            except InterruptedLinkError as error:
                if not (wait or self._has_moved):
                    raise WaitingError(f"No connection: {error}. {self._transport.next_step()}") from None
                if str(error) != self._cause:
                    self._cause = str(error)
                    log_event("no connection", logging.WARNING, cause=self._cause)  # fixed words, and the address
                    self._observer.note(f"No connection: {error}. Trying again until it works; it is safe to stop.")
                time.sleep(next(self._pauses))
