"""The model from which a flag's or a category's gaps are drawn, as mice's `logreg` and `polyreg` are.

It is a multinomial logit of the category on all other columns of a completed copy, fitted to the rows that have the
category. With two levels that is a logistic model. Its coefficients are then drawn from their normal approximation.
A weak normal prior keeps them finite where some column predicts a level perfectly.
"""

import math
from typing import Any

import numpy as np

from gramfed_core.analyses.imputation.equations import public_normals
from gramfed_core.analyses.imputation.predictors import Predictors, lacking_in
from gramfed_core.analyses.likelihoods.multinomial import log_probabilities
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.estimation.newton import Optimum
from gramfed_core.estimation.objective import Objective, OnSeparation, Quadratic
from gramfed_core.estimation.step import cholesky
from gramfed_core.frozen import frozen

MOST_COEFFICIENTS = 150  # of a multinomial model, whose sums grow with their square
_PRIOR_SD = 2.5  # of the log odds, for a change of a flag or of one standard deviation


@frozen(eq=False)
class Category:
    """A flag or a category among the predictors, with the levels that some row has."""

    places: list[int]  # of its columns among the predictors
    values: Floats  # a row for each level, with the values that those columns then have
    centre: Floats  # of all predictors

    def regressors(self, rows: Floats) -> Floats:
        """Return the constant and the other predictors, centred."""
        return np.column_stack([np.ones(len(rows)), np.delete(rows - self.centre, self.places, axis=1)])

    def log_chances(self, regressors: Floats, coef: Floats) -> Floats:
        """Return the log of each level's chance, with a row for each level."""
        return log_probabilities(coef.reshape(len(self.values) - 1, -1) @ regressors.T)

    def drawn(self, rows: Floats, coef: Floats, random: np.random.Generator) -> Floats:
        """Draw a level for each row of the predictors, and return its columns."""
        below = np.exp(self.log_chances(self.regressors(rows), coef))[:-1].cumsum(axis=0)
        return np.asarray(self.values[(random.random(len(rows)) > below).sum(axis=0)])


@frozen(eq=False)
class Logit:
    """A category's model at some coefficients: for each level but the first, those of its regressors."""

    category: Category
    coef: Floats

    @classmethod
    def drawn(cls, category: Category, fit: Optimum[Quadratic], *key: int) -> "Logit":
        """Draw the coefficients from their approximate posterior."""
        return cls(category, fit.estimate + cholesky(fit.step.inverse) @ public_normals(len(fit.estimate), *key))


@frozen
class LogitDerivatives(Transform):
    """One row for a site: the loss, the score and the upper triangle of the information."""

    predictors: Predictors
    at: Logit | None = fitted()

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.predictors.columns

    @property
    def width(self) -> int:
        count = self.predictors.width if self.at is None else len(self.at.coef)
        return 1 + count + count * (count + 1) // 2

    def describe(self) -> str:
        return f"the derivatives of a logistic model of each incomplete flag or category on {self.columns.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        category, coef = required(self.at).category, required(self.at).coef
        has_level = ~lacking_in(block, [self.predictors.features[category.places[0]]])[:, 0]
        rows = self.predictors.apply(block, site)[0][has_level]
        x, is_own = category.regressors(rows), (rows[:, category.places] == category.values[:, None]).all(axis=2)
        logs = category.log_chances(x, coef)
        chances = np.exp(logs[1:])
        information = np.block(
            [[(x.T * (p * ((i == j) - q))) @ x for j, q in enumerate(chances)] for i, p in enumerate(chances)]
        )
        score = ((is_own[1:] - chances) @ x).ravel()
        return np.concatenate([[-2 * logs[is_own].sum()], score, information[np.triu_indices(len(coef))]])[None], None


class LogitPosterior(Objective[Quadratic]):
    """The penalised likelihood of a category in one copy. A fit starts from the last one, so one round mostly does."""

    on_separation = OnSeparation.DROP  # the prior leaves no endless direction, so there is nothing to follow
    tolerance = 2.0  # for each coefficient: a Newton step of about a standard error needs no confirming

    def __init__(self, predictors: Predictors, category: Category, scales: Floats) -> None:
        """`scales` has, for each predictor, the change to which the prior refers."""
        self._predictors, self._category = predictors, category
        own = np.append(0.1, np.delete(scales, category.places)) / _PRIOR_SD  # the intercept is as good as free
        self._precision = np.tile(own * own, len(category.values) - 1)
        self.names = [""] * len(self._precision)

    def queries(self, at: Floats | None) -> list[Query]:
        point = None if at is None else Logit(self._category, at)
        return [Query(LogitDerivatives(self._predictors, point), shape=Shape.SUMS)]

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> Quadratic:
        [loss], score, triangle = np.split(totals[0][0].total(), [1, len(at) + 1])
        information, upper, pull = np.zeros((len(at), len(at))), np.triu_indices(len(at)), self._precision * at
        information[upper] = information.T[upper] = triangle
        return Quadratic(at, loss + math.fsum(pull * at), score - pull, information + np.diag(self._precision), len(at))
