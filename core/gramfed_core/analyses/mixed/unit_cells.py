"""The guarded cells of the totals of units' means, which are known only once the units' sizes are.

Such a total multiplies the means in every two columns. So a column in which few units stand out, as the one patient
who missed a visit does, shows those units' means in all other columns. And two totals that weigh the units by their
size in two ways can cancel any one size, which leaves the one woman who has another size than the other women.
"""

from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.mixed.sizes import CLASSES, class_of, fewest_left
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block, Feature
from gramfed_core.engine.analysis import Scope
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.engine.transform import (
    Columns,
    SiteFacts,
    SiteRules,
    Tally,
    Transform,
    UnitMeans,
    Weighted,
    fitted,
    group_name,
)
from gramfed_core.frozen import frozen

MOST_WEIGHTS = 3  # under which all units are summed, beside their sizes
MOST_CANCELLED = 200  # the sizes whose cancelling is tried
BANDED = -1  # the class of the units in the band
_KINDS = 3  # of cell, for each column
_NUMBERS = 4  # that a site sends of a cell
_ALIKE = 1e-9  # of a column's range: means that differ by less differ by rounding


@frozen
class WithReferences(Transform):
    """A model's rows, and then the levels that have no column. Their sums follow from the others'."""

    source: Transform
    references: tuple[Feature, ...]

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def width(self) -> int:
        return self.source.width + len(self.references)

    def describe(self) -> str:
        return self.source.describe()

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        return np.column_stack([self.source.apply(block, site)[0], *map(block.column, self.references)]), None


class Units:
    """A site's units, and the cells that they are in.

    The first cell is all of them. Then come, by column, those that differ from each side of a flag, and those that
    differ from the rest.
    """

    def __init__(self, sums: GroupSums, least: int) -> None:
        self.ids = np.flatnonzero(sums.weights)
        self.sizes, means = sums.weights[self.ids], sums.means(self.ids)
        low, high, offsets = means.min(axis=0), means.max(axis=0), abs(sums.offsets(self.ids)).max(axis=0)
        self.tolerance = _ALIKE * (high - low + offsets) + 1e-14 * np.maximum(-low, high)

        def differ(values: Floats | Integers, among: Floats = means) -> Booleans:
            return np.asarray(abs(among - values) > self.tolerance)

        # If fewer than `least` units differ from a column's commonest mean, most of the first ones have it.
        head = means[: 2 * least]
        self.usual = head[np.argmin([differ(each, head).sum(axis=0) for each in head], axis=0), range(len(low))]
        self.differing = differ(self.usual)
        has_two = (high - low > self.tolerance) & ~(differ(low) & differ(high)).any(axis=0) & (len(means) > 2)
        is_flag = has_two & (offsets == 0)  # any other can be one of 0 and 1 only
        sides = differ(np.where(is_flag, low, 0)), differ(np.where(is_flag, high, 1)) | (~is_flag & (high > 1))
        # A few units that are all alike here may be the only ones of their kind, but they cover nobody.
        sharing, known = (~self.differing).sum(axis=0), [np.ones((len(means), 1), dtype=bool), *sides]
        are_rare, apart = (sharing < least) & ~self.differing.any(axis=0), self.differing | (sharing < 2)
        self.members, self.covering = np.hstack([*known, apart | are_rare]), np.hstack([*known, apart])

    def in_any(self, cells: tuple[int, ...] | None) -> Booleans:
        return np.asarray(self.members[:, list(cells or ())].any(axis=1))


def _numbers(found: Integers, cover: Integers, rules: SiteRules) -> Integers:
    """As in a count round: the count up to a cap, whether it reaches the cap, whether the cell is few, and whether
    it may not be covered."""
    few = (found > 0) & (found < rules.min_count)
    return np.array([np.minimum(cover, rules.min_count), cover >= rules.min_count, few, few & (not rules.takes_cover)])


def _uncovered(numbers: Integers, scope: Scope) -> Booleans:
    """The cells that are few somewhere, unless enough units remain once any colluders subtract their own."""
    capped, full, few, refused = numbers
    least, colluders = scope.min_count, scope.cover // scope.min_count - 1
    theirs = colluders * (least - 1) + np.minimum(full, colluders)
    return np.asarray((few > 0) & ((capped - theirs < least) | (refused > 0)))


@frozen
class _OfUnits(Tally):
    rows: WithReferences
    unit: str

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.rows.columns

    @property
    def unit_means(self) -> UnitMeans:
        return UnitMeans(self.rows, self.unit)

    @property
    def size(self) -> int:
        """The number of cells."""
        return 1 + _KINDS * self.rows.width

    def units(self, site: SiteFacts) -> Units:
        return Units(site.means[self.unit_means], site.rules.min_count)


@frozen
class SizeTally(_OfUnits):
    """Each unit in the class of its number of rows, unless it is in the band."""

    banded: tuple[int, ...] | None = fitted()  # the cells whose units are

    @property
    def width(self) -> int:
        return len(CLASSES)

    def describe(self) -> str:
        return f"the units of {group_name(self.unit)} that have each number of rows"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        units = self.units(site)
        return class_of(units.sizes[~units.in_any(self.banded)])


class Odd(NamedTuple):
    """The columns that vary within units, and in whose means few units stand out. Of a column that is constant
    within units, a total of the means shows no more than the plain one."""

    counts: dict[int, int]  # by column, the units that are known to stand out
    cells: Booleans  # those that such columns make


class OddUnits(_OfUnits):
    """The numbers of each cell, and then whether each column varies within any unit."""

    @property
    def width(self) -> int:
        return _NUMBERS * self.size + self.rows.width

    def describe(self) -> str:
        return (
            f"the units of {group_name(self.unit)} whose means stand out in {self.rows.describe()}, up to a cap, and "
            "whether they are few here"
        )

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        units, rows = self.units(site), self.rows.apply(block, site)[0]
        numbers = _numbers(units.members.sum(axis=0), units.covering.sum(axis=0), site.rules)
        varies = (abs(site.means[self.unit_means].demeaned(block.groups(self.unit), rows)) > units.tolerance).any(
            axis=0
        )
        return np.repeat(np.arange(self.width), np.append(numbers, varies))

    def odd(self, total: Integers, scope: Scope) -> Odd:
        numbers, varies = total[: -self.rows.width].reshape(_NUMBERS, -1), total[-self.rows.width :] > 0
        uncovered = _uncovered(numbers, scope)[1:].reshape(_KINDS, -1) & varies
        uncovered[:, self.rows.source.width :] = False
        counts = (numbers[0, 1:].reshape(_KINDS, -1) * uncovered).max(axis=0)
        places = np.flatnonzero(uncovered.any(axis=0)).tolist()
        return Odd({place: int(counts[place]) for place in places}, np.append(False, uncovered))


@frozen
class Remainders(_OfUnits):
    """For each of some classes of size, the numbers of what is left of each cell without that class."""

    classes: tuple[int, ...] | None = fitted()
    banded: tuple[int, ...] | None = fitted()

    @property
    def width(self) -> int:
        return _NUMBERS * len(self.classes or range(MOST_CANCELLED + 1)) * self.size

    def describe(self) -> str:
        return (
            f"the units of {group_name(self.unit)} in each level or flag of {self.rows.describe()}, but for those of "
            "each number of rows, up to a cap, and whether they are few here"
        )

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        units, rules = self.units(site), site.rules
        classes = np.where(units.in_any(self.banded), BANDED, class_of(units.sizes))

        def without_each(members: Booleans) -> Integers:
            return np.asarray(
                members.sum(axis=0) - [members[classes == each].sum(axis=0) for each in self.classes or ()]
            )

        found, cover = without_each(units.members), without_each(units.covering)
        if not rules.takes_cover:  # then no combination of the totals may rest on few
            by_class = np.array([units.members[classes == each].sum(axis=0) for each in np.unique(classes)])
            found = np.minimum(found, [fewest_left(counts, MOST_WEIGHTS) for counts in by_class.T])
        if rules.allow_site_means is False:  # and no remainder may be this site's alone
            found[:, 0] = cover[:, 0] = np.minimum(found[:, 0], rules.min_count - 1)
        return np.repeat(np.arange(self.width), _numbers(found, cover, rules).ravel())

    def failing(self, total: Integers, scope: Scope) -> Booleans:
        """The cells of which cancelling one class leaves few units."""
        return np.asarray(_uncovered(total.reshape(_NUMBERS, -1, self.size), scope).any(axis=0))
