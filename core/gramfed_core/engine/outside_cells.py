"""Guarded cells that look beyond a site's own rows of one study: to the other sites, and to earlier studies."""

import functools
import itertools
import math
from collections.abc import Sequence

from gramfed_core.engine.cells import MOST_LISTED, SampleGuard, Split
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted


@frozen
class OtherSites(SampleGuard):
    """A level that one site alone has, or a column that is constant within sites, shows a site's own sums.

    These cells count sites: those that have each level, or those at which the column varies.
    """

    split: Split

    noun = "site"
    rule = "allow_site_means"

    @property
    def size(self) -> int:
        return len(self.split.levels) or 1

    @property
    def spare_sites(self) -> int:
        return bool(self.split.levels)  # the site that asks is among those counted

    def describe(self, cell: int) -> str:
        if self.split.levels:
            return f"the sites that have {self.split.describe(cell)}"
        return f"the sites at which {quoted(str(self.split.variable))} varies"

    def columns(self, cell: int) -> Sequence[str]:
        return self.split.variable.columns


@frozen
class SitesWithRows(SampleGuard):
    """Where each analysis has its own rows, a site may have none, and the total is then that of fewer sites."""

    noun = "site"
    rule = "allow_site_means"
    spare_sites = 1

    def describe(self, cell: int) -> str:
        return "the sites that have any of its rows"

    def columns(self, cell: int) -> Sequence[str]:
        return ()


@frozen
class PastRows(SampleGuard):
    """The rows by which a total differs from one of an earlier study: all, and then within each cell of crossings."""

    release: bytes  # what the sites that sent that total call it
    crossings: tuple[tuple[Split, ...], ...]

    @functools.cached_property
    def sides(self) -> list[tuple[tuple[Split, int], ...]]:
        """Of each cell but the first."""
        each = ([[(split, side) for side in range(split.sides)] for split in splits] for splits in self.crossings)
        return [sides for choices in each for sides in itertools.product(*choices)]

    @property
    def size(self) -> int:
        return 1 + sum(math.prod(split.sides for split in splits) for splits in self.crossings)

    @property
    def is_listed(self) -> bool:
        return self.size <= MOST_LISTED

    def describe(self, cell: int) -> str:
        within = "".join(f" with {split.describe(side)}" for split, side in self.sides[cell - 1]) if cell else ""
        return f"the rows{within} by which this study differs from an earlier one"

    def columns(self, cell: int) -> Sequence[str]:
        return [name for split, _ in self.sides[cell - 1] for name in split.variable.columns] if cell else ()

    def reason(self, cell: int) -> str:
        return f"too few people are among {self.describe(cell)}. The sites are told which rows would work."
