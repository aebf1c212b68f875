"""Rank tests, from the count of each distinct value in each group."""

import math

import numpy as np

from gramfed_core.analyses.tables.summary import GroupTest
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.estimation.bins import Bins

_EXACT_BELOW = 50  # rows in each group, under which R gives Wilcoxon's exact p-value if there is no tie


def rank_test(bins: Bins) -> GroupTest | None:
    """Return R's wilcox.test for two groups, and its kruskal.test for more. Groups with no rows take no part."""
    from scipy import special

    values, groups = (np.unique(each, return_inverse=True)[1] for each in (bins.values, bins.group))
    tied, sizes = np.bincount(values, bins.count), np.bincount(groups, bins.count)
    if len(sizes) < 2 or len(tied) < 2:
        return None
    n = sizes.sum()
    ranks = np.cumsum(tied) - tied / 2 - n / 2  # midranks, about their mean
    sums, variance = np.bincount(groups, ranks[values] * bins.count), math.fsum(tied * ranks**2) / (n - 1)
    if len(sizes) > 2:
        statistic, df = math.fsum(sums**2 / sizes) / variance, len(sizes) - 1
        return GroupTest("the Kruskal-Wallis test", float(special.chdtrc(df, statistic)), statistic, df)
    if sizes.max() < _EXACT_BELOW and len(tied) == n:
        p = _exact_p(ranks[values], groups == 0)
    else:
        p = 2 * special.ndtr(-max(abs(sums[0]) - 0.5, 0) / math.sqrt(variance * sizes.prod() / n))
    return GroupTest("Wilcoxon's rank-sum test", float(p), float(sums[0] + sizes.prod() / 2))


def _exact_p(ranks: Floats, is_first: Booleans) -> float:
    from scipy import stats

    return float(stats.mannwhitneyu(ranks[is_first], ranks[~is_first], method="exact").pvalue)
