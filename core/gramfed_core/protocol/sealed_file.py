"""A stream of pieces as a file that only its recipient can read, for sites with no network.

The file is a line with the protocol's version and a line with the release, then a fresh key sealed to the recipient by
HPKE (X25519, HKDF-SHA256, AES-256-GCM), then each piece under that key with its position as the nonce. The last piece
is `caught_up`, so a file that was cut short, reordered or altered does not open.
"""

import contextlib
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from google.protobuf.message import DecodeError

from gramfed_core import limits
from gramfed_core.errors import StorageError
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import CAUGHT_UP
from gramfed_core.protocol.versions import PROTOCOL, RELEASE, release_name
from gramfed_proto import gramfed_pb2 as pb

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_SEALED_KEY_BYTES = 32 + keys.KEY_BYTES + 16
_PADDING = b"\0\r\n\x1a "  # that a transfer may add at the end


def seal(pieces: Iterable[pb.Piece], recipient: bytes, study_id: str) -> Iterator[bytes]:
    key = os.urandom(keys.KEY_BYTES)
    yield f"gramfed parcel {PROTOCOL}\n{RELEASE}\n".encode()
    yield _SUITE.encrypt(key, X25519PublicKey.from_public_bytes(recipient), info=keys.digest("parcel", study_id))
    cipher = AESGCM(key)
    for position, piece in enumerate(itertools.chain(pieces, [CAUGHT_UP])):
        frame = cipher.encrypt(position.to_bytes(12), piece.SerializeToString(), None)
        yield len(frame).to_bytes(4) + frame


def _pieces(file: IO[bytes], path: Path, cipher: AESGCM) -> Iterator[pb.Piece]:
    damaged = StorageError(f"{path} was damaged or cut short on its way. Have it sent again.")
    for position in itertools.count():
        size = int.from_bytes(file.read(4))
        frame = file.read(min(size, limits.PIECE_BYTES))
        try:
            piece = pb.Piece.FromString(cipher.decrypt(position.to_bytes(12), frame, None))
        except (InvalidTag, DecodeError):
            raise damaged from None
        is_last = piece.HasField("caught_up")
        if len(frame) != size or (is_last and file.read(limits.PIECE_BYTES).strip(_PADDING)):
            raise damaged
        yield piece
        if is_last:
            return


def _check_head(file: IO[bytes], path: Path) -> None:
    head = re.fullmatch(rb"gramfed parcel ([0-9]{1,9})\n", file.readline(32))
    if head is None:
        raise StorageError(f"{path} is damaged or not gramfed's: it states no format version.")
    protocol = int(head[1])
    release = file.readline(32).decode("ascii", "replace").strip() if protocol > 1 else ""
    if protocol != PROTOCOL:
        remedy = "Upgrade gramfed here." if protocol > PROTOCOL else "Its sender must upgrade gramfed."
        raise StorageError(
            f"{path} has format {protocol}: it was written by {release_name(protocol, release)}, and this is gramfed "
            f"{RELEASE}. They cannot share a study. {remedy}"
        )


def unseal(file: IO[bytes], path: Path, secret: bytes, study_id: str) -> Iterator[pb.Piece]:
    """Yield the pieces, the final `caught_up` included. The whole file is checked before the first is given."""
    _check_head(file, path)
    private = X25519PrivateKey.from_private_bytes(secret)
    try:
        cipher = AESGCM(_SUITE.decrypt(file.read(_SEALED_KEY_BYTES), private, info=keys.digest("parcel", study_id)))
    except (InvalidTag, ValueError):
        raise StorageError(f"{path} is for another recipient or another study, or is damaged.") from None
    with contextlib.ExitStack() as stack:
        if not file.seekable():  # a pipe
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        start = file.tell()
        for _ in _pieces(file, path, cipher):
            pass
        file.seek(start)
        yield from _pieces(file, path, cipher)
