"""`Folds`: how a site's rows are assigned to the folds of a cross-validation."""

import numpy as np

from gramfed_core.array_types import Booleans, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.rows import SOURCE_SHIFT
from gramfed_core.data.variable import Variable
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose multiples spread evenly


def _dealt(numbers: Integers, count: int) -> Integers:
    """Give each run of `count` numbers one of each fold. The first fold varies, so periodic data stays balanced."""
    starts = ((numbers // count).astype(np.uint64) * _GOLDEN) >> np.uint64(33)
    return np.asarray((numbers + starts.astype(np.int64)) % count)


@frozen
class Folds:
    """The folds of a cross-validation: a category's levels, or else `count` groups of whole clusters or of rows."""

    count: int
    category: Variable | None = None
    cluster: Variable | str = ""  # a category that the sites share, or a column of each site's own groups

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The categories that decide a row's fold: the one that names it, or clusters that the sites share."""
        return tuple(each for each in (self.category, self.cluster) if isinstance(each, Variable))

    @property
    def labels(self) -> tuple[str, ...]:
        """The column of clusters that are kept whole, if it is one of the site's own."""
        return (self.cluster,) if self.cluster and isinstance(self.cluster, str) else ()

    def of(self, block: Block) -> Integers:
        """Return each row's fold. With no category, it follows from the row's or its cluster's place in the data."""
        if self.category:
            return block.codes(self.category)
        if isinstance(self.cluster, Variable):
            return _dealt(block.codes(self.cluster).astype(np.int64), self.count)
        if not self.cluster:
            return _dealt(np.asarray(block.rows.places) % (1 << SOURCE_SHIFT), self.count)
        # Each site starts its own clusters at another fold, or a few clusters would all go to the first folds.
        return (_dealt(block.groups(self.cluster).astype(np.int64), self.count) + (block.schema.site or 0)) % self.count

    def describe(self, fold: int) -> str:
        if self.category:
            return f"level {quoted(self.category.levels[fold])} of {quoted(self.category.name)}"
        return f"fold {fold + 1} of {self.count}"


@frozen
class Split:
    """One side of a cross-validation's split: the rows of a fold, or all the others."""

    folds: Folds
    fold: int
    is_held_out: bool = False  # whether it is the fold itself

    def holds(self, block: Block) -> Booleans:
        return np.asarray((self.folds.of(block) == self.fold) == self.is_held_out)

    def describe(self) -> str:
        return f"{'only in' if self.is_held_out else 'but for'} {self.folds.describe(self.fold)}"
