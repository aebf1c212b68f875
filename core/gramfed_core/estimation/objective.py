"""`Objective`: what a model minimises, as `newton` needs it."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.frozen import frozen


class OnSeparation(enum.Enum):
    """What `newton` does if the likelihood rises for ever in some direction."""

    FOLLOW = "follow it until its rows carry no weight, and report its parameters as infinite"
    DROP = "ask `without_separated` for a new start, without its rows"
    REFUSE = "give no estimate"


@frozen(eq=False)
class Quadratic:
    """An objective near one point. A subclass holds whatever else the same totals give."""

    at: Floats  # the coefficients, and then any further parameters
    loss: float  # −2·log-likelihood, but for a constant; infinite where the point is out of range
    score: Floats  # the gradient of the log-likelihood
    information: Floats
    size: float  # the weight of the data, such as the number of events, to which tolerances are relative


Q = TypeVar("Q", bound=Quadratic)


class Objective(ABC, Generic[Q]):
    """The rounds of one fit. A subclass says what to sum at a point, and what the totals mean."""

    most_steps = 30
    # The gain of the last step, as a share of `size`. That step is taken unconfirmed: it leaves the coefficients an
    # error of about this share, and the standard errors one of its root.
    tolerance = 1e-18
    roughness: ClassVar[float] = 0.0  # the error of the loss, if it is only approximated
    on_separation: ClassVar[OnSeparation] = OnSeparation.FOLLOW

    unit = 1.0  # about the size of one row's loss
    most_gain = math.inf  # a step that promises more than this is far too long, and is shortened
    omit: Collection[int] = ()  # the places of the parameters that keep their start
    names: Sequence[str] = ()  # of the parameters, for messages; empty for one that separation is never blamed on
    steps = 0  # the rounds that it has taken

    @abstractmethod
    def queries(self, at: Floats | None) -> list[Query]:
        """Return what to sum at a point or, with None, the outline of that."""

    @abstractmethod
    def quadratic(self, at: Floats, totals: list[list[Any]]) -> Q:
        """Return the loss, score and information, from the totals of `queries`."""

    def later(self) -> list[list[Query]]:
        """Return the outline of all rounds that a fit may take."""
        return [[query.outline() for query in self.queries(None)]] * self.most_steps

    def ask(self, queries: list[Query]) -> Rounds[list[list[Any]]]:
        """Take one round, unless the fit has had too many."""
        if self.steps >= self.most_steps:
            raise ModelError(
                f"No convergence in {self.most_steps} steps. Look for extreme values, or a level with few events."
            )
        self.steps += 1
        return (yield queries) if queries else []

    def evaluate(self, at: Floats) -> Rounds[Q]:
        return self.quadratic(at, (yield from self.ask(self.queries(at))))

    def solve(self, information: Floats, score: Floats) -> NewtonStep:
        return NewtonStep.solving(information, score, self.omit)

    def step(self, here: Q) -> NewtonStep:
        """Return the unpenalised step from a point."""
        return self.solve(here.information, here.score)

    def with_further(self, here: Q, inner: NewtonStep) -> NewtonStep:
        """Extend a step of the coefficients to any further parameters."""
        return inner

    def accept(self, here: Q, step: NewtonStep) -> None:
        """Take note of a point from which the fit goes on. Raise `ModelError` if it shows that there is no optimum."""

    def is_settled(self, here: Q, step: NewtonStep) -> bool:
        """Say whether the fit may end here, once its step is small."""
        return True

    def without_separated(self, here: Q, step: NewtonStep) -> Rounds[Floats | None]:
        """Drop the rows that a step separates, and return a new start. Return None to go on as before."""
        yield from ()
        return None
