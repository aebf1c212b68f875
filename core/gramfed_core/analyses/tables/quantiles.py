"""R's quantiles of type 7, from the order statistics between which they lie."""

import math
from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Floats

QUARTILES = (0.25, 0.5, 0.75)


def quantile_name(share: float) -> str:
    """Name a quantile as R does: "10%"."""
    return f"{100 * share:.7g}%"


def quantile_ranks(shares: Sequence[float], n: int) -> list[int]:
    """Return the ranks, from 0, of the values just below and just above each quantile of n values."""
    return [rounded((n - 1) * share) for share in shares for rounded in (math.floor, math.ceil)]


def quantiles_of(shares: Sequence[float], n: int, values: Floats) -> Floats:
    """Interpolate between the values at `quantile_ranks`, in R's order of operations. No values give NaN."""
    if not n:
        return np.full(len(shares), np.nan)
    below, above, part = values[::2], values[1::2], (n - 1) * np.array(shares) % 1
    return np.where(below == above, below, (1 - part) * below + part * above)


def quantile_words(shares: Sequence[float]) -> str:
    """Name some quantiles for a data officer or a warning."""
    return "quartiles" if shares == QUARTILES else f"quantiles {', '.join(map(quantile_name, shares))}"
