"""Sums by cell, and within runs such as the times of each stratum. All work along an array's last axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gramfed_core.array_types import Floats, Integers

_SHORT = 64  # entries. Runs that have no more are summed side by side
_MOST_GAPS = 4  # for each value, up to which whole numbers are counted and not sorted


def numbered(values: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    """Return the distinct values in order, and each value's place among them. Small whole numbers need no sorting."""
    if len(values) and values.min() >= 0 and values.max() <= _MOST_GAPS * len(values):
        whole = values.astype(np.int64, copy=False)
        if (whole == values).all():
            occurs = np.bincount(whole) > 0
            return np.flatnonzero(occurs).astype(values.dtype), (np.cumsum(occurs) - 1)[whole]
    return np.unique(values, return_inverse=True)


def sums_by(cells: Integers, values: Floats, count: int) -> Floats:
    """Return the sums of the values in each of `count` cells."""
    sums = [np.bincount(cells, each, count) for each in values.reshape(math.prod(values.shape[:-1]), len(cells))]
    return np.array(sums, dtype=np.float64).reshape(*values.shape[:-1], count)


def weighted_sums_by(cells: Integers, weights: Floats, columns: Floats | Sequence[Floats], count: int) -> Floats:
    """Return the weights' sum in each of `count` cells, and then each column's weighted sum. Later cells are left out.

    It takes a column at a time, since the product of all would be as large as the table.
    """
    sums = np.empty((1 + len(columns), count))
    for place, each in enumerate((None, *columns)):
        sums[place] = np.bincount(cells, weights if each is None else weights * each, count)[:count]
    return sums


def sums_before(values: Floats, lengths: Integers) -> Floats:
    """Return for each entry the sum of the earlier ones in its run. The runs have these `lengths`."""
    sums, starts, is_long = np.zeros(values.shape), np.cumsum(lengths) - lengths, lengths > _SHORT
    for start, stop in zip(starts[is_long], (starts + lengths)[is_long], strict=True):
        np.cumsum(values[..., start : stop - 1], axis=-1, out=sums[..., start + 1 : stop])
    starts, lengths = starts[~is_long], lengths[~is_long]
    for place in range(1, lengths.max(initial=0)):
        starts, lengths = starts[lengths > place], lengths[lengths > place]
        sums[..., starts + place] = sums[..., starts + place - 1] + values[..., starts + place - 1]
    return sums


def sums_after(values: Floats, lengths: Integers) -> Floats:
    """Return for each entry the sum of the later ones in its run."""
    return sums_before(values[..., ::-1], lengths[::-1])[..., ::-1]


def places_within(lengths: Integers) -> Integers:
    """Return 0, 1, … for each run, one after another."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def run_starts(labels: Integers) -> Integers:
    """Return where each run of equal labels starts."""
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1])[: len(labels)])


def run_lengths(labels: Integers) -> Integers:
    """Return the length of each run of equal labels."""
    return np.diff(run_starts(labels), append=len(labels))
