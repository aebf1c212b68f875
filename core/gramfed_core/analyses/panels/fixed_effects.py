"""Panels: the columns less their unit's mean, and fixed effects from those."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gramfed_core.analyses.demeaning import ClusterNumbers, Straddling, UnitsPresent, Within
from gramfed_core.analyses.linear import LeastSquares, linear_solution
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Specification
from gramfed_core.arguments import exported
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import SITE
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.engine.query import ByUnit, Query, Shape
from gramfed_core.engine.transform import Columns, Transform
from gramfed_core.errors import DataError, ModelError
from gramfed_core.estimation.group import Group
from gramfed_core.moments.accumulator import Accumulator, unchecked_moments
from gramfed_core.moments.arrays import as_table
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import Moments, gram_about, norms, select
from gramfed_core.moments.sums import Sums


def _within_covariance(within: Moments, effects: int) -> Floats:
    """The within sums of squares over n less the effects. Weights are scaled to a mean of 1."""
    gram = gram_about(within, np.zeros(len(within.columns)))[1:, 1:]
    return np.asarray((gram / (ONE * (within.n - effects))).astype(np.float64) * (within.n / within.weight))


def means_of_levels(levels: Sequence[Sums], power: int = 0) -> Moments:
    """Return the moments of each shared unit's means and one over its size, as sites give for units of their own.

    Each unit is weighted by that `power` of its size.
    """
    rows = np.array([[*level.mean(), 1 / level.n] for level in levels if level.n])
    weights = np.array([level.n**power for level in levels if level.n], dtype=np.float64) if power else None
    return unchecked_moments(Accumulator(precision="exact").update(rows, weights))


class Demeaned(NamedTuple):
    """A model's rows with its effects taken out."""

    rows: Within
    moments: Moments
    units: Moments  # with a row for each unit
    absorbed: int  # the number of effects


class ByUnits(LeastSquares):
    """A site demeans its own units in the first round. Shared ones take that round to find their means."""

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return (*super().kinds(stated), "panel")

    @property
    def within(self) -> Within:
        return Within(self.rows, self.unit)

    def unit_queries(self, *, averaged: bool) -> list[Query]:
        if self.unit.is_shared:
            return [Query(self.within.source, self.unit.grouping, Shape.SUMS)]
        of_units = self.rows if averaged else Columns((), self.columns.weights)
        return [Query(self.within), Query(of_units, ByUnit(self.unit.column, averaged))]

    def later_within(self) -> list[Sequence[Query]]:
        return [[Query(self.within)]] if self.unit.is_shared else []

    def demeaned(self, totals: Sequence[list[Any]]) -> Rounds[Demeaned]:
        """Return the rows less their units' means, from the totals of `unit_queries`."""
        if not self.unit.is_shared:
            return Demeaned(self.within, totals[0][0], totals[1][0], totals[1][0].n)
        if not any(level.n for level in totals[0]):
            raise ModelError("No row is left: none has a positive weight, or meets the subset.")
        rows = self.within.about(totals[0])
        [[within]] = yield [Query(rows)]
        units = means_of_levels(totals[0])
        return Demeaned(rows, within, units, units.n)


class FixedEffects(ByUnits):
    """The within estimator."""

    title = "fixed effects"
    keys = (LeastSquares.keys | {"effects"}) - {"impute"}
    absorbs_intercept = True

    @property
    def transformed(self) -> Within:
        """The outline of the rows that `demeaned` gives."""
        return self.within

    def as_least_squares(self) -> Transform | None:
        """Return the rows of the least squares fit.

        Those of shared units are demeaned afterwards, in each unit's total.
        """
        return self.rows if self.unit.is_shared else self.within

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.later_within(), *self.errors.later(self.transformed)]

    def _nesting_queries(self) -> list[Query]:
        return [query for cluster in self._unsure_clusters for query in self._nesting_in(cluster)]

    @property
    def _unsure_clusters(self) -> tuple[Group, ...]:
        """None, if the units plainly lie within one kind of cluster."""
        plain = (each == self.unit or (each.column == SITE and not self.unit.is_shared) for each in self.clusters)
        return () if any(plain) else self.clusters

    def _nesting_in(self, cluster: Group) -> list[Query]:
        """Return the queries that tell whether each unit lies within one cluster."""
        unit = self.unit
        if not unit.is_shared:
            return [Query(Straddling(ClusterNumbers(cluster), unit))]
        numbers = [] if cluster.column == SITE else [Query(ClusterNumbers(cluster), unit.grouping)]
        # A cluster of one site cannot hold a unit that is at several.
        return numbers if cluster.is_shared else [*numbers, Query(UnitsPresent(unit), shape=Shape.SUMS)]

    def _is_nested(self, totals: Sequence[list[Any]], units: int) -> bool:
        """Whether each unit lies within one cluster, of either kind if there are two."""
        rest = iter(totals)
        of_each = [[next(rest) for _ in self._nesting_in(cluster)] for cluster in self._unsure_clusters]
        return not of_each or any(self._lies_within(each, units) for each in of_each)

    def _lies_within(self, totals: Sequence[list[Any]], units: int) -> bool:
        if not self.unit.is_shared:
            return not any(total.n and total.mean()[0] for [total] in totals)
        parts = [part for total in totals for part in total]
        return all((part.total() - units if isinstance(part, Sums) else norms(part)[1])[0] < 0.5 for part in parts)

    def run(self) -> Rounds[Model]:
        design, queries, nesting = self.design, self.unit_queries(averaged=False), self._nesting_queries()
        [[before], *totals], empty = yield from self.first_round(
            Query(self.rows), *queries, *nesting, *self.likelihood_queries()
        )
        rows, within, units, absorbed = yield from self.demeaned(totals)
        further = totals[len(queries) :]
        if within.n <= units.n:
            raise ModelError("No unit has two rows, so nothing varies within units.")
        if within.n <= absorbed:
            raise ModelError(f"{within.n:,} rows are too few to estimate {absorbed:,} effects and a slope.")
        fit = self.solve(within, False, source=before, omit=empty.omitted)
        names = (*design.terms, *(each.name for each in design.excluded), design.response.name)
        shown = [i for i in range(len(names)) if i not in empty.omitted]
        figures = {
            "units": units.n,
            "within_columns": tuple(names[i] for i in shown),
            "within_covariance": _within_covariance(select(within, shown), absorbed),
        }
        nested = self._is_nested(further[: len(nesting)], units.n)
        solution = linear_solution(rows, fit, within.n, absorbed=absorbed, nested=nested)
        log_weights = self.log_weights(further[len(nesting) :])
        return (yield from self.table(solution, design.terms, empty, log_weights, **figures))


def group_ids(labels: object, rows: int) -> Integers:
    """Number a caller's labels of units 0, 1, 2 and so on."""
    try:
        values = np.asarray(labels).reshape(-1).tolist()
    except ValueError:
        raise DataError("The labels must be a list with one number or text for each row.") from None
    if len(values) != rows:
        raise DataError(f"There are {len(values)} labels for {rows} rows.")
    if not all(isinstance(value, Hashable) for value in values):
        raise DataError("Each label must be one number or text.")
    if any(value is None or (value == value) is not True for value in values):
        raise DataError("A label is missing. Drop such rows first.")
    ids: dict[object, int] = {}
    return np.array([ids.setdefault(value, len(ids)) for value in values], dtype=np.int64)


@exported
def within_covariance(X: object, units: object) -> Floats:
    """The covariance of the rows about their own unit's mean, with divisor n − (number of units)."""
    rows = as_table(X)[0].astype(np.float64, copy=False)
    ids = group_ids(units, len(rows))
    count = int(ids.max(initial=-1)) + 1
    if len(rows) <= count:
        raise DataError("No unit has two rows, so nothing varies within units.")
    means = GroupSums(rows.shape[1])
    with np.errstate(invalid="ignore"):
        means.add(ids, rows, None)
        return _within_covariance(Moments.of(means.demeaned(ids, rows)), count)
