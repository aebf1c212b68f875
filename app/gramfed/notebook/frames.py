"""Data frames: of pandas if it is installed, and otherwise of Polars."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gramfed_core.arguments import one_of
from gramfed_core.array_types import Floats
from gramfed_core.errors import ArgumentError, ModelError

NamedMatrix = tuple[Sequence[str], Sequence[str], Floats | None]  # the names of its rows and columns, and itself


def _library(name: str | None) -> Any:
    if name is None or one_of("library", name, ("pandas", "polars")) == "pandas":
        try:
            return importlib.import_module("pandas")
        except ImportError:
            if name is not None:
                raise ArgumentError('pandas is not installed. Install it, or pass library="polars".') from None
    return importlib.import_module("polars")


def data_frame(columns: Mapping[str, Any], library: str | None, index: object = None) -> Any:
    """Return a data frame that shares no memory with the columns. Polars has no `index`."""
    module, copies = _library(library), {name: np.array(column) for name, column in columns.items()}
    return module.DataFrame(copies, index=index) if module.__name__ == "pandas" else module.DataFrame(copies)


def labels(names: Sequence[str]) -> Any:
    """Return a column of text, even if it is empty."""
    return np.array(names, dtype=str)


def labelled(name: str, matrices: Mapping[str, NamedMatrix], library: str | None) -> Any:
    """Return a matrix as a data frame. Its rows' names are the index in pandas, and a first column in Polars."""
    rows, columns, matrix = matrices[one_of("name", name, matrices)]
    if matrix is None:
        there = ", ".join(key for key, (*_, found) in matrices.items() if found is not None)
        raise ModelError(f"There is no {name} here. There are: {there}.")
    values = dict(zip(columns, matrix.T, strict=True))
    if _library(library).__name__ == "pandas":
        return data_frame(values, library, list(rows))
    return data_frame({"": labels(rows), **values}, library)
