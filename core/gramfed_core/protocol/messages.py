"""Signed entries, the charter that all of them refer to, and how they are cut into pieces for a stream."""

import functools
import hashlib
from collections.abc import Iterator

from google.protobuf.message import DecodeError

from gramfed_core import limits
from gramfed_core.errors import ProtocolError
from gramfed_core.frozen import frozen
from gramfed_core.protocol import keys
from gramfed_core.protocol.roster import Roster, read_roster
from gramfed_core.protocol.versions import PROTOCOL, RELEASE
from gramfed_core.settings import Settings, load_toml
from gramfed_proto import gramfed_pb2 as pb

COORDINATOR = ""  # as a sender
PASS_HEADER = "gramfed-pass-bin"
QUESTION_HEADER = "gramfed-question"
SERVER_NAME = "gramfed-coordinator"  # in every study's certificate, whatever its address
CAUGHT_UP = pb.Piece(caught_up=pb.Empty())


@frozen
class Charter:
    """What a site approves by using an invitation."""

    study_id: str
    plan_text: str
    signing_key: bytes
    file_key: bytes

    @classmethod
    def of(cls, first: pb.Entry) -> "Charter":
        body = read_statement(first).charter
        return cls(body.study_id, body.plan, body.signing_key, body.file_key)

    @functools.cached_property
    def _keys(self) -> Settings:
        return Settings(load_toml(self.plan_text, "The study's plan"), "The study's plan")

    @property
    def name(self) -> str:
        return self._keys.text("name", "study")

    @functools.cached_property
    def roster(self) -> Roster:
        return read_roster(self._keys)

    @functools.cached_property
    def digest(self) -> bytes:
        return keys.digest("charter", self.study_id, self.plan_text, self.signing_key, self.file_key)

    @property
    def plan_sha256(self) -> str:
        """Return the hash by which a ledger and an approval name the plan."""
        return hashlib.sha256(self.plan_text.encode()).hexdigest()

    def body(self) -> pb.Charter:
        return pb.Charter(
            study_id=self.study_id, plan=self.plan_text, signing_key=self.signing_key, file_key=self.file_key
        )


@frozen
class Message:
    """An entry of the log, with its vector if it is a submission or a total."""

    entry: pb.Entry
    payload: bytes = b""


def signed_hash(entry: pb.Entry) -> bytes:
    return keys.digest("statement", entry.statement)


def entry_hash(entry: pb.Entry) -> bytes:
    return keys.digest("entry", entry.statement, entry.signature)


def make_entry(charter: Charter, sender: str, secret: bytes, context: bytes, body: pb.Statement) -> pb.Entry:
    statement = pb.Statement(format=PROTOCOL, study=charter.digest, sender=sender, context=context)
    statement.MergeFrom(body)
    if body.HasField("charter"):
        statement.release = RELEASE
    entry = pb.Entry(statement=statement.SerializeToString())
    entry.signature = keys.sign(secret, signed_hash(entry))
    return entry


def read_statement(entry: pb.Entry) -> pb.Statement:
    """Parse an entry of any protocol. `State.check` says whether it is valid."""
    if len(entry.statement) > limits.STATEMENT_BYTES:
        raise ProtocolError(f"A message is larger than {limits.STATEMENT_BYTES:,} bytes.")
    try:
        return pb.Statement.FromString(entry.statement)
    except DecodeError:
        raise ProtocolError("A message is damaged: it cannot be parsed.") from None


def pass_hash(caller: pb.Pass) -> bytes:
    fields = (caller.format, caller.study_id, caller.site, caller.token, caller.identity, caller.reply_key)
    return keys.digest("pass", *fields, caller.release)


def payload_of(statement: pb.Statement) -> pb.Submit | pb.Total:
    """Return the part of a statement that gives its payload's size and hash. The size is 0 if it has no payload."""
    return statement.total if statement.HasField("total") else statement.submit


class PayloadCheck:
    """Holds a payload, piece by piece, to the size and hash that its entry states."""

    def __init__(self, statement: pb.Statement) -> None:
        signed = payload_of(statement)
        self.size, self.sha256 = signed.size, signed.sha256
        self.left = self.size
        self._hasher = hashlib.sha256()

    @property
    def received(self) -> int:
        return self.size - self.left

    def take(self, piece: pb.Piece | None) -> bytes:
        chunk = b"" if piece is None else piece.payload
        if len(chunk) != min(self.left, limits.CHUNK_BYTES):
            raise ProtocolError("A submission does not have the size that its sender signed.")
        self._hasher.update(chunk)
        self.left -= len(chunk)
        if not self.left and self._hasher.digest() != self.sha256:
            raise ProtocolError("A submission was altered: it does not have the hash that its sender signed.")
        return chunk

    def chunks(self, pieces: Iterator[pb.Piece]) -> Iterator[bytes]:
        while self.left:
            yield self.take(next(pieces, None))


def skipped(entry: pb.Entry, wanted: pb.Position) -> int:
    """Return how many bytes of an entry's payload a reader skips: all of a tagged submission, or the pieces that it
    has."""
    statement = read_statement(entry)
    signed = payload_of(statement)
    if wanted.totals_only and statement.submit.tag:
        return signed.size
    is_begun = wanted.begun == signed.sha256 and wanted.received < signed.size
    return wanted.received if is_begun and not wanted.received % limits.CHUNK_BYTES else 0


def payload_pieces(payload: bytes, start: int) -> Iterator[pb.Piece]:
    for place in range(start, len(payload), limits.CHUNK_BYTES):
        yield pb.Piece(payload=payload[place : place + limits.CHUNK_BYTES])


def pieces_of(message: Message) -> Iterator[pb.Piece]:
    yield pb.Piece(entry=message.entry)
    yield from payload_pieces(message.payload, 0)
