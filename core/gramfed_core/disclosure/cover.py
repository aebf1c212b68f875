"""Cover from the pool, for rules 4 and 5 of one matrix.

Only totals are read, so a cell that is small at one site is safe if enough people elsewhere share it. For each cell a
site sends its count up to a cap of k, and whether the cell is small there. The cell is covered if the counts add up
to (1 + colluders)·k: then k people remain after any colluding sites subtract their own.
"""

from collections.abc import Mapping

import numpy as np

from gramfed_core.array_types import Booleans, Integers
from gramfed_core.data.features import described
from gramfed_core.disclosure import digits
from gramfed_core.disclosure.cells import PAIR_CELLS, cell_words
from gramfed_core.disclosure.matrix_rules import Findings
from gramfed_core.disclosure.numbers import sources_of, with_implied
from gramfed_core.disclosure.policy import Policy, Strictest
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.outline import Outline

CROSSINGS, STRAYS = "crossings", "strays"  # the names by which a site asks for the two checks
MOST_COLUMNS = 1_000  # of a matrix whose crossings a count round can hold
# One count of 64 bits holds a cell's people, the sites where it is small, and those that take no cover for it.
_SMALL, _VETOED = 40, 52


def packed(people: Integers, small: Booleans, vetoed: Booleans | bool = False) -> Integers:
    return np.asarray(people + (np.int64(1) << _SMALL) * small + (np.int64(1) << _VETOED) * (small & vetoed))


def people_alone(counts: Integers) -> Integers:
    """Drop the marks of small cells, for a site that gives cover and needs none."""
    return counts % (1 << _SMALL)


def uncovered(counts: Integers, needed: Integers | int) -> Booleans:
    """Find the cells that are small at some site, and that the pool does not cover."""
    return np.asarray((counts >= 1 << _VETOED) | ((counts >= 1 << _SMALL) & (counts % (1 << _SMALL) < needed)))


class _Cover:
    """What the two checks share: the matrix's columns, and each one's cap."""

    def __init__(self, outline: Outline, strictest: Strictest) -> None:
        self._outline, self._strictest = outline, strictest
        self._features = with_implied(outline.first_round[0].transform.columns.features)

    def _caps(self, *rules: str) -> Integers:
        return np.array([max(self._strictest.least(r, sources_of(each)) for r in rules) for each in self._features])

    def refusals(self, counts: Integers) -> Mapping[Analysis, str]:
        return {}

    def notes(self, counts: Integers) -> list[str]:
        return []


class Crossings(_Cover):
    """Rule 4: the six cells of each two columns. If one is not covered, the matrix is not sent."""

    description = "for each cell of two columns, its count up to a cap, and whether it is small here"

    def __init__(self, outline: Outline, strictest: Strictest) -> None:
        super().__init__(outline, strictest)
        width = len(self._features)
        self._pairs = np.tril_indices(width if width <= MOST_COLUMNS else 0)
        caps = self._caps("min_count", "min_cell")
        self._cap = np.maximum(caps[self._pairs[0]], caps[self._pairs[1]]).repeat(PAIR_CELLS)
        self.length = len(self._cap)

    def site_counts(self, found: Findings, policy: Policy, *, gives_cover: bool) -> Integers:
        cover, sided = found.cells.cover(), found.cells.sided
        small = np.zeros(cover.shape, dtype=bool)
        small[np.ix_(sided, sided)] = found.small["min_count"] | found.small["min_cell"]
        people = cover[self._pairs].ravel()
        people = np.minimum(people, self._cap) * (gives_cover & (people >= policy.min_cell))
        return packed(people, small[self._pairs].ravel())

    def refusals(self, counts: Integers) -> Mapping[Analysis, str]:
        for place in np.flatnonzero(uncovered(counts, (1 + self._strictest.colluders) * self._cap))[:1]:
            pair, cell = divmod(int(place), PAIR_CELLS)
            first, second = (described(self._features[columns[pair]]) for columns in self._pairs)
            reason = (
                f"It was left out, since all sites together have too few people {cell_words(first, second, cell)}. "
                "Drop one of those terms or merge levels, or have each site trust the members."
            )
            return dict.fromkeys(self._outline.analyses, reason)
        return {}


class Strays(_Cover):
    """Rule 5: the values off each grid. The sites round those that are not covered."""

    description = "for each column and step of rounding, the values off it up to a cap, and whether they are few here"

    def __init__(self, outline: Outline, strictest: Strictest) -> None:
        super().__init__(outline, strictest)
        self._cap = self._caps("min_count")[:, None]
        self.length = len(self._features) * len(digits.GRIDS)

    def site_counts(
        self, found: Findings, converted: Booleans | bool, rounded_anyway: Booleans | bool, *, gives_cover: bool
    ) -> Integers:
        """Count a converted column as if just too few values were off the grid, so that one other site is no cover."""
        people = np.minimum(found.profile.off_grid, self._cap - converted) * gives_cover
        return packed(people, found.strays | converted | rounded_anyway, rounded_anyway).ravel()

    def to_round(self, counts: Integers) -> Booleans:
        """Say for each column and grid whether the sites that asked for cover there must round."""
        return uncovered(counts.reshape(len(self._cap), -1), (1 + self._strictest.colluders) * self._cap)

    def notes(self, counts: Integers) -> list[str]:
        return [
            f"Some values of {described(self._features[column])} had more digits than the rest, which the totals' last "
            f"digits would have shown. They were rounded to a multiple of {digits.step_text(grid)}."
            for column, grid in digits.coarsest_grids(self.to_round(counts)).items()
        ]
