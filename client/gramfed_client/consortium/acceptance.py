"""Whether a site may act on a list of members."""

from collections.abc import Callable

from gramfed_client.consortium.record import MemberRecord
from gramfed_core.consortium.members import Members, is_same_fingerprint
from gramfed_core.disclosure.policy import Policy


def accepts(
    record: MemberRecord, members: Members, policy: Policy, expected: str | None, confirm: Callable[[str], None] | None
) -> bool:
    """Return whether a site may act on a list. The first is taken on trust, unless a flag or the policy forbids that.

    Any later one needs a person. Given `expected`, no other fingerprint will do, whatever was accepted before.
    """
    fingerprint = members.fingerprint
    if expected is not None and not is_same_fingerprint(expected, fingerprint):
        return False
    if record.has_accepted(fingerprint, checked=True):
        return True
    if expected is not None or confirm is not None:
        if confirm is not None:
            confirm(fingerprint)
        record.accept(members, is_checked=True)
    elif policy.require_fingerprint:
        return False
    elif not record.has_accepted(fingerprint) and record.earlier_members() is None:
        record.accept(members, is_checked=False)
    return record.has_accepted(fingerprint)
