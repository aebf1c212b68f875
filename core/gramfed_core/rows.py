"""A block of a site's complete rows: what the readers produce and the analyses consume."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Rows:
    # One finite column for each of `Schema.numbers`, in that order and in either memory layout.
    numbers: Floats
    # For each of `Schema.levels`, the position of each row's level among the declared ones.
    codes: Mapping[str, Integers]
    # For each of `Schema.labels`, each row's group. A site's groups count 0, 1, 2… in the order in which
    # its complete rows first name them, across all blocks and files.
    groups: Mapping[str, Integers]
    # Where row i of this block stands, for a message: 'local.csv, line 214'.
    where: Callable[[int], str]
