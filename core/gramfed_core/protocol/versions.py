"""The one version of the protocol, and what a party says when another has a different one.

`PROTOCOL` covers the messages, the queries that a plan gives, their order and their masks. Raise it when any of those
changes. Nothing is negotiated: parties that differ stop.
"""

from gramfed_core.errors import ProtocolError
from gramfed_core.names import printable

PROTOCOL = 2
RELEASE = "0.2.0"


def release_name(protocol: int, stated: str) -> str:
    """Name a party's release. Release 0.1.0 spoke protocol 1, and did not state its name."""
    return f"gramfed {printable(stated[:20]) or ('0.1.0' if protocol == 1 else 'of an unknown release')}"


def mismatch(other: str, protocol: int, stated: str, own: str) -> ProtocolError:
    """Return the error for a party with another protocol. `other` and `own` are "the site" or "the coordinator"."""
    return ProtocolError(
        f"{other.capitalize()} runs {release_name(protocol, stated)} (protocol {protocol}), and {own} runs gramfed "
        f"{RELEASE} (protocol {PROTOCOL}). They cannot share a study. Upgrade gramfed at "
        f"{other if protocol < PROTOCOL else own}, and run the same command again."
    )
