"""Units by their number of rows."""

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.frozen import frozen

Sizes = tuple[int, int]  # the least and the greatest

_EXACT_BITS, _KEPT_BITS, _ALL_BITS = 11, 8, 32
# The least size of each class. Sizes below 2,048 have a class each, and larger ones share it with those within 0.4%.
CLASSES = np.concatenate(
    [
        np.arange(1, 1 << _EXACT_BITS),
        *(np.arange(1 << bits, 2 << bits, 1 << (bits - _KEPT_BITS)) for bits in range(_EXACT_BITS, _ALL_BITS)),
    ]
)


def class_of(sizes: Floats | Integers) -> Integers:
    """Return the class of each unit's size. A size of 0 gets a negative class."""
    return np.asarray(np.searchsorted(CLASSES, sizes, side="right") - 1)


@frozen
class Band:
    """Some units with from `low` to `high` rows, which count as if they had one size."""

    low: int
    high: int
    units: int
    rows: int  # the sum of their classes' least sizes
    squares: int

    def __add__(self, larger: "Band") -> "Band":
        sums = self.units + larger.units, self.rows + larger.rows, self.squares + larger.squares
        return Band(self.low, larger.high, *sums)

    @property
    def size(self) -> float:
        return self.rows / self.units

    @property
    def spread(self) -> float:
        """The squared coefficient of variation of its sizes. It is 0 for a band of one class."""
        return (self.squares * self.units - self.rows**2) / self.rows**2


def bands_of(counts: Integers, most: int) -> list[Band]:
    """Return a band for each class that has units. Beyond `most` bands, the nearest are merged."""
    starts, places = [*CLASSES.tolist(), 1 << _ALL_BITS], np.flatnonzero(counts).tolist()
    found = ((starts[i], starts[i + 1] - 1, int(counts[i])) for i in places)
    bands = [Band(low, high, units, units * low, units * low**2) for low, high, units in found]
    while len(bands) > most:
        i = min(range(len(bands) - 1), key=lambda i: bands[i + 1].high / bands[i].low)
        bands[i : i + 2] = [bands[i] + bands[i + 1]]
    return bands
