"""A model's events by group, from the sums that its fit needs anyway."""

from collections.abc import Iterator, Sequence

import numpy as np

from gramfed_core.analyses.levels import Categories
from gramfed_core.array_types import Floats
from gramfed_core.data.design import DesignMatrix
from gramfed_core.data.features import Feature
from gramfed_core.frozen import frozen
from gramfed_core.moments.combine import Combination

FLAG_LEVELS = ("0", "1")
_ROUNDING = 1e-4  # far more than rounded sums are off by


@frozen
class EventCount:
    """The rows and the events of one group. A hidden count is None."""

    n: int | None  # rows, or the trials of cbind(successes, failures)
    events: int | None


@frozen
class EventCounts:
    overall: EventCount
    groups: dict[str, dict[str, EventCount]]  # by category or 0/1 term, and then by level
    is_share: bool  # whether each of `n` is an event or is none


def _cells(design: DesignMatrix, flags: Sequence[bool]) -> Iterator[tuple[str, dict[str, Combination]]]:
    """Yield the groups that have terms of their own, each level as a combination of the columns of [1 X]."""
    places = {Feature(()): 0} | {feature: place for place, feature in enumerate(design.regressors, 1)}
    categories = Categories(design.regressors)
    combination = categories.combiner(places.get)
    for category, pieces in categories.levels.items():
        cells = {level: combination(Feature((piece,))) for level, piece in zip(category.levels, pieces, strict=True)}
        if all(cells.values()):
            yield category.name, {level: cell for level, cell in cells.items() if cell}
    for place, (name, feature, is_flag) in enumerate(zip(design.terms, design.regressors, flags, strict=True), 1):
        if is_flag and len(feature.pieces) == 1 and feature.pieces[0].level is None:
            yield name, dict(zip(FLAG_LEVELS, ({0: 1, place: -1}, {place: 1}), strict=True))


def _whole(counts: Floats) -> list[EventCount]:
    """Round the counts of some groups, each a row with n and the events."""
    return [EventCount(n, events) for n, events in counts.round().astype(int).tolist()]


def count_events(
    design: DesignMatrix, sums: Floats, squares: Floats, events: Floats, *, is_share: bool
) -> EventCounts | None:
    """Count the events by group, from Σx, Σx² and Σx·events of each column of [1 X], with no weights.

    Return None if the outcome does not count anything.
    """
    both = np.column_stack([sums, events])
    is_whole = abs(both - both.round()).max(axis=1) < _ROUNDING
    if not is_whole[0] or both[0].max() > 2**53:
        return None
    flags = is_whole & (abs(sums - squares) < _ROUNDING) & (sums > 0.5) & (sums < sums[0] - 0.5)
    [overall], groups = _whole(both[:1]), {}
    for name, cells in _cells(design, flags[1:].tolist()):
        counts = np.array([sum(times * both[place] for place, times in cell.items()) for cell in cells.values()])
        if (abs(counts - counts.round()) < _ROUNDING).all():
            groups[name] = dict(zip(cells, _whole(counts), strict=True))
    return EventCounts(overall, groups, is_share)
