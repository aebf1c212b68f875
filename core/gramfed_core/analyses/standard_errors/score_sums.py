"""Scores that are added up before they are multiplied: in the cells of two groupings, or over a unit's periods.

Bartlett's kernel needs no products of lagged scores. If mₛ is the sum of the L + 1 scores up to period s, then

    Σₜ Σₗ (1 − |l|/(L + 1))·gₜgₜ₋ₗᵀ = Σₛ mₛmₛᵀ/(L + 1),

which is a Gram matrix like any other. With L = 0 the mₛ are the sums of cells.
"""

from dataclasses import KW_ONLY

import numpy as np

from gramfed_core.analyses.groups import Group
from gramfed_core.analyses.standard_errors.scores import Scores
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Columns, SiteFacts, Weighted, fitted, group_name
from gramfed_core.frozen import frozen


def _on_one_line(units: Integers, periods: Integers, lags: int) -> Integers:
    """A place for each row, such that different units lie more than `lags` apart."""
    return units.astype(np.int64) * (int(periods.max(initial=0)) + lags + 1) + periods


def moving_sums(scores: Floats, places: Integers, lags: int) -> Floats:
    """The mₛ/√(L + 1) of the windows that hold any row.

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
