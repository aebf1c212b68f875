"""Rule 6, differencing: two matrices that differ by a few people subtract to those people's values.

The ledger keeps the keys of each matrix's rows. Here they are found among today's rows, and `pieces` judges the
groups into which a new matrix would cut them.

The ledger keeps no value. An earlier matrix is read again from today's data, and a checksum of each column proves that
its rows are all there and unchanged. If they are not, it must be of other people: by their identifiers, by their batch,
or because the site says so.
"""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field, replace

import numpy as np

from gramfed_core.array_types import Keys
from gramfed_core.data.schema import Schema
from gramfed_core.disclosure import digits
from gramfed_core.disclosure.digits import Roundings
from gramfed_core.disclosure.numbers import PERSON_SHIFT, SiteRows
from gramfed_core.disclosure.objections import Objection, counted
from gramfed_core.disclosure.pieces import Column, Holder, RowPiece, changed_pieces, load_columns
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix, found_again, matrix_numbers, repeated_rows
from gramfed_core.engine.query import Query
from gramfed_core.errors import DataError, PlanError, PolicyError, Remedy
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted

RULE = "allow_repeat = false"
RISK = "anyone who has both results can subtract them, and see the people or sites by which they differ"
_NAME_ID = Remedy("To name the column that tells people apart", "id", "COLUMN", is_complete=False)
_MOST_READINGS = 8  # for the matrices of other people, the widest first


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
    holding_all: list[Earlier] = field(default_factory=list)  # the same, if it has no row beyond theirs
    other_people: tuple[str, ...] = ()  # the studies whose people the site says are others
    roundings: Roundings = ()  # as in earlier matrices, and of values that are stray within their piece


def _objection(policy: Policy, now: SentMatrix, then: Earlier, problem: str, remedy: str) -> Objection:
    shared = shared_columns(policy, now.sources, then.matrix.sources)
    start = f"this study shares columns with {then.title} ({listed(map(quoted, shared), 5)})"
    return Objection(RULE, f"{start}, and {problem}", remedy, relaxed_for(shared), RISK)


def rounded_otherwise(policy: Policy, now: SentMatrix, then: Earlier) -> Objection:
    problem = "stray digits would be rounded in one of the two and not in the other."
    return _objection(
        policy, now, then, problem, "Drop the columns that have them, and all that is computed from those."
    )


class Differencing:
    """Compares the matrix that a site is about to send with those in its ledger."""

    def __init__(self, rows: SiteRows, policy: Policy, now: SentMatrix, schema: Schema, query: Query) -> None:
        self._rows, self._policy, self._now, self._reading = rows, policy, now, (schema, query)
        # By checksum, the earlier columns that today's data is known to hold unchanged, each with its rows' keys today.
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

    def compare(self, earlier: Sequence[Earlier]) -> Comparison:
        now = self._now
        related = [then for then in earlier if shared_columns(self._policy, now.sources, then.matrix.sources)]
        related = [then for then in related if not then.matrix.is_empty]
        related.sort(key=lambda then: -len(then.matrix.checksums))  # a wide one verifies the narrow ones too
        disjoint = [then for then in related if self._is_disjoint(then.matrix)]
        found = {then: self._find(then) for then in related if then not in disjoint}
        placed = {then: keys for then, keys in found.items() if keys is not None}
        lost = [then for then in found if then not in placed]
        for then in lost:
            if not self._is_said_to_differ(then, placed):
                return Comparison([self._cannot_compare(then)])
        if copied := self._copied([*lost, *disjoint]):
            return Comparison([self._same_people(copied)])

        # Many matrices share one array of keys, which is then compared once.
        shared = {id(keys): np.isin(now.keys, keys, assume_unique=True) for keys in _distinct(placed.values())}
        overlapping = {then: keys for then, keys in placed.items() if shared[id(keys)].any()}
        same_rows = [
            then for then, keys in overlapping.items() if len(keys) == len(now.keys) and shared[id(keys)].all()
        ]
        roundings = self._inherited(overlapping)
        is_repeat = set(now.checksums) <= {each for then in same_rows for each in then.matrix.checksums}
        objections: list[Objection] = []
        if overlapping and (roundings or not is_repeat):
            keyed = (then.matrix.keys for then in disjoint if then.matrix.by_id == now.by_id)
            objections, roundings = self._judge_pieces(overlapping, _distinct([*placed.values(), *keyed]), roundings)
        has_no_new_row = bool(overlapping) and np.any(list(shared.values()), axis=0).all()
        holding_all = list(overlapping) if has_no_new_row else []
        return Comparison(objections, list(overlapping), holding_all, tuple(then.study_id for then in lost), roundings)

    def _copied(self, others: Sequence[Earlier]) -> Earlier | None:
        """Find a matrix of supposedly other people whose rows are in today's data, reading it for their columns."""
        alike: dict[object, list[Earlier]] = {}
        for then in (then for then in others if then.matrix.marks):
            alike.setdefault((frozenset(then.matrix.sources), len(then.matrix.checksums)), []).append(then)
        for group in list(alike.values())[:_MOST_READINGS]:
            with contextlib.suppress(DataError, PlanError):
                numbers = matrix_numbers(self._rows, *group[-1].reading(), self._now.batches)
                if copied := repeated_rows(numbers, group, self._rows.salt):
                    return copied
        return None

    def _inherited(self, overlapping: Iterable[Earlier]) -> Roundings:
        """Return the earlier matrices' roundings of what the new one reads."""
        read = {*map(fold, self._now.sources), *map(digits.identity, self._reading[1].variables)}
        return tuple(
            dict.fromkeys(each for then in overlapping for each in then.matrix.roundings if each.variable in read)
        )

    def _judge_pieces(
        self, overlapping: Mapping[Earlier, Keys], earlier_rows: Sequence[Keys], roundings: Roundings
    ) -> tuple[list[Objection], Roundings]:
        """Return the objections to the first piece that has any. Strays that were never sent are rounded first."""

        def cut() -> tuple[Holder, list[RowPiece]]:
            own = Earlier(replace(self._now, roundings=roundings), "", "", {}, lambda: self._reading)
            holders = self._loaded({own: self._now.keys, **overlapping})
            return holders[0], list(changed_pieces(holders, earlier_rows, are_people=self._now.by_id))

        new, pieces = cut()
        if more := [each for piece in pieces for each in piece.unsent_strays(new, self._policy)]:
            roundings = (*roundings, *more)
            new, pieces = cut()
        first = next(iter(overlapping))
        if roundings and not all(piece.is_aligned for piece in pieces):
            return [rounded_otherwise(self._policy, self._now, first)], ()
        return next(filter(None, (self._to_piece(piece, new, first) for piece in pieces)), []), roundings

    def _loaded(self, matrices: Mapping[Earlier, Keys]) -> list[Holder]:
        """Read the matrices' values as they were sent. A column that several have on the same rows is read once."""
        columns: dict[object, Column] = {}
        holders = []
        for then, keys in matrices.items():
            matrix, implied = then.matrix, list[Column]()
            names = [(checksum, matrix.roundings) for checksum in matrix.checksums]
            if not columns.keys() >= set(names):
                numbers = matrix_numbers(self._rows, *then.reading(), self._batches(matrix), matrix.roundings)
                loaded = load_columns(numbers, keys)
                columns, implied = {**dict(zip(names, loaded, strict=False)), **columns}, loaded[numbers.sent :]
            holders.append(Holder(then.title, keys, [columns[name] for name in names], implied))
        return holders

    def _to_piece(self, piece: RowPiece, now: Holder, earlier: Earlier) -> list[Objection]:
        if not piece.is_aligned:
            problem = "the same rows have other values under this plan."
            return [self._objection(earlier, problem, "Declare their columns and missing values as that plan did.")]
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
        problems = piece.problems(self._policy)
        return [self._objection(earlier, f"{which}. Among those, {problem}", remedy) for problem in problems]

    def _is_said_to_differ(self, then: Earlier, placed: Mapping[Earlier, Keys]) -> bool:
        """Say whether the site has stated that today's people are not an earlier matrix's.

        It does so with --new-rows: now, or in an earlier study of either of the two files.
        """
        if self._now.consortium and then.matrix.consortium == self._now.consortium:
            return False  # new people come as a new batch there, and a running client's flag outlives any one file
        return self._rows.are_new or any(
            then.study_id in other.matrix.other_people or other.study_id in then.matrix.other_people for other in placed
        )

    def _objection(self, then: Earlier, problem: str, remedy: str, *settings: Remedy) -> Objection:
        return replace(_objection(self._policy, self._now, then, problem, remedy), settings=settings)

    def _cannot_compare(self, then: Earlier) -> Objection:
        matrix, now = then.matrix, self._now
        problem = (
            "the rows that were sent then are not all in today's data, in the same order and with the same values."
        )
        remedy = "If they are the same people, use the data of that study, with any new rows after its last."
        settings = []
        if matrix.by_id and now.by_id:
            problem = "has some of the same people, but a value has changed since, or a row or a column is gone."
            remedy = "Put back what was sent then. A subset in the plan can leave rows out."
        elif matrix.by_id:
            problem = "that study told people apart by an identifier, which this one does not."
            remedy, settings = "", [_NAME_ID]
        elif not now.by_id:
            remedy += " If an identifier is named from a file's first study on, the order of the rows does not matter."
        if now.consortium and matrix.consortium == now.consortium:
            settings.append(Remedy("To add new people as a new batch", "batches", "DIR", is_complete=False))
        else:
            settings.append(Remedy("If they are all other people", "new-rows"))
        return self._objection(then, problem, remedy, *settings)

    def _same_people(self, then: Earlier) -> Objection:
        problem = "nearly all rows of that study are in today's data too, so these are not new people."
        return self._objection(then, problem, "Use the data of that study, with any new rows after its last.")
