"""Hashes, signatures and key agreement, each bound to its purpose. The primitives are `cryptography`'s."""

import hashlib

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY_BYTES = 32
_FIELD = 2**255 - 19


def digest(purpose: str, *parts: bytes | str | int) -> bytes:
    """Return SHA-256 of the parts. Each is preceded by its length, so that no two lists hash alike."""
    hasher = hashlib.sha256()
    for part in ("gramfed 1", purpose, *parts):
        data = part if isinstance(part, bytes) else str(part).encode()
        hasher.update(len(data).to_bytes(8, "big") + data)
    return hasher.digest()


def signing_public(secret: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def sign(secret: bytes, hashed: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(secret).sign(hashed)


def is_signed(public: bytes, hashed: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, hashed)
    except (InvalidSignature, ValueError):
        return False
    return True


def exchange_public(secret: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def pair_key(secret: bytes, public: bytes, purpose: bytes) -> bytes:
    """Derive a key that only the two holders can work out, and that serves this purpose alone."""
    shared = X25519PrivateKey.from_private_bytes(secret).exchange(X25519PublicKey.from_public_bytes(public))
    return derived_key(shared, purpose)


def derived_key(secret: bytes, purpose: bytes) -> bytes:
    return HKDF(hashes.SHA256(), KEY_BYTES, salt=None, info=purpose).derive(secret)


def stream(key: bytes) -> CipherContext:
    """Return a key stream: AES-256 in counter mode from 0. The key must serve nothing else."""
    return Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()


def is_exchange_key(public: bytes) -> bool:
    """Say whether an X25519 key is safe. With a point of small order, anyone could work out the shared secret."""
    try:
        pair_key(bytes(KEY_BYTES), public, b"")
    except ValueError:
        return False
    return True


def is_signing_key(public: bytes) -> bool:
    """Say whether an Ed25519 key is safe: for a point of small order anyone can sign.

    In X25519 it is u = (1+y)/(1−y).
    """
    y = (int.from_bytes(public, "little") & ((1 << 255) - 1)) % _FIELD
    if len(public) != KEY_BYTES or y == 1:
        return False
    return is_exchange_key(((1 + y) * pow(1 - y, -1, _FIELD) % _FIELD).to_bytes(KEY_BYTES, "little"))
