"""Whether a primary unit that is taken to lie within one site is at several. Its variance would then be wrong.

Each site counts each of its units once, under a hash of the unit's stratum and label. The bins that hold two units are
split until they hold one each, or until one hash is known to be at two sites.
"""

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.schema import hashes_key
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import Columns
from gramfed_core.estimation.bins import BinCounts
from gramfed_core.estimation.sampling import Sampling
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_ODD = np.uint64(0x9E3779B97F4A7C15)  # its multiples set the strata far apart
_FINITE = ~np.uint64(1 << 62)  # with this bit of the exponent cleared, any 64 bits are a finite number


@frozen(kw_only=True)
class UnitHashes(BinCounts):
    """Counts a site's primary units by their hashes."""

    sampling: Sampling

    at_once = of_all_rows = True
    groups, most_cells = 1, 1 << 18

    @property
    def columns(self) -> Columns:
        return Columns(())

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return tuple(filter(None, [self.sampling.strata]))

    @property
    def labels(self) -> tuple[str, ...]:
        return self.sampling.labels

    hashed_labels = labels

    def describe(self) -> str:
        return f"the primary units, in bins of a hash of their {quoted(self.labels[0])}, to find any at two sites"

    def grouped_values(self, block: Block) -> tuple[Integers, Floats]:
        labels = block.rows.codes[hashes_key(self.labels[0])].astype(np.uint64)
        hashes = np.unique((labels + self.sampling.strata_of(block).astype(np.uint64) * _ODD) & _FINITE)
        return np.zeros(len(hashes), dtype=np.int64), hashes.view(np.float64)
