"""When the coordinator closes a step or ends the study. Its rounds and totals come from `Study`.

No site relies on this file: each checks every entry against the protocol's rules itself.
"""

from collections.abc import Collection

from gramfed_core.protocol.state import State, Step
from gramfed_proto import gramfed_pb2 as pb


def awaited(state: State, gone: Collection[str]) -> list[str]:
    """Return the sites that the open step waits for, given those that have declined for good."""
    return [site for site in state.awaited if site not in gone]


def due(state: State, *, time_is_up: bool, gone: Collection[str] = ()) -> pb.Statement | None:
    """Return the coordinator's next statement, or None while it must wait or must first add up a round."""
    if state.step is Step.CHARTER:
        return pb.Statement(charter=state.charter.body())
    if state.step in (Step.CALL, Step.ENDED):
        return None
    if state.step is Step.JOIN and (void := [site for site in gone if site in state.joins]):
        return pb.Statement(void=pb.Void(site=void[0]))
    waiting = awaited(state, gone)
    if len(state.spoken) >= state.needed:
        return pb.Statement(close=pb.Close(sites=state.speakers)) if time_is_up or not waiting else None
    if len(state.spoken) + len(waiting) < state.needed:
        return pb.Statement(end=pb.End())  # too many have withdrawn or declined
    if time_is_up and state.step is not Step.JOIN:
        return pb.Statement(end=pb.End(absent=state.awaited))
    return None
