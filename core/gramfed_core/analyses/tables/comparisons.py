"""Standardised differences and tests between a table's groups. Groups with no rows take no part."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.tables.summary import WELCH, GroupTest
from gramfed_core.array_types import Floats, Integers

LEAST_EXPECTED = 5


class Spreads(NamedTuple):
    """The size, mean and spread of a column in each group."""

    n: Integers
    mean: Floats
    variance: Floats


def smd_of_means(groups: Spreads) -> float | None:
    """Return the standardised mean difference |m₁ − m₂| / √((s₁² + s₂²)/2), averaged over all pairs of groups."""
    pairs = itertools.combinations(zip(groups.mean, groups.variance, strict=True), 2)
    with np.errstate(all="ignore"):
        found = [0.0 if m1 == m2 else abs(m1 - m2) / np.sqrt((v1 + v2) / 2) for (m1, v1), (m2, v2) in pairs]
    return _average(found)


def smd_of_counts(counts: Integers | Floats) -> float | None:
    """Return Yang and Dalton's standardised difference: the Mahalanobis distance of two groups' shares, averaged over
    all pairs."""
    shares = (counts / counts.sum(axis=0)).T
    return _average([_distance(first, second) for first, second in itertools.combinations(shares, 2)])


def _distance(first: Floats, second: Floats) -> float:
    """Return the Mahalanobis distance of two groups' shares, which must have a level in common.

    The covariance is (diag(p + q) − ppᵀ − qqᵀ)/2, with which the distance has a closed form.
    """
    both = first + second
    apart = math.fsum((first - second)[both > 0] ** 2 / both[both > 0])
    return math.sqrt(4 * apart / (2 - apart)) if (first * second).any() else math.nan


def _average(values: list[float]) -> float | None:
    return math.fsum(values) / len(values) if values and np.isfinite(values).all() else None


def compare_means(groups: Spreads) -> GroupTest | None:
    """R's t.test for two groups, and anova(lm(x ~ group)) for more."""
    from scipy import special

    n, mean, variance = groups
    variance = np.where(n > 1, variance, 0)  # a group of one row adds nothing to the variance within groups
    if len(n) < 2 or (len(n) == 2 and n.min() < 2) or not variance.any():
        return None
    if len(n) == 2:
        errors = variance / n
        t, df = (
            float((mean[0] - mean[1]) / np.sqrt(errors.sum())),
            float(errors.sum() ** 2 / np.sum(errors**2 / (n - 1))),
        )
        return GroupTest(WELCH, float(2 * special.stdtr(df, -abs(t))), t, df)
    between, within, apart = len(n) - 1, int(n.sum()) - len(n), mean - mean[0]
    f = float(np.sum(n * (apart - np.average(apart, weights=n)) ** 2) / between / (np.sum((n - 1) * variance) / within))
    return GroupTest("one-way analysis of variance", float(special.fdtrc(between, within, f)), f, between, within)


def expected_counts(counts: Integers) -> Floats:
    """Return the counts that independence would give, for the levels that have rows."""
    lines = counts.sum(axis=1)
    return np.asarray(np.outer(lines[lines > 0], counts.sum(axis=0) / max(counts.sum(), 1)))


def compare_counts(counts: Integers) -> GroupTest | None:
    """R's chisq.test, which corrects a 2 × 2 table for continuity."""
    from scipy import special

    expected = expected_counts(counts)
    if min(expected.shape) < 2:
        return None
    df, apart = (len(expected) - 1) * (counts.shape[1] - 1), abs(counts[counts.any(axis=1)] - expected)
    statistic = float(np.sum(np.maximum(apart - 0.5 * (df == 1), 0) ** 2 / expected))
    name = "the χ² test with Yates's correction" if df == 1 else "the χ² test"
    return GroupTest(name, float(special.chdtrc(df, statistic)), statistic, df)
