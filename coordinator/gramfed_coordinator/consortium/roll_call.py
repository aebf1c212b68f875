"""`RollCall`: finds the sites that have looked at their files since an analyst asked."""

import time
from collections.abc import Iterable

from gramfed_proto import gramfed_pb2 as pb

ONLINE_SECONDS = 10  # after its last visit, for which a site counts as online
_PATIENCE_SECONDS = 5  # since a site may be writing the last answer's files


class RollCall:
    """Numbers the roll calls. With its files' stamps, a site sends the last number that it heard before it looked."""

    def __init__(self) -> None:
        self.latest = 0
        self._repeated: dict[str, int] = {}
        self._heard_at: dict[str, float] = {}

    def begin(self) -> int:
        """Start a roll call, and return its number."""
        self.latest = max(self.latest + 1, time.time_ns())  # so a number from before a restart is lower
        return self.latest

    def hear(self, site: str, visit: pb.Visit) -> bool:
        """Note a site's visit, and return whether it answers a newer call than its last did."""
        if visit.seen:  # which only a site that stays online gives
            self._heard_at[site] = time.monotonic()
        is_newer = self._repeated.get(site, 0) < visit.roll_call <= self.latest
        if is_newer:
            self._repeated[site] = visit.roll_call
        return is_newer

    def answered(self, sites: Iterable[str], call: int) -> list[str]:
        return [site for site in sites if self._repeated.get(site, 0) >= call]

    def seconds_to_wait(self, silent: Iterable[str]) -> float:
        """Return how long to wait for the sites that have not answered. Nobody waits for one that is away."""
        since = time.monotonic() - ONLINE_SECONDS
        return _PATIENCE_SECONDS * any(self._heard_at.get(site, since) > since for site in silent)
