"""A file's block of many plain columns, converted all at once. Only a column that needs more gets rules of its own."""

from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from gramfed_client.sources.column_index import ColumnIndex
from gramfed_client.sources.reader import CellBlock
from gramfed_client.sources.values.cells import CellError, as_text
from gramfed_client.sources.values.markers import Markers, missing_advice
from gramfed_client.sources.values.numeric import NumericColumn
from gramfed_core.array_types import Floats
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError, Remedy
from gramfed_core.names import quoted


class WideBlock:
    """The columns of `Schema.wide`, in one pass over one file."""

    def __init__(self, file: ColumnIndex, schema: Schema, markers: Markers, others: Iterable[int]) -> None:
        """Find the wide columns in a file.

        `others` are the positions of the columns that the study reads one by one.
        """
        self._file, self._schema, self._markers = file, schema, markers
        self.positions = [file.position(name, is_exact=False) for name in schema.wide]
        self._places = {str(at): j for j, at in enumerate(self.positions)}
        described = file.reader.metadata
        self._own_rules = {
            j: self._column(j)
            for j, (name, at) in enumerate(zip(schema.wide, self.positions, strict=True))
            if name in schema.codebook or file.recodes(name, at) or (at in described and described[at].value_labels)
        }
        alone = {*others, *(self.positions[j] for j in self._own_rules)}
        self._together = np.flatnonzero([at not in alone for at in self.positions])
        self.together = tuple(self.positions[j] for j in self._together)

    def _column(self, j: int) -> NumericColumn:
        return NumericColumn(
            self._file.rules(self._schema.wide[j], self.positions[j], self._schema, self._markers), None
        )

    @property
    def as_written(self) -> set[int]:
        """The positions whose cells are needed as text."""
        return {self.positions[j] for j, column in self._own_rules.items() if column.needs_text}

    def is_missing(self, text: str) -> bool:
        return all(column.is_missing(text) for column in self._own_rules.values())

    def numbers(self, block: CellBlock) -> Floats:
        """Return the block's values, with NaN where they are missing."""
        values, apart, typed = np.empty((block.cells.height, len(self.positions))), {}, {}
        if block.matrix is not None and block.matrix.shape == values.shape:
            values = block.matrix
        elif block.matrix is not None:
            values[:, self._together] = block.matrix
        for cells in block.cells.get_columns():
            if (j := self._places.get(cells.name)) is not None:
                if j in self._own_rules or (plain := _plain_numbers(cells)) is None:
                    apart[j] = cells
                else:
                    typed[j] = plain
        if typed:
            values[:, list(typed)] = pl.DataFrame(list(typed.values())).to_numpy()
        if len(self._markers.numbers):
            values[np.isin(values, self._markers.numbers)] = np.nan
        for j, cells in apart.items():
            values[:, j] = self._read_alone(j, cells, block.where)
        if (infinite := np.isinf(values)).any():
            row, j = map(int, np.argwhere(infinite)[0])
            advice = missing_advice(as_text(float(values[row, j])))
            raise DataError(self._place(block.where(row), j), "the value is infinite or too large.", advice)
        return values

    def _read_alone(self, j: int, cells: pl.Series, where: Callable[[int], str]) -> Floats:
        if j not in self._own_rules:
            self._own_rules[j] = self._column(j)
        try:
            values = self._own_rules[j].read(cells)
        except CellError as error:
            raise DataError(self._place(where(error.row), j), *error.args) from None
        if self._own_rules[j].kind not in (Kind.NUMBER, Kind.EMPTY):
            raise DataError(
                self._place(self._file.reader.name, j),
                "it holds dates.",
                Remedy("To leave it out", "ignore", "COLUMN", is_complete=False),
            )
        return values

    def _place(self, row: str, j: int) -> str:
        return f"{row}, column {quoted(self._file.reader.header[self.positions[j]].strip())}:"


def _plain_numbers(cells: pl.Series) -> pl.Series | None:
    """Return a column whose type is a number's, as floats. Single precision goes by way of text, as it always does."""
    dtype = type(cells.dtype)
    if dtype is pl.Float64:
        return cells
    if dtype is pl.Float32:
        return cells.cast(pl.String).cast(pl.Float64)
    return cells.cast(pl.Float64) if dtype.is_integer() else None
