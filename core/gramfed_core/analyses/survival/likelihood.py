"""What the two kinds of Cox model share: their columns, and what a fit needs of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.follow_up import FollowUp, features_of, values_of
from gramfed_core.analyses.survival.newton import Slope
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed, quoted


@frozen
class CoxColumns:
    """All that a Cox model reads."""

    follow_up: FollowUp
    regressors: tuple[Feature, ...]
    offset: Feature | None

    def offsets(self, block: Block) -> Floats:
        return np.zeros(len(block)) if self.offset is None else block.column(self.offset)

    def strata(self, block: Block) -> Integers:
        """Each row's. Strata of categories alone have the same numbers at every site."""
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
    """A transform of a Cox model's rows. The status and the strata set rows apart, so they are guarded as terms are."""

    model: CoxColumns

    @property
    def columns(self) -> Columns:
        model, follow_up = self.model, self.model.follow_up
        others = (each for variable in (follow_up.status, *follow_up.strata) for each in features_of(variable))
        return Columns(
            tuple(dict.fromkeys(filter(None, (*model.regressors, model.offset, *others, *follow_up.guarded))))
        )

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return (self.model.follow_up.time,)

    @property
    def implied_flags(self) -> tuple[Variable, ...]:
        return self.model.follow_up.event_flags

    @property
    def weighed(self) -> tuple[Feature, ...]:
        return self.model.regressors


# For a block: each row's part of the score, and its events less those expected.
Residuals = Callable[[Block], tuple[Floats, Floats]]


@frozen(eq=False)
class Fitted:
    """What turns a row into its effect on the coefficients."""

    residuals: Residuals
    influence: Floats
    events: int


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
        return at.residuals(block)[0] @ at.influence, None

    def emphasis(self, block: Block, site: SiteFacts) -> Floats:
        at = required(self.at)
        return at.residuals(block)[1] ** 2 / at.events


@frozen(eq=False)
class CoxSlope(Slope):
    """With all else that the same round gives."""

    trend: Trend
    residuals: Residuals


class Likelihood(ABC):
    """The rounds that give a partial likelihood and its derivatives."""

    def __init__(self, model: CoxColumns, scope: Scope) -> None:
        self.model, self.scope = model, scope
        self.times: tuple[Floats, ...] = ()  # once it is prepared: the ends of the intervals that it uses
        self.warnings: list[str] = []

    @abstractmethod
    def first_query(self) -> Query: ...

    @abstractmethod
    def later(self, steps: int) -> Iterable[Sequence[Query]]: ...

    @abstractmethod
    def prepare(self, total: Integers, code: int, plain: Moments, start: Floats) -> Rounds[None]:
        """Given the total of `first_query`, the event's code, and the moments of the regressors and any offset."""

    @abstractmethod
    def slope_at(self, coef: Floats) -> Rounds[CoxSlope]: ...
