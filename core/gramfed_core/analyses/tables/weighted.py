"""What a table with `weights` sums beside its plain statistics, and how its columns are then summarised.

Means, standard deviations and shares are those of R's survey package. A row whose weight is 0 takes no part in them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.tables import comparisons, queries
from gramfed_core.analyses.tables.columns import smd_of
from gramfed_core.analyses.tables.comparisons import Spreads
from gramfed_core.analyses.tables.overlap import EDGES, Overlap
from gramfed_core.analyses.tables.statistics import Statistic
from gramfed_core.analyses.tables.summary import ColumnSummary
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature, level_pieces
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, required
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.moments.sums import Sums


def by_group(columns: Columns, by: Variable | None, weights: Variable, shape: Shape = Shape.GRAM) -> list[Query]:
    """Return the queries of some columns in each group and in all, over the rows whose weight is not 0."""
    rows = RowSet.where(Variable(weights.name, weights.expression))
    return [Query(columns, grouping, shape, rows) for grouping in (queries.grouping_of(by), None)]


def effective_size(weights: Moments) -> float:
    """Return Kish's effective sample size, (Σw)²/Σw², from the moments of the weights."""
    (_, total), (_, squares) = rounded_gram(weights, np.zeros(1))
    return float(total * total / squares) if weights.n else 0.0


def score_in(weights: Variable) -> Variable | None:
    """Return the prediction from which the weights are made, if there is just one."""
    fitted = (part for part in weights.expression.parts() if part.operation == "fitted")
    found = {part for part in fitted if part.settings[0] is not np.positive}  # which is the scale of the link
    return (
        Variable(f"predict({weights.expression.fits[0]})", found.pop())
        if len(weights.expression.fits) == len(found) == 1
        else None
    )


class WeightedMeans(Statistic):
    """A number's weighted moments, or the weights of a category's levels: in each group, and last in all.

    Each comes with the plain sums of the same rows, which count the people behind a share.
    """

    noun = "weighted statistics"

    def run(self, scope: Scope) -> Rounds[list[Any]]:
        weights, levels = required(self.weights), level_pieces(self.variable)
        features = tuple(Feature((piece,)) for piece in levels) or (queries.feature_of(self.variable),)
        columns = Columns(features, queries.feature_of(weights))
        groups, total, plain_groups, plain_total = yield [
            *by_group(columns, self.by, weights, Shape.SUMS if levels else Shape.GRAM),
            *by_group(Columns(features), self.by, weights, Shape.SUMS),
        ]
        return list(zip([*groups, *total], [*plain_groups, *plain_total], strict=True))


@frozen
class _ScoreCounts(queries.Crosstab):
    """Counts each group's rows in the bins of a score, and last those whose score is no probability."""

    @property
    def width(self) -> int:
        return len(EDGES) * self.groups

    def lines(self, block: Block) -> Integers:
        score = block.column(queries.feature_of(required(self.category)))
        return np.where((score < 0) | (score > 1), len(EDGES) - 1, np.searchsorted(EDGES[1:-1], score, side="right"))

    def describe(self) -> str:
        return f"{super().describe()}, in tenths of that score"


class ScoreOverlap(Statistic):
    """The overlap of the groups' scores, or None if the score is not a probability."""

    noun = "overlap"

    def run(self, scope: Scope) -> Rounds[Overlap | None]:
        tally, groups = _ScoreCounts(self.by, self.variable), required(self.by).levels
        [[counts]] = yield [replace(tally.query, rows=self.rows)]
        *bins, outside = np.reshape(counts, (-1, tally.groups)).tolist()
        by_bin = dict(zip(groups, zip(*bins, strict=True), strict=True))
        sizes: dict[str, int | None] = {group: sum(line) for group, line in by_bin.items()}
        return None if any(outside) else Overlap(self.variable.expression.fits[0], EDGES, by_bin, sizes)


def _mean_and_spread(moments: Moments) -> tuple[float, float]:
    if not moments.n:
        return math.nan, math.nan
    return moments.mean()[0], max(rounded_gram(moments, moments.mean())[1, 1], 0) / moments.weight


def _fewest_weighted(plain: ColumnSummary, sums: Sequence[Sums]) -> tuple[int, ...]:
    """Return for each group the fewest rows with a weight in any level that weights of 0 have thinned, or else 0."""
    fewest, levels = [], list(plain.counts)
    for group, own in enumerate(sums):
        counts = own.total()
        if len(counts) < len(levels):  # a flag, whose sum counts its upper value
            upper = counts[0] - int(levels[0]) * own.n
            counts = np.array([own.n - upper, upper])
        pairs = zip(np.rint(counts).tolist(), plain.counts.values(), strict=False)
        fewest.append(min((int(count) for count, line in pairs if 0 < count < (line[group] or 0)), default=0))
    return tuple(fewest)


def weighted_summary(plain: ColumnSummary, found: Sequence[Any] | None) -> ColumnSummary:
    """Put a column's weighted statistics in place of its plain ones. They are NaN if their totals were left out."""
    unknown, levels = np.full(len(plain.missing), np.nan), list(plain.counts)
    column = replace(plain, smd=None, smd_unweighted=plain.smd, shares=dict.fromkeys(levels, unknown))
    if found is None:
        return column if plain.mean is None else replace(column, mean=unknown, sd=unknown)
    totals, sums = zip(*found, strict=True)
    n = np.array([each.n for each in totals])
    column = replace(column, n_weighted=tuple(n.tolist()), fewest_weighted=_fewest_weighted(plain, sums))
    shares: Floats
    if isinstance(totals[0], Moments):
        mean, spread = np.transpose([_mean_and_spread(each) for each in totals])
        upper = mean - int(levels[0]) if levels else mean
        shares = np.array([1 - upper, upper][: len(levels)])
    else:
        shares = np.transpose([each.mean() for each in totals])
        mean, spread = shares[-1], shares[-1] * shares[0]  # if it is a comparison
    column = replace(column, shares=dict(zip(levels, shares, strict=True)))
    if plain.mean is None:
        return replace(column, smd=comparisons.smd_of_counts(shares[:, np.flatnonzero(n[:-1])]))
    with np.errstate(all="ignore"):
        variance = np.where(n > 1, spread * n / (n - 1), np.nan)
    return replace(column, mean=mean, sd=np.sqrt(variance), smd=smd_of(Spreads(n, mean, variance)))
