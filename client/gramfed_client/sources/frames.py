"""Tables in memory: pandas, Polars and Arrow frames, dictionaries of columns, and arrays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from gramfed_client.sources.arrow_columns import is_category, to_series
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, block_rows, parsing, places
from gramfed_client.sources.structure.heading import check_width
from gramfed_client.sources.values.cells import as_series
from gramfed_core.errors import DataError


class FrameReader(Reader):
    """A table that the caller holds, converted a slice at a time."""

    def __init__(self, data: Any, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        with parsing(name, "a table"):
            self._form, names, self._columns = _names_and_columns(data, name)
            lengths = {len(column) for column in self._columns}
        check_width(name, len(names))
        if len(lengths) != 1:
            raise DataError(f"{name} needs at least one column, and all columns must be equally long.")
        self.header = [str(label) for label in names]
        self._height = lengths.pop()
        for position, column in enumerate(self._columns):
            if _library(column) == "pyarrow":
                self.metadata[position].is_category = is_category(column)
            elif _library(column) == "pandas":
                self.metadata[position].is_category = column.dtype.name == "category"
            elif isinstance(column, pl.Series):
                self.metadata[position].is_category = column.dtype in (pl.Categorical, pl.Enum)

    @property
    def form(self) -> str:
        return self._form

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        step = block_rows(len(request.columns))
        for start in range(0, self._height, step):
            stop = min(start + step, self._height)
            with parsing(self.name, "a table"):
                cells = {str(i): self._slice(self._columns[i], start, stop) for i in request.columns}
            rows = range(start + 1, stop + 1)
            yield CellBlock(pl.DataFrame(cells), places(self.name, "row", rows), stop / self._height)

    def _slice(self, column: Any, start: int, stop: int) -> pl.Series:
        mark = self.options.decimal
        if _library(column) == "pandas":
            series = column.to_series() if hasattr(column, "to_series") and not hasattr(column, "iloc") else column
            return _from_pandas(series.iloc[start:stop], mark)
        part = column[start:stop]
        if _library(part) == "pyarrow":
            return to_series(part)
        if isinstance(part, pl.Series):
            return as_series(part.to_list(), mark) if part.dtype == pl.Object else part
        return _from_numpy(part, mark) if isinstance(part, np.ndarray) else _from_objects(part, mark)


def _library(value: object) -> str:
    """Return "pandas" or "pyarrow" if the value's class comes from that library, and otherwise ""."""
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((root for root in roots if root in ("pandas", "pyarrow")), "")


def _names_and_columns(data: Any, name: str) -> tuple[str, Sequence[object], Sequence[Any]]:
    """Return a description of an in-memory table, its column names and its columns."""
    if isinstance(data, pl.LazyFrame | pl.Series):
        data = data.collect() if isinstance(data, pl.LazyFrame) else data.to_frame()
    if isinstance(data, pl.DataFrame):
        return "Polars frame", data.columns, data.get_columns()
    if _library(data) == "pandas":
        frame = data.to_frame() if data.ndim == 1 else data
        # A named index, such as a panel's unit and time, holds data. A nameless one only counts rows.
        index = [level for level in frame.index.names if level is not None and level not in frame.columns]
        columns = [frame.index.get_level_values(level).to_series() for level in index]
        return "pandas frame", [*index, *frame.columns], columns + [column for _, column in frame.items()]
    if _library(data) == "pyarrow":
        return "Arrow table", data.column_names, data.columns
    if isinstance(data, Mapping):
        if any(isinstance(column, str | bytes | Mapping) for column in data.values()):
            raise DataError(f"In {name}, each name must have a list or an array of values.")
        return "dictionary of columns", list(data), list(data.values())
    array = np.asarray(data, dtype=object) if isinstance(data, list | tuple) else np.asanyarray(data)
    if array.dtype.names:
        return "array of records", array.dtype.names, [array[field] for field in array.dtype.names]
    if array.ndim not in (1, 2):
        raise DataError(f"{name} is not a path, a data frame, a dictionary of columns or a 2-D array.")
    array = np.asarray(array) if isinstance(array, np.matrix) else array
    columns = [array] if array.ndim == 1 else list(array.T)
    return "array", [f"x{j + 1}" for j in range(len(columns))], columns


def _from_pandas(column: Any, mark: str | None) -> pl.Series:
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return _from_numpy(column.to_numpy(), mark)
    if str(column.dtype) in ("Float32", "float[pyarrow]"):
        return pl.Series(column.to_numpy(np.float32, na_value=np.nan))
    if column.dtype.name == "category" and column.cat.categories.dtype == np.float32:
        return pl.Series(column.to_numpy(np.float32))
    gaps = column.isna().tolist()
    return _from_objects([None if gap else cell for cell, gap in zip(column.tolist(), gaps, strict=True)], mark)


def _from_numpy(array: Any, mark: str | None) -> pl.Series:
    if array.ndim != 1:
        raise ValueError("a column has more than one dimension")
    if np.ma.isMaskedArray(array):
        return _from_numpy(array.data, mark).scatter(np.flatnonzero(np.ma.getmaskarray(array)), None)
    kind = array.dtype.kind
    if kind in "Mm":
        return pl.Series(array.astype(f"{kind}8[us]"))
    if array.dtype == np.float16:
        return pl.Series(array.astype(str).astype(np.float64))
    if kind == "f" and array.itemsize > 4:
        return pl.Series(np.ascontiguousarray(array, dtype=np.float64))
    if kind in "biuf":
        return pl.Series(np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("=")))
    return _from_objects(array.tolist(), mark)


def _from_objects(cells: Sequence[Any], mark: str | None) -> pl.Series:
    if any(issubclass(kind, np.generic) for kind in set(map(type, cells))):
        cells = [float(str(cell)) if isinstance(cell, np.floating) else cell for cell in cells]  # a float32 as typed
        cells = [cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in cells]
    return as_series(list(cells), mark)
