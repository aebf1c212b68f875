"""R's quartiles of type 7, from the order statistics between which they lie."""

import math

import numpy as np

from gramfed_core.array_types import Floats

SHARES = (0.25, 0.5, 0.75)


def quartile_ranks(n: int) -> list[int]:
    """Return the ranks, from 0, of the values just below and just above each quartile of n values."""
    return [rounded((n - 1) * share) for share in SHARES for rounded in (math.floor, math.ceil)]


def quartiles_of(n: int, values: Floats) -> Floats:
    """Interpolate between the values at `quartile_ranks(n)`, in R's order of operations. No values give NaN."""
    if not n:
        return np.full(len(SHARES), np.nan)
    below, above, part = values[::2], values[1::2], (n - 1) * np.array(SHARES) % 1
    return np.where(below == above, below, (1 - part) * below + part * above)
