"""One run of a site, for `gramfed client` and for `gramfed.contribute`."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from gramfed.operations.grpc_setup import prepare_grpc
from gramfed.operations.history import RESULTS
from gramfed.operations.result_files import RESULT, check_folder, holds_another, load, save
from gramfed.operations.site_paths import find_policy, open_home
from gramfed.render.progress import Narrator
from gramfed_client.connection import Connection
from gramfed_client.home import Home
from gramfed_client.keyed_rows import Provenance
from gramfed_client.preparing import prepare_data
from gramfed_client.retrying import Retrying
from gramfed_client.row_source import RowSource
from gramfed_client.site_agent import SiteAgent
from gramfed_client.study_record import StudyRecord
from gramfed_client.transport.base import Transport
from gramfed_client.transport.files import FileTransport
from gramfed_core.address import Address
from gramfed_core.consortium.members import is_same_fingerprint
from gramfed_core.disclosure.decision import exact_forbidden, forbidden, needs_trust
from gramfed_core.disclosure.objections import refuse
from gramfed_core.disclosure.policy import Policy
from gramfed_core.disclosure.protection import one_matrix, outline_before_joining
from gramfed_core.errors import DataError, PlanError, PolicyError, ProtocolError, Remedy, StudyError
from gramfed_core.frozen import frozen
from gramfed_core.invitation import Invitation
from gramfed_core.names import quoted
from gramfed_core.result import Result
from gramfed_core.storage import folder_lock, make_folder

if TYPE_CHECKING:
    from gramfed_client.transport.grpc import GrpcTransport


@frozen
class ClientOptions:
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
    # In a consortium: whether even the first members need a person's check, whatever the policy says.
    trusts_first_members: bool = True
    trust: str | None = None  # in place of the policy's
    new_rows: bool = False
    ca: Path | None = None


def _check_fingerprint(expected: str | None, found: str | None) -> None:
    if expected is not None and not is_same_fingerprint(expected, found or ""):
        raise ProtocolError(
            f"The study's fingerprint is {found}, not {quoted(expected)}, so this run sent no sums. Check that it "
            "was copied whole. If it was, the sites were shown different plans or keys: stop, and tell the others."
        )


def grpc_transport(client: ClientOptions, home: Home) -> "GrpcTransport":
    invitation = client.invitation
    prepare_grpc()
    from gramfed_client.transport.grpc import GrpcTransport

    address = Address.parse(client.address) if client.address else invitation.address
    return GrpcTransport(address, invitation.certificate, invitation.make_pass(home.identity), client.proxy, client.ca)


@contextlib.contextmanager
def open_transport(client: ClientOptions, home: Home) -> Iterator[Transport]:
    """Open a site's way to the coordinator, by files or by the network."""
    if client.offline is not None:
        yield FileTransport(client.offline, client.invitation, home.identity, home.key_for)
    else:
        with contextlib.closing(grpc_transport(client, home)) as transport:
            yield transport


@contextlib.contextmanager
def locked_home(client: ClientOptions, narrator: Narrator) -> Iterator[Home]:
    home = open_home(client.home, client.invitation, narrator.note)
    running = home.folder / "running" / client.invitation.charter.study_id
    make_folder(running)
    with home.db, folder_lock(running, "client"):
        yield home


def decline(client: ClientOptions, narrator: Narrator) -> Path | None:
    """Tell the coordinator that the site will not take part. Returns the file to carry there, if there is one."""
    with locked_home(client, narrator) as home, open_transport(client, home) as transport:
        record = StudyRecord(home, client.invitation)
        attempt = record.decline_to_join()
        wait = client.wait and not record.progress().ended  # after the end, the coordinator may be gone for good
        Retrying(transport, narrator).run(lambda: transport.decline(attempt), wait=wait)
    return transport.request if isinstance(transport, FileTransport) else None


def _saved_result(client: ClientOptions, home: Home, narrator: Narrator) -> Result:
    """Return the result of a study that ended under an earlier protocol, from the files that were saved then."""
    study_id = client.invitation.charter.study_id
    for folder in filter(None, (client.out, home.folder / RESULTS / study_id)):
        if os.path.isfile(folder / RESULT) and (result := load(folder)).study_id == study_id:
            _check_fingerprint(client.fingerprint, result.fingerprint)
            narrator.note(f"The study ended under an earlier gramfed. This is its result as saved in {folder}.")
            if client.out not in (None, folder):
                _save(result, client.out, narrator)
            return result
    raise StudyError(
        "The study ended under an earlier gramfed, and this release cannot work its result out again. The result is "
        "in the folder that this site saved it in, and in the coordinator's folder.",
        Remedy("To name this site's", "out", "DIR", is_complete=False),
    )


def _save(result: Result, out: Path | None, narrator: Narrator) -> None:
    if out is not None:
        if holds_another(out, result):
            elsewhere = Remedy("To name another folder", "out", "DIR", is_complete=False)
            narrator.note(f"Replacing another study's result in {out}.", elsewhere)
        save(result, out)


def _require_trust(invitation: Invitation, home: Home, policy: Policy) -> None:
    """Stop a site that lacks the trust which the plan needs, before any row is read.

    A site that forgets the flag in mid-study stops here too, and does not withdraw for good.
    """
    question = invitation.plan.question
    if question.privacy or StudyRecord(home, invitation).progress().ended:
        return
    refuse(exact_forbidden(policy, question))
    if not policy.trusts_members and not one_matrix(outline := outline_before_joining(question)):
        refuse(() if question.is_open else forbidden(policy, outline))  # trust would not lift these
        refuse([needs_trust(outline)])


def take_part(client: ClientOptions, source: Callable[[], RowSource] | None, narrator: Narrator) -> Result:
    """Take part in a study, and return its result. With no `source`, the site withdraws."""
    invitation = client.invitation
    if invitation.role:
        raise PlanError("This invites to a consortium. A site runs `gramfed client`, an analyst `gramfed ask`.")
    if source is not None:
        check_folder(client.out)

    def approve(fingerprint: str, checked: bool) -> bool:
        narrator.note(f"Fingerprint: {fingerprint}")
        _check_fingerprint(client.fingerprint, fingerprint)
        if client.confirm is not None and not checked:
            client.confirm(fingerprint)
        return checked or client.fingerprint is not None or client.confirm is not None

    with locked_home(client, narrator) as home:
        try:
            policy, prepared = find_policy(client.policy, home.folder, narrator.note, client.trust)[0], None
            if source is not None:
                _require_trust(invitation, home, policy)
                provenance = Provenance(home.key_for("rows"), client.new_rows)
                prepared = prepare_data(
                    source(), invitation.plan, policy, provenance, home.folder, site=invitation.site
                )
                narrator.note("\n".join([*prepared.data.stats.notes, prepared.data.summary()]))
            agent = SiteAgent(invitation, home, policy, prepared, approve, narrator.note)
            del prepared  # the agent lets go of it when the study ends
        except (DataError, PlanError, PolicyError) as error:
            if StudyRecord(home, invitation).joins():
                raise
            decline = Remedy("To tell the coordinator that this site declines", "decline")
            hint = decline if isinstance(error, PolicyError) else ""
            raise type(error)(*error.args, hint, "Nothing has been sent.") from None
        progress = agent.record.progress()
        if progress.ended and not progress.failure and agent.record.is_outdated():
            return _saved_result(client, home, narrator)
        if client.out is not None:
            make_folder(client.out)
        with open_transport(client, home) as transport:
            connection = Connection(invitation, agent, transport, narrator)
            try:
                result = connection.outcome(wait=client.wait)
                _check_fingerprint(client.fingerprint, result.fingerprint)
                _save(result, client.out, narrator)
                return result
            finally:
                connection.leave(wait=client.wait)
