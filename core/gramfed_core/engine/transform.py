"""Transforms: the rules that turn each of a site's rows into the row that is summed."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import field
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

_T = TypeVar("_T")

IMPLIED = " within `times`"

Weighted = tuple[Floats, Floats | None]  # rows, and their weights if they have any


def group_name(column: str) -> str:
    return "site" if column == SITE else quoted(column)


def fitted() -> Any:
    """Declares a transform's field that holds numbers from earlier totals. In an outline it is None."""
    return field(default=None, metadata={"fitted": True})


def required(value: _T | None) -> _T:
    """The value of such a field, where rows are summed."""
    if value is None:
        raise ModelError("An outline cannot be summed.")
    return value


Contrast = Mapping[Feature, float]  # by how much some features differ between two levels


@frozen
class Evening:
    """Gives the rows of one cell of two crossed splits the mean weight, in the entries that cross those two alone.

    Three cells with many rows take up the difference, so every margin stays exact. To change the rows' weight in all
    entries would give them away whole, since some of the true entries follow from other totals.
    """

    holds: Callable[[Block], Booleans]
    first: Contrast
    second: Contrast


@frozen
class SiteRules:
    """What of a site's policy bears on the cells that only a later round brings. By default, no policy."""

    min_count: int = 1
    takes_cover: bool = True  # whether other sites' rows count toward a cell that is few here
    allow_site_means: bool | None = True
    min_cell: int = 1  # a smaller count of this site's may not be shown, even bare


@frozen
class SiteFacts:
    """What a site knows of its own rows beyond the block at hand. It stays at the site."""

    means: Mapping["UnitMeans", GroupSums] = field(default_factory=dict)
    evened: Sequence["Evening"] = ()
    # If above 1: units count as if they had the mean size of a band of at least this many.
    band: int = 0
    learned: Collector | None = None  # the transform's `learner`, once it has seen the rows
    rules: SiteRules = SiteRules()
    kept_gaps: frozenset[Variable] = frozenset()  # the variables whose stand-ins stay, since too few rows lack them


class Completion(ABC):
    """Draws values for the gaps in a site's rows. It is given all of them in one block."""

    @abstractmethod
    def complete(self, block: Block, site: SiteFacts) -> Block: ...


@frozen
class Transform(ABC):
    """Turns each row into a derived row and, perhaps, a weight. Equal transforms are summed once."""

    # Whether it multiplies each row's products by a number that depends on the row, as a step's weight or a squared
    # residual does. Such a transform must give its `shortfall`.
    weighs_rows: ClassVar[bool] = False
    # Whether it takes all of a site's rows in one block, as risk sets do. It may then give any number of rows.
    at_once: ClassVar[bool] = False
    # Whether its total is bare counts, which `min_rows` and `min_cell` guard, and no rule on values.
    is_bare: ClassVar[bool] = False

    @property
    @abstractmethod
    def columns(self) -> "Columns":
        """All that it reads. The policy takes it that any of these may be multiplied by any other."""

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        """What it reads beside `columns`, only to put rows in order or in cells that it guards itself."""
        return ()

    @property
    def implied_flags(self) -> tuple[Variable, ...]:
        """Those over whose sides it sums its columns, though no formula names them. It guards their sides itself, so
        they are only compared with the cells of other analyses and studies. Each name ends in `IMPLIED`."""
        return ()

    @property
    def width(self) -> int:
        """Of a derived row. In an outline, the most that it can be."""
        return len(self.columns.features)

    @property
    def unit_means(self) -> "UnitMeans | None":
        """Those that it needs, which take a pass of their own."""
        return None

    def learner(self, rows: RowSet) -> Collector | None:
        """What must see those rows in a pass before it is applied to them, as the site's own fit must."""
        return None

    @property
    def unit_weighing(self) -> Hashable:
        """If it weighs the units' means by a function of their size: what tells that function from others."""
        return None

    @property
    def events(self) -> Feature | None:
        """A count, if the units in which it is always 0 add nothing to the total."""
        return None

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns of groups that it reads."""
        return (self.unit_means.by, *self.unit_means.of.labels) if self.unit_means else ()

    @property
    def guarded(self) -> tuple["Guarded", ...]:
        """The cells that its total can single out, beyond those that follow from its columns."""
        return ()

    @abstractmethod
    def apply(self, block: Block, site: SiteFacts) -> Weighted: ...

    @abstractmethod
    def describe(self) -> str:
        """The derived row, in words for a data officer."""

    @property
    def weighed(self) -> tuple[Feature, ...]:
        """If it weighs rows: the features whose products with each other are weighed. The last is a response."""
        return self.columns.features[:-1]

    def shortfall(self, block: Block, site: SiteFacts) -> Floats:
        """If it weighs rows: what each row's weight lacks of a mean that every party knows."""
        raise NotImplementedError

    def direction(self, contrast: Contrast) -> Floats:
        """By how much a derived row of weight 1 changes, if the weighed features do so."""
        return np.pad([contrast.get(feature, 0.0) for feature in self.weighed], (0, self.width - len(self.weighed)))

    def emphasis(self, block: Block, site: SiteFacts) -> Floats | None:
        """For rows whose size comes from their residual: each one's share of the pooled squared residuals."""
        return None

    def outline(self) -> Self:
        """The same rule with no fitted numbers, as it is known before the study."""
        changes: dict[str, Any] = {}
        for each in dataclasses.fields(self):
            value = getattr(self, each.name)
            if each.metadata.get("fitted"):
                changes[each.name] = None
            elif isinstance(value, Transform):
                changes[each.name] = value.outline()
        return dataclasses.replace(self, **changes)


@frozen
class Columns(Transform):
    """Some features, as they are."""

    features: tuple[Feature, ...]
    weights: Feature | None = None

    @property
    def columns(self) -> "Columns":
        return self

    @property
    def with_weights(self) -> tuple[Feature, ...]:
        return self.features if self.weights is None else (*self.features, self.weights)

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        if self.weights is None:
            return block.values(self.features), None
        weights = block.column(self.weights)
        block.require(weights >= 0, self.weights.name, "is a negative weight.")
        return block.values(self.features), weights

    def describe(self) -> str:
        names = listed((feature.name for feature in self.features), len(self.features)) or "no column"
        return names + (f", weighted by {quoted(self.weights.name)}" if self.weights else "")


@frozen
class Tally(Transform):
    """Puts rows into `width` cells, for a query whose shape is counts."""

    @abstractmethod
    def cells(self, block: Block, site: SiteFacts) -> Integers:
        """A cell for each time that a row counts, in an array of any shape. A negative one is no cell."""

    @property
    def cap(self) -> int | None:
        """The most that one site counts in a cell."""
        return None

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        """The block's counts, as one row."""
        cells = self.cells(block, site)
        return np.bincount(cells[cells >= 0], minlength=self.width)[None].astype(np.float64), None


@frozen
class Guarded(Tally):
    """Cells of a transform's own. It is left out if one is few at a site, and the pool does not cover that."""

    noun: ClassVar[str] = "row"  # what is counted

    @abstractmethod
    def describe_cell(self, cell: int) -> str: ...

    @property
    @abstractmethod
    def advice(self) -> str:
        """What to change in the plan, as a sentence."""


@frozen
class UnitMeans:
    """Derived rows, and the column of units within which their means are taken."""

    of: Transform
    by: str
