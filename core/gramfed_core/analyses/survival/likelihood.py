"""What the two kinds of Cox model share: their columns, and what a fit needs of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.follow_up import Coding, FollowUp, features_of, values_of
from gramfed_core.analyses.survival.newton import Slope, Top
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed, quoted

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


@frozen(eq=False)
class Fitted:
    """What turns a row into its effect on the coefficients."""

    residuals: Residuals
    influence: Floats


@frozen
class Influence(OfCox):
    """Each row's effect on the coefficients, in units of their errors."""

    at: Fitted | None = fitted()

    at_once = True

    @property
    def width(self) -> int:
        return len(self.model.regressors)

    def describe(self) -> str:
        return f"each row's score residual in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        return at.residuals(block) @ at.influence, None


@frozen(eq=False)
class CoxSlope(Slope):
    """A slope, with what the same round gives for the test of proportional hazards and for robust errors."""

    trend: Trend
    residuals: Residuals


class Likelihood(ABC):
    """The rounds that give a partial likelihood and its derivatives."""

    def __init__(self, model: CoxColumns) -> None:
        self.model = model
        self.intervals: int | None = None  # once it is prepared: over how many it is approximated, if it is not exact

    @abstractmethod
    def first_query(self) -> Query: ...

    @abstractmethod
    def later(self, steps: int) -> Iterable[Sequence[Query]]: ...

    @abstractmethod
    def prepare(self, total: Integers, plain: Moments, start: Floats) -> Rounds[Coding]:
        """Take the total of `first_query`, and the moments of the regressors and any offset. Return the coding."""

    @abstractmethod
    def slope_at(self, coef: Floats) -> Rounds[CoxSlope]: ...

    def warnings(self, top: Top[CoxSlope]) -> list[str]:
        """Return what a reader should know of the fit's accuracy."""
        return []
