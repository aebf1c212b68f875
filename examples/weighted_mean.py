"""A new kind of analysis: a weighted mean for each level of a category.

With `Entry("mean", "means", "weighted_mean:WeightedMean")` in analyses/registry.py, a plan can hold `[[mean]]` tables.
`@frozen` makes a frozen dataclass that is quick to define.
"""

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.display import number
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind
from gramfed_core.engine.query import ByLevel, Query, Shape
from gramfed_core.engine.transform import Columns
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class GroupMeans(Estimate):
    column: str
    groups: tuple[str, ...]
    mean: Floats
    sizes: tuple[int, ...]

    def facts(self):
        return [Fact(FactKind.GROUP, size, [("mean", i)]) for i, size in enumerate(self.sizes)]

    def tables(self):
        return [[["group", self.column], *zip(self.groups, map(number, self.mean), strict=True)]]

    def methods(self):
        return f"Weighted means of {self.column} are given by group."


@frozen
class WeightedMean(Analysis):
    column: str
    weights: str
    by: str

    table, section, estimate = "mean", "means", GroupMeans

    @classmethod
    def parse(cls, table, name, earlier):
        if table.values.keys() < {"column", "weights", "by"}:
            raise table.error("column", "needs `weights` and `by` beside it.")
        return cls(name, table.text("column"), table.text("weights"), table.text("by"))

    def run(self, scope):
        catalogue = scope.catalogue
        column, weights = (catalogue.number(name, f"{self.label}: {name}") for name in (self.column, self.weights))
        groups = catalogue.levels(self.by)
        grouping = ByLevel(catalogue.spelled(self.by), len(groups))
        [parts] = yield [Query(Columns((column,), weights), grouping, Shape.SUMS)]
        means = np.array([part.mean()[0] for part in parts])
        return GroupMeans(self.column, groups, means, tuple(part.n for part in parts))
