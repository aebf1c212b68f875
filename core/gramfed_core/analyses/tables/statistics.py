"""The statistics of a table's column. Each is an analysis of its own, with its own rows, and can be left out alone."""

import functools
import operator
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import field, replace

import numpy as np

from gramfed_core.analyses.tables import queries
from gramfed_core.analyses.tables.quantiles import QUARTILES, quantile_ranks, quantile_words, quantiles_of
from gramfed_core.analyses.tables.ranks import rank_test
from gramfed_core.analyses.tables.summary import GroupTest
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds, Scope, Subanalysis
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError
from gramfed_core.estimation.bins import distinct_values, values_at_ranks
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.names import quoted

# A number is counted in these classes, which show whether it is a flag: 0 or 1, or 1 or 2.
NUMBER_CLASSES = ("0", "1", "2", "another value")


@frozen
class Statistic(Subanalysis):
    """A part of a table: one kind of statistic of the column that `name` names."""

    variable: Variable = field(compare=False)
    by: Variable | None = field(compare=False)
    weights: Variable | None = field(compare=False)

    @property
    @abstractmethod
    def noun(self) -> str:
        """The statistic's name in a message."""

    @property
    def rows(self) -> RowSet:
        """The rows that have a weight, so that the statistics before and after weighting are of the same people."""
        return RowSet.having(filter(None, [self.weights]))

    @property
    def label(self) -> str:
        return f"the {self.noun} of {quoted(self.name)} in {self.whole.label}"


class LevelCounts(Statistic):
    """The rows of each group: for each level or each of `NUMBER_CLASSES`, and last for the missing values."""

    noun = "counts"

    def run(self, scope: Scope) -> Rounds[Integers]:
        value, levels = self.variable.expression, self.variable.levels
        name = f"the level of {quoted(self.name)}" if levels else f"whether {quoted(self.name)} is 0, 1, 2 or missing"
        is_missing = Expression("is.na", (value,), (), name)
        last = constant(len(levels or NUMBER_CLASSES))
        code = Expression("ifelse", (is_missing, last, value if levels else constant(3)), (), name)
        for each in () if levels else (0.0, 1.0, 2.0):
            is_value = Expression("in", (value,), ((each,), False), name)
            code = Expression("ifelse", (is_value, constant(each), code), (), name)
        tally = queries.Crosstab(self.by, Variable(name, code, (*(levels or NUMBER_CLASSES), "missing")))
        [[counts]] = yield [replace(tally.query, rows=self.rows)]
        return np.reshape(counts, (-1, tally.groups))


class Means(Statistic):
    """The sums of a numeric column and of its square, in each group and last in all."""

    noun = "means"

    def run(self, scope: Scope) -> Rounds[list[Moments]]:
        [groups] = yield [
            Query(Columns((queries.feature_of(self.variable),)), queries.grouping_of(self.by), rows=self.rows)
        ]
        return [*groups, functools.reduce(operator.add, groups)]


@frozen
class Quantiles(Statistic):
    """Some quantiles of a numeric column: a line for each, with a column for each group and for all."""

    shares: tuple[float, ...] = QUARTILES

    @property
    def noun(self) -> str:
        return quantile_words(self.shares)

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return queries.Histogram(self.by, self.variable, bool(self.by), self.shares).later()

    def run(self, scope: Scope) -> Rounds[Floats]:
        tally = queries.Histogram(self.by, self.variable, shares=self.shares)
        [[counts]] = yield [tally.first_query()]
        if self.by:  # on the first grid, which all groups share, the overall counts are the groups' sum
            counts, tally = (
                np.append(counts, counts.reshape(tally.groups, -1).sum(axis=0)),
                replace(tally, overall=True),
            )
        bins = tally.first_grid().refined(counts)
        sizes = np.bincount(bins.group, bins.count, tally.groups).astype(np.int64).tolist()
        values = yield from values_at_ranks(tally, counts, functools.partial(quantile_ranks, self.shares))
        found = [quantiles_of(self.shares, *each) for each in zip(sizes, values, strict=True)]
        return np.transpose(found if self.by else found * 2)  # with no `by`, the one group is all


class RankTest(Statistic):
    """The rank test of a numeric column between the groups."""

    noun = "rank test"

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return queries.GroupValues(self.by, self.variable).later()

    def run(self, scope: Scope) -> Rounds[GroupTest | None]:
        tally = queries.GroupValues(self.by, self.variable)
        [[counts]] = yield [tally.first_query()]
        bins = yield from distinct_values(tally, counts)
        if not bins.is_exact.all():
            raise ModelError("There are too many distinct values to count. Round them with round() under [derive].")
        return rank_test(bins)
