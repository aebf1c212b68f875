"""Sums within runs of consecutive rows, such as the times of each stratum."""

import numpy as np

from gramfed_core.array_types import Floats, Integers

_SHORT = 64  # rows. Runs that have no more are summed side by side


def sums_by(cells: Integers, values: Floats, count: int) -> Floats:
    """Return the sum of the rows in each of `count` cells. A row whose cell is `count` or more is left out."""
    sums = [np.bincount(cells, column, count)[:count] for column in values.T]
    return np.column_stack(sums).astype(np.float64, copy=False)


def sums_before(values: Floats, lengths: Integers) -> Floats:
    """Return for each row the sum of the earlier rows in its run. The runs have these `lengths`."""
    sums, starts, is_long = np.zeros(values.shape), np.cumsum(lengths) - lengths, lengths > _SHORT
    for start, stop in zip(starts[is_long], (starts + lengths)[is_long], strict=True):
        np.cumsum(values[start : stop - 1], axis=0, out=sums[start + 1 : stop])
    starts, lengths = starts[~is_long], lengths[~is_long]
    for place in range(1, lengths.max(initial=0)):
        starts, lengths = starts[lengths > place], lengths[lengths > place]
        sums[starts + place] = sums[starts + place - 1] + values[starts + place - 1]
    return sums


def sums_after(values: Floats, lengths: Integers) -> Floats:
    """Return for each row the sum of the later rows in its run."""
    return sums_before(values[::-1], lengths[::-1])[::-1]


def places_within(lengths: Integers) -> Integers:
    """Return 0, 1, … for each run, one after another."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def run_lengths(labels: Integers) -> Integers:
    """Return the lengths of the runs of some sorted labels."""
    return np.unique(labels, return_counts=True)[1]
