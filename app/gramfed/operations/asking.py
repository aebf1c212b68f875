"""An analyst in a consortium, for `gramfed ask` and for `gramfed.connect`."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from gramfed.operations.client import ClientOptions, grpc_transport
from gramfed.render.progress import Narrator
from gramfed_client.consortium.analyst import Analyst
from gramfed_client.consortium.record import MemberRecord, open_records
from gramfed_client.home import Home, default_home
from gramfed_core.errors import PlanError
from gramfed_core.invitation import ANALYST
from gramfed_core.result import Result
from gramfed_core.settings import Settings


@contextlib.contextmanager
def analyst_of(client: ClientOptions, narrator: Narrator) -> Iterator[Analyst]:
    """Open an analyst's home and connection. Several processes may ask from one home at once."""
    invitation = client.invitation
    if invitation.role != ANALYST:
        raise PlanError(
            "This is a site's invitation, and only an analyst may ask. A consortium's coordinator has an invitation "
            "for each analyst."
        )
    home = Home(client.home or default_home(invitation.site))
    with home.db, open_records(home.folder) as db, contextlib.closing(grpc_transport(client, home)) as transport:
        record = MemberRecord(db, invitation.charter)
        yield Analyst(invitation, home.identity, record, transport, client.fingerprint, narrator)


def ask(
    analyst: Analyst, table: Mapping[str, Any], source: str, batch: str | None, *, wait: bool, fresh: bool
) -> Result:
    """Return the answer to a plan, which may name its own `batch`."""
    keys = {key: value for key, value in table.items() if key != "batch"}
    return analyst.ask(keys, source, batch or Settings(dict(table), source).text("batch"), wait=wait, fresh=fresh)
