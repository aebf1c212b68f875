"""A linear model with a random intercept, by REML: from the plain moments, and those of the units' means."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.inference import aliases_of, places_of, rank_warnings, tabulate
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.mixed.intercept import RandomIntercept
from gramfed_core.analyses.mixed.reml import Between, Reml
from gramfed_core.analyses.mixed.sizes import Band, bands_of
from gramfed_core.analyses.mixed.unit_means import MeansOfSize, SizeTally
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.variance_components import VarianceComponents
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import UnitMeans, group_name
from gramfed_core.errors import ModelError
from gramfed_core.moments import fixed
from gramfed_core.moments.moments import Moments, gram_about
from gramfed_core.moments.solve import Fit
from gramfed_core.moments.sums import Sums
from gramfed_core.names import listed

_BAND_BYTES = limits.SUBMISSION_BYTES // 8  # for the totals of all sizes in one model
_FEWEST_BANDS = 3  # however wide the model is


def _of_shared(levels: Sequence[Sums], first: Fit) -> Between:
    """Return the products of the means of units that the sites share, from each unit's sums."""
    rows = (fixed.lift(np.append(1.0, level.mean() - first.centre)) for level in levels)
    totals = [level.n * np.outer(row, row) >> fixed.FRACTION_BITS for level, row in zip(levels, rows, strict=True)]
    return Between([level.n for level in levels], [1] * len(levels), totals)


class LinearMixed(RandomIntercept):
    """Units that the sites share take one round. Others take two: one counts their sizes, and one sums each size."""

    title = "a linear model with a random intercept"

    @property
    def _most_bands(self) -> int:
        """How many sizes can be summed apart. Beyond that, the nearest sizes are merged."""
        return max(min(limits.SITES, _BAND_BYTES // fixed.gram_bytes(self.rows.width)), _FEWEST_BANDS)

    def later(self) -> Iterable[Sequence[Query]]:
        return () if self.unit.is_shared else [[Query(MeansOfSize(self.rows, self.unit))] * self._most_bands]

    def run(self) -> Rounds[Model]:
        is_shared = self.unit.is_shared
        if is_shared:
            asked = Query(self.rows, self.unit.grouping, Shape.SUMS)
        else:
            asked = Query(SizeTally(UnitMeans(self.rows, self.unit.column)), shape=Shape.COUNTS)
        [[plain], totals], empty = yield from self.first_round(Query(self.rows), asked)
        first = self.solve(plain, self.design.intercept, omit=empty.omitted)
        rank_warnings(first, self.term_titles)  # which refuses what no further round could mend
        units = sum(bool(level.n) for level in totals) if is_shared else int(totals[0].sum())
        self.check_units(units, all_single=units == plain.n)
        if plain.n < len(first.coef) + 2:
            raise ModelError(f"{plain.n:,} rows are too few for {len(first.coef):,} coefficients and two variances.")
        if is_shared:
            return self._table(plain, first, empty, _of_shared([level for level in totals if level.n], first), [])
        bands = bands_of(totals[0], self._most_bands)
        found = yield [Query(MeansOfSize(self.rows, self.unit, (band.low, band.high))) for band in bands]
        sizes = [total.n / band.units for band, [total] in zip(bands, found, strict=True)]
        between = Between(sizes, [band.units for band in bands], [gram_about(total, first.centre) for [total] in found])
        return self._table(plain, first, empty, between, [band for band in bands if band.spread])

    def _approximation(self, merged: Sequence[Band], ratio: float) -> str:
        sizes = listed(f"{band.units:,} with {band.low:,} to {band.high:,} rows" for band in merged)
        shift = max(math.sqrt(band.spread) * (1 - 1 / (1 + band.size * ratio)) for band in merged)
        return (
            f"The fit is approximate: the units of {group_name(self.unit.column)} have too many sizes to sum each "
            f"apart, so {sizes} count with their mean size. That can move a coefficient that rests on them by about "
            f"{max(shift, 0.1):.1f} standard errors."
        )

    def _table(self, plain: Moments, first: Fit, empty: EmptyLevels, between: Between, merged: Sequence[Band]) -> Model:
        """Fit the model and tabulate it. `merged` are the bands that hold units of several sizes."""
        reml, df, terms = Reml(plain, first, between), plain.n - len(first.coef), self.design.terms
        at = reml.solve()
        doubts = [self._approximation(merged, at.ratio)] if merged else []
        fit = self.solve(reml.moments(at.ratio), first.intercept, omit=set(range(len(terms))) - set(first.kept))
        variance = float(fit.rss / df)
        model = tabulate(
            self,
            places_of(fit),
            fit.coef,
            fit.unscaled * variance,
            empty=empty,
            aliases=aliases_of(first, terms),
            df=None,
            clusters=None,
            warnings=[*rank_warnings(first, self.term_titles), *doubts],
            n=plain.n,
            df_resid=df - 2,
            sigma=math.sqrt(variance),
            sigma_within=math.sqrt(variance),
            loglik=at.loglik,
            aic=2 * (len(fit.coef) + 2 - at.loglik),
        )
        bands, icc = tuple((band.low, band.high) for band in merged), at.ratio / (1 + at.ratio)
        components = VarianceComponents(at.ratio * variance, variance, icc, is_exact=not doubts, bands=bands)
        return self.with_components(model, int(between.units.sum()), components)
