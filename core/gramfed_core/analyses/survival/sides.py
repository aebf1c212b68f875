"""The levels and flags within the cells of a common baseline.

A cell's sum of e^η·x, for a level that one of its rows has, is that row's e^η. So each term is summed over runs of
cells in which none of its sides is few, and the bare counts then say how a run's sum is spread over its cells.
"""

import math
from collections.abc import Iterator

import numpy as np

from gramfed_core.analyses.survival.follow_up import values_of
from gramfed_core.analyses.survival.grid import Grid
from gramfed_core.analyses.survival.interval_rows import Point, most_cells
from gramfed_core.analyses.survival.likelihood import OfCox
from gramfed_core.analyses.survival.runs import Cover, Runs
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import SiteFacts, Tally, fitted, required
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, norms

_FLAG_ROWS = 10  # two values in fewer make no flag, unless they are 0, 1 or 2
_TILTS = 8

Term = tuple[Variable, ...]


def term_of(feature: Feature) -> Term:
    return tuple(piece.variable for piece in feature.pieces)


def count_sides(term: Term) -> int:
    return math.prod(len(variable.levels) or 2 for variable in term)


def _sides(variable: Variable, block: Block, mean: float | None) -> list[Booleans]:
    """The sets of rows that a variable's sums can single out. A varied number has all rows on both sides."""
    values = values_of(variable, block)
    if variable.levels:
        return [values == level for level in range(len(variable.levels))]
    low, high, everyone = values.min(), values.max(), np.ones(len(values), dtype=bool)
    may_be_flag = len(values) >= _FLAG_ROWS or {low, high} <= {0, 1, 2}
    if may_be_flag and ((values == low) | (values == high)).all():
        is_high = values > (mean if mean is not None else low if low < high else 0)
        return [~is_high, is_high]
    is_unusual = values != np.median(values)
    return [everyone, is_unusual if may_be_flag and 2 * is_unusual.sum() <= len(values) else everyone]


@frozen
class Sides(Cover, OfCox):
    """For each side of each term, such as a level, its rows in each cell."""

    at: Point | None = fitted()

    @property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(map(term_of, self.model.regressors)))

    @property
    def runs(self) -> Runs:
        return Runs(most_cells(self.model, self.at.grid if self.at else None), every=False)

    @property
    def sequences(self) -> int:
        return sum(map(count_sides, self.terms))

    def describe_cells(self) -> str:
        return "the rows of each level and flag of a Cox model, in runs of its merged intervals"

    def _members(self, block: Block) -> Iterator[tuple[Term, Booleans]]:
        means = dict(zip(self.model.regressors, required(self.at).centre.tolist(), strict=False))
        for term in self.terms:
            crossed = [np.ones(len(block), dtype=bool)]
            for variable in term:
                sides = _sides(variable, block, means.get(Feature((Piece(variable),))))
                crossed = [rows & side for rows in crossed for side in sides]
            yield from ((term, rows) for rows in crossed)

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        cells, length = required(self.at).grid.cells(block), self.runs.cells
        return np.concatenate(
            [i * length + cells[rows & (cells >= 0)] for i, (_, rows) in enumerate(self._members(block))]
        )


class EventSides(Sides):
    """For each side of a term that multiplies a value, as in arm:age, its events within the grid and beyond."""

    @property
    def runs(self) -> Runs:
        return Runs(2)

    def describe_cells(self) -> str:
        return "the events of each level and flag that multiplies a value in a Cox model"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        grid = required(self.at).grid
        is_event, is_late = self.model.follow_up.codes(block) == grid.code, grid.cells(block) % 2

        def has_value(term: Term) -> bool:
            seen = (set(np.unique(values_of(each, block))[:3]) for each in term if not each.levels)
            return len(term) > 1 and any(not (values <= {0, 1} or values <= {1, 2}) for values in seen)

        shown = {term: has_value(term) for term in self.terms}
        members = enumerate(self._members(block))
        return np.concatenate([2 * i + is_late[rows & is_event & shown[term]] for i, (term, rows) in members])


@frozen
class FlagCounts(Tally, OfCox):
    """For each cell, its rows that have each of some regressors at 1, or at 2 if its values are 1 and 2."""

    grid: Grid | None = fitted()
    highs: tuple[float, ...] | None = fitted()  # NaN for a regressor that is not counted

    @property
    def width(self) -> int:
        return most_cells(self.model, self.grid) * len(self.model.regressors)

    def describe(self) -> str:
        return "the rows of each level and flag of a Cox model, in each of its merged intervals"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        cells, terms = required(self.grid).cells(block), len(self.model.regressors)
        rows, places = np.nonzero(block.values(self.model.regressors) == required(self.highs))
        return np.asarray(cells[rows] * terms + places)


class Spread:
    """From each regressor's sums over runs to its mean in each cell."""

    def __init__(self, leaders: Integers, lows: Floats, shares: Floats) -> None:
        """`lows` are the flags' lower values, centred, and NaN for the rest. `shares` are those of each cell's rows
        that have the higher."""
        self.leaders, self._lows, self._shares = leaders, lows, shares

    def means(self, risks: Floats, sums: Floats) -> Floats:
        columns = []
        for place, leaders in enumerate(self.leaders.T):
            weights = np.bincount(leaders, risks)[leaders]
            means = sums[leaders, place] / np.where(weights > 0, weights, 1)
            if not np.isnan(low := self._lows[place]):
                tilted = _tilted(
                    self._shares[:, place], means - low, risks / np.where(weights > 0, weights, 1), leaders
                )
                means = np.where(risks < weights, low + tilted, means)
            columns.append(means)
        return np.column_stack(columns)


def _tilted(shares: Floats, wanted: Floats, weights: Floats, leaders: Integers) -> Floats:
    """With their odds multiplied alike within each run, so that their weighted mean there is the wanted one."""
    wanted = np.clip(wanted, 1e-30, 1 - 1e-16)
    for _ in range(_TILTS):
        found = np.clip(np.bincount(leaders, weights * shares)[leaders], 1e-30, 1 - 1e-16)
        high, low = shares * wanted / found, (1 - shares) * (1 - wanted) / (1 - found)
        shares = high / (high + low)
    return np.asarray(shares + wanted - np.bincount(leaders, weights * shares)[leaders])


def higher_values(plain: Moments, terms: int) -> Floats:
    """For each regressor, 1 if its moments are those of 0s and 1s, 2 if of 1s and 2s, and otherwise NaN."""
    means, squares = plain.mean()[:terms], norms(plain)[0][:terms] ** 2 / plain.n
    return np.select([abs(squares - means) < 1e-12, abs(squares - 3 * means + 2) < 1e-12], [1.0, 2.0], np.nan)
