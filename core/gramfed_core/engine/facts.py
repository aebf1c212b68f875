"""Facts: how an estimate says what kind of number it holds where, and how many people each number rests on.

An estimate states them and decides nothing. disclosure/publication.py reads them, and hides what the sites'
thresholds call for.
"""

import enum
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import field

from gramfed_core.frozen import frozen
from gramfed_core.names import fold

# The way to a number, or to an array of them, by fields, keys and indices: ("columns", "age", "mean", 0).
Place = tuple[str | int, ...]
EVERY = "every"  # in place of an index into an array


class FactKind(enum.Enum):
    GROUP = "all the output of a group that was summed apart"
    COUNT = "a number of people or events"
    MEAN = "a mean or a coefficient"
    SPREAD = "a spread, a quartile or a curve"


@frozen(eq=False)
class Counted:
    """What a count counts, so that the same count can be found in an analysis that has other rows."""

    variables: Sequence[str]  # that classify the rows, such as an outcome and an arm
    rows: int  # that were classified
    groups: Mapping[Hashable, int] = field(default_factory=dict)  # the rows of each level that it is part of
    rank: int = 0  # of two analyses that state it, the higher keeps it


@frozen(eq=False)
class Fact:
    """Some numbers of one kind, and the people on whom they rest."""

    kind: FactKind
    people: int  # for a count, the count itself
    places: Sequence[Place] = ()  # of the numbers, and of any others that would give them back, such as a percentage
    name: Hashable = None  # from `level_name` or `events_name`, if other estimates may hold the same count
    worth: float = 1  # to a reader: if one of several counts must go, it is the one that is worth least
    quoted: tuple[str, str] | None = None  # the words in which a warning may give it, and those words without it
    is_lacking: bool = False  # whether the result itself lacks the numbers. `people` may then be a guess
    cell: Counted | None = None  # of a count
    suggested_by: Sequence[Place] = ()  # estimates that give a count only roughly, and so betray only a small one


@frozen(eq=False)
class Total:
    """Counts that add up to another, or groups' means or spreads that pool to another. It states its members too."""

    parts: Sequence[Fact]
    whole: Fact | None = None  # None for one that is never hidden, such as an analysis's number of rows


Statement = Fact | Total


def level_name(column: str, level: str | None) -> Hashable:
    """Name the count of the rows that have a level of a column or, for None, that lack a value."""
    return fold(column), level


def level_sizes(column: str, levels: Sequence[str], sizes: Sequence[int | None], at: Place) -> Total:
    """State the rows of each level of a column, which add up to the analysis's. `at` is the place of `sizes`."""
    cell = Counted([column], sum(filter(None, sizes)))
    return Total(
        [
            Fact(FactKind.COUNT, size or 0, [(*at, i)], level_name(column, level), cell=cell)
            for i, (level, size) in enumerate(zip(levels, sizes, strict=True))
        ]
    )


def events_name(event: str) -> Hashable:
    """Name the count of all events of a survival analysis, given the words for its event."""
    return event
