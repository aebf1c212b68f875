"""Penalties: the lasso and ridge on a quadratic, for a linear model's whole path and for each of Newton's steps.

With G an information or correlation matrix and c a target, the lasso minimises βᵀGβ/2 − cᵀβ + λΣ|β|, and ridge the
same with λΣβ²/2. An elastic net is a lasso whose G has the ridge on its diagonal.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.errors import ModelError
from gramfed_core.estimation.objective import Objective, Quadratic
from gramfed_core.estimation.step import NewtonStep, portable_product, quadratic_form, times
from gramfed_core.frozen import frozen

Product = Callable[[Floats, Floats], Floats]  # of a matrix and a matrix or vector

Solver = Callable[[Floats, Floats], NewtonStep]  # of an information matrix and a score

_GUESSES = 12  # at the signs of a lasso, before its path is followed
_COLLINEAR = 1e-10  # the share of a regressor's variance that those in the model may leave, and keep it out
_KINKS = 20  # of a path, for each regressor; real paths have one or two


def _ridge(gram: Floats, target: Floats, lambdas: Floats) -> Floats:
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


def _signs_by_path(information: Floats, score: Floats, at: Floats, weights: Floats, omit: Collection[int]) -> Floats:
    """Return the signs at the minimum of a quadratic with a lasso of these weights, and 0 where it has none."""
    places = [j for j in np.flatnonzero(weights).tolist() if j not in omit]
    # The parameters that the lasso spares follow the others, so they are solved out first.
    spared = NewtonStep.solving(information, score, {*places, *omit})
    shared, weights, signs = information[:, places], weights[places], np.zeros(len(at))
    gram = shared[places] - portable_product(shared, portable_product(spared.inverse, shared))
    target = score[places] - times(shared.T, spared.move) + times(gram, at[places])
    unit = math.sqrt(float((np.diag(gram) / weights**2).max(initial=0))) or 1.0  # so that the path's tolerances hold
    scales = weights * unit
    [found] = lasso(gram / np.outer(scales, scales), target / scales, np.array([1 / unit]), _portable)
    signs[places] = np.sign(found)
    return signs


def _lasso_step(
    information: Floats, score: Floats, at: Floats, weights: Floats, omit: Collection[int], solve: Solver
) -> NewtonStep:
    """Return the step to the minimum of a quadratic with a lasso. Its `inverse` is that of the parameters left in.

    Given the signs, that is one linear system. They are guessed from the start's, and put right by what each guess
    gives. If that does not end, the lasso's path gives them.
    """
    is_free = ~np.isin(range(len(at)), list(omit))
    is_penalised = is_free & (weights > 0)

    def step_with(signs: Floats) -> NewtonStep:
        is_out, inverse = is_penalised & (signs == 0), np.zeros_like(information)
        move, kept = np.where(is_out, -at, 0), np.flatnonzero(is_free & ~is_out)
        pull = score - weights * signs - (information * move).sum(axis=1)
        inner = solve(information[np.ix_(kept, kept)], pull[kept])
        move[kept], inverse[np.ix_(kept, kept)] = inner.move, inner.inverse
        return NewtonStep(move, 0.0, inverse, kept[inner.kept].tolist(), inner.aliases)

    signs = np.sign(at) * is_penalised
    for _ in range(_GUESSES):
        step = step_with(signs)
        if step.aliases:
            break
        left = score - (information * step.move).sum(axis=1)
        entering = np.sign(left) * (is_penalised & (abs(left) > weights * (1 + 1e-8)))
        signs, guessed = np.where(signs == 0, entering, signs * (signs * (at + step.move) > 0)), signs
        if (signs == guessed).all():
            return replace(step, gain=quadratic_form(information, step.move))
    step = step_with(_signs_by_path(information, score, at, weights, omit))
    return replace(step, gain=quadratic_form(information, step.move), aliases={})


def _by_lapack(gram: Floats, target: Floats) -> NewtonStep:
    move = np.asarray(np.linalg.solve(gram, target), dtype=np.float64)
    return NewtonStep(move, 0.0, 0 * gram, list(range(len(target))), {})


def elastic_net(gram: Floats, target: Floats, lambdas: Floats, alpha: float) -> Floats:
    """Return the coefficients at each of some falling penalties, of which the share `alpha` is a lasso."""
    if alpha in (0, 1):
        return (lasso if alpha else _ridge)(gram, target, lambdas)
    path = [np.zeros(len(target))]
    for size in lambdas:
        ridged, weights = gram + size * (1 - alpha) * np.eye(len(gram)), np.full(len(gram), size * alpha)
        path.append(path[-1] + _lasso_step(ridged, target - ridged @ path[-1], path[-1], weights, (), _by_lapack).move)
    return np.array(path[1:])


@frozen(eq=False)
class ElasticNet:
    """Takes Σ ridge·β²/2 + Σ lasso·|β| from a log-likelihood. Each has a weight for every coefficient, which may be 0.

    Any further parameters follow the coefficients, and are spared.
    """

    ridge: Floats
    lasso: Floats | None = None

    def at(self, point: Floats) -> float:
        """Return what it adds to the loss, which is twice the negative log-likelihood."""
        coef = point[: len(self.ridge)]
        return math.fsum(self.ridge * coef * coef + (0 if self.lasso is None else 2 * self.lasso * abs(coef)))

    def step(self, here: Quadratic, objective: Objective[Any]) -> NewtonStep:
        """Return the step to the minimum of the penalised quadratic."""
        k = len(self.ridge)
        information, score = here.information[:k, :k] + np.diag(self.ridge), here.score[:k] - self.ridge * here.at[:k]
        if self.lasso is None:
            inner = objective.solve(information, score)
        else:
            inner = _lasso_step(information, score, here.at[:k], self.lasso, objective.omit, NewtonStep.solving)
        return objective.with_further(here, inner)
