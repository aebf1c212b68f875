"""Covariances and moments of rows that the caller holds, in memory or in a Dask cluster."""

import math
from typing import TYPE_CHECKING, Self

from gramfed.notebook.naming import known_to_users
from gramfed_core.arguments import exported, exported_class
from gramfed_core.array_types import Floats
from gramfed_core.errors import DataError
from gramfed_core.moments.accumulator import Accumulator
from gramfed_core.moments.arrays import as_table, default_names, in_memory, is_dask, unusable
from gramfed_core.moments.fast import fast_covariance
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.running import is_small, kernel_named

if TYPE_CHECKING:
    from gramfed_core.analyses.results.model import Model


def _dask_moments(data: object, weights: object, precision: str, kernel: str) -> Moments:
    from gramfed_client.dask_source import dask_moments

    return dask_moments(data, weights, precision, kernel)


@known_to_users
@exported_class
class PublicMoments(Moments):
    """The count, sums and cross-products of some rows. Make one with `Moments.of` or `Moments.load`."""

    @classmethod
    def of(cls, X: object, weights: object = None, *, precision: str = "auto") -> Self:
        """Return the moments of an array or data frame whose rows are observations."""
        if is_dask(X):
            return cls._like(_dask_moments(X, weights, precision, "syrk"))
        return super().of(X, weights, precision=precision)

    def ols(self, formula: str) -> "Model":
        """Fit least squares on these columns, with classical errors; weighted if the moments are."""
        from gramfed.notebook.estimates import public_estimate
        from gramfed_core.analyses.refit import from_moments

        return public_estimate(from_moments(self, formula, {}))


@known_to_users
class PublicAccumulator(Accumulator):
    """Streaming moments, at O(p²) a row and in memory that does not grow with the rows."""

    @exported
    def moments(self) -> PublicMoments:
        """Return the moments of all rows so far. More may be added afterwards."""
        return PublicMoments(*self._cells())


@exported
def cov(X: object, *, precision: str = "fast", kernel: str = "syrk") -> Floats:
    """Return the sample covariance of an array or data frame whose rows are observations.

    "fast" is right to 14 digits relative to the two standard deviations; "exact" is correctly rounded.
    """
    gram = kernel_named(precision, kernel)
    if is_dask(X):
        return _dask_moments(X, None, precision, kernel).covariance()
    X = in_memory(X)
    rows, names = as_table(X)
    n, width = rows.shape
    if n < 2:
        raise DataError(f"A covariance needs two rows or more, not {n}.")
    if precision == "exact" or (precision == "auto" and is_small(n, width)):
        return Moments.of(X, precision="exact").covariance()
    covariance = fast_covariance(rows, gram)
    if not math.isfinite(covariance.trace()):
        raise unusable(rows, names or default_names(width))
    return covariance


@exported
def bariance(x: object) -> float:
    """Σᵢ≠ⱼ(xᵢ−xⱼ)² / (2n(n−1)), in O(n). It equals the sample variance, (n·Σx² − (Σx)²) / (n(n−1))."""
    rows, _ = as_table(x)
    if rows.shape[1] != 1:
        raise DataError(f"bariance takes one column, not {rows.shape[1]}. For several, use cov.")
    return float(cov(rows, precision="auto")[0, 0])


@exported
def score_covariance(scores: object) -> Floats:
    """Return the centred covariance of the scores G, one row each: (n·GᵀG − s·sᵀ) / (n(n−1)) with s = Gᵀ1."""
    return cov(scores, precision="auto")
