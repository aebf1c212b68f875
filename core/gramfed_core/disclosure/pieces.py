"""Rule 6's pieces. Rows that were in just the same matrices form one.

Every sum or difference of totals is made of whole pieces. So each piece that a new matrix makes, or sends a new
column of, needs `min_rows` people and twice as many as all the columns ever sent of it, and must pass rules 2 to 5 on
those columns together.
"""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from gramfed_core.array_types import Floats, Keys
from gramfed_core.data.features import Feature
from gramfed_core.disclosure import digits
from gramfed_core.disclosure.combinations import across_entries
from gramfed_core.disclosure.digits import Roundings
from gramfed_core.disclosure.matrix_rules import Findings, examine
from gramfed_core.disclosure.numbers import PERSON_SHIFT, Chunk, Numbers, RowKeys, sources_of
from gramfed_core.disclosure.policy import Policy
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

ROWS_A_COLUMN = 2


@frozen(eq=False)
class Column:
    """One column of a matrix, in memory."""

    feature: Feature
    keys: Keys  # in ascending order
    values: Floats


@frozen(eq=False)
class Holder:
    """A matrix that has some of the new one's rows, or is the new one."""

    title: str
    keys: Keys
    sent: Sequence[Column]
    implied: Sequence[Column]  # such as reference levels

    def has(self, key: np.uint64) -> bool:
        return bool(key in self.keys[np.searchsorted(self.keys, key) :][:1])


def load_columns(numbers: Numbers, keys: Keys) -> list[Column]:
    def look(chunk: Chunk) -> list[tuple[Keys, Floats]]:
        rows = np.isin(chunk.keys.current, keys, assume_unique=True)
        return [(chunk.keys.current[rows], chunk.values[rows])]

    found, values = map(np.concatenate, zip(*numbers.fold(look, list.__add__), strict=True))
    ordered = np.asfortranarray(values[np.argsort(found)])
    return [Column(feature, keys, column) for feature, column in zip(numbers.features, ordered.T, strict=True)]


class RowPiece:
    """A piece: rows that were in just the same matrices, with every distinct column of those."""

    def __init__(self, keys: Keys, holders: list[Holder], *, are_people: bool) -> None:
        self._keys, self.holders, self._are_people = keys, holders, are_people
        self._findings: Findings | None = None
        self.people = len(np.unique(keys >> np.uint64(PERSON_SHIFT)))
        self._columns: list[Column] = []  # those that were sent come first
        self._by_values: dict[bytes, int] = {}
        self._places: dict[Column, int] = {}
        self._sent = {each: set(map(self._place, each.sent)) for each in holders}
        self._width = len(self._columns)
        # Two readings of one term differ only if their plans or their roundings give it other values.
        terms = {(column.feature, column.feature.name, place) for column, place in self._places.items()}
        self.is_aligned = len(terms) == len({term[:2] for term in terms})
        self._implied = {each: set(map(self._place, each.implied)) for each in holders}

    def _place(self, column: Column) -> int:
        if column not in self._places:
            values = column.values[np.searchsorted(column.keys, self._keys)]
            place = self._places[column] = self._by_values.setdefault(
                hashlib.sha256(values.data).digest(), len(self._columns)
            )
            if place == len(self._columns):
                self._columns.append(Column(column.feature, self._keys, values))
        return self._places[column]

    def gains_columns(self, new: Holder) -> bool:
        return bool(self._sent[new].difference(*(own for each, own in self._sent.items() if each is not new)))

    def _examined(self, policy: Policy) -> Findings | None:
        if self._findings is None:
            features, values = zip(*((each.feature, each.values) for each in self._columns), strict=True)
            chunk = Chunk(np.column_stack(values), RowKeys(self._keys, self._keys), lambda _: "of those")
            self._findings = examine(
                Numbers(features, self._width, self._are_people, lambda look, _: look(chunk)), policy
            )
        return self._findings

    def unsent_strays(self, new: Holder, policy: Policy) -> Roundings:
        """Return the stray values of the columns that no earlier matrix has on these rows, and that can be rounded."""
        earlier = (self._sent[each] | self._implied[each] for each in self.holders if each is not new)
        is_unsent = ~np.isin(np.arange(len(self._columns)), list(set[int]().union(*earlier)))
        found = self._examined(policy) if is_unsent.any() else None
        return found.stray_values(is_unsent[:, None]) if found else ()

    def problems(self, policy: Policy) -> Iterator[str]:
        sources = {name for column in self._columns for name in sources_of(column.feature)}
        if self.people < (needed := max(policy.least("min_rows", sources), ROWS_A_COLUMN * self._width)):
            yield f"each person's values could be worked out: {self._width} columns need {needed} people."
            return
        if (found := self._examined(policy)) is None:
            return
        # For a matrix of just these rows, the pool judges rules 4 and 5. Here it cannot.
        is_open = np.ones((len(self._columns),) * 2, dtype=bool)
        for each in (each for each in self.holders if len(each.keys) == len(self._keys)):
            own = list(self._sent[each] | self._implied[each])
            is_open[np.ix_(own, own)] = False
        objections = found.objections or list(found.small_cells(is_open)) or across_entries(found, policy)
        yield from (each.problem for each in objections)
        for name, grid in {each.name: each.grid for each in found.stray_values(np.diag(is_open)[:, None])}.items():
            yield f"a few values of {quoted(name)} are no multiple of {digits.step_text(grid)}, as all others are."


def changed_pieces(holders: Sequence[Holder], earlier_rows: Sequence[Keys], *, are_people: bool) -> Iterator[RowPiece]:
    """Yield the pieces that the first holder makes or adds a column to, the smallest first.

    `earlier_rows` are those of all earlier matrices, since one that has none of the new rows can still cut a piece.
    """
    new = holders[0]
    universe = np.unique(np.concatenate([new.keys, *earlier_rows]))
    before = np.zeros(len(universe), dtype=np.int64)  # each row's piece until now
    for keys in earlier_rows:
        before = np.unique(2 * before + np.isin(universe, keys, assume_unique=True), return_inverse=True)[1]
    is_sent = np.isin(universe, new.keys, assume_unique=True)
    # Each piece that has new rows gets two labels: for its rows that are not sent now, and for those that are.
    after = np.where(np.isin(before, before[is_sent]), 2 * before + is_sent, -1)
    labels, sizes = np.unique(after[after >= 0], return_counts=True)
    for label in labels[np.argsort(sizes, kind="stable")]:
        keys = universe[after == label]
        piece = RowPiece(keys, [each for each in holders if each.has(keys[0])], are_people=are_people)
        is_cut = np.count_nonzero(labels // 2 == label // 2) > 1
        if is_cut or not piece.is_aligned or piece.gains_columns(new):
            yield piece
