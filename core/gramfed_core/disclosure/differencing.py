"""Rule 6, differencing: two matrices that differ by a few people subtract to those people's values.

The ledger keeps the keys of each matrix's rows. Here they are found among today's rows, and `pieces` judges the
groups into which a new matrix would cut them.

The ledger keeps no value. An earlier matrix is read again from today's data, and a checksum of each column proves that
its rows are all there and unchanged. If they are not, it must be of other people: by their identifiers, by their batch,
or because the site says so.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import field, replace

import numpy as np

from gramfed_core.data.schema import Schema
from gramfed_core.disclosure.digits import Roundings
from gramfed_core.disclosure.numbers import PERSON_SHIFT, Keys, SiteRows
from gramfed_core.disclosure.objections import Objection, counted
from gramfed_core.disclosure.pieces import Column, Holder, Piece, changed_pieces, load_columns
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix, found_again, matrix_numbers, repeated_rows
from gramfed_core.engine.query import Query
from gramfed_core.errors import DataError, PlanError, PolicyError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted

RULE = "allow_repeat = false"
RISK = "anyone who has both results can subtract them, and see the people or sites by which they differ"


def relaxed_for(columns: Sequence[str]) -> tuple[str, ...]:
    return (
        tuple(line("allow_repeat", True, name) for name in columns) if len(columns) <= 8 else ("allow_repeat = true",)
    )


def shared_columns(policy: Policy, now: Sequence[str], then: Sequence[str]) -> list[str]:
    """Return the columns of the site's table that two matrices both read, and that this rule guards."""
    earlier = set(map(fold, then))
    return [name for name in now if fold(name) in earlier and not policy.of_column("allow_repeat", name)]


def _distinct(arrays: Iterable[Keys]) -> list[Keys]:
    return list({id(each): each for each in arrays}.values())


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
        if not matrix.checksums:
            return None
        if not self._verified.keys() >= set(matrix.checksums):
            try:
                numbers = matrix_numbers(self._rows, *then.reading(), self._batches(matrix))
                keys = found_again(matrix, numbers, self._rows.salt)
            except (DataError, PlanError, PolicyError):  # today's data lacks a column or a batch, or holds other levels
                return None
            if keys is None:
                return None
            self._verified = dict.fromkeys(matrix.checksums, keys) | self._verified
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

        # Many matrices share one array of keys, which is then compared once.
        shared = {id(keys): np.isin(keys, now.keys, assume_unique=True).sum() for keys in _distinct(placed.values())}
        overlapping = [then for then, keys in placed.items() if shared[id(keys)]]
        same_rows = [then for then in overlapping if shared[id(placed[then])] == len(placed[then]) == len(now.keys)]
        objections: list[Objection] = []
        if overlapping and not set(now.checksums) <= {each for then in same_rows for each in then.matrix.checksums}:
            own = Earlier(replace(now, roundings=roundings(overlapping)), "", "", {}, lambda: self._reading)
            keyed = (then.matrix.keys for then in disjoint if then.matrix.by_id == now.by_id)
            holders = self._loaded({own: now.keys} | {then: placed[then] for then in overlapping})
            pieces = changed_pieces(holders, _distinct([*placed.values(), *keyed]))
            objections = next(filter(None, (self._to_piece(each, holders[0], overlapping[0]) for each in pieces)), [])
        return Comparison(objections, overlapping, same_rows, tuple(then.study_id for then in lost))

    def _loaded(self, matrices: Mapping[Earlier, Keys]) -> list[Holder]:
        """Read the matrices' values as they were sent. A column that several have on the same rows is read once."""
        columns: dict[int, Column] = {}
        holders = []
        for then, keys in matrices.items():
            checksums, others = then.matrix.checksums, list[Column]()
            if not columns.keys() >= set(checksums):
                numbers = matrix_numbers(self._rows, *then.reading(), self._batches(then.matrix), then.matrix.roundings)
                loaded = load_columns(numbers, keys)
                columns, others = dict(zip(checksums, loaded, strict=False)) | columns, loaded[numbers.sent :]
            holders.append(Holder(then.title, keys, [columns[each] for each in checksums], others))
        return holders

    def _to_piece(self, piece: Piece, now: Holder, earlier: Earlier) -> list[Objection]:
        if not piece.is_aligned:
            problem = "the data gives its rows in another order, or with other values, under this plan."
            return [self._objection(earlier, problem, "Name the column that tells people apart with --id COLUMN.")]
        people = counted(piece.people, are_people=self._now.by_id)
        if now not in piece.holders:
            which = f"leaves out {people} that {piece.holders[0].title} had"
            remedy = "Use the earlier rows: drop a column that has missing values, or the subset."
        elif piece.holders == [now]:
            which = f"adds {people}"
            remedy = "Wait for more rows, or use the earlier rows: name that study's columns in the plan's `require`."
        else:
            which = f"the totals can be subtracted to those of {people} that both have"
            remedy = "Use the earlier rows and columns, or drop a column."
        problems = piece.problems(self._policy, are_people=self._now.by_id)
        return [self._objection(earlier, f"{which}. Among those, {problem}", remedy) for problem in problems]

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
