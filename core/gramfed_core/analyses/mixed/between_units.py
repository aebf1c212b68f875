"""The rounds that give a linear mixed model the products of its units' means.

A unit's weight depends on its size, and totals under enough such weights solve for the units of each size. Where
units need no hiding, each size is summed apart. Else all are summed together, under so few weights that enough
remain whichever sizes are cancelled. The units of a cell that would not keep enough form a band, and count with
its mean size.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.mixed.reml import Between, Interpolated, Reml
from gramfed_core.analyses.mixed.sizes import Band, bands_of, fewest_left, merged
from gramfed_core.analyses.mixed.unit_cells import (
    BANDED,
    MOST_CANCELLED,
    MOST_WEIGHTS,
    OddUnits,
    Remainders,
    SizeTally,
    WithReferences,
)
from gramfed_core.analyses.mixed.unit_means import MeanProducts, Mending, OddColumn, products_in
from gramfed_core.array_types import Booleans, Integers
from gramfed_core.data.features import SITE
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.solve import Fit

_NODES = (1.0, 0.7, 1.4)  # times a first estimate of the ratio
_RECOUNTS = 2  # a band is a class of its own, so its cells are counted again
_BAND_BYTES = limits.SUBMISSION_BYTES // 8  # for all sizes of one model


@frozen
class Summed:
    """The totals, and what was done to get them safely."""

    between: Between
    bands: Sequence[Band] = ()
    odd: tuple[tuple[int, int], ...] = ()  # each column in which units stood out, and how many are known to


def _counts(tally: SizeTally | OddUnits | Remainders) -> Query:
    return Query(tally, shape=Shape.COUNTS)


class UnitRounds:
    """For units that lie within the sites, or are the sites. Those cannot be hidden: each is judged on its own rows."""

    def __init__(self, rows: WithReferences, unit: str, scope: Scope) -> None:
        self._scope, self._hides = scope, unit != SITE
        self._sizes, self._odd = SizeTally(rows, unit), OddUnits(rows, unit)
        self._remainders, self._products = Remainders(rows, unit), MeanProducts(rows, unit)
        self._most_bands = max(min(limits.SITES, _BAND_BYTES // fixed.gram_bytes(self._products.width)), MOST_WEIGHTS)

    def first_queries(self) -> list[Query]:
        return [_counts(self._sizes), *([_counts(self._odd)] if self._hides else [])]

    def later(self) -> Iterable[Sequence[Query]]:
        counting = [_counts(self._remainders), _counts(self._sizes), Query(self._products)]
        return [*[counting] * (1 + _RECOUNTS) * self._hides, [Query(self._products)] * self._most_bands]

    def run(self, plain: Moments, first: Fit, totals: Sequence[list[Any]]) -> Rounds[Summed]:
        """Given the totals of `first_queries`."""
        counts = totals[0][0]
        if not self._hides or self._scope.min_count == 1:
            return (yield from self._by_size(counts, Mending(first.centre)))
        odd, means = self._odd.odd(totals[1][0], self._scope), plain.mean()
        slopes = dict(zip(first.kept, first.coef[first.intercept :].tolist(), strict=True))
        mending = Mending(first.centre, tuple(OddColumn(i, float(means[i]), slopes.get(i, 0.0)) for i in odd.counts))
        summed = yield from self._by_weights(plain, first, counts, mending, odd.cells)
        return replace(summed, odd=tuple(odd.counts.items()))

    def _by_size(self, counts: Integers, mending: Mending) -> Rounds[Summed]:
        bands, products = bands_of(counts, self._most_bands), replace(self._products, mending=mending)
        found = yield [Query(replace(products, sizes=(band.low, band.high))) for band in bands]
        sizes = [total.n / 2 / band.units for band, [total] in zip(bands, found, strict=True)]
        return Summed(Between(sizes, [band.units for band in bands], [products_in(total) for [total] in found]), bands)

    def _by_weights(
        self, plain: Moments, first: Fit, counts: Integers, mending: Mending, evened: Booleans
    ) -> Rounds[Summed]:
        everyone, commonest = merged(bands_of(counts)), np.argsort(-counts, kind="stable")[:MOST_CANCELLED]
        remainders = replace(self._remainders, classes=(*commonest[counts[commonest] > 0].tolist(), BANDED))
        asked = [Query(replace(self._products, mending=mending)), *([_counts(remainders)] if everyone.spread else [])]
        [whole], *checked = yield asked
        as_one = Summed(Between([plain.n / everyone.units], [everyone.units], [products_in(whole)]), [everyone])
        if not checked or (settled := (yield from self._band(remainders, checked[0][0], counts, evened))) is None:
            return as_one
        banded, free = settled
        band = [merged(bands_of(counts - free))] if (counts > free).any() else []
        classes = [*bands_of(free), *band]
        if not (nodes := self._safe_nodes(np.array([each.units for each in classes]))):
            return as_one
        ratio = max(Reml(plain, first, as_one.between).solve().ratio, 0.2 * everyone.units / plain.n)
        ratios, mending = [node * ratio for node in nodes], replace(mending, banded=banded, band_size=classes[-1].size)
        found = yield [Query(replace(self._products, mending=mending, ratio=each)) for each in ratios]
        totals = [products_in(total) for [total] in ([whole], *found)]
        sizes, units = [each.size for each in classes], [each.units for each in classes]
        return Summed(Interpolated(sizes, units, totals, [0.0, *ratios]), band)

    def _band(
        self, remainders: Remainders, total: Integers, free: Integers, evened: Booleans
    ) -> Rounds[tuple[tuple[int, ...], Integers] | None]:
        """The cells whose units form the band, and the other units' counts by size. None if all units do."""
        banded: tuple[int, ...] = ()
        for recounts_left in range(_RECOUNTS, -1, -1):
            failing = set(np.flatnonzero(remainders.failing(total, self._scope) & ~evened).tolist()) - set(banded)
            if not failing:
                return banded, free
            if 0 in failing or not recounts_left:
                break
            banded = tuple(sorted({*banded, *failing}))
            again = replace(remainders, banded=banded), replace(self._sizes, banded=banded)
            [total], [free] = yield [_counts(tally) for tally in again]
        return None

    def _safe_nodes(self, units: Integers) -> Sequence[float]:
        """Each weight can cancel one size, and so can those of the plan's other such models. Two weights of what is
        left solve for as many units as there are columns."""
        scope = self._scope
        others = (formula.random for other in scope.others for formula in other.formulas)
        models = 1 + sum(scope.catalogue.spelled(unit) == self._products.unit for unit in others)
        for nodes in range(min(MOST_WEIGHTS, len(units) - 1), 0, -1):
            is_ample = (
                fewest_left(units, nodes * models) >= scope.cover and fewest_left(units, 1) > self._products.width
            )
            if is_ample or nodes * models == 1:  # the remainders of one size have been counted
                return _NODES[:nodes]
        return ()
