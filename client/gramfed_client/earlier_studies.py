"""From the ledger's entries to the `History` that disclosure control compares a new study with, and back.

Rule 6 needs to know which rows each earlier matrix had. So a `SentMatrix` is stored with every matrix that is sent: a
keyed hash of each row's identifier, and checksums of the values. Release 0.1.0 stored none, so for its studies they are
worked out afresh while the data is unchanged. Otherwise such a study counts as one of unknown rows.
"""

import functools
import hashlib
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gramfed_client.keyed_rows import KeyedRows, Provenance
from gramfed_client.offer import offer_of
from gramfed_client.site_data import SiteData
from gramfed_core.array_types import Keys
from gramfed_core.data.schema import Schema
from gramfed_core.database import Database
from gramfed_core.disclosure.decision import History
from gramfed_core.disclosure.digits import Rounding
from gramfed_core.disclosure.protection import PRIVATE, TRUSTED
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix, Summary, matrix_numbers, sent_matrix
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.engine.question import Question
from gramfed_core.errors import DataError, PlanError, PolicyError
from gramfed_core.names import fold
from gramfed_core.plan import parse_plan

# Most of a site's matrices have the same rows, so their keys are stored once, under their hash.
ROW_KEYS = "row_keys (name TEXT PRIMARY KEY, data BLOB)"


@dataclass
class SentStudy:
    """What the ledger says of a study that got sums."""

    study_id: str
    title: str = ""
    sites: Mapping[str, str] = field(default_factory=dict)  # as last known
    plan: str = ""
    offered: Sequence[str] = ()  # the columns that its join named
    columns: Sequence[str] = ()  # those that it read
    protection: str = ""  # empty in a study of release 0.1.0
    rho: float = 0.0  # what it cost, under differential privacy
    # The matrices that were sent, each with its query's place in the first round. None where 0.1.0 kept no keys.
    matrices: dict[int, SentMatrix] | None = None
    data_digests: Sequence[bytes] = ()  # of the data that it was joined with


def stored_matrices(db: Database, matrices: Mapping[int, SentMatrix]) -> list[dict[str, Any]]:
    """Store the matrices' keys, within a transaction. Return the rest, for the ledger's entry.

    Hashes are written in hexadecimal, since many readers of JSON would round a number of 64 bits.
    """
    records = []
    for place, matrix in matrices.items():
        steps = np.diff(matrix.keys, prepend=np.uint64(0)).astype("<u8").tobytes()
        name = hashlib.sha256(steps).hexdigest()
        if not db.query("SELECT 1 FROM row_keys WHERE name = ?", name):
            db.query("INSERT INTO row_keys VALUES (?, ?)", name, zlib.compress(steps, 1))
        hashes = {
            "checksums": [f"{each:x}" for each in matrix.checksums],
            "total": f"{matrix.total:x}",
            "marks": {f"{mark:x}": times for mark, times in matrix.marks.items()},
            "roundings": [(*each[:-1], f"{each.key:x}") for each in matrix.roundings],
        }
        records.append(vars(matrix) | hashes | {"query": place, "keys": name})
    return records


def read_keys(db: Database, name: str) -> Keys:
    """Return the rows' keys that are stored under a hash, and check them against it."""
    try:
        [(packed,)] = db.query("SELECT data FROM row_keys WHERE name = ?", name)
        steps = zlib.decompress(packed)
    except (zlib.error, ValueError, TypeError):
        steps = b""
    if hashlib.sha256(steps).hexdigest() != name:
        raise db.damaged("its record of an earlier study's rows does not check")
    return np.cumsum(np.frombuffer(steps, "<u8"))


def read_matrices(records: Sequence[Mapping[str, Any]], keys_named: Callable[[str], Keys]) -> dict[int, SentMatrix]:
    """Undo `stored_matrices`."""
    matrices = {}
    for record in records:
        fields = {
            **record,
            **{key: tuple(record[key]) for key in ("sources", "batches", "other_people")},
            "keys": keys_named(record["keys"]),
            "checksums": tuple(int(each, 16) for each in record["checksums"]),
            "total": int(record["total"], 16),
            "marks": {int(mark, 16): times for mark, times in record["marks"].items()},
            "roundings": tuple(Rounding._make([*each[:-1], int(each[-1], 16)]) for each in record["roundings"]),
        }
        place = fields.pop("query")
        matrices[place] = SentMatrix(**fields)
    return matrices


def _question(study: SentStudy) -> Question:
    return parse_plan(study.plan, f"The plan of {study.title}").question


def _outline(study: SentStudy) -> Outline:
    question = _question(study)
    return Outline(question.with_found(study.columns) if question.is_open else question)


def _reading(study: SentStudy, place: int) -> tuple[Schema, Query]:
    """Return how an earlier study read its rows, and the query of one of its matrices."""
    outline = _outline(study)
    return outline.schema, outline.first_round[place]


class EarlierStudies:
    """Gives a site's history, as far as it bears on one study's columns."""

    def __init__(self, rows: KeyedRows, provenance: Provenance, columns: Sequence[str]) -> None:
        self._rows, self._provenance, self._columns = rows, provenance, set(map(fold, columns))
        # The matrices of release 0.1.0's studies, by study. Those that have keys now go into the ledger.
        self._unkeyed: dict[str, dict[int, SentMatrix]] = {}
        self.keyed_now: dict[str, dict[int, SentMatrix]] = {}

    def history(self, studies: Sequence[SentStudy], *, compares_rows: bool) -> History:
        """Gather the studies that share a column with this one. Their matrices are needed only if `compares_rows`."""
        related = [each for each in studies if not self._columns.isdisjoint(map(fold, each.columns))]
        matrices = [
            Earlier(matrix, study.study_id, study.title, study.sites, functools.partial(_reading, study, place))
            for study in (related if compares_rows else ())
            for place, matrix in self._matrices(study).items()
        ]
        trusted = list(dict.fromkeys(each.title for each in related if each.protection == TRUSTED))
        return History(matrices, trusted, [each.title for each in related if each.protection == PRIVATE])

    def _matrices(self, study: SentStudy) -> Mapping[int, SentMatrix]:
        if study.matrices is not None:
            return study.matrices
        if study.study_id not in self._unkeyed | self.keyed_now:
            batches = self._provenance.batches_asked(study.study_id)
            unkeyed = SentMatrix(tuple(study.columns), np.zeros(0, np.uint64))
            if batches is not None:
                unkeyed = replace(unkeyed, consortium=self._rows.consortium, batches=batches)
            try:
                self.keyed_now[study.study_id] = self._key(study, unkeyed, batches or self._rows.batches)
            except (DataError, PlanError, PolicyError):
                self._unkeyed[study.study_id] = {0: unkeyed}
        return (self._unkeyed | self.keyed_now)[study.study_id]

    def _key(self, study: SentStudy, unkeyed: SentMatrix, batches: tuple[str, ...]) -> dict[int, SentMatrix]:
        """Work out the records that release 0.1.0 did not keep. It raises unless the data is the very same."""
        rows, joined, source = self._rows, _question(study), self._rows.open(batches)[0]
        if joined.is_open:
            offer = offer_of(source, joined)
            joined = joined.with_found(name for name in study.offered if joined.takes(name, offer.get(name)))
        data = SiteData(source, Outline(joined).schema, joined, watched=True)
        data.scan([])
        if data.join_digest() not in study.data_digests:
            raise DataError("The data has changed.")
        outline, matrices = _outline(study), {}
        for place, query in enumerate(outline.first_round):
            if query.transform.columns.features and not (query.rows.gaps or outline.schema.lags):
                numbers = matrix_numbers(rows, outline.schema, query, batches)
                if summary := numbers.fold(functools.partial(Summary.of, numbers, salt=rows.salt), Summary.__add__):
                    # Nobody knows now what was left to the pool, so assume that something was.
                    matrix = replace(sent_matrix(rows, query, summary), needs_cover=True, took_cover=True)
                    matrices[place] = replace(matrix, consortium=unkeyed.consortium, batches=batches)
        return matrices
