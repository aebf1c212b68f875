"""The stored log, log.sqlite. It holds nothing but what members may read, and every byte of it is checked."""

import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from gramfed_core import limits
from gramfed_core.database import Database, DatabaseSchema
from gramfed_core.errors import ProtocolError, Remedy, StorageError
from gramfed_core.frozen import frozen
from gramfed_core.protocol import keys
from gramfed_core.protocol.earlier_log import earlier_release, read_earlier_log
from gramfed_core.protocol.messages import Charter, Message, entry_hash, read_statement, skipped
from gramfed_core.protocol.receiver import Receiver
from gramfed_core.protocol.state import State
from gramfed_proto import gramfed_pb2 as pb

NAME = "log.sqlite"
SCHEMA = DatabaseSchema(
    version=2,
    tables=(
        # `chain` hashes the row and the chain before it, which also covers the order and the times.
        "entries (position INTEGER PRIMARY KEY, time INTEGER, statement BLOB, signature BLOB, chain BLOB)",
        "chunks (position INTEGER, part INTEGER, data BLOB, PRIMARY KEY (position, part))",
    ),
    remedy="Restore the study's folder from a backup, or start a new study in another folder.",
    page_bytes=65_536,  # a chunk is then a few reads
)
NAME_THE_FOLDER = Remedy("To name the coordinator's folder", "dir", "DIR", is_complete=False)


@frozen
class Stored:
    """An entry, and when the coordinator took it in."""

    entry: pb.Entry
    time: float


class Log:
    """The entries and their payloads on disk, by position. It knows nothing of the protocol's rules."""

    def __init__(self, folder: Path) -> None:
        self.db = Database(folder / NAME, SCHEMA)

    def __len__(self) -> int:
        return int(self.db.query("SELECT coalesce(max(position) + 1, 0) FROM entries")[0][0])

    def _chain_before(self, position: int) -> bytes:
        rows = self.db.query("SELECT chain FROM entries WHERE position = ?", position - 1)
        return rows[0][0] if rows and isinstance(rows[0][0], bytes) else b""

    def append(self, position: int, entry: pb.Entry, chunks: Iterable[bytes]) -> None:
        """Store an entry and its payload. Call it within a transaction of `db`."""
        now = time.time_ns() // 1_000_000
        chain = keys.digest("chain", self._chain_before(position), now, entry_hash(entry))
        self.db.query(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?)", position, now, entry.statement, entry.signature, chain
        )
        for part, chunk in enumerate(chunks):
            self.db.query("INSERT INTO chunks VALUES (?, ?, ?)", position, part, chunk)

    def clear(self) -> None:
        """Remove all entries, within the transaction that appends a new charter."""
        self.db.query("DELETE FROM chunks")
        self.db.query("DELETE FROM entries")
        self.db.raise_version()

    def damaged(self, position: int, how: object) -> StorageError:
        return StorageError(f"{self.db.path} was changed or damaged at entry {position}: {how} {SCHEMA.remedy}")

    def read(self, position: int) -> Stored:
        rows = self.db.query("SELECT time, statement, signature, chain FROM entries WHERE position = ?", position)
        if rows and [type(value) for value in rows[0]] == [int, bytes, bytes, bytes]:
            when, statement, signature, chain = rows[0]
            entry = pb.Entry(statement=statement, signature=signature)
            if chain == keys.digest("chain", self._chain_before(position), when, entry_hash(entry)):
                return Stored(entry, when / 1_000)
        raise self.damaged(position, "it is missing, or does not match its hash.")

    def entries(self) -> Iterator[pb.Entry]:
        return (self.read(position).entry for position in range(len(self)))

    def earlier_release(self) -> str | None:
        """Name the release that began the log, if its protocol was an earlier one."""
        return earlier_release(self.read(0).entry) if len(self) else None

    def earlier_state(self, charter: Charter) -> State:
        """Check the chain and the signatures of such a log, and return where it stands."""
        try:
            return read_earlier_log(charter, self.entries())
        except ProtocolError as error:
            raise self.db.damaged(str(error).lower().rstrip(".")) from None

    def pieces(self, position: int, wanted: pb.Position) -> Iterator[pb.Piece]:
        """Yield an entry, then as much of its payload as is wanted, a chunk at a time."""
        entry = self.read(position).entry
        yield pb.Piece(entry=entry)
        parts = self.db.query("SELECT part FROM chunks WHERE position = ? ORDER BY part", position)
        if start := skipped(entry, wanted) if parts else 0:
            yield pb.Piece(skipped=start)
        for (part,) in parts[math.ceil(start / limits.CHUNK_BYTES) :]:
            rows = self.db.query("SELECT data FROM chunks WHERE position = ? AND part = ?", position, part)
            if not rows or not isinstance(rows[0][0], bytes):
                raise self.damaged(position, "part of its submission is missing.")
            yield pb.Piece(payload=rows[0][0])

    def stream(self, wanted: pb.Position, stop: int) -> Iterator[pb.Piece]:
        for position in range(wanted.entries, stop):
            yield from self.pieces(position, wanted)

    def message(self, position: int) -> Message:
        try:
            [message] = filter(None, Receiver(read_statement).messages(self.pieces(position, pb.Position())))
        except ProtocolError as error:
            raise self.damaged(position, error) from None
        return message

    def check_file(self) -> None:
        """Check for damage that reading the entries one by one would not notice."""
        self.db.check_structure()
        stray = self.db.query("SELECT 1 FROM chunks WHERE position NOT IN (SELECT position FROM entries)")
        if stray or self.db.query("SELECT 1 FROM entries WHERE position < 0"):
            raise self.db.damaged("it holds rows that belong to no entry")
