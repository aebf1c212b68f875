"""Where a generalised linear model starts: each site's own ridge fit.

A site sends its fit's linear predictor as the response of the first step, under even weights. Least squares on the
total then averages the sites' coefficients. That saves as many rounds as sending each site's own information would.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from gramfed_core.analyses.families import GlmFamily
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.data.row_set import RowSet
from gramfed_core.engine.collectors import Collector

SAMPLE_CELLS = 400_000  # the most numbers that a fit keeps in memory
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fall evenly on any stretch of rows, and on any period in them
_MOST_INFORMATION = 20.0  # in a row, or the penalty would be nothing beside large counts
_STEPS = 30


def _ridge(family: GlmFamily, z: Floats, y: Floats, base: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The coefficients of z, which begins with the constant, in a predictor that they add to `base`; and their
    information."""
    penalty, coef = np.append(0.25, np.full(z.shape[1] - 1, 0.5)), np.zeros(z.shape[1])

    def loss(at: Floats) -> float:
        return float(weights @ family.deviance(y, base + z @ at) + penalty @ at**2)

    for _ in range(_STEPS):
        score, information = family.score_and_weight(y, base + z @ coef)
        slope, now = (weights * score) @ z - penalty * coef, loss(coef)
        curvature = (z.T * (weights * information)) @ z + np.diag(penalty)
        move = np.linalg.lstsq(curvature, slope, rcond=None)[0]
        coef = next((at for half in range(_STEPS) if loss(at := coef + move / 2**half) <= now), coef)
        if slope @ move < 1e-4:
            break
    return coef, curvature


class OwnFit(Collector):
    """Fits the rows, or a sample that their positions decide. Partitions fit their own, and merge by averaging."""

    def __init__(self, row_set: RowSet, family: GlmFamily, read: Callable[[Block], Floats]) -> None:
        """`read` gives each row's outcome, offset, weight and regressors."""
        self.row_set, self._family, self._read = row_set, family, read
        self._drawn: list[Floats] = []  # each row behind its lot
        self._seen, self._highest_lot = 0, 1.0
        self.rows = 0  # that the fit stands for: none if the outcome never varies
        self._level, self._centre, self._slopes = 0.0, np.zeros(0), np.zeros(0)
        self._bounds = np.inf, -np.inf
        self._inverse: Floats | None = None  # of a row's mean information, if the fit was to a sample

    def add(self, block: Block) -> None:
        lots, read = (block.start + np.arange(len(block))) * _GOLDEN, self._read(block)
        lots, counts = lots - np.floor(lots), read[:, 2] > 0
        self._seen += int(counts.sum())
        drawn = np.flatnonzero(counts & (lots < self._highest_lot))
        self._drawn.append(np.column_stack([lots[drawn], read[drawn]]))
        if sum(rows.size for rows in self._drawn) > 2 * SAMPLE_CELLS:
            self._drawn = [self._sample()]

    def _sample(self) -> Floats:
        """The rows with the lowest lots."""
        rows = np.concatenate(self._drawn)
        if len(rows) > (most := max(SAMPLE_CELLS // rows.shape[1], 1)):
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

    def _fit(self, x: Floats, y: Floats, offset: Floats, weights: Floats) -> None:
        family, centre = self._family, x.mean(axis=0)
        # By its standard deviation alone, a rare level or an outlier would hardly be held back.
        scales = np.where(np.ptp(x, axis=0) > 0, np.maximum(x.std(axis=0), np.ptp(x, axis=0) / 4), np.inf)
        null = family.predictor(np.array([np.average(y, weights=weights)]))
        information = float(family.score_and_weight(np.zeros(1), null)[1][0])
        level = float(null[0] - np.average(offset, weights=weights))
        z = np.column_stack([np.ones(len(x)), (x - centre) / scales])
        weights = weights * min(1.0, _MOST_INFORMATION / information)
        coef, curvature = _ridge(family, z, y, level + offset, weights)
        if len(x) < self._seen:
            units = np.append(1.0, scales)
            self._inverse = np.linalg.pinv(curvature / weights.sum(), hermitian=True) / np.outer(units, units)
        self.rows, self._level, self._centre, self._slopes = self._seen, level + coef[0], centre, coef[1:] / scales
        self._bounds = level + (z @ coef).min(), level + (z @ coef).max()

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

    def predictor(self, x: Floats) -> Floats:
        """Return the linear predictor less the offset, clipped to its range in the sample."""
        return np.clip(self._level + (x - self._centre) @ self._slopes, *self._bounds)


class _OneStep(OwnFit):
    """Takes a sample's fit one step toward that of all rows. The pass costs less than the round that it saves."""

    def __init__(self, first: OwnFit, inverse: Floats) -> None:
        vars(self).update(vars(first), _inverse=None)
        self._step, self._score, self._weight = inverse, np.zeros(len(inverse)), 0.0

    def twin(self) -> Self:
        return type(self)(self, self._step)

    def add(self, block: Block) -> None:
        read = self._read(block)
        (y, offset, weights), x = read[:, :3].T, read[:, 3:] - self._centre
        with np.errstate(all="ignore"):
            eta = np.clip(self._level + x @ self._slopes, *self._bounds) + offset
            score = np.where(weights > 0, weights * self._family.score_and_weight(y, eta)[0], 0)
        self._score, self._weight = self._score + np.append(score.sum(), score @ x), self._weight + weights.sum()

    def close(self) -> None:
        pass

    def merge(self, other: Self) -> None:
        self._score, self._weight = self._score + other._score, self._weight + other._weight

    def predictor(self, x: Floats) -> Floats:
        """Return the predictor after the step, which is clipped since one extreme row could throw it."""
        move, centred = np.nan_to_num(self._step @ self._score / self._weight), x - self._centre
        return np.asarray(super().predictor(x) + np.clip(move[0] + centred @ move[1:], -1, 1))
