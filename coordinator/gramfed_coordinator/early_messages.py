"""Messages that reach a restored coordinator before their step is open.

A coordinator that was restored from a backup may have lost entries that the sites have since finished with. Each
such site sends all its messages again in one visit. They wait here until the log reaches their step.
"""

from collections.abc import Iterable

from google.protobuf.message import DecodeError

from gramfed_core import limits
from gramfed_core.database import Database
from gramfed_core.errors import OutOfTurnError, ProtocolError
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import PayloadCheck, payload_of, payload_pieces, read_statement, signed_hash
from gramfed_core.protocol.state import State, Step
from gramfed_proto import gramfed_pb2 as pb

_MOST = limits.ROUNDS + len(Step)


class EarlyMessages:
    """The waiting messages of all sites, in the table `held`."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def sites(self) -> set[str]:
        return {site for (site,) in self._db.query("SELECT DISTINCT site FROM held")}

    def screen(self, caller: pb.Pass, entry: pb.Entry) -> None:
        """Refuse an early message that has a bad signature, or for which there is no room."""
        [(count, size)] = self._db.query(
            "SELECT count(*), total(length(payload)) FROM held WHERE site = ?", caller.site
        )
        more = payload_of(read_statement(entry)).size
        if not keys.is_signed(caller.identity, signed_hash(entry), entry.signature):
            raise ProtocolError("A message that was sent again has a bad signature.")
        if count >= _MOST or more > limits.SUBMISSION_BYTES or size + more > limits.HELD_BYTES:
            raise OutOfTurnError("Too much of this site's is waiting for its turn. Run the same command again later.")

    def add(self, site: str, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        self._db.query(
            "INSERT OR REPLACE INTO held VALUES (?, ?, ?)", site, entry.SerializeToString(), b"".join(chunks)
        )

    def due(self, state: State) -> tuple[pb.Entry, list[bytes]] | None:
        """Return a message that may come next. Drop those that are damaged, or that the log holds or never will."""
        for row, stored in self._db.query("SELECT rowid, entry FROM held"):
            try:
                entry = pb.Entry.FromString(stored)
                if state.step is not Step.ENDED and not state.holds(entry):
                    check = PayloadCheck(state.check(entry))
                    [(payload,)] = self._db.query("SELECT payload FROM held WHERE rowid = ?", row)
                    return entry, list(check.chunks(payload_pieces(payload, 0)))
            except OutOfTurnError:
                continue
            except (ProtocolError, DecodeError, TypeError):
                pass
            self._db.query("DELETE FROM held WHERE rowid = ?", row)
        return None
