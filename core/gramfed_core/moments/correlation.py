"""Correlations from a covariance matrix."""

import numpy as np

from gramfed_core.array_types import Floats


def correlation_of(covariance: Floats) -> Floats:
    sd = np.sqrt(np.diag(covariance))
    sd[sd == 0] = np.nan
    correlation: Floats = np.clip(covariance / np.outer(sd, sd), -1.0, 1.0)
    np.fill_diagonal(correlation, sd / sd)
    return correlation


def partial_correlation(correlation: Floats) -> Floats:
    """Return the correlation of each two columns given all others. A constant column is left aside, and has NaN."""
    partial = np.full(correlation.shape, np.nan)
    varying = np.ix_(*[np.flatnonzero(np.diag(correlation) == 1)] * 2)
    values, vectors = np.linalg.eigh(correlation[varying])
    if len(values) and values[0] > 1e-12 * values[-1]:
        root = vectors / np.sqrt(values)
        partial[varying] = 2 * np.eye(len(values)) - correlation_of(root @ root.T)
    return partial
