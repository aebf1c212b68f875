"""Rule 5, stray digits.

If all ages are whole years but one of 57.5, the fraction of every exact sum with age belongs to that one person, and
so gives half of each of their values.

A column that was converted from another unit does the same for a whole site. If it holds multiples of 1.8016 and the
other sites whole numbers, the fraction of a total tells which multiple this site's own sum is.

Such values are rounded. It is the only rule that changes a number.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.variable import Variable
from gramfed_core.disclosure.numbers import Chunk, Numbers, RowKeys
from gramfed_core.names import fold

# The steps to which people round, from a million to 5e-9, as (a, b) for a/b. Each divides the one before it.
GRIDS = (
    *((10**e // half, 1) for e in range(6, 0, -1) for half in (1, 2)),
    *((1, 10**e * half) for e in range(9) for half in (1, 2)),
)
_OVER, _UNDER = np.array(GRIDS, dtype=np.float64).T
STEPS = _OVER / _UNDER
COARSE_STEPS = 10  # that a column must span before a step of 5 or more counts as its rounding
EVERY_ROW = -1  # in place of a row's key

_GAPS = 16  # between neighbouring values, from which their spacing is found
_DIVISORS = np.arange(1, 501)  # the median gap is taken to span so many spacings at most
_MOST = 0.75  # of the gaps or values must fit, since a few may have been typed in or imputed
_SURPLUS = 50  # digits that are this much finer than the spacing were not measured


class Rounding(NamedTuple):
    """One value that is rounded, or a whole column. A later matrix of the same rows rounds it again."""

    variable: str  # see `identity`
    name: str  # for a message
    grid: int  # the place of its step in `GRIDS`
    key: int  # of its row, or EVERY_ROW


Roundings = tuple[Rounding, ...]


def identity(variable: Variable) -> str:
    """Return what tells a variable from those of other plans."""
    return fold(variable.columns[0]) if variable.plain else f"{variable.name} = {variable.expression.text}"


def step_text(grid: int) -> str:
    return f"{STEPS[grid]:.10f}".rstrip("0").rstrip(".")


def is_variable(feature: Feature) -> bool:
    """Say whether a column is one numeric variable, and no level or product."""
    return len(feature.pieces) == 1 and feature.pieces[0].level is None


def rounded(values: Floats, grid: int | Integers) -> Floats:
    """Round to the nearest multiple of a step. A value too large to have such digits stays."""
    scaled = values * _UNDER[grid] / _OVER[grid]
    return np.where(abs(scaled) < 1e15, np.rint(scaled) * _OVER[grid] / _UNDER[grid], values)


def off_grid(chunk: Chunk, cap: int) -> Integers:
    """Count the people with a value off each grid, in each column. Only counts below `cap` are exact.

    The first rows settle the coarse grids. A value on a grid is on every finer one, so the other rows mostly need
    one test, on the coarsest grid that is still open.
    """
    every_grid = np.arange(len(GRIDS))
    head = chunk.only(np.arange(min(len(chunk), 8 * cap)))
    counts = head.people(rounded(head.values[:, :, None], every_grid) != head.values[:, :, None])
    columns = np.flatnonzero(counts[:, -1] < cap)
    coarsest = np.argmax(counts[columns] < cap, axis=1)
    values = chunk.values if len(columns) == len(counts) else chunk.values[:, columns]
    near = values * (_UNDER / _OVER)[coarsest]
    np.rint(near, out=near)
    near *= _OVER[coarsest]
    near /= _UNDER[coarsest]
    is_off = near != values
    for place in np.flatnonzero(is_off.any(axis=0)):
        strays, column, finer = chunk.only(np.flatnonzero(is_off[:, place])), columns[place], coarsest[place]
        own = strays.values[:, [column]]
        counts[column, finer:] = strays.people(rounded(own, every_grid[finer:]) != own)
    return counts


def _spacing(distinct: Floats) -> float:
    """Return the largest step of which most gaps between some ordered values are multiples, or 0 if there is none."""
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-12 * abs(distinct[1:])]  # a smaller one is an error of arithmetic
    if len(gaps := gaps[max(len(gaps) - _GAPS, 0) // 2 :][:_GAPS]) < 2:
        return 0.0
    steps = np.sort(gaps)[len(gaps) // 2] / _DIVISORS
    multiples = gaps / steps[:, None]
    fits = (abs(multiples - np.maximum(np.rint(multiples), 1)) < 1 / _SURPLUS).sum(axis=1) >= _MOST * len(gaps)
    return float(steps[fits].max(initial=0))


def conversion_grids(sample: Floats) -> Booleans:
    """Say for each grid whether a column may have to be rounded to it, given a sample of its values.

    A converted column shows in its numbers, wherever it was converted: they are evenly spaced, and have far more digits
    than that spacing needs. Only grids that are finer than the spacing are used, so no two values become one.
    """
    distinct = np.unique(sample[np.isfinite(sample)])
    if spacing := (distinct % 1).any() and _spacing(distinct):
        measured = distinct / STEPS[spacing / _SURPLUS <= STEPS].min(initial=STEPS[0])
        if np.mean(abs(measured - np.rint(measured)) < 1e-3) < _MOST:
            return np.asarray(min(1.001 * spacing, 1) >= STEPS)
    return np.zeros(len(GRIDS), dtype=bool)


def coarsest_grids(cells: Booleans) -> dict[int, int]:
    """Return, for each column that has any grid marked, the coarsest of those."""
    return {int(column): int(cells[column].argmax()) for column in np.flatnonzero(cells.any(axis=1))}


def rounding(feature: Feature, grid: int, key: int = EVERY_ROW) -> Rounding:
    return Rounding(identity(feature.pieces[0].variable), feature.pieces[0].variable.name, grid, key)


def values_off(numbers: Numbers, grids: Mapping[int, int]) -> Roundings:
    """Find the values that lie off some columns' grids."""

    def look(chunk: Chunk) -> Roundings:
        found = []
        for column, grid in grids.items():
            values = chunk.values[:, column]
            keys = chunk.keys.current[rounded(values, grid) != values].tolist()
            found += [rounding(numbers.features[column], grid, key) for key in keys]
        return tuple(found)

    return cast("Roundings", numbers.fold(look, operator.add)) if grids else ()


def cells_of(features: Sequence[Feature], roundings: Roundings) -> Booleans:
    """Say for each column and grid whether a value is rounded to it."""
    done = {(each.variable, each.grid) for each in roundings}
    cells = np.zeros((len(features), len(GRIDS)), dtype=bool)
    for column, feature in enumerate(features if done else ()):
        if is_variable(feature):
            cells[column] = [(identity(feature.pieces[0].variable), grid) in done for grid in range(len(GRIDS))]
    return cells


def with_roundings(block: Block, keys: RowKeys, features: tuple[Feature, ...], roundings: Roundings) -> Block:
    """Return the block with some values rounded. All that is computed from a rounded column follows it."""
    if not roundings:
        return block

    def rounded_in(values: Floats, variable: str) -> Floats:
        for each in (each for each in roundings if each.variable == variable):
            is_its_row = each.key == EVERY_ROW or (keys.current == each.key) | (keys.by_place == each.key)
            values = np.where(is_its_row, rounded(values, each.grid), values)
        return values

    numbers = block.rows.numbers.copy(order="F")
    for place, name in enumerate(block.schema.numbers):
        numbers[:, place] = rounded_in(numbers[:, place], fold(name))
    block = Block(replace(block.rows, numbers=numbers), block.schema, block.start)

    def values(piece: Piece) -> Floats:
        return rounded_in(block.column(Feature((piece,))), identity(piece.variable))

    return block.with_columns({each: np.asarray(math.prod(map(values, each.pieces))) for each in features})
