"""Numbers as the unrounded sum of two floats, which hold 106 bits between them (double-double arithmetic)."""

from typing import NamedTuple

import numpy as np

from gramfed_core.array_types import Floats


class Pair(NamedTuple):
    """A number as the sum of two floats, in which `low` is what `high` has rounded away."""

    high: Floats
    low: Floats


def two_sum(a: Floats, b: Floats) -> Pair:
    """a + b with no rounding (Knuth)."""
    total = a + b
    taken = total - a
    return Pair(total, (a - (total - taken)) + (b - taken))


def _halves(values: Floats) -> tuple[Floats, Floats]:
    spread = values * float((1 << 27) + 1)
    high = spread - (spread - values)
    return high, values - high


def two_product(x: Floats, y: Floats) -> Pair:
    """x·y with no rounding (Dekker)."""
    product, (a, b), (c, d) = x * y, _halves(x), _halves(y)
    return Pair(product, ((a * c - product) + a * d + b * c) + b * d)


def times(x: Pair, y: Pair) -> Pair:
    """Multiply two pairs, to 2⁻¹⁰² of the product."""
    high, low = two_product(x.high, y.high)
    return Pair(high, low + (x.high * y.low + x.low * y.high))


def minus(x: Pair, y: Pair) -> Pair:
    """Subtract two pairs, to 2⁻¹⁰² of the larger."""
    high, low = two_sum(x.high, -y.high)
    return two_sum(high, low + (x.low - y.low))


def quotients(numerators: list[int], divisor: int) -> Pair:
    high = [each / divisor for each in numerators]
    ratios = zip(numerators, map(float.as_integer_ratio, high), strict=True)
    return Pair(np.array(high), np.array([(each * b - a * divisor) / (divisor * b) for each, (a, b) in ratios]))
