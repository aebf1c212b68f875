"""What a table under [survey] adds for a column: errors, quantiles and a test. Each group is a domain."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import field
from itertools import chain

import numpy as np

from gramfed_core.analyses.inference import intervals, two_sided
from gramfed_core.analyses.survey.means import Derived, EstimatedMeans, estimate_means, rounds_of_means
from gramfed_core.analyses.tables.quantiles import QUARTILES, quantile_words
from gramfed_core.analyses.tables.queries import codes_of, feature_of
from gramfed_core.analyses.tables.statistics import Statistic
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature, level_pieces
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.estimation.bins import BinCounts, values_at_ranks
from gramfed_core.estimation.sampling import Sampling
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_STEPS = 1 << 48  # a domain's weight is counted in this many steps, which floats add up exactly


@frozen
class ByGroup(Derived):
    """For each level of `by`, a 1 and the row's values, in columns of its own. Other rows have 0 there."""

    by: Variable

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return (self.by,)

    @property
    def width(self) -> int:
        return len(self.by.levels) * (1 + self.source.width)

    def describe(self) -> str:
        return f"{self.source.describe()}, apart for each level of {quoted(self.by.name)}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        values, weights = self.source.apply(block, site)
        spread = np.zeros((len(block), len(self.by.levels), 1 + self.source.width))
        spread[np.arange(len(block)), codes_of(self.by, block)] = np.column_stack([np.ones(len(block)), values])
        return spread.reshape(len(block), -1), weights


@frozen
class InGroup(Derived):
    """The rows of one level of `by`. The others get the weight 0."""

    by: Variable
    level: int

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return (self.by,)

    def describe(self) -> str:
        return f"{self.source.describe()}, where {quoted(self.by.name)} is {quoted(self.by.levels[self.level])}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        values, weights = self.source.apply(block, site)
        return values, required(weights) * (codes_of(self.by, block) == self.level)


@frozen
class AtMost(Derived):
    """Whether a number is at most each of some quantiles."""

    shares: tuple[float, ...]
    quantiles: tuple[float, ...] | None = fitted()

    @property
    def width(self) -> int:
        return len(self.shares)

    def describe(self) -> str:
        return f"whether each of its {quantile_words(self.shares)} is exceeded by {self.source.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        values, weights = self.source.apply(block, site)
        return np.asarray(values <= np.array(self.quantiles), dtype=np.float64), weights


@frozen(kw_only=True)
class WeightedHistogram(BinCounts):
    """Adds up a number's weights in bins, as whole steps of `weight`."""

    source: Transform
    shares: tuple[float, ...]  # of the quantiles that are sought
    weight: float | None = fitted()

    groups = 1

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.source.unsummed

    def describe(self) -> str:
        bins = f"bins that close in on its {quantile_words(self.shares)} (one may hold a single person)"
        return f"{self.source.describe()}, in {bins}"

    def grouped_values(self, block: Block) -> tuple[Integers, Floats]:
        return np.zeros(len(block), dtype=np.int64), self.source.apply(block, SiteFacts())[0][:, 0]

    def multiples(self, block: Block) -> Floats:
        return np.ceil(required(self.source.apply(block, SiteFacts())[1]) / required(self.weight) * _STEPS)


@frozen
class DomainStatistic(Statistic):
    """A design-based statistic of a column."""

    sampling: Sampling = field(compare=False)

    @property
    def values(self) -> Columns:
        features = tuple(Feature((piece,)) for piece in level_pieces(self.variable))
        return Columns(features or (feature_of(self.variable),), self.sampling.weights)

    @property
    def domains(self) -> list[Transform]:
        """The weighted values in each group, and last in all."""
        groups = [InGroup(self.values, self.by, level) for level in range(len(self.by.levels))] if self.by else []
        return [*groups, self.values]

    def rounds(self, rows: Transform) -> list[Sequence[Query]]:
        """Return the outline of every round of `in_domain`."""
        return rounds_of_means(self.sampling, rows)

    def in_domain(self, rows: Transform) -> Rounds[object]:
        return estimate_means(self.sampling, rows)

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        rounds = zip(*map(self.rounds, self.domains), strict=True)
        return [list(dict.fromkeys(chain(*queries))) for queries in rounds][1:]

    def run(self, scope: Scope) -> Rounds[list[object]]:
        return in_shared_rounds(map(self.in_domain, self.domains))


class DomainMeans(DomainStatistic):
    """The means and totals of a number, or of a category's levels, with their errors."""

    noun = "design-based errors"


class JointMeans(DomainStatistic):
    """The means of `ByGroup`, whose covariance across the groups gives a test."""

    noun = "test"

    @property
    def domains(self) -> list[Transform]:
        return [ByGroup(self.values, required(self.by))]


@frozen
class DomainQuantiles(DomainStatistic):
    """Some quantiles of a number with Woodruff's intervals, as R's svyquantile gives them."""

    shares: tuple[float, ...] = QUARTILES

    @property
    def noun(self) -> str:
        return quantile_words(self.shares)

    def rounds(self, rows: Transform) -> list[Sequence[Query]]:
        search = WeightedHistogram(source=rows, shares=self.shares).later()
        search.append(search[0])
        return [[Query(rows)], *search, *rounds_of_means(self.sampling, AtMost(rows, self.shares)), *search]

    def in_domain(self, rows: Transform) -> Rounds[Floats]:
        """Return a line for each quantile: its value, its interval's ends, and its standard error."""
        [[moments]] = yield [Query(rows)]
        if not moments.n:
            return np.full((len(self.shares), 4), np.nan)
        tally = WeightedHistogram(source=rows, shares=self.shares, weight=moments.weight)
        [[counts]] = yield [tally.first_query()]
        found = yield from _quantiles(tally, counts, np.array(self.shares), moments.n)
        at_most = AtMost(rows, self.shares, tuple(found.tolist()))
        below: EstimatedMeans = yield from estimate_means(self.sampling, at_most)
        ends = yield from _quantiles(tally, counts, intervals(below.mean, below.se, below.df), moments.n)
        se = (ends[:, 1] - ends[:, 0]) / (2 * two_sided(np.zeros(0), below.df)[1])
        return np.column_stack([found, ends, se])


def _quantiles(tally: BinCounts, counts: Integers, shares: Floats, rows: int) -> Rounds[Floats]:
    """Find the least values that have these shares of the weight at or below them. Outside 0 to 1 there is none."""
    is_share = (shares >= 0) & (shares <= 1)

    def ranks(steps: int) -> list[int]:
        # Each row's weight was rounded up by less than a step, which must not break a tie.
        return [max(math.ceil(share * steps) - rows - 2, 0) for share in shares[is_share].tolist()]

    found = np.full(shares.shape, np.nan)
    [found[is_share]] = yield from values_at_ranks(tally, counts, ranks)
    return found
