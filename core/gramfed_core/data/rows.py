"""A block of a site's rows, as the readers give it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, replace

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.schema import Lag
from gramfed_core.frozen import frozen

MISSING = -1  # as a level's code or a group's number
SOURCE_SHIFT = 40  # a row's place is its source's number, shifted by this, plus its number in that source


@frozen
class Rows:
    """Consecutive rows of a table. Only the columns in `Schema.optional` can hold a missing value."""

    # One column for each of `Schema.numbers`, in that order and in either memory layout. NaN is missing.
    numbers: Floats
    # For each of `Schema.levels`, the position of each row's level among the declared ones.
    codes: Mapping[str, Integers]
    # For each of `Schema.labels`, each row's group. A site's groups count 0, 1, 2… in the order in which
    # its rows first name them, across all blocks and files.
    groups: Mapping[str, Integers]
    # Where row i of this block stands, for a message: 'local.csv, line 214'.
    where: Callable[[int], str]
    partition: int = 0  # in a cluster, where each is read on its own
    # For each of `Schema.lags`, each row's number or position of a level. NaN is missing.
    lagged: Mapping[Lag, Floats] = field(default_factory=dict)
    # Each row's place among all that were read, the incomplete ones too. See `SOURCE_SHIFT`.
    places: Integers | None = None
    # For each column whose codes have labels in the file, as in Stata and SPSS, the label of each code.
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # One column for each of `Schema.wide`, if it has any. NaN is missing.
    wide: Floats | None = None
    # If the reader has sorted the rows, as a database's does: what to add to each place to get the one before sorting.
    displacements: Integers | None = None

    def only(self, chosen: Booleans) -> "Rows":
        return self if chosen.all() else self.taken(np.flatnonzero(chosen))

    def taken(self, kept: Integers) -> "Rows":
        """Return the rows at the given positions, in that order."""
        where = self.where  # and not `self`, which would keep all rows in memory
        codes, groups = ({name: ids[kept] for name, ids in table.items()} for table in (self.codes, self.groups))
        lagged = {lag: values[kept] for lag, values in self.lagged.items()}
        places = None if self.places is None else self.places[kept]
        return replace(
            self,
            numbers=self.numbers[kept],
            codes=codes,
            groups=groups,
            where=lambda row: where(int(kept[row])),
            lagged=lagged,
            places=places,
            wide=None if self.wide is None else self.wide[kept],
            displacements=None if self.displacements is None else self.displacements[kept],
        )


def concatenated(blocks: Sequence[Rows]) -> Rows:
    starts, places = np.cumsum([0, *(len(block.numbers) for block in blocks)]), [block.where for block in blocks]

    def where(row: int) -> str:
        block = int(np.searchsorted(starts, row, side="right")) - 1
        return places[block](row - int(starts[block]))

    codes = {name: np.concatenate([block.codes[name] for block in blocks]) for name in blocks[0].codes}
    groups = {name: np.concatenate([block.groups[name] for block in blocks]) for name in blocks[0].groups}
    lagged = {lag: np.concatenate([block.lagged[lag] for block in blocks]) for lag in blocks[0].lagged}
    numbers = np.concatenate([block.numbers for block in blocks])
    known = [block.places for block in blocks if block.places is not None]
    read_at = np.concatenate(known) if len(known) == len(blocks) else None
    wide = [block.wide for block in blocks if block.wide is not None]
    many = np.concatenate(wide) if wide else None
    moved = None
    if any(block.displacements is not None for block in blocks):
        moved = np.concatenate(
            [np.zeros(len(b.numbers), np.int64) if b.displacements is None else b.displacements for b in blocks]
        )
    return Rows(numbers, codes, groups, where, lagged=lagged, places=read_at, wide=many, displacements=moved)
