"""Newton's steps on a partial likelihood, a round a step, with the same bits on every machine.

Near a finite optimum the gain of a step falls quadratically. If the likelihood is monotone, as where a level has no
events, it rises for ever in some direction, and the gain falls by a factor of e each step. Such a direction is followed
until its rows carry no weight: the other coefficients are then at their limits.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Generic, TypeVar

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.sweep import Tableau, sweep
from gramfed_core.names import listed

STEPS = 30
OVERFLOW = -1e30  # stands for a log-likelihood that is out of range

_GAIN = 1e-15  # for each event: the gain of the last step, over which the errors change by about its root
_FLAT = 1e-10  # for each event: the gain at which a monotone likelihood is left
_MOVING = 1e-3  # what a step would have gained at the start, if it is no mere correction
_INFLATION = 1e5  # of a variance since the start, if its coefficient has no finite estimate
_COLLINEAR = 13.0  # brings the sweep's tolerance to that of R's coxph


@frozen(eq=False)
class Slope:
    """The log-likelihood at a point, and its derivatives."""

    coef: Floats
    loglik: float
    null_loglik: float  # where all coefficients are 0
    score: Floats
    information: Floats
    events: int
    is_settled: bool  # whether the derivatives are as exact as they can be


_S = TypeVar("_S", bound=Slope)


class Step:
    """The solution of information·move = score. A term that is collinear with earlier ones does not move."""

    def __init__(self, information: Floats, score: Floats, omit: Collection[int]) -> None:
        width, lengths = len(score), np.sqrt(np.maximum(np.diag(information), 0))
        bordered = np.block([[information, score[:, None]], [score, 0.0]])
        swept = sweep(Tableau(bordered), np.zeros(width + 1), np.append(_COLLINEAR * lengths, 0), omit)
        self.kept = kept = swept.kept
        self.move, self.inverse = np.zeros(width), np.zeros((width, width))
        self.move[kept] = swept.tableau.entries((kept, -1))
        self.inverse[np.ix_(kept, kept)] = -swept.tableau.entries(np.ix_(kept, kept))
        self.inverse = (self.inverse + self.inverse.T) / 2
        self.gain = math.fsum(self.move * score)
        # For each collinear term, the multiples of the kept ones that it equals within the risk sets.
        self.aliases = {
            j: np.where(
                abs(multiples := swept.tableau.entries((kept, j))) * lengths[kept] > 1e-6 * lengths[j], multiples, 0
            )
            for j in range(width)
            if j not in kept and j not in omit
        }


@frozen(eq=False)
class Top(Generic[_S]):
    """Where the steps end."""

    slope: _S
    first: Step  # which says what can be estimated
    last: Step
    infinite: list[int]
    steps: int

    @property
    def coef(self) -> Floats:
        return self.slope.coef + self.last.move


def _squared(move: Floats, information: Floats) -> float:
    return math.fsum((np.outer(move, move) * information).ravel())


def _trusted(step: Step, slope: Slope) -> float:
    """Return the share of a step to try. One that promises more than the events can give is far too long."""
    return min(1.0, 4 * slope.events / step.gain) if step.gain > 0 else 1.0


def _monotone(names: Sequence[str], moves: Floats) -> ModelError:
    blamed = listed(name for name, move in zip(names, moves, strict=True) if move >= 0.05 * moves.max())
    return ModelError(
        f"The likelihood is monotone: {blamed} predicts perfectly who has an event, so no finite estimate exists. "
        "Drop the term or merge its levels. One extreme value in the term can look the same."
    )


def climb(
    slope_at: Callable[[Floats], Rounds[_S]], start: Floats, names: Sequence[str], omit: Collection[int]
) -> Rounds[Top[_S]]:
    """Maximise any likelihood, given the rounds that find its slope. The terms in `omit` stay at 0."""
    slope, steps = (yield from slope_at(start)), 1
    if slope.loglik < slope.null_loglik - 1 or start[list(Step(slope.information, slope.score, omit).aliases)].any():
        slope, steps = (yield from slope_at(np.zeros(len(start)))), 2
    step = first = Step(slope.information, slope.score, omit)
    if not first.kept:
        raise ModelError(
            f"No term can be estimated: {listed(names)} never varies among those who are at risk together."
        )
    omit, information = {*omit, *first.aliases}, slope.information
    lengths, variances = np.sqrt(np.maximum(np.diag(information), 0)), np.diag(first.inverse)
    inflated = np.zeros(len(start), dtype=bool)
    before, creeping, share, overflows = math.inf, 0, _trusted(step, slope), 0
    while True:
        is_moving, flat = _squared(step.move, information) > _MOVING, _FLAT * slope.events
        is_flat = is_moving and before / 10 < step.gain < flat
        if is_flat or (not is_moving and step.gain < _GAIN * slope.events and slope.is_settled):
            break
        if steps >= STEPS:
            raise ModelError(f"No convergence in {STEPS} steps. Look for extreme values, or a level with few events.")
        tried, steps = (yield from slope_at(slope.coef + share * step.move)), steps + 1
        if (overflows := overflows + (tried.loglik <= OVERFLOW)) > 2:
            raise _monotone(names, abs(step.move) * lengths)
        if (drop := slope.loglik - tried.loglik) > 1e-11 * (abs(slope.loglik) + slope.events):
            share /= 2 if drop < share * step.gain else 8
            continue
        slope, before, step = tried, step.gain, Step(tried.information, tried.score, omit)
        inflated |= np.diag(step.inverse) > _INFLATION * variances
        creeping = creeping + 1 if share == 1 and 0.25 * before < step.gain < 0.5 * before else 0
        is_endless = creeping >= 2 and flat < step.gain < 0.1
        # An endless direction is followed by about log(gain / flat) steps at once.
        share = max(0.69 * math.frexp(step.gain / flat)[1] - 2, 1.0) if is_endless else _trusted(step, slope)
    inflated[list(step.aliases)] = True
    infinite = np.flatnonzero(inflated).tolist() if is_flat or step.aliases else []
    if len(infinite) == len(first.kept) or (is_flat and not infinite):
        raise _monotone(names, abs(slope.coef) * lengths)
    return Top(slope, first, step, infinite, steps)
