"""`KeyedRows`: a site's rows as disclosure control reads them, each with a key that a later study gives it too."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from gramfed_client.row_source import LocalSource, RowSource
from gramfed_core.array_types import Integers, Keys
from gramfed_core.data.features import Block
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.rows import MISSING, SOURCE_SHIFT, Rows
from gramfed_core.data.schema import Schema
from gramfed_core.disclosure.numbers import PERSON_SHIFT, RowKeys
from gramfed_core.engine.collectors import Collector, Fold
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold

_T = TypeVar("_T")


@frozen
class Provenance:
    """Where a site's rows come from, as far as that decides which of them an earlier study also had."""

    secret: bytes = bytes(32)  # under which the keys are hashed
    are_new: bool = False  # --new-rows
    # In a consortium: its id, the batch of each of the data's sources, a way to open other batches, and the batches of
    # an earlier question.
    consortium: str = ""
    batch_of: tuple[str, ...] = ()
    open_batches: Callable[[tuple[str, ...]], tuple[RowSource, tuple[str, ...]]] | None = None
    batches_asked: Callable[[str], tuple[str, ...] | None] = lambda study_id: None


def _hashed(secret: bytes, texts: Sequence[str]) -> Keys:
    digests = (hashlib.blake2b(text.encode(errors="replace"), digest_size=8, key=secret).digest() for text in texts)
    return np.frombuffer(b"".join(digests), np.uint64) << np.uint64(PERSON_SHIFT)


def _as_given(rows: Rows) -> Integers:
    """Return the rows' places in the order in which their source gave them, whatever columns are read."""
    return np.asarray(np.asarray(rows.places) + (0 if rows.displacements is None else rows.displacements))


def _by_place(secret: bytes, batch_of: Sequence[str], block: Rows) -> Keys:
    """Number each source's rows on from a hash of its batch, and of its place in that batch."""
    places = _as_given(block)
    sources, rows = places >> SOURCE_SHIFT, places & (1 << SOURCE_SHIFT) - 1
    first, last = int(sources.min()), int(sources.max())
    names = [
        f"{batch_of[i]} {batch_of[:i].count(batch_of[i])}" if batch_of else f" {i}" for i in range(first, last + 1)
    ]
    return np.asarray(_hashed(secret, names)[sources - first] + (rows << PERSON_SHIFT).astype(np.uint64))


class KeyedRows:
    """Keys rows by their place or, with --id, by a hash of the identifier. That takes all rows into memory."""

    def __init__(
        self,
        source: RowSource,
        schema: Schema,
        scan: Callable[[Sequence[Collector]], Sequence[Collector]],
        provenance: Provenance,
    ) -> None:
        """Wrap a source of rows. `scan` passes over it under the study's own `schema`."""
        self._source, self._schema, self.scan, self._provenance = source, schema, scan, provenance
        self.id_column, self.are_new = source.options.id or "", provenance.are_new
        self.consortium, self.batches = provenance.consortium, tuple(dict.fromkeys(provenance.batch_of)) or ("",)
        self.salt = int(_hashed(provenance.secret, ["salt"])[0])
        self._by_person: dict[object, tuple[Schema, Block, RowKeys]] = {}  # the last reading of each choice of batches

    def open(self, batches: tuple[str, ...]) -> tuple[RowSource, tuple[str, ...]]:
        """Return the rows of some batches, and the batch of each of their sources."""
        if batches == self.batches or self._provenance.open_batches is None:
            return self._source, self._provenance.batch_of
        return self._provenance.open_batches(batches)

    def fold(
        self,
        reading: tuple[Schema, RowSet, tuple[str, ...]],
        look: Callable[[Block, RowKeys], _T],
        combine: Callable[[_T, _T], _T],
    ) -> _T | None:
        schema, row_set, batches = reading
        if self.id_column:
            return self._look_by_person(schema, row_set, batches, look)
        (source, batch_of), secret = self.open(batches), self._provenance.secret

        def see(block: Block) -> _T:
            keys = _by_place(secret, batch_of, block.rows)
            return look(block, RowKeys(keys, keys))

        collectors = [Fold(row_set, see, combine)]
        is_own = source is self._source and schema == self._schema
        [done] = self.scan(collectors) if is_own else source.scan(schema, collectors)[0]
        return cast("Fold[_T]", done).found

    def _look_by_person(
        self, schema: Schema, row_set: RowSet, batches: tuple[str, ...], look: Callable[[Block, RowKeys], _T]
    ) -> _T | None:
        if batches not in self._by_person or self._by_person[batches][0] != schema:
            self._by_person[batches] = schema, *self._read_by_person(schema, batches)
        _, whole, keys = self._by_person[batches]
        chosen = row_set.holds(whole.rows, whole.schema)
        block = Block(whole.rows.only(chosen), whole.schema)
        name = whole.schema.labels[-1]
        block.require(
            block.groups(name) != MISSING,
            name,
            "is missing. The column that tells people apart needs a value in each row.",
        )
        return look(block, keys[chosen]) if len(block) else None

    def _read_by_person(self, schema: Schema, batches: tuple[str, ...]) -> tuple[Block, RowKeys]:
        """Read every row, complete or not, so that a person's rows have the same numbers in every study."""
        from gramfed_client.sources.values.group_numbers import canonical_labels

        (source, batch_of), secret = self.open(batches), self._provenance.secret
        if not isinstance(source, LocalSource):
            raise DataError(
                "With a column that tells people apart (`id`), all rows are held on this machine, so Dask cannot be "
                "used. Leave one of the two out."
            )
        name = next((each for each in schema.columns if fold(each) == fold(self.id_column)), self.id_column)
        schema = replace(schema, labels=(*(each for each in schema.labels if each != name), name))
        schema = replace(schema, optional=frozenset(schema.columns))
        gather: Fold[Block] = Fold(RowSet(), lambda block: block, lambda block, _: block)
        gather.at_once = True
        stats = source.scan(schema, [gather])[1]
        if gather.found is None:
            raise DataError("The data has a header and no rows.")
        rows = gather.found.rows
        people = np.append(_hashed(secret, canonical_labels(list(stats.labels[name]))), np.uint64(0))[rows.groups[name]]
        order = np.lexsort((_as_given(rows), people))
        people, rows = people[order], rows.taken(order)
        numbers = (np.arange(len(people)) - np.searchsorted(people, people)).astype(np.uint64)
        return Block(rows, schema), RowKeys(people + numbers, _by_place(secret, batch_of, rows))
