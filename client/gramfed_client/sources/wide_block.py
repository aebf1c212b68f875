"""A file's block of many plain columns, converted all at once. Only a column that needs more gets rules of its own."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from gramfed_client.sources.column_index import ColumnIndex
from gramfed_client.sources.reader import CellBlock
from gramfed_client.sources.values.cells import CellError, as_text
from gramfed_client.sources.values.markers import Markers, missing_advice
from gramfed_client.sources.values.numeric import NumericColumn
from gramfed_core.array_types import Floats
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError
from gramfed_core.names import quoted


class WideBlock:
    """The columns of `Schema.wide`, in one pass over one file."""

    def __init__(self, file: ColumnIndex, schema: Schema, markers: Markers) -> None:
        self._file, self._schema, self._markers = file, schema, markers
        self.positions = [file.position(name, is_exact=False) for name in schema.wide]
        self._keys = list(map(str, self.positions))
        described = file.reader.metadata
        self._own_rules = {
            j: self._column(j)
            for j, (name, at) in enumerate(zip(schema.wide, self.positions, strict=True))
            if name in schema.codebook or file.recodes(name, at) or (at in described and described[at].value_labels)
        }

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
        cells = dict(zip(block.cells.columns, block.cells.get_columns(), strict=True))
        is_plain = _plain_types(block.cells.dtypes)
        plain = {key for key, dtype in zip(cells, block.cells.dtypes, strict=True) if is_plain[dtype]}
        together = [j for j, key in enumerate(self._keys) if key in plain and j not in self._own_rules]
        values = np.empty((block.cells.height, len(self._keys)), order="F")
        if together:
            values[:, together] = _floats(pl.DataFrame([cells[self._keys[j]] for j in together]))
        if len(self._markers.numbers):
            values[np.isin(values, self._markers.numbers)] = np.nan
        for j in sorted(set(range(len(self._keys))).difference(together)):
            values[:, j] = self._read_alone(j, cells[self._keys[j]], block.where)
        if (infinite := np.isinf(values)).any():
            row, j = map(int, np.argwhere(infinite)[0])
            advice = missing_advice(as_text(cells[self._keys[j]][row]).strip())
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
            raise DataError(self._place(self._file.reader.name, j), "it holds dates. Leave it out with --ignore.")
        return values

    def _place(self, row: str, j: int) -> str:
        return f"{row}, column {quoted(self._file.reader.header[self.positions[j]].strip())}:"


def _plain_types(types: list[pl.DataType]) -> Mapping[pl.DataType, bool]:
    return {dtype: dtype.is_integer() or dtype in (pl.Float64, pl.Float32) for dtype in set(types)}


def _floats(cells: pl.DataFrame) -> Floats:
    if pl.Float32 in set(cells.dtypes):  # by way of text, as in any other column
        cells = cells.cast(pl.String).cast(pl.Float64)
    return np.asarray(cells.to_numpy(), dtype=np.float64)
