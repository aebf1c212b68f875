"""The rows' scores, as a site sums them for robust standard errors.

With gᵢ a row's score and B the inverse of the information, the sandwich is B(Σgᵢgᵢᵀ)B. B is public once the model is
fitted, so each site sums the moments of B·gᵢ, the row's effect on the estimates. The total is then the sandwich itself,
and no ill-conditioned product magnifies its rounding.

Errors over time need no products of lagged scores. If mₛ is the sum of the L + 1 scores up to period s, then

    Σₜ Σₗ (1 − |l|/(L + 1))·gₜgₜ₋ₗᵀ = Σₛ mₛmₛᵀ/(L + 1),

which is a Gram matrix like any other. With L = 0 the mₛ are the sums of the cells of a two-way clustering.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import (
    Columns,
    Compact,
    SiteFacts,
    Transform,
    UnitMeans,
    Weighted,
    fitted,
    group_name,
    required,
)
from gramfed_core.estimation.group import Group
from gramfed_core.frozen import frozen
from gramfed_core.moments.accumulator import Accumulator, unchecked_moments
from gramfed_core.moments.moments import Moments


def moments_of(scores: Floats) -> Moments:
    """Return the exact moments of some groups' totals of the scores."""
    return unchecked_moments(Accumulator(precision="exact").update(scores))


@frozen(eq=False)
class Solution(ABC):
    """A fitted model, as its standard errors need it."""

    rows: Transform  # from which a site works out each row's score
    n: int

    @property
    @abstractmethod
    def vcov(self) -> Floats:
        """The classical covariance of the estimates."""

    @property
    def df_resid(self) -> int:
        return self.n - len(self.vcov)

    @property
    def rough_errors(self) -> Floats:
        return np.sqrt(np.diag(self.vcov))

    @property
    def scales(self) -> Floats:
        """Public powers of two that keep the squares of the effects in range."""
        return np.ldexp(1.0, np.frexp(self.rough_errors)[1])

    @abstractmethod
    def row_effects(self, block: Block, site: SiteFacts, leverage_power: float) -> Compact:
        """Return each row's effect on the estimates, in units of `scales`. A row with the weight 0 does not count."""

    def cluster_factor(self, clusters: int) -> float:
        """Return the small-sample factor for one grouping's sandwich."""
        return clusters / (clusters - 1)

    @property
    def rows_factor(self) -> float:
        """A further small-sample factor for clustered errors, whatever the grouping."""
        return 1.0


@frozen(eq=False)
class ScoreSolution(Solution):
    """A solution whose `rows` gives each row's score, in any form. It has no leverage, and so no HC2 or HC3."""

    classical: Floats
    influence: Floats  # the inverse information: a row for each column of the score, a column for each estimate

    @property
    def vcov(self) -> Floats:
        return self.classical

    def row_effects(self, block: Block, site: SiteFacts, leverage_power: float) -> Weighted:
        scores, counted = self.rows.apply(block, site)
        return scores @ (self.influence / self.scales), counted


@frozen
class Scores(Transform):
    """Each row's effect on the estimates. It reads just what the model's own transform reads."""

    model: Transform
    leverage_power: float = 0
    at: Solution | None = fitted()
    equation: str = ""  # the name of a further equation, if the scores are not the model's own

    @property
    def at_once(self) -> bool:
        return self.model.at_once

    @property
    def columns(self) -> Columns:
        return self.model.columns

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.model.unsummed

    @property
    def width(self) -> int:
        return self.model.width if self.at is None else len(self.at.scales)

    @property
    def unit_means(self) -> UnitMeans | None:
        return self.model.unit_means

    @property
    def labels(self) -> tuple[str, ...]:
        return self.model.labels

    def describe(self) -> str:
        within = f"{self.equation}, in " if self.equation else ""
        return f"each row's score (its effect on the estimates) in {within}a model of {self.columns.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        effects, weights = required(self.at).row_effects(block, site, self.leverage_power)
        return np.asarray(effects), weights

    def compact(self, block: Block, site: SiteFacts) -> Compact:
        if type(self) is not Scores:  # a subclass regroups the rows
            return self.apply(block, site)
        return required(self.at).row_effects(block, site, self.leverage_power)


def _on_one_line(units: Integers, periods: Integers, lags: int) -> Integers:
    """Return a place for each row, such that different units lie more than `lags` apart."""
    return units.astype(np.int64) * (int(periods.max(initial=0)) + lags + 1) + periods


def moving_sums(scores: Floats, places: Integers, lags: int) -> Floats:
    """Return the mₛ/√(L + 1) of the windows that hold any row.

    Consecutive windows that hold the same rows become one, scaled so that the products stay the same.
    """
    order = np.argsort(places, kind="stable")
    places, running = places[order], np.vstack([np.zeros(scores.shape[1]), np.cumsum(scores[order], axis=0)])
    edges = np.union1d(places, places + lags + 1)
    last, first = (np.searchsorted(places, edges[:-1] - back, side="right") for back in (0, lags + 1))
    filled = last > first
    sums: Floats = running[last[filled]] - running[first[filled]]
    return sums * np.sqrt(np.diff(edges)[filled] / (lags + 1))[:, None]


@frozen
class CellScores(Scores):
    """The scores' sum in each cell of two groupings, of which the first is private to the site."""

    _: KW_ONLY
    unit: Group
    period: Group

    at_once = True

    @property
    def labels(self) -> tuple[str, ...]:
        return (*super().labels, *(group.column for group in (self.unit, self.period) if not group.is_shared))

    @property
    def reach(self) -> int:
        return 0

    def describe(self) -> str:
        unit, period = group_name(self.unit.column), group_name(self.period.column)
        return f"{super().describe()}, first added up by {unit} and {period} together"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        scores, weights = super().apply(block, site)
        counted = slice(None) if weights is None else weights > 0
        places = _on_one_line(self.unit.ids(block), self.period.ids(block), self.reach)
        return moving_sums(scores[counted], places[counted], self.reach), None


@frozen(kw_only=True)
class WindowScores(CellScores):
    """The scores' moving sums over each unit's periods."""

    most_lags: int
    lags: int | None = fitted()  # by default, they follow from the periods that have rows

    @property
    def reach(self) -> int:
        return self.lags or 0

    def describe(self) -> str:
        return (
            f"{Scores.describe(self)}, first added up within each {group_name(self.unit.column)} over each run of "
            f"up to {self.most_lags + 1} periods of {group_name(self.period.column)}"
        )


@frozen(kw_only=True)
class ScoresByLevel(Scores):
    """For each level of a shared group, a 1 and the scores, in columns of its own. Other rows have 0 there."""

    group: Group

    @property
    def columns(self) -> Columns:
        read = self.model.columns
        return Columns(tuple(dict.fromkeys((*read.features, *self.group.indicators))), read.weights)

    @property
    def width(self) -> int:
        return self.group.levels * (1 + super().width)

    def describe(self) -> str:
        return f"{super().describe()}, apart for each level of {group_name(self.group.column)}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        scores, weights = super().apply(block, site)
        spread = np.zeros((len(scores), self.group.levels, 1 + scores.shape[1]))
        spread[np.arange(len(scores)), self.group.ids(block)] = np.column_stack([np.ones(len(scores)), scores])
        return spread.reshape(len(scores), -1), weights
