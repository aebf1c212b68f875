"""`SentMatrix`: what a site's ledger keeps of a matrix, so that later ones can be compared with it. It has no value."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field

import numpy as np

from gramfed_core.data.schema import Schema
from gramfed_core.disclosure.digits import Roundings, with_roundings
from gramfed_core.disclosure.numbers import Chunk, Keys, Numbers, SiteRows, bits_of, numbers_of, scrambled
from gramfed_core.engine.query import Query
from gramfed_core.frozen import frozen

_MARKS = 32
_NEARLY_ALL = 0.9


@frozen(eq=False)
class SentMatrix:
    """Which rows a matrix had, and how to know them again."""

    sources: tuple[str, ...]  # the columns of the site's table that it read
    keys: Keys  # in ascending order
    by_id: bool = False  # whether those are of identifiers, and not of places in a file
    checksums: tuple[int, ...] = ()  # of each column that was sent, with the keys of its rows
    marks: tuple[int, ...] = ()  # the hashes of a few whole rows, whatever their keys
    consortium: str = ""
    batches: tuple[str, ...] = ("",)
    other_people: tuple[str, ...] = ()  # the earlier studies whose people the site said were others
    roundings: Roundings = field(default_factory=dict)
    unrounded: tuple[str, ...] = ()  # the variables whose stray digits the pool covered
    took_cover: bool = False  # whether any site's small cells were left to the pool


@frozen(eq=False)
class Earlier:
    """A matrix in the ledger."""

    matrix: SentMatrix
    study_id: str
    title: str  # for a message
    sites: Mapping[str, str]  # each with its identity
    reading: Callable[[], tuple[Schema, Query]]  # from the study's plan


def matrix_numbers(
    rows: SiteRows, schema: Schema, query: Query, batches: tuple[str, ...], roundings: Roundings | None = None
) -> Numbers:
    return numbers_of(
        rows,
        (schema, query.rows, batches),
        query.transform.columns.features,
        lambda block, features: with_roundings(block, features, roundings or {}),
    )


def _row_hashes(numbers: Numbers, bits: Keys, salt: int) -> Keys:
    """Hash each row's values. A column counts by its name, so their order does not matter."""
    names = (f"{salt} {feature.name}".encode() for feature in numbers.features[: numbers.sent])
    factors = np.frombuffer(b"".join(hashlib.sha256(name).digest()[:8] for name in names), np.uint64)
    return scrambled(np.einsum("ij,j->i", bits, factors | np.uint64(1)))


def _checksums(keys: Keys, bits: Keys) -> Keys:
    return np.asarray(np.einsum("i,ij->j", scrambled(keys) | np.uint64(1), bits) + scrambled(~keys).sum())


Summary = tuple[list[Keys], Keys, Keys]  # the rows' keys, each column's checksum, and the lowest hashes of rows


def summary_of(numbers: Numbers, chunk: Chunk, salt: int) -> Summary:
    bits = bits_of(chunk.values[:, : numbers.sent])
    return (
        [chunk.keys.current],
        _checksums(chunk.keys.current, bits),
        np.sort(_row_hashes(numbers, bits, salt))[:_MARKS],
    )


def combined(first: Summary, second: Summary) -> Summary:
    return first[0] + second[0], first[1] + second[1], np.sort(np.append(first[2], second[2]))[:_MARKS]


def sent_matrix(rows: SiteRows, query: Query, summary: Summary) -> SentMatrix:
    """Return the record of a matrix. Rows that repeat by chance, as in a few scores, give no marks."""
    keys, checksums, lowest = summary
    marks, times = np.unique(lowest, return_counts=True)
    are_telling = (times == 1).sum() >= _NEARLY_ALL * len(lowest)
    return SentMatrix(
        query.columns,
        np.sort(np.concatenate(keys)),
        bool(rows.id_column),
        tuple(checksums.tolist()),
        tuple(marks[times == 1].tolist()) if are_telling else (),
        rows.consortium,
        rows.batches,
    )


def summarised(numbers: Numbers, *, by_id: bool, among: Keys) -> tuple[Keys, tuple[int, ...]]:
    """Return today's keys of the rows that had some earlier keys, and the checksums that those rows give now."""

    def look(chunk: Chunk) -> Summary:
        then = chunk.keys.current if by_id else chunk.keys.by_place
        rows = np.isin(then, among, assume_unique=True)
        return [chunk.keys.current[rows]], _checksums(then[rows], bits_of(chunk.values[rows, : numbers.sent])), then[:0]

    keys, checksums, _ = numbers.fold(look, combined) or ([among[:0]], among[:0], None)
    return np.sort(np.concatenate(keys)), tuple(checksums.tolist())


def repeated_rows(numbers: Numbers, now: SentMatrix, others: Sequence[Earlier], salt: int) -> Earlier | None:
    """Find a matrix of the same columns that is said to be of other people, although its rows are here again."""
    alike = [then for then in others if then.matrix.marks and set(then.matrix.sources) == set(now.sources)]
    if not alike:
        return None
    marks = np.array([mark for then in alike for mark in then.matrix.marks], dtype=np.uint64)

    def look(chunk: Chunk) -> Keys:
        hashes = _row_hashes(numbers, bits_of(chunk.values[:, : numbers.sent]), salt)
        return hashes[np.isin(hashes, marks)]

    seen, times = np.unique(numbers.fold(look, np.append), return_counts=True)
    once = set(seen[times == 1].tolist())
    return next((t for t in alike if len(once.intersection(t.matrix.marks)) >= _NEARLY_ALL * len(t.matrix.marks)), None)
