"""Rule 5, stray digits.

If all ages are whole years but one of 57.5, the fraction of every exact sum with age belongs to that one person, and
so gives half of each of their values. Such values are rounded. It is the only rule that changes a number.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.disclosure.numbers import Chunk

# The steps to which people round, from a million to 5e-9, as (a, b) for a/b. Each divides the one before it.
GRIDS = (
    *((10**e // half, 1) for e in range(6, 0, -1) for half in (1, 2)),
    *((1, 10**e * half) for e in range(9) for half in (1, 2)),
)
_OVER, _UNDER = np.array(GRIDS, dtype=np.float64).T
STEPS = _OVER / _UNDER
COARSE_STEPS = 10  # that a column must span before a step of 5 or more counts as its rounding

Roundings = Mapping[str, int]  # by a variable's name: the place of its step in `GRIDS`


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


def with_roundings(block: Block, features: tuple[Feature, ...], roundings: Roundings) -> Block:
    """Return the block with some variables rounded. All that is computed from a rounded column follows it."""
    if not roundings:
        return block
    numbers = block.rows.numbers.copy(order="F")
    for place, name in enumerate(block.schema.numbers):
        if name in roundings:
            numbers[:, place] = rounded(numbers[:, place], roundings[name])
    block = Block(replace(block.rows, numbers=numbers), block.schema, block.start)

    def values(piece: Piece) -> Floats:
        column, grid = block.column(Feature((piece,))), roundings.get(piece.variable.name)
        return column if grid is None else rounded(column, grid)

    return block.with_columns({each: np.asarray(math.prod(map(values, each.pieces))) for each in features})
