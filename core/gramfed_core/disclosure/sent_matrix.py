"""`SentMatrix`: what a site's ledger keeps of a matrix, so that later ones can be compared with it. It has no value."""

import hashlib
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Any, cast

import numpy as np

from gramfed_core.array_types import Keys
from gramfed_core.data.features import Block
from gramfed_core.data.schema import Schema
from gramfed_core.disclosure.digits import EVERY_ROW, Roundings, with_roundings
from gramfed_core.disclosure.numbers import Chunk, Numbers, RowKeys, SiteRows, bits_of, with_implied
from gramfed_core.engine.query import Query
from gramfed_core.frozen import frozen
from gramfed_core.scrambling import scrambled

_MARKS, _FEWEST_MARKS = 32, 12
_NEARLY_ALL = 0.9


@frozen(eq=False)
class SentMatrix:
    """Which rows a matrix had, and how to know them again."""

    sources: tuple[str, ...]  # the columns of the site's table that it read
    keys: Keys  # in ascending order
    by_id: bool = False  # whether those are of identifiers, and not of places in a file
    checksums: tuple[int, ...] = ()  # of each column that was sent, with the keys of its rows
    # Of whole rows, whatever their keys: the sum of all their hashes, and the lowest of those with their counts.
    total: int = 0
    marks: Mapping[int, int] = field(default_factory=dict)
    consortium: str = ""
    batches: tuple[str, ...] = ("",)
    other_people: tuple[str, ...] = ()  # the earlier studies whose people the site said were others
    roundings: Roundings = ()
    needs_cover: bool = False  # whether this site left small cells or stray digits to the pool
    took_cover: bool = False  # whether any site did
    is_empty: bool = False  # whether this site had no row for it


@frozen(eq=False)
class Earlier:
    """A matrix in the ledger."""

    matrix: SentMatrix
    study_id: str
    title: str  # for a message
    sites: Mapping[str, str]  # each with its identity
    reading: Callable[[], tuple[Schema, Query]]  # from the study's plan


def matrix_numbers(
    rows: SiteRows, schema: Schema, query: Query, batches: tuple[str, ...], roundings: Roundings = ()
) -> Numbers:
    """Return a matrix's columns on a site's rows, with some values rounded."""
    sent = query.transform.columns.features
    features = with_implied(sent)

    def fold(look: Callable[[Chunk], Any], combine: Callable[[Any, Any], Any]) -> Any:
        def see(block: Block, keys: RowKeys) -> Any:
            values = with_roundings(block, keys, features, roundings).values(features)
            return look(Chunk(values, keys, block.rows.where))

        return rows.fold((schema, query.rows, batches), see, combine)

    return Numbers(features, len(dict.fromkeys(sent)), bool(rows.id_column), fold)


def _row_hashes(numbers: Numbers, bits: Keys, salt: int) -> Keys:
    """Hash each row's values. A column counts by its name, so their order does not matter."""
    names = (f"{salt} {feature.name}".encode() for feature in numbers.features[: numbers.sent])
    factors = np.frombuffer(b"".join(hashlib.sha256(name).digest()[:8] for name in names), np.uint64)
    return scrambled(np.einsum("ij,j->i", bits, factors | np.uint64(1)))


def _checksums(keys: Keys, bits: Keys) -> Keys:
    return np.asarray(np.einsum("i,ij->j", scrambled(keys) | np.uint64(1), bits) + scrambled(~keys).sum())


@frozen(eq=False)
class Summary:
    """What a pass gathers of some rows for their `SentMatrix`."""

    keys: list[Keys]
    checksums: Keys
    total: int
    marks: Counter[int]

    @classmethod
    def of(cls, numbers: Numbers, chunk: Chunk, salt: int, *, by_place: bool = False) -> "Summary":
        bits, keys = bits_of(chunk.values[:, : numbers.sent]), chunk.keys
        hashes, checksums = (
            _row_hashes(numbers, bits, salt),
            _checksums(keys.by_place if by_place else keys.current, bits),
        )
        marks, times = (each[:_MARKS].tolist() for each in np.unique(hashes, return_counts=True))
        return cls([keys.current], checksums, int(hashes.sum()), Counter(dict(zip(marks, times, strict=True))))

    def __add__(self, other: "Summary") -> "Summary":
        marks = Counter(dict(sorted((self.marks + other.marks).items())[:_MARKS]))
        return Summary(
            self.keys + other.keys, self.checksums + other.checksums, (self.total + other.total) % 2**64, marks
        )

    @property
    def ordered_keys(self) -> Keys:
        return np.sort(np.concatenate(self.keys))


def sent_matrix(rows: SiteRows, query: Query, summary: Summary | None) -> SentMatrix:
    """Return the record of a matrix. With very few distinct rows, other people's could have its marks by chance."""
    if summary is None:
        return SentMatrix(query.columns, np.zeros(0, np.uint64), is_empty=True)
    return SentMatrix(
        query.columns,
        summary.ordered_keys,
        bool(rows.id_column),
        tuple(summary.checksums.tolist()),
        summary.total,
        dict(summary.marks) if len(summary.marks) >= _FEWEST_MARKS else {},
        rows.consortium,
        rows.batches,
    )


def found_again(matrix: SentMatrix, numbers: Numbers, salt: int) -> Keys | None:
    """Return today's keys of a matrix's rows, given its columns on today's data. None unless all are there, unchanged.

    They are the rows that have its keys. Or, in whatever order, they are all the rows that there are.
    """

    def look(chunk: Chunk) -> tuple[Summary, Summary]:
        had_key = np.isin(chunk.keys.current if matrix.by_id else chunk.keys.by_place, matrix.keys, assume_unique=True)
        keyed = Summary.of(numbers, chunk.only(np.flatnonzero(had_key)), salt, by_place=not matrix.by_id)
        return keyed, keyed if had_key.all() else Summary.of(numbers, chunk, salt)

    if seen := numbers.fold(look, lambda first, second: tuple(map(operator.add, first, second))):
        keyed, everyone = cast("tuple[Summary, Summary]", seen)
        if tuple(keyed.checksums.tolist()) == matrix.checksums:
            return keyed.ordered_keys
        # The key of a single rounded value would now be another row's.
        if everyone.total == matrix.total and all(each.key == EVERY_ROW for each in matrix.roundings):
            return everyone.ordered_keys
    return None


def repeated_rows(numbers: Numbers, others: Sequence[Earlier], salt: int) -> Earlier | None:
    """Find a matrix that is said to be of other people, although its rows are among these on the same columns."""
    marks = np.array([mark for then in others for mark in then.matrix.marks], dtype=np.uint64)

    def look(chunk: Chunk) -> Keys:
        hashes = _row_hashes(numbers, bits_of(chunk.values[:, : numbers.sent]), salt)
        return hashes[np.isin(hashes, marks)]

    seen = numbers.fold(look, np.append)
    found = Counter(() if seen is None else seen.tolist()).items()
    return next((t for t in others if len(found & t.matrix.marks.items()) >= _NEARLY_ALL * len(t.matrix.marks)), None)
