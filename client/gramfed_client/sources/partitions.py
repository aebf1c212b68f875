"""A file of a folder, with the columns that its path gives."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cached_property

import polars as pl

from gramfed_client.sources.locations import Partition
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader
from gramfed_client.sources.values.cells import as_series
from gramfed_client.sources.values.column import RawColumn
from gramfed_client.sources.values.notation import Notation
from gramfed_core.names import fold


class PartitionReader(Reader):
    """The file's own columns, and then those of its path that it does not hold itself."""

    def __init__(self, open_file: Callable[[], Reader], partition: Partition) -> None:
        file = open_file()
        super().__init__(file.name, file.options)
        self._open_file, self._form = open_file, file.form
        own = set(map(fold, file.header))
        added = [(key, value) for key, value in partition.values if fold(key) not in own]
        self.header = [*file.header, *(key for key, _ in added)]
        self._constants = {
            position: as_series([_typed(value)], file.options.decimal).alias(str(position))
            for position, (_, value) in enumerate(added, len(file.header))
        }
        self.metadata, self.notes = file.metadata, file.notes
        self.row_unit, self.na_is_missing = file.row_unit, file.na_is_missing

    @cached_property
    def _file(self) -> Reader:
        file = self._open_file()
        self.metadata = file.metadata  # to which a pass may add
        return file

    @property
    def form(self) -> str:
        return self._form

    @cached_property
    def notation(self) -> Notation:
        return self._file.notation

    def release(self) -> None:
        super().release()
        for kept in ("_file", "notation"):
            vars(self).pop(kept, None)
        self.head = self.tail = ()

    def column(self, position: int) -> RawColumn:
        raw = super().column(position)
        return replace(raw, na_is_missing=False) if position in self._constants else raw  # a path has no quotes

    def first_rows(self, most: int) -> Sequence[Sequence[object]]:
        own = self._file.first_rows(most)
        return [*own, *([constant.item()] * len(own[0]) for constant in self._constants.values())]

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        own = tuple(position for position in request.columns if position not in self._constants)
        constants = [self._constants[position] for position in request.columns if position in self._constants]
        of_file = replace(request, columns=own or (0,), numeric=request.numeric & set(own), together=())
        for block in self._file.blocks(of_file):
            cells = block.cells.with_columns(constant.new_from_index(0, block.cells.height) for constant in constants)
            yield replace(block, cells=cells.select(pl.col(map(str, request.columns))))
        file = self._file
        self.head, self.tail, self.notes, self._form = file.head, file.tail, file.notes, file.form


def _typed(value: str | None) -> object:
    """Convert a partition's value. A program wrote it, so the point in dose=1.250 is always a decimal mark."""
    return Decimal(value) if value and re.fullmatch(r"-?[1-9][0-9]*\.[0-9]+|-?0\.[0-9]+", value) else value
