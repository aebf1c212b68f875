"""Tags, by which a site checks a round's total without the other sites' submissions.

All sites know a key K, and the coordinator does not. For each round K gives a 128-bit rⱼ for each cell, and a pad
sᵢ for each site. Site i sends  tagᵢ = Σⱼ rⱼxᵢⱼ + sᵢ  mod q, masked as its vector is. The coordinator states the
total T and Σtagᵢ, and each site checks that  Σtagᵢ = Σⱼ rⱼTⱼ + Σsᵢ.  Any other T passes with a chance of 2⁻¹²⁸.

    q is prime          or, mod 2⁵¹², an error of 2⁵¹¹ would pass whenever its rⱼ is even
    q is above 2⁵¹²     or adding q to a cell would always pass
    the pad             or 2T would pass with twice the tag
    the mask            or each peer would learn Σⱼ rⱼxᵢⱼ

The cells count as signed integers, so the sum of the vectors must not wrap around 2⁵¹².
"""

from collections.abc import Iterable

import numpy as np

from gramfed_core.protocol import keys
from gramfed_core.protocol.masks import Mask

MODULUS = 2**521 - 1
TAG_BYTES = 66
_CELL_DIGITS, _FACTOR_DIGITS = 32, 8  # of 16 bits
_RUN = 1_024  # cells


def product(key: bytes, context: bytes, vector: bytes) -> int:
    """Return Σrⱼxⱼ, by a matrix product of 16-bit digits.

    Its sums are whole numbers below 2⁵³, so no BLAS rounds them.
    """
    factors = keys.stream(keys.derived_key(key, keys.digest("tag factors", context)))
    cells = np.frombuffer(vector, dtype="<u2").reshape(-1, _CELL_DIGITS)
    sums = np.zeros((_FACTOR_DIGITS, _CELL_DIGITS), dtype=np.int64)
    for start in range(0, len(cells), _RUN):
        run = cells[start : start + _RUN]
        x = run.astype(np.float64)
        x[:, -1] = run[:, -1].view("<i2")  # the highest digit has the sign
        r = np.frombuffer(factors.update(bytes(2 * _FACTOR_DIGITS * len(run))), dtype="<u2")
        sums += (r.reshape(-1, _FACTOR_DIGITS).astype(np.float64).T @ x).astype(np.int64)
    return sum(int(each) << 16 * (i + j) for i, row in enumerate(sums.tolist()) for j, each in enumerate(row))


def _number(key: bytes) -> int:
    """Derive a random number from a key.

    It is twice as wide as the modulus, so its remainder has no bias to speak of.
    """
    return int.from_bytes(keys.stream(key).update(bytes(2 * TAG_BYTES)))


def pad(key: bytes, context: bytes, site: str) -> int:
    return _number(keys.derived_key(key, keys.digest("tag pad", context, site)))


def mask_context(context: bytes) -> bytes:
    """Return the context of a tag's masks, which come from the same secrets as its vector's."""
    return keys.digest("tag mask", context)


def masked(value: int, masks: Iterable[Mask] = ()) -> bytes:
    return ((value + sum(sign * _number(key) for sign, key in masks)) % MODULUS).to_bytes(TAG_BYTES)


def fits(key: bytes, context: bytes, sites: Iterable[str], total: bytes, tag: bytes) -> bool:
    return tag == masked(product(key, context, total) + sum(pad(key, context, site) for site in sites))
