"""Masks, and sums modulo 2⁵¹².

Site i sends  yᵢ = xᵢ + Σ_{j after i} PRG(kᵢⱼ) − Σ_{j before i} PRG(kᵢⱼ),  where kᵢⱼ is known to i and j
alone and PRG is AES-256 in counter mode. Each mask is added once and subtracted once, so Σyᵢ = Σxᵢ, while
any sum over fewer sites keeps a mask and is uniform noise. If dropouts are allowed, round 1 also adds a
self mask PRG(bᵢ), so that rebuilding a vanished site's pair masks does not expose a late submission.
"""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gramfed_core.protocol import keys

_LIMBS = 8  # of 64 bits, in each cell
_RUN = 2_048 * _LIMBS

Mask = tuple[int, bytes]  # +1 or −1, and the key of the stream


def pair_masks(
    site: str, secret: bytes, peers: Mapping[str, bytes], roster: Sequence[str], context: bytes
) -> list[Mask]:
    """Return a site's mask with each other site.

    The context holds the fingerprint, the round, the cohort and all earlier submissions.
    """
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
    """A vector of 512-bit cells, added in place. Each limb counts its overflows, and they are carried at the end."""

    def __init__(self, start: bytes) -> None:
        self._buffer = io.BytesIO(start)  # which gives its bytes back without a copy
        self._overflows = np.zeros(len(start) // 8, dtype=np.uint16)

    def _runs(self) -> Iterator[tuple[NDArray[np.uint64], NDArray[np.uint16]]]:
        limbs = np.frombuffer(self._buffer.getbuffer(), dtype="<u8")
        for start in range(0, len(limbs), _RUN):
            yield limbs[start : start + _RUN], self._overflows[start : start + _RUN]

    def add(self, vector: bytes) -> None:
        for run, (limbs, overflows) in enumerate(self._runs()):
            _add(limbs, overflows, np.frombuffer(vector, "<u8", len(limbs), 8 * _RUN * run))

    def add_masks(self, masks: Iterable[Mask]) -> None:
        """Add or subtract each mask's key stream. To subtract a cell is to add its complement, and 1."""
        streams = [(sign, keys.stream(key)) for sign, key in masks]
        room = min(8 * _RUN, 8 * len(self._overflows))
        plain, buffer = {1: memoryview(bytes(room)), -1: memoryview(b"\xff" * room)}, bytearray(room + 16)
        noise, subtracted = np.frombuffer(buffer, dtype="<u8"), np.uint64(sum(sign < 0 for sign, _ in streams))
        for limbs, overflows in self._runs():
            _add(limbs[::_LIMBS], overflows[::_LIMBS], subtracted)
            for sign, stream in streams:
                stream.update_into(plain[sign][: limbs.nbytes], buffer)
                _add(limbs, overflows, noise[: len(limbs)])

    def _carry(self) -> None:
        """Carry the overflows through all 512 bits.

        Limbs that were summed apart would show how many entries are negative.
        """
        for limbs, overflows in self._runs():
            for limb in range(1, _LIMBS):
                _add(limbs[limb::_LIMBS], overflows[limb::_LIMBS], overflows[limb - 1 :: _LIMBS])
            overflows[:] = 0

    def to_bytes(self) -> bytes:
        self._carry()
        return self._buffer.getvalue()


def _add(limbs: NDArray[np.uint64], overflows: NDArray[np.uint16], more: NDArray[Any] | np.uint64) -> None:
    limbs += more
    overflows += limbs < more
