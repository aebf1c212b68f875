"""Sums by unit or cluster, which stay at the site."""

import numpy as np

from gramfed_core.array_types import Floats, Integers


def _numbered(ids: Integers, scratch: Integers) -> tuple[Integers, Integers]:
    """Return the distinct ids, and each row's place among them, with no sorting. `scratch` has room for every id."""
    rows = np.arange(len(ids))
    scratch[ids] = rows
    present = ids[scratch[ids] == rows]
    scratch[present] = rows[: len(present)]
    return present, scratch[ids]


def _longer(table: Floats, more: int) -> Floats:
    """Return a table with more rows of zeros. Unlike `numpy.pad`, this touches no memory that is not used."""
    longer = np.zeros((len(table) + more, *table.shape[1:]))
    longer[: len(table)] = table
    return longer


class GroupSums:
    """The weight and column sums of each group, in memory that grows with the groups and not the rows.

    Sums are kept about the group's first row, so a column that is constant in a group demeans to exactly 0.
    """

    def __init__(self, width: int) -> None:
        self.weights = np.zeros(0)
        self._anchors = np.zeros((0, width))
        self._sums = np.zeros((0, width))

    def add(self, ids: Integers, rows: Floats, weights: Floats | None) -> None:
        if weights is not None:
            ids, rows, weights = ids[weights > 0], rows[weights > 0], weights[weights > 0]
        if not len(ids):
            return
        self._reserve(int(ids.max()) + 1)
        new = np.flatnonzero(self.weights[ids] == 0)[::-1]  # so that a group's first row is the one that stays
        self._anchors[ids[new]] = rows[new]
        offsets = rows - self._anchors.take(ids, axis=0)
        if weights is not None:
            offsets *= weights[:, None]
        present, local = _numbered(ids, np.empty(len(self.weights), np.int64))
        self.weights[present] += np.bincount(local, weights)
        self._sums[present] = self._sums.take(present, axis=0) + np.transpose(
            [np.bincount(local, c) for c in offsets.T]
        )

    def merge(self, other: "GroupSums") -> None:
        ids = np.flatnonzero(other.weights)
        self.add(ids, other.means(ids), other.weights[ids])

    def _reserve(self, groups: int) -> None:
        if groups > len(self.weights):
            more = max(groups, 2 * len(self.weights)) - len(self.weights)
            self.weights, self._anchors, self._sums = (
                _longer(each, more) for each in (self.weights, self._anchors, self._sums)
            )

    def means(self, ids: Integers) -> Floats:
        return self._anchors.take(ids, axis=0) + self._sums.take(ids, axis=0) / self.weights[ids, None]

    def offsets(self, ids: Integers) -> Floats:
        """Return each mean less the group's first row, which gives the scale of its rounding."""
        return self._sums[ids] / self.weights[ids, None]

    def sums(self, ids: Integers) -> Floats:
        return self._anchors[ids] * self.weights[ids, None] + self._sums[ids]

    def demeaned(self, ids: Integers, rows: Floats) -> Floats:
        return (rows - self._anchors.take(ids, axis=0)) - self._sums.take(ids, axis=0) / self.weights[ids, None]
