"""One run of a site, for `gramfed client` and for `gramfed.contribute`."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gramfed.folder import holds_another, save
from gramfed.narration import Narrator
from gramfed.network import prepare_grpc
from gramfed.premises import find_policy, open_home
from gramfed.sources import as_sources, read_options, store_of
from gramfed_client.courier import Courier
from gramfed_client.data import Store
from gramfed_client.holding import Holding
from gramfed_client.home import Home, Record
from gramfed_client.link import Link
from gramfed_client.participant import Participant
from gramfed_client.visit import Visit
from gramfed_core.address import Address
from gramfed_core.analyses.result import Result
from gramfed_core.errors import DataError, PlanError, PolicyError, ProtocolError
from gramfed_core.invitation import Invitation, read_invitation
from gramfed_core.names import quoted
from gramfed_core.storage import held, make_folder

_PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Errand:
    """How a site takes part. docs/commands.md describes each field, as a flag of `gramfed client`."""

    invitation: Invitation
    home: Path | None = None
    out: Path | None = None
    policy: Path | None = None
    address: str | None = None
    proxy: str | None = None
    offline: Path | None = None
    wait: bool = True
    fingerprint: str | None = None
    # Shown the fingerprint; raises unless a person approves it.
    confirm: Callable[[str], None] | None = None


def _check_fingerprint(expected: str | None, found: str | None) -> None:
    if expected is not None and re.sub(r"[\s:-]", "", expected.lower()) != (found or "").replace("-", ""):
        raise ProtocolError(
            f"The study's fingerprint is {found}, not {quoted(expected)}, so this run sent no sums. Check that it "
            "was copied whole. If it was, the sites were shown different plans or keys: stop, and tell the others."
        )


@contextlib.contextmanager
def _link(errand: Errand, home: Home) -> Iterator[Link]:
    invitation = errand.invitation
    if errand.offline is not None:
        yield Courier(errand.offline, invitation, home.identity, home.key_for(f"replies {invitation.token}"))
        return
    prepare_grpc()
    from gramfed_client.wire import Wire

    address = Address.parse(errand.address) if errand.address else invitation.address
    wire = Wire(address, invitation.certificate, invitation.make_pass(home.identity), errand.proxy)
    with contextlib.closing(wire):
        yield wire


def take_part(errand: Errand, store: Callable[[], Store] | None, narrator: Narrator) -> Result:
    """With no `store`, the site withdraws."""
    invitation, charter = errand.invitation, errand.invitation.charter

    def approve(fingerprint: str, checked: bool) -> bool:
        narrator.note(f"Fingerprint: {fingerprint}")
        _check_fingerprint(errand.fingerprint, fingerprint)
        if errand.confirm is not None and not checked:
            errand.confirm(fingerprint)
        return checked or errand.fingerprint is not None or errand.confirm is not None

    home = open_home(errand.home, invitation, narrator.note)
    running = home.folder / "running" / charter.study_id
    make_folder(running)
    with home.db, held(running, "client"):
        try:
            policy, holding = find_policy(errand.policy, home.folder, narrator.note)[0], None
            if store is not None:
                holding = Holding(store(), charter.plan, policy, home.key_for("sketch"))
                narrator.note(holding.data.summary())
            participant = Participant(invitation, home, policy, holding, approve, narrator.note)
        except (DataError, PlanError, PolicyError) as error:
            if Record(home, invitation).joins():
                raise
            raise type(error)(f"{error} Nothing has been sent.") from None
        if errand.out is not None:
            make_folder(errand.out)
        with _link(errand, home) as link:
            visit = Visit(invitation, participant, link, narrator)
            try:
                result = visit.outcome(wait=errand.wait)
                _check_fingerprint(errand.fingerprint, result.fingerprint)
                if errand.out is not None:
                    if holds_another(errand.out, result):
                        narrator.note(f"Replacing another study's result in {errand.out}; --out names another folder.")
                    save(result, errand.out)
                return result
            finally:
                visit.leave(wait=errand.wait)


def contribute(
    data: object,
    invite: _PathLike,
    *,
    home: _PathLike | None = None,
    out: _PathLike | None = None,
    policy: _PathLike | None = None,
    address: str | None = None,
    proxy: str | None = None,
    wait: bool = True,
    fingerprint: str | None = None,
    **reading: Any,
) -> Result:
    """Take part in a study, as `gramfed client` does, and return its result.

    `data` is a path, a data frame, an array, a Dask frame or array, or a list of them. With `wait=False` it does
    what it can now and raises `WaitingError`. `reading` takes the flags that say how to read files.
    """
    options, sources = read_options(reading), as_sources(data)
    at, to, rules = (None if path is None else Path(path) for path in (home, out, policy))
    errand = Errand(read_invitation(Path(invite)), at, to, rules, address, proxy, wait=wait, fingerprint=fingerprint)
    return take_part(errand, lambda: store_of(sources, options, None, remote=False), Narrator())
