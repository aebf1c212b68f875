"""`Path`: a model's coefficients at falling penalties, and how well those predict each fold."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from gramfed_core.analyses.folds import planned_folds
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.specification import Method
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import ByFold, ByLevel, Query, Shape
from gramfed_core.engine.transform import Transform
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

CONSTANT = 1e-13  # a variance below this share of the mean square is rounding
_LAMBDAS = 100
_RATIOS = 0.9111627561154893, 0.954548456661834  # of each penalty to the last: the 99th roots of 1e-4 and of 1e-2


@frozen(eq=False)
class Path:
    """The fits of one model at each of some penalties."""

    lambdas: Floats
    coef: Floats  # a row for each: the coefficients, and then any further parameters
    places: list[int]  # of the coefficients among the model's terms, which begin with any intercept
    n: int
    empty: EmptyLevels
    fold_losses: Floats  # a row for each fold: its rows' loss under the fits to all other rows
    fold_weights: Floats


class PathFinder(ABC):
    """The rounds that find a path."""

    def __init__(self, method: Method) -> None:
        self.method, self.stated, where = method, method.stated, f"Model {quoted(method.stated.name)}"
        self.alpha = {"lasso": 1.0, "ridge": 0.0}.get(self.stated.penalty, self.stated.alpha or 0.0)
        if not (method.design.intercept and method.design.terms):
            raise PlanError(f"{where}: a penalty needs an intercept, which it spares, and a term.")
        self.folds = planned_folds(method)

    def by_fold(self, transform: Transform, shape: Shape = Shape.GRAM) -> list[Query]:
        """Return the query for each fold's total, if there are folds."""
        if not (folds := self.folds):
            return []
        grouping = ByLevel(folds.category.name, folds.count, folds.category) if folds.category else ByFold(folds.count)
        return [Query(transform, grouping, shape)]

    def lambdas(self, steepest: float, n: int, terms: int, stride: int = 1) -> Floats:
        """Return the plan's penalties, or else every `stride`-th of glmnet's.

        `steepest` is the largest mean score of a standardised term in the null model, at which the lasso has no term.
        """
        if self.stated.lambdas:
            return np.array(self.stated.lambdas)
        ratios = np.cumprod([1.0, *[_RATIOS[n <= terms]] * (_LAMBDAS - 1)])  # the same bits on every machine
        return steepest / max(self.alpha, 1e-3) * ratios[::stride]

    @abstractmethod
    def run(self) -> Rounds[Path]: ...

    def later(self) -> Iterable[Sequence[Query]]:
        return ()
