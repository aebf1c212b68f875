"""Progress in words, on standard error: plain lines here, a live display in `cli.terminal`."""

import sys
from pathlib import Path

from gramfed_core.errors import Remedy, worded
from gramfed_core.names import listed

_SENT = {
    "join": "Joined: sent this site's public keys, column names and policy's counts.",
    "shares": "Sent the encrypted shares that let the study go on if a site drops out.",
    "seeds": "Sent the encrypted seeds by which the sites check a large total.",
    "count": "Round {}: sent the masked counts that the pool checks before any value is summed.",
    "submit": "Round {}: sent the masked sums.",
    "confirm": "Signed the list of the sites that remain.",
    "reveal": "Sent the shares that unmask the total.",
    "withdraw": "Withdrew from the study. The coordinator is given no reason.",
}
_AWAITED = {
    "join": "to join",
    "approve": "to approve",  # the joining of a consortium's question
    "shares": "to send shares",
    "seeds": "to send seeds",
    "submit": "to submit round {}",
    "confirm": "to confirm who remains",
    "reveal": "to unmask the total",
    "ended": "to fetch the outcome",
}


def awaiting(step: str, round_number: int, sites: tuple[str, ...]) -> str:
    if not sites:
        return "Adding up."
    return f"Waiting for {listed(sites, 50)} {_AWAITED[step].format(round_number)}."


class Narrator:
    """Tells a person what a long command is doing, in plain lines."""

    def __init__(self) -> None:
        self._status = ""

    def note(self, *parts: str | Remedy) -> None:
        print(worded(parts), file=sys.stderr, flush=True)

    def status(self, text: str) -> None:
        """Show a line that holds until the next status."""
        if text != self._status:
            self._status = text
            self.note(text)

    def progress(self, share: float) -> None:
        """Show how far a pass over the data has come. Plain lines leave it out."""

    def pause(self) -> None:
        """Make room for a question or a result."""

    def sent(self, kind: str, round_number: int) -> None:
        self.note(_SENT[kind].format(round_number))

    def declined(self, request: Path | None) -> None:
        told = "Told the coordinator that this site declines."
        if request is not None:
            told = f"Send {request} to the coordinator: it says that this site declines."
        self.note(f"{told} It gives no reason, and nothing about the data.")
        self.note("While joining is open, the site can still join: run `gramfed client` with its data.")

    def waiting(self, step: str, round_number: int, sites: tuple[str, ...]) -> None:
        if sites:
            self.status(awaiting(step, round_number, sites))
