"""Where a generalised linear model starts: each site's own ridge fit.

A site sends its fit's linear predictor as the response of the first step, under even weights. Least squares on the
total then averages the sites' coefficients. That saves as many rounds as sending each site's own information would.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Self, cast

import numpy as np

from gramfed_core.analyses.glm.families import GlmFamily
from gramfed_core.analyses.likelihoods.rows import LEAST_WEIGHT, ObservedRows, Working
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.data.row_set import RowSet
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.transform import SiteFacts
from gramfed_core.estimation.start import ridge_fit
from gramfed_core.moments.coded import CodedRows, Regressors, one_below_another, side_by_side
from gramfed_core.moments.fast import FastSums

SAMPLE_CELLS = 400_000  # the most numbers that a fit keeps in memory
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fall evenly on any stretch of rows, and on any period in them
_MOST_INFORMATION = 20.0  # in a row, or the penalty would be nothing beside large counts

_Read = tuple[Floats, Floats, Floats, Regressors]  # each row's outcome, offset, weight and regressors


def _numbers_in_row(rows: Regressors) -> int:
    return len(rows.places) + 1 if isinstance(rows, CodedRows) else int(rows.shape[1])


def _scales(deviations: Floats, ranges: Floats) -> Floats:
    """Return the scale of each column for the ridge.

    Under its SD alone, a rare level or an outlier would be barely penalised.
    """
    return np.where(ranges > 0, np.maximum(deviations, ranges / 4), np.inf)


class _Standardised:
    """A sample's regressors as the ridge fit takes them: Z = [1, (X − centre) / scales]."""

    def __init__(self, x: Floats) -> None:
        self.centre, self.scales = x.mean(axis=0), _scales(x.std(axis=0), np.ptp(x, axis=0))
        self._z = np.column_stack([np.ones(len(x)), (x - self.centre) / self.scales])

    def times(self, coef: Floats) -> Floats:
        return self._z @ coef

    def sums(self, scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return Zᵀ·scores and ZᵀWZ."""
        return scores @ self._z, (self._z.T * weights) @ self._z


class _StandardisedCodes(_Standardised):
    """The same of coded rows, without writing Z out."""

    def __init__(self, x: CodedRows) -> None:
        _, self.centre, variances = self._summed(x, None).summary()
        ranges = np.sign(variances)
        ranges[x.places] = np.ptp(x.dense, axis=0)
        self.scales = _scales(np.sqrt(variances), ranges)
        self._x, self._centred, self._units = x, x - self.centre, np.append(1.0, self.scales)

    @staticmethod
    def _summed(x: CodedRows, weights: Floats | None) -> FastSums:
        sums = FastSums(x.shape[1])
        sums.add(x, weights)
        return sums

    def times(self, coef: Floats) -> Floats:
        return np.asarray(coef[0] + self._centred @ (coef[1:] / self.scales))

    def sums(self, scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
        gram = self._summed(self._x, np.maximum(weights, LEAST_WEIGHT)).about(self.centre)
        return np.append(scores.sum(), scores @ self._centred) / self._units, gram / np.outer(self._units, self._units)


class GlmOwnFit(Collector):
    """A fit of a site's rows, or of a sample that their positions decide. Partitions merge theirs by averaging."""

    def __init__(self, row_set: RowSet, family: GlmFamily, read: Callable[[Block], _Read]) -> None:
        self.row_set, self._family, self._read = row_set, family, read
        self._drawn: list[Regressors] = []  # each row behind its lot
        self._seen, self._highest_lot = 0, 1.0
        self.rows = 0  # that the fit stands for: none if the outcome never varies
        self._level, self._centre, self._slopes = 0.0, np.zeros(0), np.zeros(0)
        self._bounds = np.inf, -np.inf
        self._inverse: Floats | None = None  # of a row's mean information, if the fit was to a sample

    def add(self, block: Block) -> None:
        lots, read = (block.start + np.arange(len(block))) * _GOLDEN, self._read(block)
        lots, counts = lots - np.floor(lots), read[2] > 0
        self._seen += int(counts.sum())
        drawn = np.flatnonzero(counts & (lots < self._highest_lot))
        self._drawn.append(side_by_side([each[drawn] for each in (lots, *read)]))
        if sum(len(rows) * _numbers_in_row(rows) for rows in self._drawn) > 2 * SAMPLE_CELLS:
            self._drawn = [self._sample()]

    def _sample(self) -> Regressors:
        """Return the rows with the lowest lots."""
        rows = one_below_another(self._drawn)
        if len(rows) > (most := max(SAMPLE_CELLS // _numbers_in_row(rows), 1)):
            self._highest_lot = float(np.partition(rows[:, 0], most)[most])
        return rows[rows[:, 0] < self._highest_lot]

    def close(self) -> None:
        sample, self._drawn = self._sample() if self._seen else None, []
        if sample is None:
            return
        y, offset, weights = sample[:, 1:4].T
        low, high = (*self._family.bounds, np.inf)[:2]
        # The rows are checked only in the next pass.
        if low <= y.min() and y.max() <= high and low < np.average(y, weights=weights) < high:
            self._fit(sample[:, 4:], y, offset, weights / weights.mean())

    def _fit(self, x: Regressors, y: Floats, offset: Floats, weights: Floats) -> None:
        z = _StandardisedCodes(x) if isinstance(x, CodedRows) else _Standardised(x)
        family, centre, scales = self._family, z.centre, z.scales
        null = family.predictor(np.array([np.average(y, weights=weights)]))
        information = max(float(family.derivatives(np.zeros(1), null)[1][0]), LEAST_WEIGHT)
        level = float(null[0] - np.average(offset, weights=weights))
        weights = weights * min(1.0, _MOST_INFORMATION / information)

        def derivatives(coef: Floats) -> tuple[float, Floats, Floats]:
            eta = level + offset + z.times(coef)
            score, weight = family.derivatives(y, eta)
            return float(weights @ family.deviance(y, eta)), *z.sums(weights * score, weights * weight)

        if (optimum := ridge_fit(derivatives, np.append(0.25, np.full(len(centre), 0.5)))) is None:
            return
        coef = optimum.estimate
        if len(x) < self._seen:
            units = np.append(1.0, scales)
            self._inverse = optimum.step.inverse * weights.sum() / np.outer(units, units)
        self.rows, self._level, self._centre, self._slopes = self._seen, level + coef[0], centre, coef[1:] / scales
        self._bounds = level + z.times(coef).min(), level + z.times(coef).max()

    def sequel(self) -> Collector | None:
        return None if self._inverse is None else _OneStep(self, self._inverse)

    def merge(self, other: Self) -> None:
        self._inverse = None
        if not self.rows:
            self._centre, self._slopes = other._centre, other._slopes
        if other.rows:
            self.rows += other.rows
            share = other.rows / self.rows
            self._level += share * (other._level - self._level)
            self._centre = self._centre + share * (other._centre - self._centre)
            self._slopes = self._slopes + share * (other._slopes - self._slopes)
            self._bounds = min(self._bounds[0], other._bounds[0]), max(self._bounds[1], other._bounds[1])

    def predictor(self, x: Regressors) -> Floats:
        """Return the linear predictor less the offset."""
        return self._of_centred(x - self._centre)

    def _of_centred(self, x: Regressors) -> Floats:
        """Return the predictor, clipped to its range in the sample."""
        return np.clip(self._level + x @ self._slopes, *self._bounds)


class _OneStep(GlmOwnFit):
    """A sample's fit, taken one step toward that of all rows. The pass costs less than the round that it saves."""

    def __init__(self, first: GlmOwnFit, inverse: Floats) -> None:
        vars(self).update(vars(first), _inverse=None)
        self._step, self._score, self._weight = inverse, np.zeros(len(inverse)), 0.0

    def twin(self) -> Self:
        return type(self)(self, self._step)

    def add(self, block: Block) -> None:
        y, offset, weights, x = self._read(block)
        x = x - self._centre
        with np.errstate(all="ignore"):
            eta = super()._of_centred(x) + offset
            score = np.where(weights > 0, weights * self._family.derivatives(y, eta)[0], 0)
        self._score, self._weight = self._score + np.append(score.sum(), score @ x), self._weight + weights.sum()

    def close(self) -> None:
        pass

    def merge(self, other: Self) -> None:
        self._score, self._weight = self._score + other._score, self._weight + other._weight

    def _of_centred(self, x: Regressors) -> Floats:
        """Return the predictor after the step, which is clipped since one extreme row could throw it."""
        move = np.nan_to_num(self._step @ self._score / self._weight)
        return np.asarray(super()._of_centred(x) + np.clip(move[0] + x @ move[1:], -1, 1))


class GlmWorking(Working):
    """A step's rows, whose first predictor is that of the site's own fit, if it has one."""

    def describe(self) -> str:
        return f"{super().describe().removesuffix(')')}, and holds the predictions of the site's own fit)"

    def learner(self, rows: RowSet) -> GlmOwnFit | None:
        if self.at is not None:
            return None
        return GlmOwnFit(rows, replace(cast("GlmFamily", self.family), expected=True), self._to_fit)

    def _to_fit(self, block: Block) -> _Read:
        rows = self.source.read(block, SiteFacts())
        return rows.y, np.broadcast_to(rows.offset, len(block)), self.weights(rows), rows.x

    def first_predictor(self, rows: ObservedRows, site: SiteFacts) -> Floats:
        if isinstance(site.learned, GlmOwnFit) and site.learned.rows:
            return site.learned.predictor(rows.x)
        return super().first_predictor(rows, site)
