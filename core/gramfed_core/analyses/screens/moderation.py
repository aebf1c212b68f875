"""Inference across many outcomes: Smyth's (2004) moderated variances, and Benjamini and Hochberg's (1995) rates."""

import math

import numpy as np

from gramfed_core.array_types import Floats

_BISECTIONS = 60
_LEAST_VARIANCE = 1e-5  # as a share of the median, so that a constant outcome has a logarithm


def variance_prior(variances: Floats, df: Floats) -> tuple[float, float]:
    """Return the degrees of freedom and the scale of the variances' prior, as limma's fitFDist does.

    The variances follow a scaled F distribution, which is fitted to the mean and the variance of their logarithms.
    The degrees of freedom are infinite if they differ no more than by chance.
    """
    from scipy.special import digamma, polygamma

    if len(variances) == 1:
        return 0.0, float(variances[0])
    variances = np.maximum(variances, _LEAST_VARIANCE * (np.median(variances) or 1))
    logs = np.log(variances) - digamma(df / 2) + np.log(df / 2)
    excess = logs.var(ddof=1) - polygamma(1, df / 2).mean()
    if excess <= 0:
        return math.inf, float(variances.mean())
    low, high = 1e-12, 1e24  # trigamma falls, so bisection inverts it, and no party waits for scipy.optimize to load
    for _ in range(_BISECTIONS):
        half = math.sqrt(low * high)
        low, high = (half, high) if polygamma(1, half) > excess else (low, half)
    return 2 * half, math.exp(logs.mean() + digamma(half) - math.log(half))


def moderated(variances: Floats, df: Floats, prior_df: float, prior_variance: float) -> tuple[Floats, Floats]:
    """Return the posterior variances and their degrees of freedom, which are at most those of all outcomes."""
    total_df = np.minimum(df + prior_df, df.sum())
    if math.isinf(prior_df):
        return np.full(len(df), prior_variance), total_df
    return (df * variances + prior_df * prior_variance) / (df + prior_df), total_df


def false_discovery_rates(p: Floats) -> Floats:
    """Return the adjusted p-values of one term. An outcome that has no p-value is not counted."""
    order = np.argsort(p, kind="stable")[: int(np.isfinite(p).sum())]
    rates = np.full(len(p), np.nan)
    rates[order] = np.minimum.accumulate((p[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return rates
