"""Dask frames and arrays. Each partition returns its moments, which add in a tree; no rows are fetched."""

import operator
from typing import Any

from gramfed_core.errors import DataError
from gramfed_core.moments.accumulator import Accumulator, is_small
from gramfed_core.moments.moments import Moments


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__")


def import_dask() -> Any:
    try:
        import dask
    except ImportError:
        raise DataError(
            'A cluster needs Dask. Install it with: pip install "dask[array,dataframe,distributed]"'
        ) from None
    return dask


def partitions(data: Any) -> list[Any]:
    """Of a Dask data frame, series or array, as delayed blocks of whole rows."""
    if hasattr(data, "rechunk"):
        return list((data.rechunk({1: -1}) if data.ndim > 1 else data[:, None]).to_delayed().ravel())
    return list((data.to_frame() if data.ndim == 1 else data).to_delayed())


def in_tree(parts: list[Any], combine: Any) -> Any:
    """Combine delayed parts two at a time, in a fixed order, and fetch only the outcome."""
    delayed = import_dask().delayed(combine)
    while len(parts) > 1:
        parts = [delayed(*parts[i : i + 2]) if i + 1 < len(parts) else parts[i] for i in range(0, len(parts), 2)]
    return parts[0].compute()


def _moments(rows: Any, weights: Any, precision: str, kernel: str, parts: int) -> Moments:
    if precision == "auto":  # by the size of the whole, as far as one partition shows it
        precision = "exact" if is_small(len(rows) * parts, rows.shape[1]) else "fast"
    return Accumulator(precision=precision, kernel=kernel).update(rows, weights).moments()


def dask_moments(data: Any, weights: Any, precision: str, kernel: str = "syrk") -> Moments:
    parts = partitions(data)
    if weights is not None and not (is_dask(weights) and len(partitions(weights)) == len(parts)):
        raise DataError("The weights of Dask data must be a Dask series or array with the same partitions.")
    pairs = zip(parts, [None] * len(parts) if weights is None else partitions(weights), strict=True)
    delayed = import_dask().delayed(_moments)
    total: Moments = in_tree([delayed(*pair, precision, kernel, len(parts)) for pair in pairs], operator.add)
    return total
