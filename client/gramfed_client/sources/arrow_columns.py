"""From an Arrow column of any type to one that Polars holds. No type may keep the other columns from being read."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from gramfed_client.sources.values.cells import as_text

# A longer text is no number, date or level. As an identifier, a digest serves as well.
LONG_TEXT = 1_000


def is_category(column: Any) -> bool:
    import pyarrow as pa

    return bool(pa.types.is_dictionary(column.type))


def has_long_text(array: Any) -> bool:
    import pyarrow as pa

    if array.type not in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return False
    import pyarrow.compute as pc  # which takes longer than reading most files

    return (pc.max(pc.binary_length(array)).as_py() or 0) > LONG_TEXT


def to_series(array: Any, tags: Mapping[bytes, bytes] | None = None) -> pl.Series:
    """Convert an Arrow column to Polars. `tags` are its field's metadata, which may name an extension type."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    kind = array.type
    extension = getattr(kind, "extension_name", None) or (tags or {}).get(b"ARROW:extension:name", b"")
    if isinstance(array, pa.ExtensionArray):
        details, array = getattr(kind, "__arrow_ext_serialize__", bytes)(), array.storage
    else:
        details = (tags or {}).get(b"ARROW:extension:metadata", b"")
    if as_text(extension) == "pandas.period":
        return _periods(pl.Series(array), json.loads(details)["freq"])
    if pa.types.is_dictionary(kind):
        return to_series(array.dictionary).gather(pl.Series(array.indices.cast(pa.int64())))
    if pa.types.is_nested(array.type):
        return nested(len(array))
    if pa.types.is_timestamp(kind) and kind.tz:
        array = array.cast(pa.timestamp(kind.unit))  # the instants are stored in UTC, whatever the zone
    elif pa.types.is_decimal(kind) and kind.bit_width != 128:
        array = array.cast(pa.string())
    elif pa.types.is_string_view(kind):
        return pl.Series(array).str.head(10 * LONG_TEXT)  # any number of cells may point to one huge text
    elif has_long_text(array):
        return pl.Series([shortened(cell) for cell in array.to_pylist()], dtype=pl.String)
    with suppress(Exception, pl.exceptions.PanicException):
        return pl.Series(array)
    return pl.Series([None if cell is None else str(cell) for cell in array.to_pylist()], dtype=pl.String)


def nested(rows: int) -> pl.Series:
    """Return a placeholder for a column of lists or records, which no study can use."""
    return pl.Series([[0]]).new_from_index(0, rows)


def shortened(cell: object) -> str | None:
    if len(text := as_text(cell)) <= LONG_TEXT:
        return text or None
    return f"{text[:100]}… ({hashlib.sha256(text.encode()).hexdigest()})"


def _periods(ordinals: pl.Series, frequency: str) -> pl.Series:
    """Spell pandas periods, which are stored as counts from 1970, as pandas prints them."""
    year = frequency in ("Y", "A", "Y-DEC", "A-DEC")
    per_year = 1 if year else {"M": 12, "Q": 4, "Q-DEC": 4}.get(frequency)
    if frequency == "D":
        return ordinals.cast(pl.Int32).cast(pl.Date)
    if per_year is None:
        return f"period {frequency} " + ordinals.cast(pl.String)
    years, parts = (ordinals // per_year + 1970).cast(pl.String), (ordinals % per_year + 1).cast(pl.String)
    return years if year else years + "Q" + parts if per_year == 4 else years + "-" + parts.str.zfill(2)
