"""`News`: the coordinator's reply to a member's visit."""

from collections.abc import Sequence

from gramfed_core.consortium.members import Members
from gramfed_core.frozen import frozen
from gramfed_core.protocol.messages import Charter
from gramfed_proto import gramfed_pb2 as pb


@frozen
class News:
    """A parsed reply. Only `members` is signed and checked, so the rest only tells a member which logs to read."""

    overview: pb.Overview
    members: Members | None
    standings: list[pb.Standing]

    @classmethod
    def read(cls, items: Sequence[pb.News], charter: Charter, known: Members | None) -> "News":
        overview = items[0].overview if items else pb.Overview()
        if known is None or known.entry != overview.members:
            known = Members.read(overview.members, charter) if overview.HasField("members") else None
        return cls(overview, known, [item.standing for item in items[1:]])
