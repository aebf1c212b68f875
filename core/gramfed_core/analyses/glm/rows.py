"""What a site sums at each step of a generalised linear model."""

from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.families import GlmFamily
from gramfed_core.analyses.glm.start import OwnFit
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.features import Block
from gramfed_core.data.row_set import RowSet
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit

_START_WEIGHT = 3 / 16  # as R's for an outcome of 0 or 1
MOVED = 0.01  # how far a direction must move a row's predictor to separate the row


@frozen(eq=False)
class Point:
    """Where a fit stands."""

    first: Fit  # the first step's, which fixes the columns that the coefficients apply to
    centred: Floats
    coef: Floats
    family: GlmFamily  # with its θ, if it has one
    null: float  # the intercept of the model that has no other term
    expected: bool = False  # whether the weights are the expected information, or Newton's


@frozen(eq=False)
class Separated:
    """Directions in which the likelihood rises for ever, each a coefficient for the constant and every regressor."""

    directions: tuple[Floats, ...] = ()

    def rows(self, x: Floats, y: Floats, family: GlmFamily) -> Booleans:
        """Return which rows a direction carries toward a perfect fit."""
        found = np.zeros(len(y), dtype=bool)
        for direction in self.directions:
            move = direction[0] + x @ direction[1:]
            found |= ((move < -MOVED) & (y == 0)) | ((move > MOVED) & (y == 1) & (1 in family.bounds))
        return found


class Observed(NamedTuple):
    """A block's rows, as a likelihood takes them."""

    x: Floats
    y: Floats
    offset: Floats | float
    weights: Floats  # the prior weights, times any trials
    trials: Floats | None
    shared: dict[object, Floats]  # as the block's


@frozen
class Observations:
    """How a model's columns are read: the regressors, the response, then any failures and any offset."""

    columns: Columns
    terms: int
    has_failures: bool
    has_offset: bool

    def read(self, block: Block, site: SiteFacts) -> Observed:
        rows, prior = self.columns.apply(block, site)
        y, weights, trials = rows[:, self.terms], np.ones(len(rows)) if prior is None else prior, None
        if self.has_failures:
            trials = y + rows[:, self.terms + 1]
            y, weights = y / np.where(trials > 0, trials, 1), weights * trials
        offset = rows[:, -1] if self.has_offset else 0.0
        return Observed(rows[:, : self.terms], y, offset, weights, trials, block.shared)


@frozen
class AtStep(Transform):
    """A transform of a model's rows at some point. Separated rows are fitted perfectly, so they add nothing."""

    source: Observations
    family: GlmFamily
    at: Point | None = fitted()
    separated: Separated | None = fitted()

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def point(self) -> Point:
        return required(self.at)

    def predictor(self, rows: Observed) -> Floats:
        if (key := (self.point, self.source)) not in rows.shared:
            rows.shared[key] = self.point.first.regressors(rows.x) @ self.point.centred + rows.offset
        return rows.shared[key]

    def weights(self, rows: Observed) -> Floats:
        if self.separated is None or not self.separated.directions:
            return rows.weights
        return np.where(self.separated.rows(rows.x, rows.y, self.family), 0, rows.weights)


class Working(AtStep):
    """The regressors and the working residual, under the IRLS weights. At the start, a first predictor."""

    @property
    def width(self) -> int:
        return 1 + (self.source.terms if self.at is None else len(self.at.first.kept))

    def describe(self) -> str:
        return (
            f"{self.columns.describe()}, under the weights of each {self.family.adjective} step (the first weighs all "
            "rows alike, and holds the predictions of the site's own fit)"
        )

    def learner(self, rows: RowSet) -> OwnFit | None:
        return OwnFit(rows, self.family, self._to_fit) if self.at is None else None

    def _to_fit(self, block: Block) -> Floats:
        rows = self.source.read(block, SiteFacts())
        return np.column_stack([rows.y, np.broadcast_to(rows.offset, len(block)), self.weights(rows), rows.x])

    def _first_predictor(self, rows: Observed, site: SiteFacts) -> Floats:
        """Return the predictor of the site's own fit or, if it has none, one near each row's outcome."""
        if isinstance(site.learned, OwnFit) and site.learned.rows:
            return site.learned.predictor(rows.x)
        return self.family.start(rows.y, 1.0 if rows.trials is None else rows.trials) - rows.offset

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, at = self.source.read(block, site), self.at
        if at is None:
            x, response, weight = rows.x, self._first_predictor(rows, site), np.full(len(block), _START_WEIGHT)
        else:
            score, weight = at.family.score_and_weight(rows.y, self.predictor(rows), expected=at.expected)
            x, response = at.first.kept_of(rows.x), score / weight
        prior = self.weights(rows)
        return np.column_stack([x, np.where(prior > 0, response, 0)]), weight * prior


class Figures(NamedTuple):
    """The totals of `Likelihood`."""

    deviance: float
    loglik: float
    null_deviance: float
    null_score: float
    null_information: float


class Likelihood(AtStep):
    """Each row's part of `Figures`. The null model is fitted in the same rounds, since an offset makes it iterate."""

    @property
    def width(self) -> int:
        return len(Figures._fields)

    def describe(self) -> str:
        return f"each row's deviance and likelihood at each {self.family.adjective} step, with and without the terms"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, family = self.source.read(block, site), self.point.family
        y, weights = rows.y, self.weights(rows)
        eta, null = np.where(weights > 0, self.predictor(rows), 0), np.full(len(y), self.point.null) + rows.offset
        of_null = [family.deviance(y, null), *family.score_and_weight(y, null, expected=False)]
        parts = [weights * family.deviance(y, eta), family.loglik(y, eta, weights, rows.trials)]
        return np.array([*parts, *(rows.weights * part for part in of_null)]).T, None
