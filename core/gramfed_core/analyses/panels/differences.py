"""First differences: least squares on each row less its unit's row of the period before."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.linear import LeastSquares, linear_solution
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Specification
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.lags import difference, earlier
from gramfed_core.data.schema import Panel
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import ByUnit, Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, group_name
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments


def _change_in(feature: Feature, panel: Panel) -> tuple[Feature, ...]:
    """Return what gives a feature's change: its difference, or for a level the indicator and then its lag."""
    if any(piece.level is not None for piece in feature.pieces):
        return feature, earlier(feature, panel)
    first, *others = (piece.variable.expression for piece in feature.pieces)
    value = Expression("arithmetic", (first, *others), (("*",) * len(others),), feature.name) if others else first
    name = f"diff({feature.name})"
    return (Feature((Piece(Variable(name, difference(value, 1, panel, name)), name=name),)),)


def _read(changes: Iterable[tuple[Feature, ...]]) -> tuple[Feature, ...]:
    return tuple(dict.fromkeys(feature for change in changes for feature in change))


@frozen
class Differenced(Transform):
    """The change in some columns since the period before, under the later row's weight."""

    source: Columns
    panel: Panel
    has_offset: bool  # whether the last column is to be taken from the one before it

    @cached_property
    def _changes(self) -> list[tuple[Feature, ...]]:
        return [_change_in(feature, self.panel) for feature in self.source.features]

    @property
    def columns(self) -> Columns:
        return Columns(_read(self._changes), self.source.weights)

    @property
    def width(self) -> int:
        return self.source.width - self.has_offset

    def describe(self) -> str:
        return f"the change, since the same {group_name(self.panel.unit)}'s period before, in {self.source.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        _, weights = Columns((), self.source.weights).apply(block, site)
        rows = [block.column(now) - sum(map(block.column, before)) for now, *before in self._changes]
        if self.has_offset:
            rows[-2:] = [rows[-2] - rows[-1]]
        return np.column_stack(rows), weights


class FirstDifferences(LeastSquares):
    """The intercept stays, as a trend that all units share."""

    title = "first differences"
    keys = (LeastSquares.keys | {"effects"}) - {"heterogeneity", "impute"}

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return (*super().kinds(stated), "panel")

    @property
    def _panel(self) -> Panel:
        return Panel(self.unit.column, self.time.column)

    @property
    def rows(self) -> Differenced:
        return Differenced(self.columns, self._panel, self.offset is not None)

    def as_least_squares(self) -> None:
        return None

    @property
    def _indicators(self) -> list[Feature]:
        return [Feature((piece,)) for pieces in self.categories.levels.values() for piece in pieces[1:]]

    def level_queries(self) -> list[Query]:
        both = (*self._indicators, *(earlier(each, self._panel) for each in self._indicators))
        return [Query(Columns(both, self.columns.weights), shape=Shape.SUMS)] if both else []

    def empty_levels(self, regressors: Moments, totals: Sequence[list[Any]]) -> EmptyLevels:
        """Find the levels that neither row of any difference has."""
        if not (regressors.n and totals):
            return EmptyLevels()
        now, before = totals[0][0].mean().reshape(2, -1)
        return self.categories.empty(self.categories.shares((now + before) / 2, self._indicators))

    def run(self) -> Rounds[Model]:
        of_units = Query(Columns((), self.columns.weights), ByUnit(self.unit.column))
        [[moments], [units], *logs], empty = yield from self.first_round(
            Query(self.rows), of_units, *self.likelihood_queries()
        )
        if not moments.n:
            raise ModelError("No unit has complete rows in two periods that follow each other under [levels].")
        solution = linear_solution(self.rows, self.solve(moments, self.design.intercept, omit=empty.omitted), moments.n)
        return (yield from self.table(solution, self.design.terms, empty, self.log_weights(logs), units=units.n))
