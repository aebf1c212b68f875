"""Random effects: least squares on the columns less a share of their unit's mean."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.demeaning import MeansOfUnits, QuasiDemeaned
from gramfed_core.analyses.linear import linear_solution
from gramfed_core.analyses.panels.fixed_effects import ByUnits, Demeaned, FixedEffects, means_of_levels
from gramfed_core.analyses.residuals import RegressionSolution
from gramfed_core.analyses.results.hausman import Hausman, hausman
from gramfed_core.analyses.results.model import Model
from gramfed_core.data.design import INTERCEPT
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError
from gramfed_core.moments.moments import Moments, rounded_gram, select
from gramfed_core.moments.solve import Fit


class RandomEffects(ByUnits):
    """Swamy and Arora's variance components, with the harmonic mean of the units' sizes."""

    title = "random effects"
    keys = (FixedEffects.keys | {"random_method"}) - {"weights"}
    has_classical_f = takes_instruments = False

    def as_least_squares(self) -> None:
        return None

    @property
    def _quasi_demeaned(self) -> QuasiDemeaned:
        return QuasiDemeaned(self.rows, self.unit, self.design.intercept)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.later_within(), [Query(self._quasi_demeaned)], *self.errors.later(self._quasi_demeaned)]

    def component_queries(self) -> list[Query]:
        return self.unit_queries(averaged=True)

    def between(self, totals: Sequence[list[Any]], demeaned: Demeaned) -> Moments:
        """Return the moments of the units' means, as the between regression weighs them."""
        return select(demeaned.units, range(self.rows.width))

    def unit_variance(self, totals: Sequence[list[Any]], demeaned: Demeaned, between: Fit, noise: float) -> float:
        units = demeaned.units
        return float(between.rss / (units.n - len(between.coef))) - noise * float(units.mean()[-1])

    def run(self) -> Rounds[Model]:
        design = self.design
        [[before], *totals], empty = yield from self.first_round(Query(self.rows), *self.component_queries())
        demeaned = yield from self.demeaned(totals)
        within, units = demeaned.moments, demeaned.units.n
        inner = self.solve(within, False, source=before)
        outer = self.solve(self.between(totals, demeaned), design.intercept, source=before)
        df_within = within.n - units - len(inner.coef)
        if df_within < 1 or units <= len(outer.coef):
            raise ModelError(
                f"Random effects need more units than terms and more rows than both; there are {units:,} units "
                f'and {within.n:,} rows. Use effects = "fixed", or fewer terms.'
            )
        if not inner.rss:
            raise ModelError("Nothing is left to explain within units, so the variance components are undefined.")
        noise = float(inner.rss / df_within)
        variance = max(self.unit_variance(totals, demeaned, outer, noise), 0.0)

        rows = replace(self._quasi_demeaned, variance_ratio=variance / noise, pooled=demeaned.rows.pooled)
        [[quasi]] = yield [Query(rows)]
        fit = self.solve(quasi, False, omit=[i + design.intercept for i in empty.omitted])
        solution = linear_solution(rows, fit, quasi.n)
        # R² is about the fit on the transformed constant alone.
        alone = self.solve(select(quasi, [0, rows.width - 1]), False).rss if design.intercept else fit.tss
        figures: dict[str, Any] = {
            "units": units,
            "random_method": self.stated.random_method or "harmonic",
            "sigma_unit": math.sqrt(variance),
            "sigma_within": math.sqrt(noise),
            "r2": float(1 - fit.rss / alone),
            "adj_r2": None,
        }
        fixed = self.solve(within, False, source=before, omit=empty.omitted) if empty.omitted else inner
        figures["hausman"] = self._hausman(fixed, noise, solution)
        names = (INTERCEPT,) * design.intercept + design.terms
        return (yield from self.table(solution, names, empty, None, **figures))

    def _hausman(self, fixed: Fit, noise: float, random: RegressionSolution) -> Hausman | None:
        slopes = [place - self.design.intercept for place in random.fit.kept]
        both = [place for place in fixed.kept if place in slopes]
        first, second = [fixed.kept.index(place) for place in both], [slopes.index(place) for place in both]
        gap, other = fixed.coef[first] - random.fit.coef[second], random.fit.unscaled[np.ix_(second, second)]
        return hausman(gap, noise * fixed.unscaled[np.ix_(first, first)], random.dispersion * other) if both else None


class SizeWeightedEffects(RandomEffects):
    """Baltagi and Chang's form of those components, as in plm: the between regression weighs each unit by its size T.

    σᵤ² = (its sum of squares − (N − k)σₑ²) / (n − tr((ΣT·mmᵀ)⁻¹ΣT²·mmᵀ)), over the means m of its regressors.
    """

    def component_queries(self) -> list[Query]:
        own = [] if self.unit.is_shared else [Query(MeansOfUnits(self.rows, self.unit, power)) for power in (0, 1)]
        return [*self.unit_queries(averaged=False), *own]

    def _weighed(self, totals: Sequence[list[Any]], power: int) -> Moments:
        """Return the moments of the units' means, each weighted by that power of its size."""
        if self.unit.is_shared:
            return select(means_of_levels(totals[0], power), range(self.rows.width))
        moments: Moments = totals[1 + power][0]
        return moments

    def between(self, totals: Sequence[list[Any]], demeaned: Demeaned) -> Moments:
        return self._weighed(totals, 1)

    def unit_variance(self, totals: Sequence[list[Any]], demeaned: Demeaned, between: Fit, noise: float) -> float:
        used = [0] * between.intercept + [place + 1 for place in between.kept]
        squared = rounded_gram(self._weighed(totals, 2), between.centre)[np.ix_(used, used)]
        trace = math.fsum((between.centred_inverse * squared).ravel())
        return (float(between.rss) - (demeaned.units.n - len(between.coef)) * noise) / (demeaned.moments.n - trace)
