"""What a site sums to fit a `Likelihood`."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast, final

import numpy as np
from numpy.typing import ArrayLike

from gramfed_core.analyses.likelihoods.likelihood import Likelihood
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Columns, Compact, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.engine.wide import BlockTotals
from gramfed_core.errors import DeclinedError
from gramfed_core.frozen import frozen
from gramfed_core.moments.coded import CodedRows, Regressors, side_by_side
from gramfed_core.moments.fixed import triangle
from gramfed_core.moments.solve import Fit
from gramfed_core.moments.tiles import weighted_squares

LEAST_WEIGHT = 1e-16  # of a row in a step, where its predictor is on a scale of 1
START_WEIGHT = 3 / 16  # as R's for an outcome of 0 or 1
_HARMLESS_INFLATION = 100  # under which rounded sums leave the standard errors more digits than the steps do
_LARGEST = 1e30  # of a value that is summed


class ObservedRows(NamedTuple):
    """A block's rows, as a likelihood takes them."""

    x: Regressors
    y: Floats
    offset: Floats | float
    weights: Floats  # the prior weights, times any trials
    trials: Floats | None
    shared: dict[object, Floats]  # what one transform of the block has worked out for another


@frozen
class Observations:
    """How a model's columns are read: the regressors, the outcome, then any failures and any offset."""

    columns: Columns
    terms: int
    outcomes: int  # the outcome's columns: one, or an indicator for each level of a category but the first
    has_failures: bool
    has_offset: bool

    @cached_property
    def _regressors(self) -> Columns:
        return replace(self.columns, features=self.columns.features[: self.terms])

    def read(self, block: Block, site: SiteFacts) -> ObservedRows:
        x, prior = self._regressors.compact(block, site)
        rest = block.values(self.columns.features[self.terms :])
        y, weights, trials = rest[:, 0], np.ones(len(block)) if prior is None else prior, None
        if self.outcomes > 1:
            y = rest[:, : self.outcomes] @ np.arange(1.0, self.outcomes + 1)
        if self.has_failures:
            trials = y + rest[:, 1]
            y, weights = y / np.where(trials > 0, trials, 1), weights * trials
        return ObservedRows(x, y, rest[:, -1] if self.has_offset else 0.0, weights, trials, block.shared)


@frozen(eq=False)
class Position:
    """The parameters of one step."""

    first: Fit  # the regression of the start, which fixes the columns that the coefficients apply to, and their centre
    centred: Floats  # the coefficients, with a row for each linear predictor
    family: Likelihood  # with its further parameters
    least_weight: float = LEAST_WEIGHT


@frozen
class AtStep(Transform):
    """A transform of a model's rows at some position."""

    source: Observations
    family: Likelihood
    at: Position | None = fitted()
    separated: Callable[[ObservedRows], Booleans] | None = fitted()  # finds the rows that are fitted perfectly

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def position(self) -> Position:
        return required(self.at)

    @property
    def coefficients(self) -> int:
        """The number of coefficients of all predictors. In an outline, the most that there can be."""
        return len(self.family.predictors) * (self.source.terms + 1) if self.at is None else self.at.centred.size

    def predictor(self, rows: ObservedRows) -> Floats:
        if (key := (self.position, self.source)) not in rows.shared:
            first = self.position.first
            x, start = first.kept_of(rows.x) - first.centre[list(first.kept)], int(first.intercept)
            etas = [x @ coef[start:] + (coef[:start].sum() + rows.offset) for coef in self.position.centred]
            rows.shared[key] = etas[0] if len(etas) == 1 else np.array(etas)
        return rows.shared[key]

    def loss(self, rows: ObservedRows, eta: Floats) -> Floats:
        if (key := (self.position, self.source, self.separated)) not in rows.shared:
            rows.shared[key] = self.position.family.loss(rows.y, eta)
        return rows.shared[key]

    def positive(self, information: Floats) -> Floats:
        """Return the rows' information in a predictor, raised to the least weight."""
        if not self.family.stays_finite and (information < -1e10 * self.position.least_weight).any():
            raise DeclinedError(f"The {self.family.adjective} likelihood gives a row negative information.")
        return np.maximum(information, self.position.least_weight)

    def weights(self, rows: ObservedRows) -> Floats:
        """Return the prior weights, with 0 for the separated rows."""
        return rows.weights if self.separated is None else np.where(self.separated(rows), 0, rows.weights)


class StepRows(AtStep):
    """A transform whose rows do not count if their values are out of range, so that the total's n tells of it."""

    @abstractmethod
    def derive(self, rows: ObservedRows, eta: Floats, weights: Floats) -> tuple[Regressors, Floats | None]:
        """Return the derived rows and their weights."""

    @final
    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        values, weights = self.compact(block, site)
        return np.asarray(values), weights

    def compact(self, block: Block, site: SiteFacts) -> Compact:
        rows = self.source.read(block, site)
        prior = self.weights(rows)
        with np.errstate(all="ignore"):
            values, weights = self.derive(rows, np.where(prior > 0, self.predictor(rows), 0), prior)
        if self.family.stays_finite:
            return values, weights
        counted = np.sign(prior) if weights is None else weights
        if isinstance(values, CodedRows) and values.bound() < _LARGEST and (counted < _LARGEST).all():
            return values, counted
        values = np.asarray(values)
        counts = np.asarray((abs(values) < _LARGEST).all(axis=1)) & (counted < _LARGEST)
        return np.where(counts[:, None], values, 0), np.where(counts, counted, 0)

    def by_term(self, rows: ObservedRows, by_predictor: Floats) -> Floats:
        """Multiply each row of `by_predictor` by the regressors, and return the products side by side."""
        z = np.asarray(self.position.first.regressors(rows.x))
        return (by_predictor[:, None, :] * z.T).reshape(-1, len(z)).T


@frozen
class Working(StepRows):
    """The regressors and the working residual under the information's weights: the XᵀWX of a step.

    With no position it is the start, and the last column is a first predictor under even weights. With several
    predictors there is one for each pair. That of two different ones has the information in their sum, which is never
    negative, and from which the information that they share follows.
    """

    pair: tuple[int, int] = (0, 0)

    @property
    def width(self) -> int:
        return 1 + (self.source.terms if self.at is None else len(self.at.first.kept))

    @property
    def bears_rounding(self) -> bool:
        return self.at is not None and self.at.first.inflation < _HARMLESS_INFLATION

    def describe(self) -> str:
        names = " and ".join(self.family.predictors[j] for j in sorted(set(self.pair)))
        step = f"{self.family.adjective} step" + (f" for {names}" if names else "")
        return f"{self.columns.describe()}, under the weights of each {step} (the first weighs all rows alike)"

    def first_predictor(self, rows: ObservedRows, site: SiteFacts) -> Floats:
        return self.family.start(rows.y, 1.0 if rows.trials is None else rows.trials) - rows.offset

    def compact(self, block: Block, site: SiteFacts) -> Compact:
        if self.at is not None:
            return super().compact(block, site)
        rows = self.source.read(block, site)
        prior = self.weights(rows)
        return side_by_side([rows.x, np.where(prior > 0, self.first_predictor(rows, site), 0)]), START_WEIGHT * prior

    def derive(self, rows: ObservedRows, eta: Floats, weights: Floats) -> tuple[Regressors, Floats]:
        at, (j, k) = self.position, self.pair
        score, information = at.family.derivatives(rows.y, eta)
        if eta.ndim > 1:
            both = information[j, j] + information[k, k] + 2 * information[j, k]
            score, information = (score[j], information[j, j]) if j == k else (0 * score[j], both)
        information = self.positive(information)
        return side_by_side([at.first.kept_of(rows.x), (weights > 0) * score / information]), information * weights


class QuadraticSums(AtStep):
    """One row for a block: its rows, whether a value is out of range, and the loss, score and information.

    A penalty's many steps are solved in floats, so they would gain nothing from the cost of exact products.
    """

    @property
    def width(self) -> int:
        parameters = self.coefficients + len(self.family.further_names)
        return 2 + parameters * (parameters + 3) // 2

    def describe(self) -> str:
        step = f"{self.family.adjective} step"
        return f"the likelihood, score and information of {self.columns.describe()}, at each {step}"

    def accumulator(self) -> BlockTotals:
        return BlockTotals(self.width)

    def _read(self, block: Block, site: SiteFacts) -> tuple[ObservedRows, Floats]:
        """Return the rows, and a row for each centred regressor. The steps of all penalties share them."""
        if (key := (self.position.first, self.source)) not in block.shared:
            rows = self.source.read(block, site)
            block.shared[key] = rows, np.asarray(self.position.first.regressors(rows.x)).T
        return cast("tuple[ObservedRows, Floats]", block.shared[key])

    @np.errstate(all="ignore")
    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        (rows, z), at, n, k = self._read(block, site), self.position, len(block), self.coefficients
        y, weights, predictors, further = rows.y, rows.weights, len(at.centred), len(at.family.further)
        eta = np.dot(at.centred if predictors > 1 else at.centred[0], z) + rows.offset
        eta[..., weights == 0] = 0

        def by_term(values: ArrayLike) -> Floats:
            return np.asarray(np.dot(np.reshape(values, (-1, n)) * weights, z.T))

        score, information = np.zeros(k + further), np.zeros((k + further,) * 2)  # of which the upper triangle is sent
        pulls, curvatures = at.family.derivatives(y, eta)
        score[:k], curvatures = by_term(pulls).ravel(), curvatures.reshape(predictors, predictors, n)
        for i, j in itertools.combinations_with_replacement(range(predictors), 2):
            curvature = self.positive(curvatures[i, j]) if i == j else curvatures[i, j]
            block_of_pair = information[i * len(z) : (i + 1) * len(z), j * len(z) : (j + 1) * len(z)]
            block_of_pair[:] = weighted_squares(z, curvature * weights)
        if further:
            of_further, own, shared = at.family.further_derivatives(y, eta)
            score[k:], information[k:, k:] = np.dot(of_further, weights), np.dot(own, weights)
            information[:k, k:] = by_term(shared).reshape(further, k).T
        loss = (at.family.loss(y, eta) * weights).sum()
        sums = np.concatenate([[n, 0, loss], score, information[triangle(len(score))]])
        if not (abs(sums) < _LARGEST**2).all():
            sums[1], sums[2:] = 1, 0
        return sums[None], None


class LossTerms(StepRows):
    """Each row's loss. Then the further parameters' score, and their information: own, and shared with coefficients."""

    @property
    def width(self) -> int:
        further = len(self.family.further_names)
        return 1 + further * (1 + further + self.coefficients)

    def describe(self) -> str:
        further = "".join(f", and its part in {name}" for name in self.family.further_names)
        return f"each row's likelihood{further}, at each {self.family.adjective} step"

    def derive(self, rows: ObservedRows, eta: Floats, weights: Floats) -> Weighted:
        family = self.position.family
        parts = [self.loss(rows, eta)[:, None]]
        if family.further:
            score, information, shared = (
                np.reshape(a, (-1, len(weights))) for a in family.further_derivatives(rows.y, eta)
            )
            parts += [score.T, information.T, self.by_term(rows, shared)]
        return (np.vstack([part.T for part in parts]) * weights).T, None


class RowScores(StepRows):
    """Each row's score in the coefficients and the further parameters."""

    @property
    def width(self) -> int:
        return self.coefficients + len(self.family.further_names)

    def describe(self) -> str:
        return f"each row's score in a {self.family.adjective} model of {self.columns.describe()}"

    def derive(self, rows: ObservedRows, eta: Floats, weights: Floats) -> Weighted:
        family, n = self.position.family, len(weights)
        scores = self.by_term(rows, np.reshape(family.derivatives(rows.y, eta)[0], (-1, n)))
        further = np.reshape(family.further_derivatives(rows.y, eta)[0], (-1, n))
        return np.hstack([scores, further.T]) * weights[:, None], np.sign(weights)
