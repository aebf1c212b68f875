"""`Members`: who belongs to a consortium, under one fingerprint."""

import re
from collections.abc import Mapping
from typing import TypeVar

from google.protobuf.message import DecodeError

from gramfed_core import limits
from gramfed_core.errors import ProtocolError
from gramfed_core.frozen import frozen
from gramfed_core.invitation import ANALYST, SITE
from gramfed_core.names import fold, is_site_name, listed
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import Charter
from gramfed_core.protocol.state import State, fingerprint_of
from gramfed_proto import gramfed_pb2 as pb

FORMAT = 1  # of a list of members and of a question, which outlast a version of the protocol
_Body = TypeVar("_Body", pb.Members, pb.Ask)


def _hash(kind: type[_Body], entry: pb.Entry) -> bytes:
    return keys.digest(f"consortium {kind.__name__}", entry.statement)


def signed(body: _Body, secret: bytes) -> pb.Entry:
    entry = pb.Entry(statement=body.SerializeToString())
    entry.signature = keys.sign(secret, _hash(type(body), entry))
    return entry


def is_signed(kind: type[_Body], entry: pb.Entry, public: bytes) -> bool:
    return keys.is_signed(public, _hash(kind, entry), entry.signature)


def body_of(kind: type[_Body], what: str, entry: pb.Entry, charter: Charter) -> _Body:
    """Parse a signed list or question, without checking its signature."""
    try:
        body = kind.FromString(entry.statement)
    except DecodeError:
        raise ProtocolError(f"{what} is damaged: it cannot be parsed.") from None
    if body.format != FORMAT:
        raise ProtocolError(
            f"{what} has format {body.format}, and this gramfed reads format {FORMAT}. Upgrade gramfed."
        )
    if body.consortium != charter.digest:
        raise ProtocolError(f"{what} belongs to another consortium, or to another codebook than the invitation's.")
    return body


def is_same_fingerprint(typed: str, found: str) -> bool:
    return re.sub(r"[\s:-]", "", typed.lower()) == found.replace("-", "")


@frozen
class Members:
    """The sites and analysts, each with its identity. The fingerprint covers the codebook too."""

    entry: pb.Entry
    serial: int
    sites: Mapping[str, bytes]
    analysts: Mapping[str, bytes]

    @classmethod
    def make(
        cls, charter: Charter, secret: bytes, serial: int, sites: Mapping[str, bytes], analysts: Mapping[str, bytes]
    ) -> "Members":
        body = pb.Members(format=FORMAT, consortium=charter.digest, serial=serial)
        for listing, identities in ((body.sites, sites), (body.analysts, analysts)):
            listing.extend(pb.Member(name=name, identity=identity) for name, identity in identities.items())
        return cls.read(signed(body, secret), charter)

    @classmethod
    def read(cls, entry: pb.Entry, charter: Charter) -> "Members":
        body = body_of(pb.Members, "The list of members", entry, charter)
        if not is_signed(pb.Members, entry, charter.signing_key):
            raise ProtocolError("The list of members has a bad signature.")
        everyone = [*body.sites, *body.analysts]
        if not (
            len(body.sites) <= limits.SITES
            and len(body.analysts) <= limits.ANALYSTS
            and all(is_site_name(each.name) and keys.is_signing_key(each.identity) for each in everyone)
            and len({fold(each.name) for each in everyone}) == len(everyone)
            and len({each.identity for each in body.sites}) == len(body.sites)
        ):
            raise ProtocolError("The list of members is too long, repeats a name or a key, or has a weak key.")
        sites, analysts = ({each.name: each.identity for each in kind} for kind in (body.sites, body.analysts))
        return cls(entry, body.serial, sites, analysts)

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(_hash(pb.Members, self.entry))

    @property
    def roles(self) -> dict[str, str]:
        return dict.fromkeys(self.sites, SITE) | dict.fromkeys(self.analysts, ANALYST)

    @property
    def identities(self) -> dict[str, bytes]:
        return {**self.sites, **self.analysts}

    def check_roster(self, state: State) -> None:
        """Check that each site of a question joined with the identity that it enrolled with."""
        if swapped := [site for site in state.members if state.joins[site].identity != self.sites.get(site)]:
            raise ProtocolError(
                f"The question's roster has {listed(swapped)} under a key that is not enrolled, so a member was "
                "swapped. Stop, and tell the other members."
            )

    def describe(self) -> str:
        """Name the members, and give the fingerprint that they compare with each other."""
        sites, analysts = listed(self.sites, limits.SITES), listed(self.analysts, limits.ANALYSTS) or "none"
        return f"Members: sites {sites}; analysts {analysts}.\nFingerprint: {self.fingerprint}"

    def changes_from(self, before: "Members") -> str:
        old, new = before.identities, self.identities
        kinds = {
            "new": [name for name in new if name not in old],
            "gone": [name for name in old if name not in new],
            "with another key": [name for name in new if old.get(name, new[name]) != new[name]],
        }
        return "; ".join(f"{kind}: {listed(names, limits.SITES)}" for kind, names in kinds.items() if names)
