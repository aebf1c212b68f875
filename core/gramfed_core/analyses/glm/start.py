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
from gramfed_core.moments.coded import Regressors, side_by_side

SAMPLE_CELLS = 400_000  # the most numbers that a fit keeps in memory
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fall evenly on any stretch of rows, and on any period in them
_MOST_INFORMATION = 20.0  # in a row, or the penalty would be nothing beside large counts


class GlmOwnFit(Collector):
    """A fit of a site's rows, or of a sample that their positions decide. Partitions merge theirs by averaging."""

    def __init__(self, row_set: RowSet, family: GlmFamily, read: Callable[[Block], Regressors]) -> None:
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
        """Return the rows with the lowest lots."""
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
        information = max(float(family.derivatives(np.zeros(1), null)[1][0]), LEAST_WEIGHT)
        level = float(null[0] - np.average(offset, weights=weights))
        z = np.column_stack([np.ones(len(x)), (x - centre) / scales])
        weights = weights * min(1.0, _MOST_INFORMATION / information)

        def derivatives(coef: Floats) -> tuple[float, Floats, Floats]:
            eta = level + offset + z @ coef
            score, weight = family.derivatives(y, eta)
            return float(weights @ family.deviance(y, eta)), (weights * score) @ z, (z.T * (weights * weight)) @ z

        if (optimum := ridge_fit(derivatives, np.append(0.25, np.full(len(centre), 0.5)))) is None:
            return
        coef = optimum.estimate
        if len(x) < self._seen:
            units = np.append(1.0, scales)
            self._inverse = optimum.step.inverse * weights.sum() / np.outer(units, units)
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

    def predictor(self, x: Regressors) -> Floats:
        """Return the linear predictor less the offset, clipped to its range in the sample."""
        return np.clip(self._level + (x - self._centre) @ self._slopes, *self._bounds)


class _OneStep(GlmOwnFit):
    """A sample's fit, taken one step toward that of all rows. The pass costs less than the round that it saves."""

    def __init__(self, first: GlmOwnFit, inverse: Floats) -> None:
        vars(self).update(vars(first), _inverse=None)
        self._step, self._score, self._weight = inverse, np.zeros(len(inverse)), 0.0

    def twin(self) -> Self:
        return type(self)(self, self._step)

    def add(self, block: Block) -> None:
        read = self._read(block)
        (y, offset, weights), x = read[:, :3].T, read[:, 3:] - self._centre
        with np.errstate(all="ignore"):
            eta = np.clip(self._level + x @ self._slopes, *self._bounds) + offset
            score = np.where(weights > 0, weights * self._family.derivatives(y, eta)[0], 0)
        self._score, self._weight = self._score + np.append(score.sum(), score @ x), self._weight + weights.sum()

    def close(self) -> None:
        pass

    def merge(self, other: Self) -> None:
        self._score, self._weight = self._score + other._score, self._weight + other._weight

    def predictor(self, x: Regressors) -> Floats:
        """Return the predictor after the step, which is clipped since one extreme row could throw it."""
        move, centred = np.nan_to_num(self._step @ self._score / self._weight), x - self._centre
        return np.asarray(super().predictor(x) + np.clip(move[0] + centred @ move[1:], -1, 1))


class GlmWorking(Working):
    """A step's rows, whose first predictor is that of the site's own fit, if it has one."""

    def describe(self) -> str:
        return f"{super().describe().removesuffix(')')}, and holds the predictions of the site's own fit)"

    def learner(self, rows: RowSet) -> GlmOwnFit | None:
        if self.at is not None:
            return None
        return GlmOwnFit(rows, replace(cast("GlmFamily", self.family), expected=True), self._to_fit)

    def _to_fit(self, block: Block) -> Regressors:
        rows = self.source.read(block, SiteFacts())
        return side_by_side([rows.y, np.broadcast_to(rows.offset, len(block)), self.weights(rows), rows.x])

    def first_predictor(self, rows: ObservedRows, site: SiteFacts) -> Floats:
        if isinstance(site.learned, GlmOwnFit) and site.learned.rows:
            return site.learned.predictor(rows.x)
        return super().first_predictor(rows, site)
