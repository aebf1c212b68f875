"""Shamir's secret sharing, over the integers modulo the prime 2⁵²¹ − 1.

The secret is f(0) for a random polynomial f of degree t − 1, and holder x = 1, 2, … gets f(x). Any t shares
fix f, and  f(0) = Σᵢ f(xᵢ)·Πⱼ≠ᵢ xⱼ/(xⱼ − xᵢ).  Fewer fit every secret equally well.
"""

import functools
import math
import secrets
from collections.abc import Callable, Mapping

from gramfed_core.protocol.keys import KEY_BYTES

PRIME = 2**521 - 1
SHARE_BYTES = 66


def split(
    secret: bytes, holders: int, threshold: int, random_below: Callable[[int], int] = secrets.randbelow
) -> list[bytes]:
    highest_first = [*(random_below(PRIME) for _ in range(threshold - 1)), int.from_bytes(secret)]

    def at(x: int) -> int:
        return functools.reduce(lambda value, coefficient: (value * x + coefficient) % PRIME, highest_first)

    return [at(x).to_bytes(SHARE_BYTES) for x in range(1, holders + 1)]


@functools.lru_cache(maxsize=4)
def _lagrange(xs: tuple[int, ...]) -> list[int]:
    others = [[x for x in xs if x != own] for own in xs]
    return [
        math.prod(rest) * pow(math.prod(x - own for x in rest), -1, PRIME) % PRIME
        for own, rest in zip(xs, others, strict=True)
    ]


def combine(shares: Mapping[int, bytes]) -> bytes:
    """From shares by holder. Too few, or a false one, gives noise: the caller must check the outcome."""
    weights = _lagrange(tuple(shares))
    value = sum(weight * int.from_bytes(share) for weight, share in zip(weights, shares.values(), strict=True))
    return (value % PRIME).to_bytes(SHARE_BYTES)[-KEY_BYTES:]
