"""`Membership`: a consortium's invitations, and the signed list of those who have enrolled."""

from collections.abc import Collection
from pathlib import Path

from gramfed_coordinator.consortium.store import Store
from gramfed_coordinator.registry import NotInvitedError, Registry, member_named
from gramfed_core import limits
from gramfed_core.consortium.members import Members
from gramfed_core.errors import PlanError, ProtocolError, StudyError
from gramfed_core.invitation import ANALYST, SITE
from gramfed_core.names import fold, is_site_name, listed, quoted
from gramfed_core.storage import storage_errors
from gramfed_proto import gramfed_pb2 as pb


def check_new_name(name: str, role: str, roles: dict[str, str]) -> None:
    if not is_site_name(name):
        raise PlanError(f'A name is up to 64 letters and digits, with "-", "_" or "." inside, and not {quoted(name)}.')
    if fold(name) in map(fold, roles):
        raise PlanError(f"{name} is a member already. Each site and analyst needs a name of its own.")
    if list(roles.values()).count(role) >= (most := limits.SITES if role == SITE else limits.ANALYSTS):
        raise PlanError(f"A consortium has {most} {role}s at most.")


class Membership(Registry):
    """A consortium's registry. A member enrols with its first call, which binds its invitation to its identity."""

    timeout_ends_joining = True

    def __init__(self, folder: Path, store: Store) -> None:
        super().__init__(folder)
        self._store = store
        self._members: Members | None = None

    def role(self, name: str) -> str:
        return self._store.roles().get(name, "")

    def _lists(self) -> list[Members]:
        return [Members.read(entry, self.secrets.charter) for entry in self._store.lists()]

    def has_had(self, name: str, role: str) -> bool:
        return self.role(name) == role or any(each.roles.get(name) == role for each in self._lists())

    def identities(self) -> dict[str, bytes]:
        return dict(self.db.query("SELECT name, identity FROM sites WHERE identity NOTNULL"))

    def unenrolled(self) -> list[str]:
        """Return those who have not used their invitation, or whose enrolment waits for the open questions."""
        members = self.members()
        enrolled = members.identities if members else self.identities()
        return [name for name in self._store.roles() if name not in enrolled]

    def admit(self, caller: pb.Pass) -> None:
        if caller.study_id == self.secrets.charter.study_id and not self.role(caller.site):
            raise NotInvitedError(f"{quoted(caller.site)} is not a member of this consortium, or no longer.")
        super().admit(caller)

    def _bind(self, caller: pb.Pass, hashed: bytes) -> None:
        if any(key == caller.identity and name != caller.site for name, key in self.identities().items()):
            raise NotInvitedError("Another member has enrolled from this home. Give each its own home.")
        super()._bind(caller, hashed)

    def check_sender(self, caller: pb.Pass, statement: pb.Statement) -> None:
        if (members := self.members()) is None or members.sites.get(caller.site) != caller.identity:
            raise ProtocolError("Only an enrolled site may post.")

    def gone_from(self, question: str) -> Collection[str]:
        return self._store.declines(question)

    def members(self) -> Members | None:
        entry = self._store.members()
        if entry is not None and (self._members is None or self._members.entry != entry):
            with self._store.db.parsing("its list of members"):
                self._members = Members.read(entry, self.secrets.charter)
        return self._members

    def _due(self, is_closing: bool) -> Members | None:
        """Return a new signed list if the enrolled members differ from the latest one, and it may change now."""
        now, known, roles = self.members(), self.identities(), self._store.roles()
        sites, analysts = (
            {name: known[name] for name in roles if name in known and roles[name] == role} for role in (SITE, ANALYST)
        )
        if now is None:
            is_complete = is_closing or all(name in known for name in roles if roles[name] == SITE)
            if not (is_complete and analysts and len(sites) > 1):
                return None
        elif (now.sites, now.analysts) == (sites, analysts):
            return None
        elif now.identities.items() <= (sites | analysts).items() and self._store.open_ids() and not is_closing:
            return None  # a newcomer does not end the others' questions
        secrets = self.secrets
        return Members.make(secrets.charter, secrets.signing_key, now.serial + 1 if now else 1, sites, analysts)

    def update(self, *, is_closing: bool = False) -> Members | None:
        """Sign a new list of members if one is due, and return the latest.

        The first waits for every site and one analyst. One that only adds members waits for the open questions.
        """
        if self._due(is_closing) is not None:
            with self._store.db.transaction():
                if (due := self._due(is_closing)) is not None:
                    self._store.add_members(due.serial, due.fingerprint, due.entry)
        return self.members()

    def recover(self, entry: pb.Entry) -> None:
        """Take back a list of members that this coordinator signed, and lost when it was restored from a backup.

        Each member brings the last list that it saw. Whoever was in an earlier list and is not in that one had been
        removed, and is removed again. If no later list is known, it becomes the current one.
        """
        if (now := self.members()) is not None and now.entry == entry:
            return
        lost = Members.read(entry, self.secrets.charter)
        with self._store.db.transaction():
            if self._store.members(lost.fingerprint) is not None:
                return
            lists, known = self._lists(), self.identities()
            earlier = {member for each in lists if each.serial < lost.serial for member in each.identities.items()}
            gone = [name for name, key in known.items() if (name, key) in earlier and name not in lost.identities]
            for name in gone:
                self._forget(name)
            moved = self._adopt(lost) if all(each.serial < lost.serial for each in lists) else []
            self._store.note_restore(
                "This folder was restored from a backup, and a member has brought back a later list of members."
                + f" Removed again: {listed(gone, 200)}." * bool(gone)
                + f" Send a new invitation to {listed(moved, 200)}, or remove any who is no member." * bool(moved)
            )
        self.write_invitations()

    def _adopt(self, lost: Members) -> list[str]:
        """Make a list the latest, and return those who need a new invitation."""
        known, roles = self.identities(), self._store.roles()
        # An invitation that the backup has as unused may be that of a member who has come and gone since.
        moved = [name for name in roles if name not in (*known, *lost.identities) and lost.serial > 1]
        for name, key in lost.identities.items():
            if roles.get(name) == lost.roles[name] and name not in known:
                with self.db.transaction():
                    self.db.query("UPDATE sites SET identity = ? WHERE name = ?", key, name)
                    self.db.keep_checksum(f"identity {name}", key)
            elif known.get(name) != key:
                self._store.set_role(name, lost.roles[name])
                moved.append(name)
        for name in moved:
            self.db.query("INSERT OR IGNORE INTO sites (name) VALUES (?)", name)
            self.replace_token(name, lost.identities.get(name))
        self._store.add_members(lost.serial, lost.fingerprint, lost.entry)
        return moved

    def notices(self) -> list[str]:
        """Return what the operator must know of a recent restore, and of enrolments that wait."""
        known, notices = self.identities(), self._store.restores()
        if waiting := [name for name in self.unenrolled() if name in known]:
            notices.append(
                f"The enrolment of {listed(waiting, 50)} counts once no question is open. `gramfed close` makes it "
                "count now, and so cancels the open questions."
            )
        return notices

    def close_enrolment(self) -> None:
        if self.update(is_closing=True) is None:
            raise StudyError(f"A consortium needs two sites and an analyst. Awaited: {listed(self.unenrolled())}.")

    def _find(self, name: str) -> str:
        return member_named(name, self._store.roles(), "a member of this consortium")

    def add(self, name: str, role: str) -> Path:
        check_new_name(name, role, self._store.roles())
        self.db.query("DELETE FROM sites WHERE name = ?", name)  # left by a removal that was cut short
        self._store.set_role(name, role)
        return self.reinvite(name)

    def reinvite(self, name: str) -> Path:
        """Replace an invitation. The member is off the list until it has used the new one, from any home."""
        name = self._find(name)
        self.db.query("INSERT OR IGNORE INTO sites (name) VALUES (?)", name)
        self.replace_token(name, None)
        self.write_invitations()
        self.update()
        return self.invitation_path(name)

    def remove(self, name: str) -> None:
        self._forget(self._find(name))
        self.update()

    def _forget(self, name: str) -> None:
        self._store.set_role(name, None)
        self.db.query("DELETE FROM sites WHERE name = ?", name)
        for path in (self.invitation_path(name), self.reply_path(name)):
            with storage_errors(path):
                path.unlink(missing_ok=True)
