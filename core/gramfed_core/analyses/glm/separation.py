"""Separation: rows that some terms fit perfectly, such as those of a level with no events.

The likelihood then rises for ever in some direction. In the limit those rows carry no weight, so the other rows
give every coefficient that they can tell apart, and the rest are infinite or undefined.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.glm.families import GlmFamily
from gramfed_core.analyses.levels import NO_SHARE, Categories, is_flag
from gramfed_core.analyses.likelihoods.rows import Observations, ObservedRows
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.design import DesignMatrix
from gramfed_core.data.features import Feature
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import separation_error
from gramfed_core.frozen import frozen
from gramfed_core.moments.combine import Combination
from gramfed_core.moments.fixed import Fixed
from gramfed_core.moments.moments import Moments, gram_about, norms, rounded_gram
from gramfed_core.moments.solve import Fit

MOVED = 0.01  # how far a direction must move a row's predictor to separate the row


@frozen(eq=False)
class Separated:
    """Directions in which the likelihood rises for ever, each a coefficient for the constant and every regressor."""

    directions: tuple[Floats, ...]
    is_share: bool  # whether the outcome is bounded by 1, as well as by 0

    def __call__(self, rows: ObservedRows) -> Booleans:
        """Return which rows a direction carries toward a perfect fit."""
        found = np.zeros(len(rows.y), dtype=bool)
        for direction in self.directions:
            move = direction[0] + rows.x @ direction[1:]
            found |= ((move < -MOVED) & (rows.y == 0)) | ((move > MOVED) & (rows.y == 1) & self.is_share)
        return found


def blaming(direction: Floats, plain: Moments, titles: Sequence[str]) -> ModelError:
    """Return the error for a separating direction that leaves no finite estimate. `titles` name the regressors."""
    return separation_error(titles, direction[1:] * norms(plain)[1][: len(titles)])


def _cells(design: DesignMatrix, categories: Categories, gram: Fixed) -> Iterator[Combination]:
    """Yield the sets of rows that have a coefficient to themselves: flags, levels and crossed levels."""
    places = {feature: place for place, feature in enumerate(design.regressors, 1)}
    if design.intercept or any(Feature((pieces[0],)) in places for pieces in categories.levels.values()):
        places[Feature(())] = 0
    for place in range(1, len(design.regressors) + 1):
        if gram[0, place] > 0 and is_flag(gram, place):
            yield {place: 1}
            if Feature(()) in places:
                yield {0: 1, place: -1}
    combination = categories.combiner(places.get)
    crossed = (each.pieces for each in design.regressors if all(piece.level is not None for piece in each.pieces))
    for term in dict.fromkeys(tuple(piece.variable for piece in pieces) for pieces in crossed):
        cells = itertools.product(*(categories.levels[variable] for variable in term))
        yield from filter(None, (combination(Feature(cell)) for cell in itertools.islice(cells, limits.COLUMNS)))


def separated_cells(
    design: DesignMatrix, categories: Categories, source: Observations, plain: Moments, family: GlmFamily
) -> Floats | None:
    """Return the direction that separates the cells with no events, or nothing else, from the moments of the columns.

    Finding them before the steps saves a dozen rounds, in which their weights would fall toward 0.
    """
    gram, y = gram_about(plain, np.zeros(len(plain.columns))), source.terms + 1
    kinds = [(-1, gram[y])]
    if 1 in family.bounds:
        kinds.append((1, gram[y + 1] if source.has_failures else gram[0] - gram[y]))
    rounding = 2.0**-150 if plain.exact else NO_SHARE
    direction = np.zeros(y)

    def is_none(cell: Combination, sums: Fixed) -> bool:
        return bool(abs(sum(times * sums[place] for place, times in cell.items())) <= rounding * sums[0])

    for cell in _cells(design, categories, gram):
        signs = [sign for sign, sums in kinds if is_none(cell, sums)]
        if len(signs) == 1 and not is_none(cell, gram[0]):
            direction[list(cell)] += signs[0] * np.array(list(cell.values()))
    return direction if direction.any() else None


def in_full(fit: Fit, coef: Floats, terms: int) -> Floats:
    """Spread the coefficients of a fit's columns over the constant and all regressors."""
    direction = np.zeros(terms + 1)
    direction[[0] * fit.intercept + [i + 1 for i in fit.kept]] = coef
    return direction


def reach(direction: Floats, plain: Moments) -> float:
    """Return the root of the sum of squares by which a direction moves the rows' predictors. No row moves further."""
    centre, side = plain.mean(), len(direction)
    gram = rounded_gram(plain, centre)[:side, :side]
    centred = np.append(direction[0] + direction[1:] @ centre[: side - 1], direction[1:])
    return math.sqrt(max(float(centred @ gram @ centred), 0.0) * plain.n / plain.weight)


def _free_directions(rest: Fit, terms: int) -> dict[int, Floats]:
    """Return a direction that moves no remaining row, for each regressor that those rows cannot tell from others."""
    free = {j: -in_full(rest, combination, terms) for j, combination in rest.collinear.items()}
    for j, direction in free.items():
        direction[j + 1] = 1
    return free


def is_separating(direction: Floats, rest: Fit, plain: Moments) -> bool:
    """Whether a direction that is all but this one leaves the remaining rows, whose fit is `rest`, where they are."""
    free = _free_directions(rest, len(direction) - 1)
    return bool(free) and reach(direction - sum(direction[j + 1] * way for j, way in free.items()), plain) < MOVED


def undetermined(rest: Fit, plain: Moments) -> set[int]:
    """Return the places, in [1 X], of the coefficients that have no finite limit."""
    terms = len(rest.centre) - 1
    lengths, spreads = (np.append(math.sqrt(plain.weight), each[:terms]) for each in norms(plain))
    scales = spreads if rest.intercept else lengths
    found: set[int] = set()
    for j, direction in _free_directions(rest, terms).items():
        found.update(np.flatnonzero(abs(direction) * scales > 1e-6 * scales[j + 1]).tolist())
    return found
