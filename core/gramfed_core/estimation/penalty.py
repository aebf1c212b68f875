"""Penalties: the lasso and ridge on a quadratic, for a linear model's whole path and for each of Newton's steps.

With G an information or correlation matrix and c a target, the lasso minimises βᵀGβ/2 − cᵀβ + λΣ|β|, and ridge the
same with λΣβ²/2. An elastic net is a lasso whose G has the ridge on its diagonal.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.errors import ModelError
from gramfed_core.estimation.objective import Objective, Quadratic
from gramfed_core.estimation.step import NewtonStep, portable_product, quadratic_form, times
from gramfed_core.frozen import frozen

Product = Callable[[Floats, Floats], Floats]  # of a matrix and a matrix or vector

_COLLINEAR = 1e-10  # the share of a regressor's variance that those in the model may leave, and keep it out
_KINKS = 20  # of a path, for each regressor; real paths have one or two


def ridge(gram: Floats, target: Floats, lambdas: Floats) -> Floats:
    """Return the coefficients at each penalty."""
    values, vectors = np.linalg.eigh(gram)
    return np.asarray((vectors.T @ target / (np.maximum(values, 0) + lambdas[:, None])) @ vectors.T)


class _Active:
    """The regressors that are in the model, with the inverse of their Gram matrix."""

    def __init__(self, gram: Floats, product: Product) -> None:
        self._gram, self._product, self._inverse = gram, product, np.zeros((0, 0))
        self.places: list[int] = []
        self.signs: list[float] = []

    def solve(self, right: Floats) -> Floats:
        """Solve the active regressors' equations, and refine once, since the updates gather rounding."""
        first = self._product(self._inverse, right)
        left = right - self._product(self._gram[self.places], self.spread(first))
        return first + self._product(self._inverse, left)

    def spread(self, values: Floats) -> Floats:
        """Return the active regressors' values, with zeros for the other regressors."""
        whole = np.zeros((len(self._gram), *values.shape[1:]))
        whole[self.places] = values
        return whole

    def enter(self, place: int, sign: float) -> bool:
        shared = self._gram[self.places, place]
        lean = np.append(self.solve(shared), -1.0)
        if (rest := self._gram[place, place] - math.fsum(shared * lean[:-1])) < _COLLINEAR * self._gram[place, place]:
            return False
        self._inverse = np.pad(self._inverse, (0, 1)) + np.outer(lean, lean / rest)
        self.places.append(place)
        self.signs.append(sign)
        return True

    def leave(self, place: int) -> None:
        i = self.places.index(place)
        inverse = self._inverse - np.outer(self._inverse[i], self._inverse[i] / self._inverse[i, i])
        self._inverse = np.delete(np.delete(inverse, i, axis=0), i, axis=1)
        del self.places[i], self.signs[i]


def lasso(gram: Floats, target: Floats, lambdas: Floats, product: Product = np.matmul) -> Floats:
    """Return the coefficients at each of some falling penalties, exactly, by following the path from kink to kink.

    Between two kinks the coefficients are `start − λ·slope`.
    """
    active, found = _Active(gram, product), np.zeros((len(lambdas), len(target)))
    is_barred, at = np.zeros(len(target), dtype=bool), np.inf
    for _ in range(_KINKS * (len(target) + 1)):
        lines = active.spread(active.solve(np.column_stack([target[active.places], active.signs])))
        (start, slope), (explained, lean) = lines.T, product(gram, lines).T
        signs = active.spread(np.array(active.signs))
        # A regressor enters where its covariance with the residual reaches ±λ, and leaves where its coefficient is 0.
        left, side = target - explained, np.sign(target - explained)
        with np.errstate(divide="ignore", invalid="ignore"):
            entering = np.where((signs == 0) & ~is_barred & (side * lean < 1 - 1e-9), abs(left) / (1 - side * lean), 0)
            kinks = np.where(signs * slope < -1e-9, start / slope, entering)
        kink = min(float(kinks.max(initial=0)), at)
        between = (lambdas <= at) & (lambdas >= kink)
        found[between] = signs * np.maximum(signs * (start - lambdas[between, None] * slope), 0) + 0.0
        if kink <= lambdas[-1]:
            return found
        place, at = int(kinks.argmax()), kink
        if signs[place]:
            active.leave(place)
            is_barred[:] = False
        else:
            is_barred[place] = not active.enter(place, float(side[place]))
    raise ModelError("The lasso's path does not end. Drop terms that nearly repeat others, or use ridge.")


def _portable(matrix: Floats, right: Floats) -> Floats:
    return times(matrix, right) if right.ndim == 1 else portable_product(right, matrix.T).T


@frozen(eq=False)
class ElasticNet:
    """Takes Σ ridge·β²/2 + Σ lasso·|β| from a log-likelihood. Each has a weight for every parameter, which may be 0."""

    ridge: Floats
    lasso: Floats | None = None

    def at(self, point: Floats) -> float:
        """Return what it adds to the loss, which is twice the negative log-likelihood."""
        return math.fsum(self.ridge * point * point + (0 if self.lasso is None else 2 * self.lasso * abs(point)))

    def step(self, here: Quadratic, objective: Objective[Any]) -> NewtonStep:
        """Return the step to the minimum of the penalised quadratic. With a lasso, the step has no `inverse`."""
        information, score = here.information + np.diag(self.ridge), here.score - self.ridge * here.at
        if self.lasso is None:
            return objective.solve(information, score)
        places = [j for j in np.flatnonzero(self.lasso).tolist() if j not in objective.omit]
        # The parameters that the lasso spares follow the others, so they are solved out first.
        spared = NewtonStep.solving(information, score, {*places, *objective.omit})
        shared, weights = information[:, places], self.lasso[places]
        lean = portable_product(spared.inverse, shared)
        gram = shared[places] - portable_product(shared, lean)
        target = score[places] - times(shared.T, spared.move) + times(gram, here.at[places])
        [scaled] = lasso(gram / np.outer(weights, weights), target / weights, np.ones(1), _portable)
        change = scaled / weights - here.at[places]
        move = spared.move - times(lean, change)
        move[places] = change
        return NewtonStep(move, quadratic_form(information, move), 0 * information, sorted(spared.kept + places), {})
