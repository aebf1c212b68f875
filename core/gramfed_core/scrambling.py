"""A quick hash of 64 bits, for checksums and for spreading rows evenly. It hides nothing."""

import numpy as np

from gramfed_core.array_types import Keys


def scrambled(numbers: Keys) -> Keys:
    """Spread any difference between two numbers over all 64 bits, as the generator SplitMix64 does."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ numbers >> np.uint64(shift)) * np.uint64(factor)
    return numbers ^ numbers >> np.uint64(31)
