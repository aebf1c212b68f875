"""Moments that follow from other moments, with no rows at hand."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.moments import fixed
from gramfed_core.moments.arrays import default_names
from gramfed_core.moments.fixed import Fixed
from gramfed_core.moments.moments import Moments, gram_about

# Whole multiples of the columns of [1 X], by their place.
Combination = Mapping[int, int]


def combined(moments: Moments, combinations: Sequence[Combination]) -> Moments:
    """Return the moments of some sums and differences of the columns."""
    gram = gram_about(moments, np.zeros(len(moments.columns)))
    for _ in range(2):
        rows = (sum(times * gram[place] for place, times in each.items()) for each in ({0: 1}, *combinations))
        gram = np.array(list(rows), dtype=object).T
    return Moments(default_names(len(combinations)), moments.n, gram[fixed.triangle(len(gram))], moments.exact)


def from_gram(like: Moments, gram: Fixed, centre: Floats) -> Moments:
    """Return moments with the same columns and count, whose `gram_about` that centre is this matrix."""
    return replace(like, _cells=fixed.shift(gram[fixed.triangle(len(gram))], centre))


def centred(moments: Moments) -> Moments:
    """Return the moments of the columns less their means."""
    return replace(moments, _cells=fixed.shift(moments._cells[:], -moments.mean())) if moments.n else moments
