"""What counts as a missing value."""

import re
import string
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import polars as pl

from gramfed_client.sources.values.lookup import value_key
from gramfed_core.errors import Remedy
from gramfed_core.names import fold

USUAL = ("NA", "N/A", "NaN", "NULL", "?", ".", "#N/A")
# What programs write for a missing value, and no person for anything else.
_EXPORTED = (
    *("#NULL!", "\\N", "<NA>", "NaT", "(null)", "[null]", "<null>", "-nan", "nan(ind)", "-nan(ind)", "1.#QNAN"),
    *("NA_real_", "NA_integer_", "NA_character_", "$null$"),
    *("#NA", "#NV", "#N/D", "#N/B", "#I/T", "#Н/Д"),  # Excel's #N/A in other languages
    *(f".{letter}" for letter in string.ascii_lowercase + "_"),  # Stata and SAS
)


def missing_advice(text: str) -> str | Remedy:
    if len(text) > 60:
        return "Correct it."
    return Remedy("If it marks a missing value", "missing", text)


class Markers:
    """The usual markers and those of the plan and the site. They match in any case, and numbers by value."""

    def __init__(self, given: Iterable[str]) -> None:
        self.given = tuple(marker.strip() for marker in given if marker.strip())
        self.spellings = tuple(dict.fromkeys((*USUAL, *self.given)))
        self._texts = {"", *map(fold, self.spellings), *map(str.lower, (*_EXPORTED, *self.given))}
        self._keys = set(map(value_key, self.given))
        numbers = [float(key) for key in self._keys if isinstance(key, Decimal) or _is_infinity(key)]
        self.numbers = np.array(numbers, dtype=np.float64)

    def match(self, text: str) -> bool:
        return text.strip().lower() in self._texts or (bool(self._keys) and value_key(text) in self._keys)

    def blank(self, text: pl.Series) -> pl.Series:
        """Return the cells trimmed, with null for each that spells a marker."""
        text = text.str.strip_chars()
        return text.set(text.str.to_lowercase().is_in(list(self._texts)).fill_null(False), None)


def _is_infinity(key: str) -> bool:
    return re.fullmatch("[+-]?inf(inity)?", key) is not None
