"""Weighted means and totals of any derived rows, as estimators with scores.

With w a row's weight, v its values, W = Σw and m the means, the scores are w(v − m)/W for the means and wv for the
totals. Shares, covariances and the distribution function behind a quantile's interval are all such means.
"""

import math
from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.estimation.sampling import Sampling
from gramfed_core.estimation.sandwich import DesignBased
from gramfed_core.estimation.scores import ScoreSolution
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import rounded_gram


@frozen
class Derived(Transform):
    """A transform of another's weighted rows, which reads just what that one reads."""

    source: Transform

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.source.unsummed

    @property
    def width(self) -> int:
        return self.source.width


@frozen
class MeanScores(Derived):
    """Each row's scores for the means, and then for the totals."""

    mean: tuple[float, ...] | None = fitted()
    weight: float | None = fitted()

    @property
    def width(self) -> int:
        return 2 * self.source.width

    def describe(self) -> str:
        return self.source.describe()

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        values, weights = self.source.apply(block, site)
        scores = np.hstack([(values - np.array(self.mean)) / required(self.weight), values])
        return scores * required(weights)[:, None], np.asarray(required(weights) > 0, dtype=np.float64)


@frozen(eq=False)
class EstimatedMeans:
    """The means and totals of some columns in one domain. They are NaN if it has no row."""

    n: int
    df: int
    mean: Floats
    vcov: Floats  # of the means
    total: Floats
    total_se: Floats
    deff: Floats  # against simple random sampling without replacement; NaN unless the weights add up to more than n
    total_deff: Floats

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.vcov))


def rounds_of_means(sampling: Sampling, rows: Transform) -> list[Sequence[Query]]:
    """Return the outline of the two rounds that `estimate_means` takes."""
    return [[Query(rows).outline()], *DesignBased(sampling=sampling).later(MeanScores(rows))]


def estimate_means(sampling: Sampling, rows: Transform) -> Rounds[EstimatedMeans]:
    """Estimate the means and totals of some weighted rows, as R's svymean and svytotal do."""
    [[moments]] = yield [Query(rows)]
    n, k, unknown = moments.n, rows.width, np.full(rows.width, np.nan)
    if not n:
        return EstimatedMeans(0, 0, unknown, np.outer(unknown, unknown), unknown, unknown, unknown, unknown)
    mean, weight = moments.mean(), moments.weight
    spread = np.maximum(np.diag(rounded_gram(moments, mean))[1:], 0) / weight
    rough = np.diag(np.append(spread, weight**2 * (spread + mean**2)) / n)
    solution = ScoreSolution(MeanScores(rows, tuple(mean.tolist()), weight), n, rough, np.eye(2 * k))
    variance = yield from DesignBased(sampling=sampling).covariance(solution)
    of_means, of_totals = np.split(np.diag(variance.vcov), 2)
    is_sample = n > 1 and weight > n * (1 + 1e-12)
    simple = np.where(spread > 0, spread, math.nan) * (1 - n / weight) / (n - 1) if is_sample else unknown
    deff = of_means / simple, of_totals / (simple * weight**2)
    return EstimatedMeans(
        n, required(variance.df), mean, variance.vcov[:k, :k], mean * weight, np.sqrt(of_totals), *deff
    )
