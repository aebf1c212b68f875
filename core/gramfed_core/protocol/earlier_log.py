"""Reading a log of an earlier protocol: who signed what, and who took part.

Its rounds cannot be worked out again, since no earlier analysis is kept. Only the parts that every protocol shares are
read: the charter, the identities in the joins, and the lists in the closes.
"""

from collections.abc import Iterable

from gramfed_core.errors import ProtocolError
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import COORDINATOR, Charter, read_statement, signed_hash
from gramfed_core.protocol.state import State, Step, fingerprint_of
from gramfed_core.protocol.versions import PROTOCOL, release_name
from gramfed_proto import gramfed_pb2 as pb


def earlier_release(first: pb.Entry) -> str | None:
    """Name the release that began a log with this entry, if its protocol was an earlier one."""
    statement = read_statement(first)
    return release_name(statement.format, statement.release) if statement.format < PROTOCOL else None


def _signed_statement(state: State, entry: pb.Entry) -> pb.Statement:
    statement, charter = read_statement(entry), state.charter
    if statement.sender == COORDINATOR:
        key = charter.signing_key
    else:
        key = state.joins.get(statement.sender, statement.join).identity
    if statement.study != charter.digest or not keys.is_signed(key, signed_hash(entry), entry.signature):
        raise ProtocolError("A message has a bad signature, or belongs to another study.")
    return statement


def read_earlier_log(charter: Charter, entries: Iterable[pb.Entry]) -> State:
    """Check every signature, and return the state at the last entry. Its step is ENDED, or else CHARTER."""
    state, last_said = State(charter), ""
    state.expected = ()  # such a log takes nothing more
    for entry in entries:
        statement = _signed_statement(state, entry)
        state.length += 1
        kind = statement.WhichOneof("body")
        if state.members and not state.fingerprint and statement.context:
            state.fingerprint = fingerprint_of(statement.context)
        match kind:
            case "join":
                state.joins[statement.sender] = statement.join
            case "void":
                state.joins.pop(statement.void.site, None)
            case "close" if last_said not in ("confirm", "reveal"):  # silence in those steps excludes nobody
                gone = set(state.cohort or state.roster.sites) - set(statement.close.sites)
                state.excluded_at |= dict.fromkeys(gone, state.length)
                state.cohort = tuple(statement.close.sites)
                state.members = state.members or state.cohort
                state.submitted = state.cohort if last_said == "submit" else state.submitted
            case "call":
                state.round = statement.call.round
            case "withdraw":
                state.withdrawn.append(statement.sender)
            case "end":
                state.step = Step.ENDED
            case "seal":
                state.seal = statement.seal
        if statement.sender and kind != "withdraw":
            last_said = kind or ""
    return state
