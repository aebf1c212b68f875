"""Fixed effects for units and for periods, on balanced and unbalanced panels.

The periods' indicators are demeaned by unit along with the columns. Every party then projects them out of the total,
which by Frisch and Waugh's theorem leaves the slopes and residuals of a model with a dummy for each unit and period.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.demeaning import Within
from gramfed_core.analyses.panels.fixed_effects import Demeaned, FixedEffects
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block, Feature, level_pieces
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, group_name, required
from gramfed_core.estimation.group import Group
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.partial import Projection, projected
from gramfed_core.moments.solve import Fit
from gramfed_core.names import quoted


@frozen
class WithPeriods(Transform):
    """An indicator of each period, and then some derived rows."""

    source: Transform
    time: Group

    @property
    def periods(self) -> int:
        return len(self.time.indicators) + 1

    @property
    def columns(self) -> Columns:
        read, [piece] = self.source.columns, self.time.indicators[0].pieces
        return Columns((*(Feature((each,)) for each in level_pieces(piece.variable)), *read.features), read.weights)

    @property
    def width(self) -> int:
        return self.periods + self.source.width

    def describe(self) -> str:
        return f"an indicator of each {quoted(self.time.column)}, and {self.source.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, weights = self.source.apply(block, site)
        return np.hstack([self.time.ids(block)[:, None] == np.arange(self.periods), rows]), weights


@frozen
class TwoWayWithin(Within):
    """The columns less the effects of their unit and their period. No period has a column of its own."""

    source: WithPeriods
    projection: Projection | None = fitted()

    @property
    def _without_periods(self) -> Within:
        return Within(self.source.source, self.unit)

    @property
    def columns(self) -> Columns:
        return self._without_periods.columns

    @property
    def width(self) -> int:
        return self._without_periods.width

    def describe(self) -> str:
        groups = f"{group_name(self.unit.column)} and {quoted(self.source.time.column)}"
        return f"{self.source.source.describe()}, less their effects by {groups}"

    def _parts(self, block: Block, site: SiteFacts) -> tuple[Projection, Floats, Floats, Floats | None]:
        rows, weights = super().apply(block, site)
        return required(self.projection), rows[:, : self.source.periods], rows[:, self.source.periods :], weights

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        projection, periods, rows, weights = self._parts(block, site)
        return projection.residuals(periods, rows), weights

    def own_leverage(self, block: Block, site: SiteFacts, weights: Floats) -> Floats:
        projection, periods, _, _ = self._parts(block, site)
        return super().own_leverage(block, site, weights) + weights * projection.leverages(periods)


class TwoWayEffects(FixedEffects):
    """The within estimator, with an effect for each period too."""

    title = "two-way effects"
    _inflation = 1.0

    def as_least_squares(self) -> None:
        return None

    @property
    def within(self) -> Within:
        return Within(WithPeriods(self.rows, self.time), self.unit)

    @property
    def transformed(self) -> TwoWayWithin:
        return TwoWayWithin(WithPeriods(self.rows, self.time), self.unit)

    def demeaned(self, totals: Sequence[list[Any]]) -> Rounds[Demeaned]:
        by_unit, rows = (yield from super().demeaned(totals)), self.transformed
        projection, moments = projected(by_unit.moments, rows.source.periods)
        self._inflation = projection.inflation
        rows = replace(rows, pooled=by_unit.rows.pooled, projection=projection)
        return Demeaned(rows, moments, by_unit.units, by_unit.absorbed + len(projection.kept))

    def solve(self, moments: Moments, intercept: bool, **options: Any) -> Fit:
        fit = super().solve(moments, intercept, **options)
        return replace(fit, inflation=fit.inflation * self._inflation)
