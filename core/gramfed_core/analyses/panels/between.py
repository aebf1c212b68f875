"""The between estimator: least squares on the units' means, with one row for each unit."""

from collections.abc import Iterable, Sequence

from gramfed_core.analyses.demeaning import MeansOfUnits
from gramfed_core.analyses.linear import linear_solution
from gramfed_core.analyses.panels.fixed_effects import ByUnits, means_of_levels
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import ByUnit, Query, Shape
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.moments.moments import select
from gramfed_core.names import quoted


class BetweenEffects(ByUnits):
    """The between estimator, in which each unit counts alike, however many rows it has."""

    title = "the between estimator"
    keys = Method.keys | {"effects", "unit", "time"}
    takes_instruments = False
    clusters_two_ways = False

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        if self.errors.is_robust and self.clusters != (self.unit,):
            raise PlanError(
                f"Model {quoted(stated.name)}: {self.title} has one row for each unit, so its only robust errors are "
                'errors = "cluster" with no other `cluster`. Those are HC1 on the units\' means.'
            )

    def as_least_squares(self) -> None:
        return None

    @property
    def _shares(self) -> MeansOfUnits:
        """The rows of a unit together have a weight of 1."""
        return MeansOfUnits(self.rows, self.unit, -1)

    def later(self) -> Iterable[Sequence[Query]]:
        return self.errors.later(self._shares)

    def run(self) -> Rounds[Model]:
        asked = Query(MeansOfUnits(self.rows, self.unit), ByUnit(self.unit.column, averaged=True))
        if self.unit.is_shared:
            asked = Query(self.rows, self.unit.grouping, Shape.SUMS)
        [[before], totals], empty = yield from self.first_round(Query(self.rows), asked)
        if not before.n:
            raise ModelError("No row is left: none is complete, or meets the subset.")
        rows = self._shares.about(totals) if self.unit.is_shared else self._shares
        means = select(means_of_levels(totals) if self.unit.is_shared else totals[0], range(rows.width))
        fit = self.solve(means, self.design.intercept, source=before, omit=empty.omitted)
        if means.n <= len(fit.coef):
            raise ModelError(f"The between estimator needs more units than terms, and there are {means.n:,}.")
        return (
            yield from self.table(linear_solution(rows, fit, means.n), self.design.terms, empty, 0.0, units=means.n)
        )
