"""Single cells as Python holds them, and the way between them and a column."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from types import NoneType
from typing import Any

import numpy as np
import polars as pl

from gramfed_client.sources.values import calendar
from gramfed_client.sources.values.notation import AMBIGUOUS
from gramfed_core.errors import Remedy, worded

# Below this, float64 holds every whole number.
EXACT = 2**53
_AMBIGUOUS = re.compile(AMBIGUOUS)


class CellError(Exception):
    """A row of a block holds a bad cell. Whoever knows the file and the column makes it a `DataError`."""

    def __init__(self, row: int, *cause: str | Remedy) -> None:
        super().__init__(*cause)
        self.row = row

    def __str__(self) -> str:
        return worded(self.args)


def python_values(series: pl.Series) -> list[object]:
    if isinstance(series.dtype, pl.Datetime) and series.dtype.time_zone:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if series.dtype in (pl.Date, pl.Datetime):
        # Python has no year beyond these. `read` takes such a date from the format as it stands.
        series = series.set(~series.dt.year().is_between(1, 9999).fill_null(False), None)
    return series.to_list()


def as_lookup_cells(cells: pl.Series) -> pl.Series:
    """Return a column of levels or labels in a type whose values can be looked up: float32 and categories as text."""
    return cells.cast(pl.String) if cells.dtype in (pl.Float32, pl.Categorical, pl.Enum, pl.Null) else cells


def first(mask: pl.Series) -> int | None:
    """Return the first row in which the mask is true."""
    rows = mask.arg_true()
    return int(rows[0]) if len(rows) else None


def as_text(cell: object) -> str:
    """Return a cell of any type as a text file would hold it."""
    if isinstance(cell, str):
        return cell
    if cell is None:
        return ""
    if isinstance(cell, bool | np.bool_):
        return "true" if cell else "false"
    if isinstance(cell, float | np.floating):
        return str(int(cell)) if cell.is_integer() and abs(float(cell)) < EXACT else str(cell)
    if isinstance(cell, date):
        return calendar.spelled(cell)
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def are_numbers(cells: Sequence[Any]) -> bool:
    """Return whether each cell is None or a number that float64 holds exactly."""
    types = set(map(type, cells)) - {NoneType}
    wholes = () if int not in types else cells if types == {int} else [cell for cell in cells if type(cell) is int]
    return types <= {int, float} and max(map(abs, filter(None, wholes)), default=0) < EXACT


def as_series(cells: Sequence[Any], mark: str | None) -> pl.Series:
    """Convert cells of any types to one column: floats if all are numbers, else text with this decimal mark."""
    return pl.Series(cells, dtype=pl.Float64, strict=False) if are_numbers(cells) else as_text_series(cells, mark)


def as_text_series(cells: Sequence[Any], mark: str | None) -> pl.Series:
    """Convert cells of any types to text with this decimal mark. A column of bytes alone stays so."""
    types = set(map(type, cells)) - {NoneType}
    if types == {bytes}:
        return pl.Series(cells, dtype=pl.Binary)
    if types <= {str}:
        return pl.Series(cells, dtype=pl.String).fill_null("")
    return pl.Series([_unambiguous_text(cell, mark or ".") for cell in cells], dtype=pl.String)


def _unambiguous_text(cell: object, mark: str) -> str:
    text = as_text(cell)
    if isinstance(cell, str | bytes | date):
        return text
    return (text + "0" if _AMBIGUOUS.match(text) else text).replace(".", mark)


def translated(cells: pl.Series, meaning: Callable[[Any], int | None]) -> pl.Series:
    """Map each cell that is not null through `meaning`, which is called once for each distinct value, in row order.

    It refuses a value by raising `ValueError` with the cause.
    """
    cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
    rows = (cells.is_first_distinct() & cells.is_not_null()).arg_true()
    distinct = cells.gather(rows)
    meanings: list[int | None] = []
    try:
        for value in python_values(distinct):
            if value is None:
                raise ValueError("the date is outside the years 1 to 9999. Correct it.")
            meanings.append(meaning(value))
    except ValueError as error:
        raise CellError(rows[len(meanings)], *error.args) from None
    if not meanings:
        return pl.Series(dtype=pl.Int64).extend_constant(None, len(cells))
    return cells.replace_strict(distinct, pl.Series(meanings, dtype=pl.Int64), default=None)
