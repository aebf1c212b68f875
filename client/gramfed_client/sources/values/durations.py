"""Durations and times of day, such as 01:30:00 or "2 days 04:00:00", as seconds."""

import numpy as np
import polars as pl

from gramfed_client.sources.values.cells import CellError, first
from gramfed_client.sources.values.markers import missing_advice
from gramfed_core.array_types import Floats
from gramfed_core.names import quoted

_DURATION = r"^(?:(-?[0-9]+) days?,? )?([+-]?)([0-9]+):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)$"
_TWO_PARTS = "^-?[0-9]+:[0-5][0-9]$"


def holds_durations(cells: pl.Series) -> bool:
    """Return whether a block's cells are typed as durations or times, or the first is written as one."""
    if cells.dtype != pl.String:
        return cells.dtype in (pl.Duration, pl.Time)
    return cells.drop_nulls().head(1).str.contains(f"{_DURATION}|{_TWO_PARTS}").any()


def in_seconds(cells: pl.Series) -> Floats:
    """Return the seconds in typed durations or in trimmed text, with NaN for each null."""
    if cells.dtype == pl.Time:
        return np.asarray(cells.cast(pl.Int64).to_numpy() / 1e9)
    if cells.dtype == pl.Duration:
        return np.asarray(cells.dt.total_microseconds().to_numpy() / 1e6)
    text = cells.cast(pl.String)
    if (row := first(~text.str.contains(_DURATION))) is not None:
        advice = missing_advice(text[row])
        if text.str.contains(_TWO_PARTS)[row]:
            advice = "It may be hours and minutes, or minutes and seconds. Export all three parts."
        raise CellError(row, f"{quoted(text[row])} is not a duration such as 01:30:00. {advice}")
    days, sign, hours, minutes, seconds = (
        text.str.replace(r",([0-9])", ".${1}").str.extract_groups(_DURATION).struct.unnest()
    )
    clock = hours.cast(pl.Float64) * 3_600 + minutes.cast(pl.Float64) * 60 + seconds.cast(pl.Float64)
    return (days.cast(pl.Float64).fill_null(0) * 86_400 + clock * (1 - 2 * (sign == "-").cast(pl.Int8))).to_numpy()
