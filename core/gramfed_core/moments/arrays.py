"""Arrays and data frames as the library takes them: a matrix of numbers, never copied whole if it is one."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gramfed_core.array_types import Floats
from gramfed_core.errors import DataError
from gramfed_core.moments import fixed
from gramfed_core.moments.packed import Packed
from gramfed_core.names import printable, quoted

Matrix = NDArray[Any]


@functools.lru_cache(maxsize=8)
def default_names(width: int) -> tuple[str, ...]:
    return tuple(f"x{i + 1}" for i in range(width))


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__")


def _loader(data: object) -> str | None:
    """Return the method that reads a Polars LazyFrame, or an Arrow dataset, scanner or reader."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if libraries.isdisjoint(("polars", "pyarrow")):
        return None
    return next((name for name in ("collect", "to_table", "read_all") if hasattr(type(data), name)), None)


def is_lazy(data: object) -> bool:
    return _loader(data) is not None


def in_memory(data: object) -> Any:
    """Return a lazy table's rows; anything else as it is. An Arrow reader gives its rows only once."""
    method = _loader(data)
    try:
        return data if method is None else getattr(data, method)()
    except MemoryError:
        raise
    except Exception as error:  # the caller's own query or files, on which these libraries raise almost anything
        cause = printable(str(error).partition("\n")[0][:200])
        raise DataError(f"The {type(data).__name__} cannot be read: {cause}") from error


def as_numbers(values: object, what: str = "The data") -> Matrix:
    if hasattr(values, "recordmask") and np.ma.is_masked(values):
        raise DataError(f"{what} has masked values. Drop the incomplete rows first.")
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(value, str | bytes) for value in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{what} must be numbers, with none missing and as many in each row.") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{what} must be numbers. Convert or drop text, dates and complex values first.")
    if array.dtype.kind in "iu" and array.itemsize == 8 and array.ndim and array.size:
        _check_whole(array, what)
    return array


def _check_whole(array: Matrix, what: str) -> None:
    """Refuse whole numbers beyond 2⁵³ if float64 would round them noticeably, given their range."""
    if max(int(array.max()), -int(array.min())) > 1 << 53 and array.ndim < 3:
        low, high = (np.atleast_1d(ends).tolist() for ends in (array.min(axis=0), array.max(axis=0)))
        if any(max(b, -a) > 1 << 53 and 0 < b - a < max(b, -a) >> 22 for a, b in zip(low, high, strict=True)):
            raise DataError(f"{what} has whole numbers too large for float64 to tell apart. Subtract an offset first.")


def as_table(data: Any, *, flat_is_row: bool = False) -> tuple[Matrix, tuple[str, ...] | None]:
    """Return the rows of an array, a dict of columns or a pandas, Polars or Arrow frame, and its column names."""
    if type(data) is np.ndarray and data.ndim == 2 and data.dtype.kind == "f":
        return data, None
    if is_dask(data):
        raise DataError("This needs the rows on one machine, so it takes no Dask data. cov and Moments.of do.")
    if isinstance(data, str | os.PathLike):
        raise DataError("This takes rows, not a file's name. Read the file first, or pass it to gramfed.local.")
    if not isinstance(data, np.ndarray | list):
        data = in_memory(data)
    if isinstance(data, Mapping):
        keys: Any = list(data)
    else:
        keys = getattr(data, "column_names", getattr(data, "columns", None)) if hasattr(data, "__getitem__") else None
    if keys is None:
        array = as_numbers(data)
        if array.ndim > 2 or (array.ndim == 0 and not flat_is_row):
            raise DataError(f"The data must be a table of rows and columns, not of {array.ndim} dimensions.")
        if array.ndim == 2:
            return array, None
        if flat_is_row and hasattr(data, "keys"):  # a row of a pandas frame
            return array.reshape(1, -1), _names(list(data.keys()))
        return array.reshape((1, -1) if flat_is_row else (-1, 1)), None
    keys = list(keys)
    if len(set(keys)) != len(keys) or not keys:
        raise DataError("The table needs at least one column, and no two with the same name.")
    if hasattr(data, "iloc") and all(isinstance(t, np.dtype) and t.kind in "iuf" for t in data.dtypes):
        for key in (key for key, kind in zip(keys, data.dtypes, strict=True) if kind.kind != "f"):
            as_numbers(data[key], f"Column {quoted(str(key))}")
        return data.to_numpy(), _names(keys)
    columns = [as_numbers(data[key], f"Column {quoted(str(key))}").reshape(-1) for key in keys]
    if len({len(column) for column in columns}) > 1:
        raise DataError("The columns differ in length.")
    return np.array(columns, dtype=np.float64).T, _names(keys)


def _names(keys: Sequence[object]) -> tuple[str, ...] | None:
    """Return a frame's column names, or None for the 0, 1, 2… of a frame that was given none."""
    return None if list(keys) == list(range(len(keys))) else tuple(map(str, keys))


def as_weights(weights: object, rows: int) -> Floats:
    array = np.asarray(as_numbers(weights, "The weights"), dtype=np.float64).reshape(-1)
    if len(array) != rows:
        raise DataError(f"There are {len(array)} weights for {rows} rows.")
    if not ((array >= 0) & (array < 1e60)).all():
        raise DataError("Each weight must be a number from 0 to 1e60.")
    return array


def unusable(rows: Matrix, names: Sequence[str]) -> DataError:
    """Return the error that says why the sums of these rows are not finite, or not in range."""
    for name, column in zip(names, rows.T, strict=True):
        bad = np.flatnonzero(~np.isfinite(column))
        if len(bad):
            return DataError(
                f"Column {quoted(name)} holds {column[bad[0]]} at row index {bad[0]}. Drop such rows first."
            )
    return too_large(names[int(np.argmax([np.abs(column).max() for column in rows.T]))])


def too_large(name: str) -> DataError:
    return DataError(f"{quoted(name)} is out of range: its values are too large (up to 1e30 is safe). Rescale it.")


def check_range(cells: fixed.Fixed | Packed, columns: Sequence[str], sites: int = 1) -> None:
    """Refuse a Gram matrix so large that a total over `sites` like it could overflow the format."""
    places = np.arange(len(columns) + 1)  # no entry exceeds the largest on the diagonal
    for name, size in zip(("the weights", *columns), cells[fixed.position(places, places, len(places))], strict=True):
        if size >= fixed.LIMIT // (2 * sites):
            raise too_large(name)
