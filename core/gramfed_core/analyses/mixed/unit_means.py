"""What a site sums for a linear model with a random intercept: the products of its units' means."""

import numpy as np

from gramfed_core.analyses.mixed.sizes import Sizes
from gramfed_core.analyses.mixed.unit_cells import Units, WithReferences
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import (
    Columns,
    SiteFacts,
    Transform,
    UnitMeans,
    Weighted,
    fitted,
    group_name,
    required,
)
from gramfed_core.frozen import frozen
from gramfed_core.moments.fixed import Fixed
from gramfed_core.moments.moments import Moments, gram_about


@frozen
class OddColumn:
    """One in which a few units' means stand out. They count with the usual mean, and their outcome moves along."""

    place: int
    mean: float  # of all rows, for a site that has no usual one
    slope: float


@frozen(eq=False)
class Mending:
    """What is done to the units before they are summed."""

    centre: Floats
    odd: tuple[OddColumn, ...] = ()
    banded: tuple[int, ...] = ()  # the cells whose units count with the band's size
    band_size: float = 0.0

    def means(self, means: Floats, units: Units, least: int) -> Floats:
        differing = units.differing.sum(axis=0)
        for column in (column for column in self.odd if differing[column.place] < least):
            has_usual = len(units.ids) - differing[column.place] >= least
            target = units.usual[column.place] if has_usual else column.mean
            means[:, -1] += column.slope * (target - means[:, column.place])
            means[:, column.place] = target
        return means


@frozen
class MeanProducts(Transform):
    """For each row, 1 and its unit's means, over √(1 + nγ) for a unit of n rows.

    Each comes twice, once with each sign. The sums, which would weigh the units in one more way, are then 0.
    """

    rows: WithReferences
    unit: str
    mending: Mending | None = fitted()
    sizes: Sizes | None = fitted()  # if only the units of these count
    ratio: float | None = fitted()

    @property
    def columns(self) -> Columns:
        return self.rows.columns

    @property
    def width(self) -> int:
        return 1 + self.rows.source.width

    @property
    def unit_means(self) -> UnitMeans:
        return UnitMeans(self.rows, self.unit)

    def describe(self) -> str:
        units = (
            "for the units of {:,} to {:,} rows".format(*self.sizes) if self.sizes else "under a few weights by size"
        )
        return f"the means of {self.rows.describe()} by {group_name(self.unit)}, {units}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        mending = required(self.mending)
        sums, ids = site.means[self.unit_means], block.groups(self.unit)
        if self.sizes:
            ids = ids[(sums.weights[ids] >= self.sizes[0]) & (sums.weights[ids] <= self.sizes[1])]
        means, sizes = sums.means(ids)[:, : self.width - 1], sums.weights[ids]
        if mending.odd or mending.banded:
            units = Units(sums, site.rules.min_count)
            means = mending.means(means, units, site.rules.min_count)
            sizes[np.isin(ids, units.ids[units.in_any(mending.banded)])] = mending.band_size
        rows = np.column_stack([np.ones(len(ids)), means - mending.centre])
        rows /= np.sqrt(1 + sizes[:, None] * (self.ratio or 0))
        return np.vstack([rows, -rows]), None


def products_in(total: Moments) -> Fixed:
    """From the total of `MeanProducts`: the Gram matrix of the means about their centre, with the constant."""
    return np.asarray(gram_about(total, np.zeros(len(total.columns)))[1:, 1:] >> 1)
