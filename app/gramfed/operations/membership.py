"""A site in a consortium: the client that stays and answers, and its officer's decisions."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from gramfed.operations.approvals import keep_approved, keep_page, stored_page
from gramfed.operations.client import ClientOptions, locked_home, open_transport
from gramfed.operations.dry_run import reviewed
from gramfed.operations.result_files import save
from gramfed.operations.site_paths import find_policy
from gramfed.render.approval import ApprovalPage, approval_page
from gramfed.render.consortium import ALSO_SENT, AUTOMATIC_TRUST, question_heading
from gramfed.render.dry_run import dry_run_parts
from gramfed.render.progress import Narrator
from gramfed_client.consortium.acceptance import accepts
from gramfed_client.consortium.batches import Batches, Location
from gramfed_client.consortium.record import APPROVED, PENDING, MemberRecord, StoredQuestion, is_member, open_records
from gramfed_client.consortium.site import MemberSite
from gramfed_client.home import Home, default_homes, homes
from gramfed_client.prepared_data import PreparedData
from gramfed_client.row_source import RowSource
from gramfed_core.consortium.asked import DECLINED, SHORT_ID, Asked
from gramfed_core.consortium.holds import NO_DATA, NO_TRUST
from gramfed_core.consortium.members import is_same_fingerprint
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.display import text_table
from gramfed_core.errors import DataError, PlanError, PolicyError, ProtocolError, Remedy, StorageError, StudyError
from gramfed_core.frozen import frozen
from gramfed_core.invitation import SITE
from gramfed_core.names import listed, quoted
from gramfed_core.result import Result

_OTHER_HOME = Remedy("To name the site's home", "home", "DIR", is_complete=False)


@frozen
class RowLocations:
    """Where a site's rows lie, and how to read them."""

    unnamed: Sequence[Location]
    batches: Path | None
    open: Callable[[Sequence[Location]], RowSource]
    flags: str  # the reading flags, in any form that changes when they do


class _Observer:
    """Keeps each question's dry run and result, and leaves the rounds out of a log that runs for months."""

    def __init__(self, client: ClientOptions, home: Home, narrator: Narrator) -> None:
        self._client, self._home, self.note = client, home, narrator.note
        self._policy_file: Path | None = None
        self._warn = functools.cache(narrator.note)

    def policy(self) -> Policy:
        """Read the policy. If its file has gone, that is an error, and the defaults never take its place."""
        policy, path = find_policy(self._client.policy, self._home.folder, self._warn, self._client.trust)
        if self._policy_file is not None and not os.path.lexists(self._policy_file):
            raise PlanError(f"{self._policy_file} has gone. Put it back, or start the client again to do without it.")
        self._policy_file = path
        if policy.approve == "auto" and policy.trusts_members:
            self._warn(f"Notice: {AUTOMATIC_TRUST} They are {listed(policy.columns or (), 50) or 'none'}.")
        return policy if self._client.trusts_first_members else replace(policy, require_fingerprint=True)

    def status(self, text: str) -> None:
        """Report a long transfer as a note, since the site has no other status to take its place."""
        self.note(text)

    def sent(self, kind: str, round_number: int) -> None:
        if kind == "join":
            self.note("Joined a question: sent this site's public keys, and the names of its columns and batches.")

    def waiting(self, step: str, round_number: int, sites: tuple[str, ...]) -> None:
        pass

    def pending(self, stored: StoredQuestion, prepare: Callable[[], PreparedData], policy: Policy) -> str:
        asked = stored.asked
        try:
            prepared = prepare()
            past = self._home.ledger.sent(asked.id)
            run = reviewed(prepared, past, self._client.invitation.site, policy, self._policy_file)
            parts = [part if isinstance(part, str) else text_table(part) for part in dry_run_parts(run)]
            parts.append(ALSO_SENT)
            parts.append(str(run.refusal or run.verdict("question")))
            page = approval_page(run, replace(self._client.invitation, charter=asked.charter), asked.analyst)
        except (DataError, PlanError, PolicyError) as error:
            parts = [f"This site cannot answer it as things stand. {error}"]
            page = ApprovalPage(asked.charter.name, refusal=error.args)
        keep_page(self._home.folder, asked.id, page)
        if stored.policy_hold != NO_TRUST and stored.fault != NO_DATA and not stored.detail:
            self.note(f"{question_heading(asked)} awaits approval. `gramfed questions` shows it.")
        return "\n\n".join(parts)

    def answered(self, asked: Asked, result: Result) -> None:
        folder = self._client.out and self._client.out / asked.id
        if folder is not None:
            save(result, folder)
        self.note(f"Answered {asked.label}." + (f" The result is in {folder}." if folder else ""))


def serve(client: ClientOptions, rows: RowLocations, narrator: Narrator) -> None:
    """Enrol, and answer until the process is stopped or, if it may not wait, until nothing more is due."""
    invitation = client.invitation
    if invitation.role != SITE:
        raise PlanError("This is an analyst's invitation. Use it with `gramfed ask`.")
    with (
        locked_home(client, narrator) as home,
        open_records(home.folder) as db,
        open_transport(client, home) as transport,
    ):
        record, observer = MemberRecord(db, invitation.charter), _Observer(client, home, narrator)
        key = home.key_for(f"stamps {invitation.charter.study_id} {rows.flags}")
        batches = Batches(rows.unnamed, rows.batches, rows.open, key, home.folder)
        try:
            observer.policy()
            if names := batches.names(""):
                batches.choose(names).source.columns(())  # so that a wrong path shows now, and not at a question
        except (DataError, PlanError, StorageError) as error:
            if record.members() is None:
                raise
            narrator.note("Warning: questions are held until this is corrected.", *error.args)
        judge = functools.partial(accepts, record, expected=client.fingerprint, confirm=client.confirm)
        site = MemberSite(
            invitation, home, record, batches, transport, observer.policy, judge, observer, new_rows=client.new_rows
        )
        site.run(wait=client.wait and client.offline is None)


@contextlib.contextmanager
def records_in(home: Path | None) -> Iterator[list[MemberRecord]]:
    """Open the record of each consortium in which that home, or any default home, is a site."""
    if home is not None and not is_member(home):
        raise StorageError(f"{home} is not the home of a consortium's site: no client has enrolled with it.")
    with contextlib.ExitStack() as stack:
        folders = [home] if home else [each for each in default_homes() if is_member(each)]
        sites = [each for each in folders if home or os.path.isdir(each / "running")]
        if not sites:
            raise StorageError(f"No site has enrolled from a home in {homes()}.", _OTHER_HOME)
        yield [record for each in sites for record in MemberRecord.all_in(stack.enter_context(open_records(each)))]


@contextlib.contextmanager
def site_records(home: Path) -> Iterator[list[MemberRecord]]:
    """Open the record of each consortium in which a site's client has run with this home. There may be none."""
    if not is_member(home):
        yield []
        return
    with records_in(home) as records:
        yield [record for record in records if os.path.isdir(home / "running" / record.charter.study_id)]


def decide(home: Path | None, question: str, *, approve: bool, officer: str = "") -> StoredQuestion:
    """Store an officer's decision. The client acts on it within a second, or else at its next run."""
    with records_in(home) as records:
        found = [(record, stored) for record in records for stored in record.matching(question)]
        if len(found) != 1:
            advice = ("Give more digits.", _OTHER_HOME) if found else ("`gramfed questions` lists them.",)
            raise StudyError(f"{quoted(question)} is not the id of one question.", *advice)
        [(record, stored)] = found
        if approve:
            hold = NO_TRUST if stored.policy_hold == NO_TRUST else ""  # an approval gives no trust
            if stored.state == PENDING:
                folder = record.db.path.parent
                page = stored_page(folder, stored.asked.id) or ApprovalPage(stored.asked.charter.name)
                keep_approved(folder, stored.asked.id, page, officer)
            is_done = record.move(stored.asked.id, [PENDING], APPROVED, hold) or stored.state == APPROVED
        else:
            is_done = (
                record.move(stored.asked.id, [PENDING, APPROVED], DECLINED, "approve")
                or (stored.decision or stored.state) == DECLINED
            )
        if not is_done:
            raise StudyError(f"Question {stored.asked.id[:SHORT_ID]} is {stored.state} already. {stored.account}")
        return record.matching(stored.asked.id)[0]


def review_again(home: Path) -> None:
    """Have the client make each pending question's dry run anew, after a change of the policy or the data."""
    with site_records(home) as records:
        for record in records:
            for stored in record.open_questions():
                record.move(stored.asked.id, [PENDING], PENDING, stored.policy_hold)


def accept(home: Path | None, fingerprint: str) -> None:
    with records_in(home) as records:
        shown = [(record, members) for record in records if (members := record.members())]
        same = [(record, members) for record, members in shown if is_same_fingerprint(fingerprint, members.fingerprint)]
        if not same:
            raise ProtocolError(
                f"This site was not shown the fingerprint {quoted(fingerprint)}. Check that it was copied whole, and "
                "that the client has run since the change. If so, the members were shown different keys: tell them."
            )
        for record, members in same:
            record.accept(members, is_checked=True)
