"""What follows from a covariance matrix alone: principal components, partial correlations, intervals."""

import math

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen
from gramfed_core.moments.correlation import correlation_of

Z_975 = 1.959963984540054


@frozen(eq=False)
class PCA:
    """Principal components, as R's prcomp gives them."""

    sdev: Floats
    loadings: Floats  # a row for each column and a column for each component, as R's `rotation`
    share: Floats  # of the total variance


def with_positive_lead(loadings: Floats) -> Floats:
    """Choose the components' signs. Each one's largest loading is positive; of several that tie, the first."""
    sizes = abs(loadings)
    leading = np.argmax(sizes >= sizes.max(axis=0) * (1 - 1e-9), axis=0)
    return np.asarray(loadings * np.sign(loadings[leading, np.arange(loadings.shape[1])]) + 0.0)


def pca(covariance: Floats) -> PCA:
    """Return all principal components of a covariance matrix."""
    if not len(covariance):
        return PCA(np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    values, vectors = np.linalg.eigh(covariance)
    sdev, loadings = np.sqrt(np.maximum(values[::-1], 0)), vectors[:, ::-1]
    if sdev[-1] < 1e-2 * sdev[0]:
        # Small eigenvalues drown in the rounding of large ones. The singular values of a square root keep
        # twice the digits, as prcomp does by working on the rows.
        sd = np.sqrt(np.diag(covariance))
        order = np.argsort(-sd, kind="stable")
        values, vectors = np.linalg.eigh(np.nan_to_num(correlation_of(covariance)))
        root = (vectors * np.sqrt(np.maximum(values, 0))) * sd[:, None]
        left, sdev, _ = np.linalg.svd(root[order])
        loadings = left[np.argsort(order)]
    total = np.trace(covariance)
    return PCA(sdev, with_positive_lead(loadings), sdev**2 / total if total else np.full(len(sdev), np.nan))


def correlation_intervals(correlation: Floats, n: int) -> Floats:
    """95% intervals by Fisher's z, as R's cor.test."""
    reach = Z_975 / math.sqrt(n - 3) if n > 3 else math.nan
    with np.errstate(divide="ignore"):
        z = np.arctanh(correlation)
    return np.stack([np.tanh(z - reach), np.tanh(z + reach)], axis=-1)


def wald_p(f: float, tested: int, df: int | None) -> float:
    """Return the p-value of an F statistic for `tested` restrictions. With no `df`, it is that of χ² = tested·F."""
    from scipy import special

    return float(special.chdtrc(tested, tested * f) if df is None else special.fdtrc(tested, df, f))
