"""Rule 6, differencing: two matrices that differ by a few people subtract to those people's values.

The ledger keeps the keys of each matrix's rows. Rows that were in just the same matrices form a *piece*, and every sum
or difference of totals is made of whole pieces. So each piece that a new matrix makes, or sends a new column of,

    needs `min_rows` people, and twice as many as all the columns ever sent of it;
    and must pass rules 2 to 5 on those columns together.

The ledger keeps no value. An earlier matrix is read again from today's data, and a checksum of each column proves that
its rows are all there and unchanged. If they are not, it must be of other people: by their identifiers, by their batch,
or because the site says so.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import field, replace

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.data.features import Feature
from gramfed_core.data.schema import Schema
from gramfed_core.disclosure import digits
from gramfed_core.disclosure.digits import Roundings
from gramfed_core.disclosure.matrix_rules import examine
from gramfed_core.disclosure.numbers import PERSON_SHIFT, Chunk, Keys, Numbers, RowKeys, SiteRows, sources_of
from gramfed_core.disclosure.objections import Objection, counted
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix, matrix_numbers, repeated_rows, summarised
from gramfed_core.engine.query import Query
from gramfed_core.errors import DataError, PlanError, PolicyError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted

RULE = "allow_repeat = false"
RISK = "anyone who has both results can subtract them, and see the people or sites by which they differ"
ROWS_A_COLUMN = 2


def relaxed_for(columns: Sequence[str]) -> tuple[str, ...]:
    return (
        tuple(line("allow_repeat", True, name) for name in columns) if len(columns) <= 8 else ("allow_repeat = true",)
    )


def shared_columns(policy: Policy, now: Sequence[str], then: Sequence[str]) -> list[str]:
    """Return the columns of the site's table that two matrices both read, and that this rule guards."""
    earlier = set(map(fold, then))
    return [name for name in now if fold(name) in earlier and not policy.of_column("allow_repeat", name)]


@frozen(eq=False)
class _Placed:
    """A matrix whose rows are known among today's."""

    matrix: SentMatrix
    keys: Keys  # of today's kind
    title: str = ""
    reading: Callable[[], tuple[Schema, Query]] | None = None  # None if it has none of today's people


@frozen(eq=False)
class Comparison:
    """How a matrix stands to the earlier ones that share a column with it."""

    objections: list[Objection] = field(default_factory=list)
    overlapping: list[Earlier] = field(default_factory=list)  # those that have some of its rows
    same_rows: list[Earlier] = field(default_factory=list)
    other_people: tuple[str, ...] = ()  # the studies whose people the site says are others


class Differencing:
    """Compares the matrix that a site is about to send with those in its ledger."""

    def __init__(self, rows: SiteRows, policy: Policy, now: SentMatrix, schema: Schema, query: Query) -> None:
        self._rows, self._policy, self._now, self._reading = rows, policy, now, (schema, query)
        # The rows of each column that today's data is known to hold, by its checksum.
        self._verified = dict.fromkeys(now.checksums, now.keys)

    def _batches(self, matrix: SentMatrix) -> tuple[str, ...]:
        return matrix.batches if matrix.consortium == self._now.consortium else self._now.batches

    def _is_disjoint(self, then: SentMatrix) -> bool:
        """Say whether identifiers, or else batches, show that two matrices have nobody in common."""
        now, shift = self._now, np.uint64(PERSON_SHIFT)
        if now.by_id and then.by_id:
            return not np.isin(then.keys >> shift, now.keys >> shift).any()
        return bool(now.consortium) and then.consortium == now.consortium and set(now.batches).isdisjoint(then.batches)

    def _find(self, then: Earlier) -> Keys | None:
        """Return today's keys of an earlier matrix's rows, if they are all there with the values that were sent."""
        matrix = then.matrix
        if not matrix.checksums or (matrix.by_id and not self._now.by_id):
            return None
        if not self._verified.keys() >= set(matrix.checksums):
            try:
                numbers = matrix_numbers(self._rows, *then.reading(), self._batches(matrix))
                keys, checksums = summarised(numbers, by_id=matrix.by_id, among=matrix.keys)
            except (DataError, PlanError, PolicyError):  # today's data lacks a column or a batch, or holds other levels
                return None
            if checksums != matrix.checksums:
                return None
            self._verified |= dict.fromkeys(checksums, keys)
        return self._verified[matrix.checksums[0]]

    def compare(self, earlier: Sequence[Earlier], roundings: Callable[[Sequence[Earlier]], Roundings]) -> Comparison:
        """`roundings` says how the new matrix will be rounded, given the earlier ones that have its rows."""
        now = self._now
        related = [then for then in earlier if shared_columns(self._policy, now.sources, then.matrix.sources)]
        related.sort(key=lambda then: -len(then.matrix.checksums))  # a wide one verifies the narrow ones too
        disjoint = [then for then in related if self._is_disjoint(then.matrix)]
        found = {then: self._find(then) for then in related if then not in disjoint}
        placed = {then: keys for then, keys in found.items() if keys is not None}
        lost = [then for then in found if then not in placed]
        for then in lost:
            if not self._is_said_to_differ(then, placed):
                return Comparison([self._cannot_compare(then)])
        if copied := repeated_rows(
            matrix_numbers(self._rows, *self._reading, now.batches), now, [*lost, *disjoint], self._rows.salt
        ):
            return Comparison([self._same_people(copied)])

        overlapping = [then for then, keys in placed.items() if np.isin(keys, now.keys, assume_unique=True).any()]
        same_rows = [then for then in overlapping if np.array_equal(placed[then], now.keys)]
        objections: list[Objection] = []
        if overlapping and not set(now.checksums) <= {each for then in same_rows for each in then.matrix.checksums}:
            matrices = [
                _Placed(replace(now, roundings=roundings(overlapping)), now.keys, reading=lambda: self._reading),
                *(_Placed(then.matrix, placed[then], then.title, then.reading) for then in overlapping),
                *(_Placed(then.matrix, keys) for then, keys in placed.items() if then not in overlapping),
                *(_Placed(then.matrix, then.matrix.keys) for then in disjoint if then.matrix.by_id == now.by_id),
            ]
            objections = next(filter(None, self._check_pieces(matrices, overlapping[0])), [])
        return Comparison(objections, overlapping, same_rows, tuple(then.study_id for then in lost))

    def _is_said_to_differ(self, then: Earlier, placed: Mapping[Earlier, Keys]) -> bool:
        """Say whether the site states that its people are others, now or when it first sent today's file."""
        if self._now.consortium and then.matrix.consortium == self._now.consortium:
            return False  # new people come as a new batch there, and a running client's flag outlives any one file
        return self._rows.are_new or any(
            then.study_id in other.matrix.other_people or other.study_id in then.matrix.other_people for other in placed
        )

    def _objection(self, then: Earlier, problem: str, remedy: str) -> Objection:
        shared = shared_columns(self._policy, self._now.sources, then.matrix.sources)
        start = f"this study shares columns with {then.title} ({listed(map(quoted, shared), 5)})"
        return Objection(RULE, f"{start}, and {problem}", remedy, relaxed_for(shared), RISK)

    def _cannot_compare(self, then: Earlier) -> Objection:
        matrix, now = then.matrix, self._now
        problem = (
            "the rows that were sent then are not all in today's data, in the same order and with the same values."
        )
        remedy = "If they are the same people, use the data of that study, with any new rows after its last."
        if matrix.by_id and now.by_id:
            problem = "has some of the same people, but a value has changed since, or a row or a column is gone."
            remedy = "Put back what was sent then. A subset in the plan can leave rows out."
        elif matrix.by_id:
            problem = "that study told people apart by an identifier, which this one does not."
            remedy = "Name that column with --id COLUMN."
        elif not now.by_id:
            remedy += " With --id COLUMN from a file's first study on, the order of the rows does not matter."
        if now.consortium and matrix.consortium == now.consortium:
            return self._objection(then, problem, f"{remedy} New people can come as a new batch, with --batches.")
        return self._objection(then, problem, f"{remedy} If they are all other people, say so with --new-rows.")

    def _same_people(self, then: Earlier) -> Objection:
        problem = "nearly all rows of that study are in today's data too, so these are not new people."
        return self._objection(then, problem, "Use the data of that study, with any new rows after its last.")

    def _load(self, placed: _Placed, reading: tuple[Schema, Query]) -> tuple[Numbers, Floats]:
        """Return a matrix's values as they were sent, in the order of its keys."""
        numbers = matrix_numbers(self._rows, *reading, self._batches(placed.matrix), placed.matrix.roundings)

        def look(chunk: Chunk) -> list[tuple[Keys, Floats]]:
            rows = np.isin(chunk.keys.current, placed.keys, assume_unique=True)
            return [(chunk.keys.current[rows], chunk.values[rows])]

        keys, values = map(np.concatenate, zip(*numbers.fold(look, list.__add__), strict=True))
        return numbers, values[np.argsort(keys)]

    def _check_pieces(self, matrices: Sequence[_Placed], earlier: Earlier) -> Iterator[list[Objection]]:
        """Yield the objections to each piece that the first matrix makes or adds to, the smallest first."""
        row_sets = {id(each.keys): each.keys for each in matrices[1:]}.values()
        universe = np.unique(np.concatenate([self._now.keys, *row_sets]))
        before = np.zeros(len(universe), dtype=np.int64)  # each row's piece until now
        for keys in row_sets:
            before = np.unique(2 * before + np.isin(universe, keys, assume_unique=True), return_inverse=True)[1]
        is_sent = np.isin(universe, self._now.keys, assume_unique=True)
        after = np.where(np.isin(before, before[is_sent]), 2 * before + is_sent, -1)
        labels, sizes = np.unique(after[after >= 0], return_counts=True)

        columns: dict[int, tuple[Feature, Floats]] = {}  # by checksum; implied columns follow under their own
        implied: dict[int, list[tuple[Feature, Floats]]] = {}
        for each in matrices:
            if each.reading and not columns.keys() >= set(each.matrix.checksums):
                numbers, values = self._load(each, each.reading())
                loaded = list(zip(numbers.features, values.T, strict=True))
                columns |= zip(each.matrix.checksums, loaded, strict=False)
                implied[id(each)] = loaded[numbers.sent :]
        for label in labels[np.argsort(sizes, kind="stable")]:
            keys = universe[after == label]
            holders = [each for each in matrices if each.reading and _holds(each.keys, keys[0])]
            piece = _Piece(keys, holders, columns, implied)
            is_split = label ^ 1 in labels
            if is_split or piece.gains_columns(matrices[0]):
                found = piece.objections(self._policy, are_people=self._now.by_id)
                yield [self._about_piece(each, piece, holders, matrices[0], earlier) for each in found]

    def _about_piece(
        self, found: Objection, piece: "_Piece", holders: Sequence[_Placed], now: _Placed, earlier: Earlier
    ) -> Objection:
        people = counted(piece.people, are_people=self._now.by_id)
        if now not in holders:
            which = f"leaves out {people} that {holders[0].title} had"
            remedy = "Use the earlier rows: drop a column that has missing values, or the subset."
        elif len(holders) == 1:
            which = f"adds {people}"
            remedy = "Wait for more rows, or use the earlier rows: name that study's columns in the plan's `require`."
        else:
            which = f"the totals can be subtracted to those of {people} that both have"
            remedy = "Use the earlier rows and columns, or drop a column."
        return self._objection(earlier, f"{which}. Among those, {found.problem}", remedy)


def _holds(ordered: Keys, key: np.uint64) -> bool:
    return bool(key in ordered[np.searchsorted(ordered, key) :][:1])


class _Piece:
    """The rows that are in just the same matrices, with every distinct column that those hold."""

    def __init__(
        self,
        keys: Keys,
        holders: Sequence[_Placed],
        columns: Mapping[int, tuple[Feature, Floats]],
        implied: Mapping[int, Sequence[tuple[Feature, Floats]]],
    ) -> None:
        self._keys, self._places = keys, dict[bytes, int]()
        self._features: list[Feature] = []
        self._values: list[Floats] = []
        self.people = len(np.unique(keys >> np.uint64(PERSON_SHIFT)))
        rows = {id(each.keys): np.searchsorted(each.keys, keys) for each in holders}
        place = {}
        for each in holders:
            for checksum in each.matrix.checksums:
                if checksum not in place:
                    place[checksum] = self._add(*columns[checksum], rows[id(each.keys)])
        self._sent = len(self._features)
        self._of = {each: {place[checksum] for checksum in each.matrix.checksums} for each in holders}
        self._judged = [
            own | {self._add(*column, rows[id(each.keys)]) for column in implied.get(id(each), ())}
            for each, own in self._of.items()
        ]
        # Rules 4 and 5 were judged on the pool for a matrix that has just these rows.
        self._judged = [own for each, own in zip(holders, self._judged, strict=True) if len(each.keys) == len(keys)]

    def _add(self, feature: Feature, column: Floats, rows: np.ndarray) -> int:
        values = column[rows]
        place = self._places.setdefault(hashlib.sha256(values.data).digest(), len(self._features))
        if place == len(self._features):
            self._features.append(feature)
            self._values.append(values)
        return place

    def gains_columns(self, now: _Placed) -> bool:
        return bool(self._of[now].difference(*(own for each, own in self._of.items() if each is not now)))

    def objections(self, policy: Policy, *, are_people: bool) -> Iterator[Objection]:
        named = {name for feature in self._features for name in sources_of(feature)}
        if self.people < (needed := max(policy.least("min_rows", named), ROWS_A_COLUMN * self._sent)):
            problem = f"each person's values could be worked out: {self._sent} columns need {needed} people."
            yield Objection(RULE, problem, "")
            return
        chunk = Chunk(np.column_stack(self._values), RowKeys(self._keys, self._keys), lambda _: "of those")
        numbers = Numbers(tuple(self._features), self._sent, are_people, lambda look, _: look(chunk))
        if (found := examine(numbers, policy)) is None:
            return
        is_open = np.ones((len(self._features),) * 2, dtype=bool)
        for own in self._judged:
            is_open[np.ix_(list(own), list(own))] = False
        yield from found.objections or found.small_cells(is_open)
        for name, grid in found.roundings(found.strays & np.diag(is_open)[:, None]).items():
            problem = f"a few values of {quoted(name)} are no multiple of {digits.step_text(grid)}, as all others are."
            yield Objection(RULE, problem, "")
