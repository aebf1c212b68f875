"""Masks, and sums modulo 2⁵¹².

Site i sends  yᵢ = xᵢ + Σ_{j after i} PRG(kᵢⱼ) − Σ_{j before i} PRG(kᵢⱼ),  where kᵢⱼ is known to i and j
alone and PRG is AES-256 in counter mode. Each mask is added once and subtracted once, so Σyᵢ = Σxᵢ, while
any sum over fewer sites keeps a mask and is uniform noise. If dropouts are allowed, round 1 also adds a
self mask PRG(bᵢ), so that rebuilding a vanished site's pair masks does not expose a late submission.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from gramfed_core.protocol import keys

_LIMBS = 16  # of 32 bits, in each cell
_CHUNK = 2_048 * _LIMBS

Mask = tuple[int, bytes]  # +1 or −1, and the key of the stream


def pair_masks(
    site: str, secret: bytes, peers: Mapping[str, bytes], roster: Sequence[str], context: bytes
) -> list[Mask]:
    """The context holds the fingerprint, the round, the cohort and all earlier submissions."""
    masks = []
    for peer, public in peers.items():
        if peer != site:
            first, second = sorted((site, peer), key=roster.index)
            key = keys.pair_key(secret, public, keys.digest("pair mask", context, first, second))
            masks.append((1 if site == first else -1, key))
    return masks


def self_mask(site: str, seed: bytes, context: bytes) -> Mask:
    return 1, keys.derived_key(seed, keys.digest("self mask", context, site))


class Sum:
    """A vector of 512-bit cells. Limbs add in 64 bits, and their carries run once, at the end."""

    def __init__(self, size: int) -> None:
        self._limbs = np.zeros(size // 4, dtype=np.int64)

    def add(self, vector: bytes) -> None:
        self._limbs += np.frombuffer(vector, dtype="<u4")

    def add_masks(self, masks: Iterable[Mask]) -> None:
        streams = [(sign, Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()) for sign, key in masks]
        zeros, buffer = memoryview(bytes(4 * _CHUNK)), bytearray(4 * _CHUNK + 16)
        noise = np.frombuffer(buffer, dtype="<u4")
        for start in range(0, len(self._limbs), _CHUNK):
            limbs = self._limbs[start : start + _CHUNK]
            for sign, stream in streams:
                stream.update_into(zeros[: 4 * len(limbs)], buffer)
                (np.add if sign > 0 else np.subtract)(limbs, noise[: len(limbs)], out=limbs)

    def to_bytes(self) -> bytes:
        """The carries run through all 512 bits: limbs summed apart would show how many entries are negative."""
        for start in range(0, len(self._limbs), _CHUNK):
            cells = self._limbs[start : start + _CHUNK].reshape(-1, _LIMBS)
            for limb in range(_LIMBS - 1):
                cells[:, limb + 1] += cells[:, limb] >> 32
            cells &= 0xFFFFFFFF
        return self._limbs.astype("<u4").tobytes()
