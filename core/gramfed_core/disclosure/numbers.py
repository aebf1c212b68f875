"""A matrix's rows as the rules see them: plain numbers, a chunk at a time, and the person behind each row."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers, Keys
from gramfed_core.data.features import Block, Feature, Piece, described
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import Schema
from gramfed_core.engine.collectors import Collector
from gramfed_core.frozen import frozen

_T = TypeVar("_T")

# A row's key is a keyed hash of its person, shifted by this, plus its number among that person's rows.
# Without identifiers, each place in a file is a person.
PERSON_SHIFT = 16


@frozen(eq=False)
class RowKeys:
    """The keys of a block's rows."""

    current: Keys  # by identifier if the site names that column, and else `by_place`
    by_place: Keys

    def __getitem__(self, rows: Any) -> "RowKeys":
        return RowKeys(self.current[rows], self.by_place[rows])


class SiteRows(Protocol):
    """What disclosure control may ask of a site's data."""

    id_column: str  # empty if none tells people apart
    are_new: bool  # whether the site says that these people are in no earlier study
    consortium: str  # its id; empty in a single study
    batches: tuple[str, ...]
    salt: int  # secret to the site

    def scan(self, collectors: Sequence[Collector]) -> Sequence[Collector]:
        """Show the study's rows to some collectors, and return them."""

    def fold(
        self,
        reading: tuple[Schema, RowSet, tuple[str, ...]],
        look: Callable[[Block, RowKeys], _T],
        combine: Callable[[_T, _T], _T],
    ) -> _T | None:
        """Look at each block of a row set of some batches, and combine what is seen. None if there is no row.

        All of a person's rows are in one block, next to each other.
        """


@frozen(eq=False)
class Chunk:
    """Some rows of a matrix. A person who has one row here has all of theirs here, next to each other."""

    values: Floats
    keys: RowKeys
    where: Callable[[int], str]  # a row's file and line

    def __len__(self) -> int:
        return len(self.values)

    def only(self, rows: Integers) -> "Chunk":
        return Chunk(self.values[rows], self.keys[rows], lambda row: self.where(int(rows[row])))

    @cached_property
    def starts(self) -> Integers:
        """The first row of each person."""
        people = self.keys.current >> np.uint64(PERSON_SHIFT)
        return np.flatnonzero(np.append(True, people[1:] != people[:-1])[: len(self)])

    @property
    def person(self) -> Integers:
        """For each row, its person's number in this chunk."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=len(self)))

    def people(self, cells: Booleans) -> Integers:
        """Count the people who have a row in each cell. `cells` has a column for each."""
        by_person = cells if len(self.starts) == len(self) else np.logical_or.reduceat(cells, self.starts)
        return np.asarray(by_person.sum(axis=0))

    def people_in_pairs(self, cells: Booleans) -> Integers:
        """For each two cells, count the people with a row in both, and then those with a row in just one."""
        if len(self.starts) < len(self):
            ways = (np.logical_and, np.logical_xor)
            return np.array([[self.people(way(cells, cell[:, None])) for cell in cells.T] for way in ways])
        indicators = cells.astype(np.float64)
        both = (indicators.T @ indicators).astype(np.int64)
        return np.array([both, np.add.outer(np.diag(both), np.diag(both)) - 2 * both])


@frozen(eq=False)
class Numbers:
    """The columns that the rules examine, over some rows. Those that are sent come first."""

    features: tuple[Feature, ...]
    sent: int
    are_people: bool  # whether identifiers tell people apart
    # Looks at each chunk, and combines what it sees. It gives None if there is no row.
    fold: Callable[[Callable[[Chunk], Any], Callable[[Any, Any], Any]], Any]

    @cached_property
    def sources(self) -> list[tuple[str, ...]]:
        """For each column, the columns of the site's table that it is computed from."""
        return list(map(sources_of, self.features))

    def name(self, column: int) -> str:
        return described(self.features[column])


def sources_of(feature: Feature) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for piece in feature.pieces for name in piece.variable.columns))


def with_implied(features: Iterable[Feature]) -> tuple[Feature, ...]:
    """Add the columns whose sums follow from these, or that these multiply: reference levels, and bare variables."""
    found = dict.fromkeys(features)
    for variables in dict.fromkeys(tuple(piece.variable for piece in feature.pieces) for feature in tuple(found)):
        choices = [[Piece(each, i, each.name) for i in range(len(each.levels))] for each in variables if each.levels]
        numeric = tuple(Piece(each, name=each.name) for each in variables if not each.levels)
        for levels in itertools.product(*choices) if choices else ():
            found |= dict.fromkeys([Feature(levels), Feature((*numeric, *levels))])
        found |= dict.fromkeys(Feature((piece,)) for piece in numeric)
    return tuple(found)


def bits_of(values: Floats) -> Keys:
    """Return each value's bits, with the high half folded onto the low one, which is 0 in a whole number."""
    bits = (values + 0.0).view(np.uint64)  # the sum turns −0 into 0
    bits ^= bits >> np.uint64(32)
    return bits
