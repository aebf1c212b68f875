"""When the coordinator closes a step or ends the study. `Study` gives its calls and totals."""

from gramfed_core.protocol.state import State, Step
from gramfed_proto import gramfed_pb2 as pb


def due(state: State, *, time_is_up: bool) -> pb.Statement | None:
    """The coordinator's next statement; None while it must wait, or must first add up a round."""
    if state.step is Step.CHARTER:
        return pb.Statement(charter=state.charter.body())
    if state.step in (Step.CALL, Step.ENDED):
        return None
    if len(state.spoken) >= state.needed:
        close = pb.Close(sites=state.speakers)
        return pb.Statement(close=close) if time_is_up or not state.awaited else None
    if len(state.spoken) + len(state.awaited) < state.needed:
        return pb.Statement(end=pb.End())  # too many have withdrawn
    if time_is_up and state.step is not Step.JOIN:
        return pb.Statement(end=pb.End(absent=state.awaited))
    return None
