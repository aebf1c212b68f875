"""`newton`: the one loop that fits every model which takes more than least squares. A step takes a round.

Halving       A step that raises the loss is tried again, shorter.
Convergence   The gain of a step is below the objective's tolerance, or is at the rounding of the sums and has
              stopped falling.
Separation    Near a finite optimum the gain falls quadratically. If the likelihood rises for ever in some direction,
              as where a level has no events, the gain falls by a factor of e each step, and the information in that
              direction fades. The objective's `on_separation` says what follows. If there is an estimate, the
              other parameters are at their limits.
"""

import math
from collections.abc import Sequence
from typing import Generic

import numpy as np

from gramfed_core.array_types import Booleans, Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.errors import ModelError
from gramfed_core.estimation.objective import Objective, OnSeparation, Q, Quadratic
from gramfed_core.estimation.penalty import ElasticNet
from gramfed_core.estimation.step import NewtonStep, quadratic_form
from gramfed_core.frozen import frozen
from gramfed_core.names import listed

_ROUNDING = 1e-14  # a gain, as a share of the objective's size, that may be the rounding of the sums
_FLAT = 1e-10  # the gain, as such a share, at which an endless direction has been followed far enough
_FADED = 1e-6  # the share of its first information that is left in a direction when a model is refused for it
_MOVING = 1e-3  # what a step would have gained at the start, if it is no mere correction
_INFLATION = 1e5  # of a variance since the start, if its parameter has no finite estimate
_FAR_TOO_LONG = 16  # a rise of the loss, over the fall that was expected, after which a step is cut to an eighth
_OVERFLOWS = 3  # steps out of range, after which a direction is taken to be endless


@frozen(eq=False)
class Optimum(Generic[Q]):
    """The end of a fit."""

    last: Q  # the last point that was summed
    step: NewtonStep  # from there to the estimate
    first_step: NewtonStep  # which says what can be estimated
    infinite: list[int]  # the places of the parameters that separation leaves with no finite estimate

    @property
    def estimate(self) -> Floats:
        return self.last.at + self.step.move


def separation_error(names: Sequence[str], sizes: Floats | Booleans) -> ModelError:
    """Return the error that blames the named parameters which move most. `sizes` are their standardised moves."""
    moves = [(name, size) for name, size in zip(names, abs(1.0 * sizes).tolist(), strict=True) if name]
    largest = max((size for _, size in moves), default=0.0)
    blamed = listed(dict.fromkeys(name for name, size in moves if size >= 0.05 * largest)) or "the intercept"
    return ModelError(
        f"Separation: {blamed} predicts the outcome perfectly in some or all rows, so no finite estimate exists. "
        "Drop the term or merge its levels. One extreme value in the term can look the same."
    )


def newton(objective: Objective[Q], start: Floats | Q, penalty: ElasticNet | None = None) -> Rounds[Optimum[Q]]:
    """Minimise an objective, plus any penalty, from a point or from a point that is already summed.

    Raises `ModelError` if the steps do not converge, or if separation leaves no term with a finite estimate.
    """

    def loss_at(point: Q) -> float:
        return point.loss + (penalty.at(point.at) if penalty else 0.0)

    def step_from(point: Q) -> NewtonStep:
        step = penalty.step(point, objective) if penalty else objective.step(point)
        objective.accept(point, step)
        return step

    here = first = start if isinstance(start, Quadratic) else (yield from objective.evaluate(start))
    if first.loss == math.inf:
        raise ModelError("The likelihood is out of range at its start. Look for extreme values, or rescale a column.")
    step = first_step = step_from(first)
    lengths, unit = np.sqrt(np.maximum(np.diag(first.information), 0)), objective.unit
    refuses = objective.on_separation is OnSeparation.REFUSE
    before, share, creeping, overflows, infinite = math.inf, 1.0, 0, 0, set[int]()
    while True:
        gain, is_slow = step.gain, step.gain > before / 10
        gain_at_start = 0.0 if penalty else quadratic_form(first.information, step.move)
        is_fading = gain_at_start > max(_MOVING * unit, 3 * gain)
        is_followed = is_fading and objective.on_separation is not OnSeparation.DROP
        flat = _FADED * gain_at_start if refuses else _FLAT * here.size
        is_flat = is_followed and is_slow and gain < flat
        is_small = gain < objective.tolerance * here.size or (is_slow and gain < _ROUNDING * here.size)
        if is_flat or (is_small and not is_followed and objective.is_settled(here, step)):
            break

        creeping = creeping + 1 if share == 1 and 0.25 * before < gain < 0.6 * before else 0
        is_endless = is_fading and creeping >= 2 and gain < 0.1 * unit
        if is_endless and (fresh := (yield from objective.without_separated(here, step))) is not None:
            return (yield from newton(objective, fresh))
        if is_endless and is_followed:
            share = max(0.69 * math.frexp(gain / flat)[1] - 2, 1.0)  # about log(gain / flat) steps at once
        else:
            share = objective.most_gain / gain if gain > objective.most_gain else 1.0

        noise = objective.roughness + 1e-8 * (abs(here.loss) + unit) + 1e-13 * here.size
        while True:
            tried = yield from objective.evaluate(here.at + share * step.move)
            if (rise := loss_at(tried) - loss_at(here)) <= noise:
                break
            if (overflows := overflows + (rise == math.inf and is_fading)) == _OVERFLOWS:
                raise separation_error(objective.names, step.move * lengths)
            share /= 2 if rise < _FAR_TOO_LONG * share * gain else 8
        here, before, step = tried, gain, step_from(tried)
        infinite.update(np.flatnonzero(np.diag(step.inverse) > _INFLATION * np.diag(first_step.inverse)).tolist())

    lost = set(first_step.kept) - set(step.kept)  # their information has faded into the rounding
    infinite = infinite | lost if (is_flat or lost) and not penalty else set()
    if refuses and (is_flat or lost):
        raise separation_error(
            objective.names, step.move * lengths if is_flat else np.isin(range(len(lengths)), [*lost])
        )
    if (is_flat and not infinite) or (infinite and infinite >= {j for j in first_step.kept if objective.names[j]}):
        raise separation_error(objective.names, here.at * lengths)
    return Optimum(here, step, first_step, sorted(infinite))
