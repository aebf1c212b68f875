"""From the totals of a table's column to its statistics. Every list has an entry for each group, and last for all.

A column's `counts` have a line for each level and a last line for the missing values, and a column for each group.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.tables import comparisons
from gramfed_core.analyses.tables.comparisons import Spreads
from gramfed_core.analyses.tables.quantiles import QUARTILES
from gramfed_core.analyses.tables.summary import ColumnSummary
from gramfed_core.array_types import Floats, Integers
from gramfed_core.moments.moments import Moments


def _with_all(counts: Integers) -> Integers:
    return np.concatenate([counts, counts.sum(axis=-1, keepdims=True)], axis=-1)


def of_filled_groups(counts: Integers) -> Integers:
    """Return the counts by level, without the missing values and without the groups that have no other."""
    return counts[:-1, counts[:-1].any(axis=0)]


def has_small_expected_count(counts: Integers) -> bool:
    return bool(comparisons.expected_counts(of_filled_groups(counts)).min() < comparisons.LEAST_EXPECTED)


def category_summary(levels: Sequence[str], counts: Integers, *, tests: bool) -> ColumnSummary:
    table, filled = _with_all(counts), of_filled_groups(counts)
    *lines, missing = map(tuple, table.tolist())
    with np.errstate(invalid="ignore"):
        shares = table[:-1] / table[:-1].sum(axis=0)
    return ColumnSummary(
        missing,
        counts=dict(zip(levels, lines, strict=True)),
        shares=dict(zip(levels, shares, strict=True)),
        smd=comparisons.smd_of_counts(filled),
        test=comparisons.compare_counts(filled) if tests else None,
    )


def flag_summary(low: int, counts: Integers, *, tests: bool) -> ColumnSummary:
    """Summarise a number that is `low` or one more. All its statistics follow from its counts."""
    column = category_summary((str(low), str(low + 1)), counts, tests=tests)
    zeros, ones, _ = _with_all(counts)
    n, share = zeros + ones, column.shares[str(low + 1)]
    with np.errstate(all="ignore"):
        spreads = Spreads(n, low + share, share * (1 - share) * n / (n - 1))
    column = replace(column, mean=spreads.mean, sd=np.sqrt(spreads.variance), smd=smd_of(spreads))
    found = low + np.clip(np.outer(QUARTILES, n - 1) + 1 - zeros, 0, 1)
    return _with_quartiles(column, np.where(n > 0, found, np.nan))


def number_summary(
    missing: Integers, moments: Sequence[Moments] | None, quartiles: Floats | None, *, tests: bool
) -> ColumnSummary:
    """Summarise any other number. Means or quartiles that were left out are None here, and NaN in the summary."""
    unknown = np.full(len(missing) + 1, np.nan)
    column = ColumnSummary(tuple(_with_all(missing).tolist()), unknown, unknown)
    column = _with_quartiles(column, np.tile(unknown, (len(QUARTILES), 1)) if quartiles is None else quartiles)
    if moments is None:
        return column
    mean, variance = np.transpose([_mean_and_variance(each) for each in moments])
    spreads = Spreads(np.array([each.n for each in moments]), mean, variance)
    test = comparisons.compare_means(_filled(spreads)) if tests else None
    return replace(column, mean=mean, sd=np.sqrt(variance), smd=smd_of(spreads), test=test)


def _with_quartiles(column: ColumnSummary, found: Floats) -> ColumnSummary:
    q1, median, q3 = found
    exact = tuple(None if math.isnan(each) else True for each in median.tolist())
    return replace(column, q1=q1, median=median, q3=q3, exact=exact, quartile_error=0 * abs(median))


def _filled(spreads: Spreads) -> Spreads:
    """Return the groups that have rows, without "all"."""
    groups = np.flatnonzero(spreads.n[:-1])
    return Spreads(spreads.n[groups], spreads.mean[groups], spreads.variance[groups])


def smd_of(spreads: Spreads) -> float | None:
    """Return the standardised difference between the groups that have rows."""
    return comparisons.smd_of_means(_filled(spreads))


def _mean_and_variance(moments: Moments) -> tuple[float, float]:
    if not moments.n:
        return math.nan, math.nan
    return moments.mean()[0], moments.covariance()[0, 0] if moments.n > 1 else math.nan
