"""What the two kinds of Cox model share: their columns, and what a fit needs of a likelihood."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.follow_up import FollowUp, StatusCoding, features_of, values_of
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Objective, Quadratic
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed, quoted

_COLLINEAR = 13.0  # brings the sweep's tolerance to that of R's coxph
_CONSTANT = 1e-13  # of a term's squares: what rounding leaves of its information, if it varies in no risk set


@frozen
class CoxColumns:
    """All that a Cox model reads."""

    follow_up: FollowUp
    regressors: tuple[Feature, ...]
    offset: Feature | None

    def offsets(self, block: Block) -> Floats:
        return np.zeros(len(block)) if self.offset is None else block.column(self.offset)

    def strata(self, block: Block) -> Integers:
        """Return each row's stratum. Strata of categories alone have the same numbers at every site."""
        strata = np.zeros(len(block), dtype=np.int64)
        for variable in self.follow_up.strata:
            if variable.levels:
                strata = strata * len(variable.levels) + block.codes(variable)
            else:
                values, places = np.unique(values_of(variable, block), return_inverse=True)
                strata = np.unique(strata * len(values) + places, return_inverse=True)[1]
        return strata

    def describe(self) -> str:
        terms, time = listed((each.name for each in self.regressors), len(self.regressors)), self.follow_up.time.name
        strata = listed(quoted(each.name) for each in self.follow_up.strata)
        within = f", within the strata of {strata}" if strata else ""
        return f"a Cox model of {terms} on {quoted(time)} and {quoted(self.follow_up.status.name)}{within}"


@frozen
class OfCox(Transform):
    """A transform of a Cox model's rows. Its columns include the status and the strata, by which rows are summed."""

    model: CoxColumns

    @property
    def columns(self) -> Columns:
        model, follow_up = self.model, self.model.follow_up
        others = (each for variable in (follow_up.status, *follow_up.strata) for each in features_of(variable))
        return Columns(tuple(dict.fromkeys(filter(None, (*model.regressors, model.offset, *others)))))

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return (self.model.follow_up.time,)


def without_constant_terms(score: Floats, information: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """Return the score and information with exact zeros for each term that varies in no risk set."""
    varies = np.diag(information) > _CONSTANT * np.diag(squares)
    return score * varies, information * np.outer(varies, varies)


Residuals = Callable[[Block], Floats]  # gives each row's score residual


@frozen
class ScoreResiduals(OfCox):
    """Each row's score residual, from which Lin and Wei's robust errors are made."""

    at: Residuals | None = fitted()

    at_once = True

    @property
    def width(self) -> int:
        return len(self.model.regressors)

    def describe(self) -> str:
        return f"each row's score residual in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        return required(self.at)(block), None


@frozen(eq=False)
class CoxQuadratic(Quadratic):
    """A partial likelihood near one point. Its `size` is the number of events."""

    null_loglik: float  # where all coefficients are 0
    trend: Trend  # for the test of proportional hazards
    residuals: Residuals
    is_exact: bool = True  # whether the information is as exact as it can be


class CoxObjective(Objective[CoxQuadratic]):
    """A partial likelihood. If it is monotone in some terms, `newton` finds those infinite."""

    tolerance = 1e-15

    def __init__(self, model: CoxColumns, names: Sequence[str]) -> None:
        self.model, self.names = model, names
        self.events = 0.0  # once it is prepared
        self.intervals: int | None = None  # once it is prepared: over how many it is approximated, if it is not exact

    @abstractmethod
    def first_query(self) -> Query: ...

    @abstractmethod
    def prepare(self, total: Integers, plain: Moments, start: Floats) -> Rounds[StatusCoding]:
        """Take the total of `first_query`, and the moments of the regressors and any offset. Return the coding."""

    def solve(self, information: Floats, score: Floats) -> NewtonStep:
        return NewtonStep.solving(information, score, self.omit, strictness=_COLLINEAR)

    def is_settled(self, here: CoxQuadratic, step: NewtonStep) -> bool:
        return here.is_exact

    def maximise(self, start: Floats) -> Rounds[tuple[Optimum[CoxQuadratic], dict[int, Floats]]]:
        """Return the optimum, and the aliases of the terms that are collinear within the risk sets.

        The fit starts from 0 if `start` is worse than that, or gives a collinear term a coefficient.
        """
        first = yield from self.evaluate(start)
        if -first.loss / 2 < first.null_loglik - 1 or start[list(self.step(first).aliases)].any():
            first = yield from self.evaluate(np.zeros(len(start)))
        step = self.step(first)
        if not step.kept:
            raise ModelError(
                f"No term can be estimated: {listed(self.names)} never varies among those who are at risk together."
            )
        self.omit, self.most_gain = {*self.omit, *step.aliases}, 4 * first.size
        return (yield from newton(self, first)), step.aliases

    def warnings(self, optimum: Optimum[CoxQuadratic]) -> list[str]:
        """Return what a reader should know of the fit's accuracy."""
        return []
