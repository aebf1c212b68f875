"""What a site sums for a linear model with a random intercept: its units' sizes, and the products of their means."""

from gramfed_core.analyses.demeaning import Within
from gramfed_core.analyses.mixed.sizes import CLASSES, Sizes, class_of
from gramfed_core.array_types import Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Columns, SiteFacts, Tally, UnitMeans, Weighted, fitted, group_name, required
from gramfed_core.frozen import frozen


@frozen
class SizeTally(Tally):
    """Counts each unit in the class of its number of rows."""

    of: UnitMeans

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.of.of.columns

    @property
    def unit_means(self) -> UnitMeans:
        return self.of

    @property
    def width(self) -> int:
        return len(CLASSES)

    def describe(self) -> str:
        return f"the units of {group_name(self.of.by)} that have each number of rows"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return class_of(site.means[self.of].weights)


@frozen
class MeansOfSize(Within):
    """The means of each row's unit, for the units of some sizes. Their Gram matrix is Σ n·mmᵀ."""

    between: Sizes | None = fitted()

    def describe(self) -> str:
        units = "{:,} to {:,} rows".format(*self.between) if self.between else "each size"
        return f"the means of {self.source.describe()} by {group_name(self.unit.column)}, for the units of {units}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        (low, high), sizes = required(self.between), self.sizes(block, site)
        return self.means(site).means(self.unit.ids(block)[(low <= sizes) & (sizes <= high)]), None
