"""The rows of a panel: the columns less their unit's mean, or less a share of it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Self

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.data.features import SITE, Block
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, UnitMeans, Weighted, fitted, group_name
from gramfed_core.estimation.group import Group
from gramfed_core.frozen import frozen
from gramfed_core.moments.sums import Sums


@frozen
class Within(Transform):
    """The columns less their unit's mean. Demeaning comes first, since G − Σssᵀ/T would cancel."""

    source: Transform
    unit: Group
    _: KW_ONLY
    pooled: GroupSums | None = fitted()  # the means of shared units; a site finds those of its own

    def about(self, levels: Sequence[Sums]) -> Self:
        """Return this transform with the means of the shared units, from their totals."""
        pooled, ids = GroupSums(self.source.width), [i for i, level in enumerate(levels) if level.n]
        means, weights = np.array([levels[i].mean() for i in ids]), np.array([levels[i].weight for i in ids])
        pooled.add(np.array(ids), means, weights)
        return replace(self, pooled=pooled)

    @property
    def columns(self) -> Columns:
        read = self.source.columns
        return Columns(tuple(dict.fromkeys((*read.features, *self.unit.indicators))), read.weights)

    @property
    def width(self) -> int:
        return self.source.width

    @property
    def unit_means(self) -> UnitMeans | None:
        return None if self.unit.is_shared else UnitMeans(self.source, self.unit.column)

    def means(self, site: SiteFacts) -> GroupSums:
        return self.pooled or site.means[UnitMeans(self.source, self.unit.column)]

    def describe(self) -> str:
        return f"{self.source.describe()}, less their means by {group_name(self.unit.column)}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, weights = self.source.apply(block, site)
        means, ids = self.means(site), self.unit.ids(block)
        if weights is None:
            return means.demeaned(ids, rows), None
        within, counted = np.zeros(rows.shape), weights > 0
        within[counted] = means.demeaned(ids[counted], rows[counted])
        return within, weights

    def shares(self, block: Block, site: SiteFacts) -> Floats:
        """Return each row's share of its unit's weight."""
        weights = self.source.apply(block, site)[1]
        shares = np.ones(len(block)) if weights is None else weights.copy()
        shares[shares > 0] /= self.means(site).weights[self.unit.ids(block)[shares > 0]]
        return shares

    def own_leverage(self, block: Block, site: SiteFacts, weights: Floats) -> Floats:
        """The part of each row's leverage that comes from its unit's effect."""
        own = self.shares(block, site)
        return np.where((own < 1) & (weights > 0), own, 0)  # a unit of one row has no score to correct

    def sizes(self, block: Block, site: SiteFacts) -> Floats:
        """Return the size of each row's unit."""
        return self.means(site).weights[self.unit.ids(block)]


@frozen
class QuasiDemeaned(Within):
    """The columns, after any constant, less θ times their unit's mean: θ = 1 − 1/√(1 + T·σᵤ²/σₑ²)."""

    constant: bool
    variance_ratio: float | None = fitted()

    @property
    def width(self) -> int:
        return self.constant + self.source.width

    def describe(self) -> str:
        return f"{self.source.describe()}, less a share of their means by {group_name(self.unit.column)}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, _ = self.source.apply(block, site)
        means, ids = self.means(site), self.unit.ids(block)
        kept = 1 / np.sqrt(1 + self.sizes(block, site)[:, None] * (self.variance_ratio or 0.0))
        quasi = means.demeaned(ids, rows) + kept * means.means(ids)
        return np.hstack([kept, quasi]) if self.constant else quasi, None


@frozen
class MeansOfUnits(Within):
    """The means of each row's unit, weighted by a power of the unit's size: −1, 0 or 1."""

    power: int = 0

    def describe(self) -> str:
        weighted = ("", ", weighted by its size", ", weighted by one over its size")[self.power]
        return f"the means of {self.source.describe()} in each row's {group_name(self.unit.column)}{weighted}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        means = self.means(site).means(self.unit.ids(block))
        if not self.power:
            return means, None
        return means, self.sizes(block, site) if self.power > 0 else self.shares(block, site)


@frozen
class ClusterNumbers(Transform):
    """The number of each row's cluster."""

    cluster: Group

    @property
    def columns(self) -> Columns:
        return Columns(self.cluster.indicators)

    @property
    def width(self) -> int:
        return 1

    @property
    def labels(self) -> tuple[str, ...]:
        return () if self.cluster.is_shared else (self.cluster.column,)

    def describe(self) -> str:
        return f"the serial number of {group_name(self.cluster.column)}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        return self.cluster.ids(block)[:, None].astype(np.float64), None


@frozen
class UnitsPresent(Transform):
    """One over the site's rows of each row's shared unit, which adds up to the number of units that the site has."""

    unit: Group

    @property
    def columns(self) -> Columns:
        return Columns(self.unit.indicators)

    @property
    def width(self) -> int:
        return 1

    @property
    def unit_means(self) -> UnitMeans:
        return UnitMeans(self.columns, SITE)

    def describe(self) -> str:
        return f"the number of levels of {group_name(self.unit.column)} that have rows"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        whole = site.means[self.unit_means]
        [others] = whole.sums(np.array([0]))
        return 1 / np.append(whole.weights[0] - others.sum(), others)[self.unit.ids(block), None], None


@frozen
class Straddling(Within):
    """1 for a row whose unit lies in several clusters, unless it happens to be in their middle one; else 0."""

    def describe(self) -> str:
        return f"whether {self.source.describe()} varies within a row's {group_name(self.unit.column)}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        return (super().apply(block, site)[0] != 0).astype(np.float64), None
