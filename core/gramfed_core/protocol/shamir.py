"""Shamir's secret sharing, over the integers modulo the prime 2⁵²¹ − 1.

The secret is f(0) for a random polynomial f of degree t − 1, and holder x = 1, 2, … gets f(x). Any t shares
fix f, and  f(0) = Σᵢ f(xᵢ)·Πⱼ≠ᵢ xⱼ/(xⱼ − xᵢ).  Fewer fit every secret equally well.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping

from gramfed_core.protocol.keys import KEY_BYTES

PRIME = 2**521 - 1
SHARE_BYTES = 66


def split(secret: bytes, holders: int, threshold: int, random: Callable[[int], bytes] = os.urandom) -> list[bytes]:
    # Twice the prime's width leaves no bias to speak of.
    drawn = [int.from_bytes(random(2 * SHARE_BYTES)) % PRIME for _ in range(threshold - 1)]
    highest_first = [*drawn, int.from_bytes(secret)]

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


def candidates(shares: Mapping[int, bytes], threshold: int) -> Iterator[tuple[bytes, tuple[int, ...]]]:
    """Yield the secret that each choice of `threshold` shares gives, and the holders that the choice passes over.

    First come the first shares alone, then one more share with each one left out in turn, then two more with
    each two left out. So e false shares are passed over once e spares are in. To leave out holder k is to
    multiply the term of each holder x by (k − x)/k, which spares a new interpolation.
    """
    for spares in range(len(shares) - threshold + 1):
        xs = tuple(shares)[: threshold + spares]
        terms = {x: weight * int.from_bytes(shares[x]) % PRIME for x, weight in zip(xs, _lagrange(xs), strict=True)}
        for left_out in itertools.combinations(xs[:-1], spares):  # without the last, it was tried before
            value = sum(term * math.prod(k - x for k in left_out) for x, term in terms.items())
            value *= pow(math.prod(left_out), -1, PRIME)
            yield (value % PRIME).to_bytes(SHARE_BYTES)[-KEY_BYTES:], left_out


def combine(shares: Mapping[int, bytes]) -> bytes:
    """Rebuild a secret from its shares, by holder.

    Too few, or a false one, gives noise, so the caller must check it.
    """
    return next(candidates(shares, len(shares)))[0]
