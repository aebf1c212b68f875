"""The lasso and ridge, on glmnet's scale. The folds' Gram matrices give the cross-validation, in one round."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.inference import tabulate
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.penalty import Penalty
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import AtRandom, ByLevel, Query
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.group import Group
from gramfed_core.estimation.penalty import lasso, ridge
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.names import quoted

_LAMBDAS = 100
_CONSTANT = 1e-13  # a variance below this share of the mean square is rounding


class _Training:
    """Some rows, standardised with the divisor n. `gram` is that of [1, X, y], about any centre."""

    def __init__(self, gram: Floats) -> None:
        self._mean, squares = gram[0, 1:] / gram[0, 0], gram[1:, 1:] / gram[0, 0]
        covariance = squares - np.outer(self._mean, self._mean)
        varies = np.diag(covariance) > _CONSTANT * np.diag(squares)
        if not (varies[-1] and varies[:-1].any()):
            raise ModelError("The outcome or every term is constant, in all rows or in all but one fold.")
        self._kept = np.flatnonzero(varies[:-1])
        self._sd, self._sd_y = np.sqrt(np.diag(covariance)[self._kept]), math.sqrt(covariance[-1, -1])
        self._correlation = covariance[np.ix_(self._kept, self._kept)] / np.outer(self._sd, self._sd)
        self._target = covariance[self._kept, -1] / self._sd

    def lambdas(self, kind: str, n: int) -> Floats:
        """Return glmnet's penalties, from where the lasso has no term, or a thousand times higher for ridge."""
        largest = float(abs(self._target).max()) or self._sd_y
        ratios = np.geomspace(1, 1e-4 if n > len(self._kept) else 1e-2, _LAMBDAS)
        return largest * (1_000 if kind == "ridge" else 1) * ratios

    def path(self, kind: str, lambdas: Floats) -> Floats:
        """Return the intercept and the slopes at each penalty."""
        slopes = np.zeros((len(lambdas), len(self._mean) - 1))
        if kind == "ridge":
            slopes[:, self._kept] = ridge(self._correlation, self._target, lambdas / self._sd_y)
        else:
            unit = self._sd_y
            slopes[:, self._kept] = unit * lasso(self._correlation, self._target / unit, lambdas / unit)
        slopes[:, self._kept] /= self._sd
        return np.column_stack([self._mean[-1] - slopes @ self._mean[:-1], slopes])


def _squared_errors(path: Floats, gram: Floats) -> Floats:
    residual = np.column_stack([path, -np.ones(len(path))])
    return np.asarray(np.maximum(np.sum(residual @ gram * residual, axis=1), 0) / gram[0, 0])


def _cross_validated(penalty: Penalty, folds: Sequence[Floats]) -> Penalty:
    if len(folds) < 3:
        raise ModelError("Cross-validation needs rows in three folds or more.")
    kind, lambdas, weights = penalty.kind, penalty.lambdas, [fold[0, 0] for fold in folds]
    others = (np.sum([*folds[:k], *folds[k + 1 :]], axis=0) for k in range(len(folds)))
    errors = np.array(
        [_squared_errors(_Training(rest).path(kind, lambdas), fold) for rest, fold in zip(others, folds, strict=True)]
    )
    mse = np.average(errors, axis=0, weights=weights)
    se = np.sqrt(np.average((errors - mse) ** 2, axis=0, weights=weights) / (len(folds) - 1))
    best = int(np.argmax(mse <= mse.min() * (1 + 1e-10)))  # of several that tie, the simplest
    simplest = int(np.argmax(mse <= mse[best] + se[best]))
    chosen, lambda_1se = lambdas[[best, simplest]].tolist()
    return replace(penalty, chosen=chosen, folds=len(folds), mse=mse, mse_se=se, lambda_1se=lambda_1se)


class Penalized(Method):
    """Least squares with a penalty on the standardised slopes. It gives no standard errors."""

    title = "a penalty"
    keys = frozenset({"name", "formula", "subset", "weights", "penalty", "lambdas", "folds"})

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return ("linear", "penalty")

    def _folds(self) -> ByLevel | AtRandom | None:
        folds, where = self.stated.folds, f"Model {quoted(self.stated.name)}"
        if not (self.design.intercept and self.design.terms):
            raise PlanError(f"{where}: a penalty needs an intercept, which it spares, and a term.")
        if isinstance(folds, int):
            return AtRandom(folds, 1)
        grouping = Group.named(folds, self.scope.catalogue).grouping
        if folds and not isinstance(grouping, ByLevel):
            raise PlanError(f"{where}: `folds` is a number, or a column whose folds are listed under [levels].")
        return grouping if isinstance(grouping, ByLevel) else None

    def later(self) -> Iterable[Sequence[Query]]:
        return ()

    def run(self) -> Rounds[Model]:
        by_fold = [Query(self.rows, folds)] if (folds := self._folds()) else []
        [[moments], *parts], empty = yield from self.first_round(Query(self.rows), *by_fold)
        if moments.n < 2:
            raise ModelError("No two rows are left: none has a positive weight, or meets the subset.")
        centre, kind = moments.mean(), self.stated.penalty

        def gram(rows: Moments) -> Floats:
            kept = np.delete(np.arange(len(centre) + 1), [i + 1 for i in empty.omitted])
            return rounded_gram(rows, centre)[np.ix_(kept, kept)]

        whole = _Training(gram(moments))
        lambdas = np.array(self.stated.lambdas) if self.stated.lambdas else whole.lambdas(kind, moments.n)
        path = whole.path(kind, lambdas)
        path[:, 0] += centre[-1] - path[:, 1:] @ np.delete(centre[:-1], list(empty.omitted))
        penalty, warnings = Penalty(kind, lambdas, path, float(lambdas[0])), []
        if parts:
            penalty = _cross_validated(penalty, [gram(fold) for fold in parts[0] if fold.n])
            if penalty.chosen == lambdas[-1]:
                warnings.append("The smallest penalty predicts best. State smaller `lambdas`, or use least squares.")
        coef = path[lambdas.tolist().index(penalty.chosen)]
        used = int(np.count_nonzero(coef))
        return tabulate(
            self,
            [0, *(i + 1 for i in range(len(self.design.terms)) if i not in empty.omitted)],
            coef,
            np.full((len(coef),) * 2, np.nan),
            empty=empty,
            df=None,
            clusters=None,
            warnings=warnings,
            n=moments.n,
            df_resid=moments.n - used,
            df_model=used - 1,
            penalty=penalty,
        )
