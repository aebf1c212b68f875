"""The path of a linear model. The folds' Gram matrices give it and its cross-validation, in one round."""

import math

import numpy as np

from gramfed_core.analyses.penalties.path import CONSTANT, Path, PathFinder
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError
from gramfed_core.estimation.penalty import elastic_net
from gramfed_core.moments.moments import Moments, rounded_gram


class _Training:
    """Some rows, standardised with the divisor n. `gram` is that of [1, X, y], about any centre."""

    def __init__(self, gram: Floats) -> None:
        self._mean, squares = gram[0, 1:] / gram[0, 0], gram[1:, 1:] / gram[0, 0]
        covariance = squares - np.outer(self._mean, self._mean)
        varies = np.diag(covariance) > CONSTANT * np.diag(squares)
        if not (varies[-1] and varies[:-1].any()):
            raise ModelError("The outcome or every term is constant, in all rows or in all but one fold.")
        self.kept = np.flatnonzero(varies[:-1])
        self._sd, self._sd_y = np.sqrt(np.diag(covariance)[self.kept]), math.sqrt(covariance[-1, -1])
        self._correlation = covariance[np.ix_(self.kept, self.kept)] / np.outer(self._sd, self._sd)
        self._target = covariance[self.kept, -1] / self._sd
        self.steepest = float(abs(self._target).max()) or self._sd_y

    def path(self, alpha: float, lambdas: Floats) -> Floats:
        """Return the intercept and the slopes at each penalty. As in glmnet, the outcome is standardised too."""
        slopes, unit = np.zeros((len(lambdas), len(self._mean) - 1)), self._sd_y
        slopes[:, self.kept] = elastic_net(self._correlation, self._target / unit, lambdas / unit, alpha)
        slopes[:, self.kept] *= unit / self._sd
        return np.column_stack([self._mean[-1] - slopes @ self._mean[:-1], slopes])


def _squared_errors(path: Floats, gram: Floats) -> Floats:
    residual = np.column_stack([path, -np.ones(len(path))])
    return np.asarray(np.maximum(np.sum(residual @ gram * residual, axis=1), 0))


class LeastSquaresPath(PathFinder):
    """Finds a linear model's path."""

    def run(self) -> Rounds[Path]:
        method = self.method
        [[moments], *parts], empty = yield from method.first_round(Query(method.rows), *self.by_fold(method.rows))
        if moments.n < 2:
            raise ModelError("No two rows are left: none has a positive weight, or meets the subset.")
        centre = moments.mean()
        kept = np.delete(np.arange(len(centre) + 1), [i + 1 for i in empty.omitted])

        def gram(rows: Moments) -> Floats:
            return rounded_gram(rows, centre)[np.ix_(kept, kept)]

        whole = _Training(gram(moments))
        lambdas = self.lambdas(whole.steepest, moments.n, len(whole.kept))
        coef = whole.path(self.alpha, lambdas)
        coef[:, 0] += centre[-1] - coef[:, 1:] @ np.delete(centre[:-1], list(empty.omitted))
        folds = [gram(fold) for totals in parts for fold in totals if fold.n]
        losses = [
            _squared_errors(_Training(np.sum([*folds[:k], *folds[k + 1 :]], axis=0)).path(self.alpha, lambdas), fold)
            for k, fold in enumerate(folds if len(folds) > 1 else ())
        ]
        weights = np.array([fold[0, 0] for fold in folds[: len(losses)]])
        return Path(lambdas, coef, kept[:-1].tolist(), moments.n, empty, np.array(losses), weights)
