"""`Sampling`: how a survey's rows were drawn, and how that makes any estimator's scores add up to a covariance.

With tₕⱼ the total of the scores in primary unit j of stratum h, nₕ that stratum's units and fₕ its sampling fraction,

    V = Σₕ (1 − fₕ)·nₕ/(nₕ − 1)·Σⱼ (tₕⱼ − t̄ₕ)(tₕⱼ − t̄ₕ)ᵀ.

An analysis may use only some rows, a domain. The units outside it still count, each with a total of 0. So nₕ comes from
a query of its own, over all rows.

Units that the sites share are added up in the total. Any others are added up at their site.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.variable import Variable
from gramfed_core.engine.query import ByLevel, Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted
from gramfed_core.errors import ModelError
from gramfed_core.estimation.scores import Scores, moments_of
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.names import listed, quoted

_ROUNDING = 1e-7  # within which a stratum's `fpc` is one number, and a fraction is 1


@frozen(eq=False)
class Strata:
    """Each stratum's primary units in the whole sample, and the share of its population that they are."""

    units: Integers
    fractions: Floats


@frozen
class Sampling:
    """The columns of a survey's design."""

    weights: Feature
    strata: Variable | None = None
    psu: Variable | None = None  # with levels if the sites share the units. With none, each row is a unit.
    fpc: Feature | None = None

    @property
    def labels(self) -> tuple[str, ...]:
        """The column of primary units, if each lies within one site."""
        return (self.psu.name,) if self.psu and not self.psu.levels else ()

    @property
    def _shared_units(self) -> int:
        return len(self.psu.levels) if self.psu else 0

    @property
    def _grouping(self) -> ByLevel | None:
        """A total for each stratum and, within it, for each shared unit."""
        by = self.psu if self._shared_units else self.strata
        if by and self.strata and self._shared_units:
            name = f"{self.strata.name} and {by.name}"
            first = Expression("arithmetic", (self.strata.expression, constant(self._shared_units)), (("*",),), name)
            levels = tuple(f"{stratum}, {unit}" for stratum in self.strata.levels for unit in by.levels)
            by = Variable(name, Expression("arithmetic", (first, by.expression), (("+",),), name), levels)
        return ByLevel(by.name, len(by.levels), by) if by else None

    def _by_stratum(self, totals: Sequence[Any]) -> list[list[Any]]:
        """Return each stratum's totals that have rows: one at most, or one for each shared unit."""
        step = self._shared_units or 1
        return [[each for each in totals[start : start + step] if each.n] for start in range(0, len(totals), step)]

    def strata_of(self, block: Block) -> Integers:
        return block.codes(self.strata) if self.strata else np.zeros(len(block), dtype=np.int64)

    def first_rows(self, block: Block, counted: Booleans) -> Integers:
        """Return, for each counted row, the first counted row of its unit. Two strata may use the same label."""
        rows = np.flatnonzero(counted)
        if not self.labels:
            return rows
        ids = block.groups(self.labels[0])[rows].astype(np.int64)
        units = self.strata_of(block)[rows] * (ids.max(initial=0) + 1) + ids
        _, first, places = np.unique(units, return_index=True, return_inverse=True)
        return np.asarray(rows[first[places]])

    @property
    def units_query(self) -> Query:
        return Query(SampledUnits(self), self._grouping)

    def scores_query(self, scores: Scores) -> Query:
        shape = Shape.SUMS if self._shared_units else Shape.GRAM
        return Query(UnitScores(**vars(scores), sampling=self), self._grouping, shape)

    def counted(self, totals: Sequence[Moments]) -> Strata:
        """Read the totals of `units_query`, and refuse a design that gives no errors."""
        strata = self._by_stratum(totals)
        units = np.array([len(own) if self._shared_units else sum(map(_units_in, own)) for own in strata])
        fpc = np.array([own[0].mean()[1] if own else 0.0 for own in strata])
        varies = [any(_differs(each, value) for each in own) for own, value in zip(strata, fpc, strict=True)]
        self._refuse(np.array(varies), "`fpc` varies within {}. Give all rows of a stratum the same value.")
        fractions = np.divide(units, fpc, out=np.full(len(fpc), np.inf), where=fpc > 0) if fpc.max() > 1 else fpc
        self._refuse(
            (units > 0) & (fractions > 1 + _ROUNDING),
            "`fpc` is less than the number of sampled units in {}. Give the population's number of primary units in "
            "every stratum, or the sampling fraction in every stratum.",
        )
        fractions = np.where(fractions > 1 - _ROUNDING, 1.0, fractions)
        self._refuse(
            (units == 1) & (fractions < 1),
            "There is only one primary unit in {}, so its variance cannot be estimated. Merge it with a similar "
            "stratum or, if the unit was certain to be sampled, give it an `fpc` of 1.",
        )
        return Strata(units, fractions)

    def _refuse(self, is_faulty: Booleans, problem: str) -> None:
        if not is_faulty.any():
            return
        if self.strata is None:
            raise ModelError(problem.format("the sample"))
        names = [quoted(self.strata.levels[place]) for place in np.flatnonzero(is_faulty)]
        noun = "stratum" if len(names) == 1 else "each of the strata"
        raise ModelError(problem.format(f"{noun} {listed(names, 30)} of {quoted(self.strata.name)}"))

    def meat(self, totals: Sequence[Any], strata: Strata, width: int) -> tuple[Floats, int]:
        """Return V from the totals of `scores_query`, and the degrees of freedom: the domain's units less strata."""
        meat, df = np.zeros((width, width)), 0
        for own, n, fraction in zip(self._by_stratum(totals), strata.units, strata.fractions, strict=True):
            if not own:
                continue
            units = moments_of(np.array([each.total() for each in own])) if self._shared_units else own[0]
            df += units.n - 1
            if fraction < 1:
                centre = units.mean() * (units.n / n)
                spread = rounded_gram(units, centre)[1:, 1:] + (n - units.n) * np.outer(centre, centre)
                meat += (1 - fraction) * n / (n - 1) * spread
        return meat, df


def _units_in(rows: Moments) -> int:
    return round(float(rows.mean()[0]) * rows.n)


def _differs(rows: Moments, fpc: float) -> bool:
    return bool(rounded_gram(rows, np.array([0, fpc]))[2, 2] > rows.n * (_ROUNDING * fpc) ** 2)


@frozen
class SampledUnits(Transform):
    """A 1 in the first row of each primary unit, and each row's `fpc`, which is 0 if the design has none."""

    sampling: Sampling

    of_all_rows = True
    width = 2

    @property
    def at_once(self) -> bool:
        return bool(self.labels)

    @property
    def columns(self) -> Columns:
        return Columns(tuple(filter(None, [self.sampling.fpc])))

    @property
    def labels(self) -> tuple[str, ...]:
        return self.sampling.labels

    def describe(self) -> str:
        return "a 1 for each primary unit" + (f", and {self.columns.describe()}" if self.sampling.fpc else "")

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows = np.zeros((len(block), self.width))
        rows[self.sampling.first_rows(block, np.ones(len(block), dtype=bool)), 0] = 1
        if self.sampling.fpc:
            rows[:, 1] = block.column(self.sampling.fpc)
        return rows, None


@frozen(kw_only=True)
class UnitScores(Scores):
    """Each primary unit's total of the scores, in the unit's first row. Its other rows get the weight 0."""

    sampling: Sampling

    @property
    def at_once(self) -> bool:
        return super().at_once or bool(self.sampling.labels)

    @property
    def labels(self) -> tuple[str, ...]:
        return (*super().labels, *self.sampling.labels)

    def describe(self) -> str:
        return super().describe() + "".join(f", first added up by {quoted(name)}" for name in self.sampling.labels)

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        scores, weights = super().apply(block, site)
        counted = block.column(self.sampling.weights) > 0
        if weights is not None:
            scores, counted = scores * weights[:, None], counted & (weights > 0)
        first, totals = self.sampling.first_rows(block, counted), np.zeros(scores.shape)
        np.add.at(totals, first, scores[counted])
        return totals, np.asarray(np.bincount(first, minlength=len(block)) > 0, dtype=np.float64)
