"""One numbering of a column's units or clusters over all partitions. Dask's shuffle brings equal labels together."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import polars as pl

from gramfed_client.sources.values.cells import CellError
from gramfed_client.sources.values.group_numbers import GroupNumbers, group_keys
from gramfed_core.array_types import Integers
from gramfed_core.errors import DataError
from gramfed_core.names import quoted

_PARTITION = 32  # a label's place is its partition, shifted by this, plus its number there


def _listed(labels: dict[str, Collection[str]], column: str, partition: int) -> Any:
    import pandas as pd

    found = list(labels.get(column, ()))
    keys = group_keys(pl.Series(found, dtype=pl.String)).to_list()
    places = (partition << _PARTITION) + np.arange(len(found), dtype=np.int64)
    return pd.DataFrame(
        {"key": pd.Series(keys, dtype=object), "label": pd.Series(found, dtype=object), "place": places}
    )


def _first_places(labels: Any, column: str) -> Any:
    """Return each label's place, with the place where the same label first occurs in any partition."""
    try:
        ids = GroupNumbers().of(pl.Series(labels["label"].tolist(), dtype=pl.String))
    except CellError as error:
        raise DataError(f"Column {quoted(column)}: {error}") from None
    return labels[["place"]].assign(first=labels["place"].groupby(ids).transform("min"))


def group_numbers(labels: Sequence[Any], column: str) -> list[Integers]:
    """Return, for each partition, a map from its own group numbers to those that one reader of all rows would give.

    `labels` are delayed, each a partition's labels by column.
    """
    import dask
    import dask.dataframe as dd

    parts = [dask.delayed(_listed)(each, column, partition) for partition, each in enumerate(labels)]
    empty = _listed({}, column, 0)
    shuffled = dd.from_delayed(parts, meta=empty, verify_meta=False).shuffle("key")
    found = shuffled.map_partitions(_first_places, column, meta=_first_places(empty, column)).compute()
    order = np.argsort(places := found["place"].to_numpy())
    numbers = np.unique(found["first"].to_numpy()[order], return_inverse=True)[1]
    return np.split(numbers, np.searchsorted(places[order], np.arange(1, len(parts)) << _PARTITION))
