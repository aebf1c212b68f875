"""Cells that name a unit or a cluster."""

import re
import unicodedata
from functools import cached_property

import polars as pl

from gramfed_client.sources.values.cells import EXACT, CellError, as_text, first, translated
from gramfed_client.sources.values.column import ColumnRules
from gramfed_client.sources.values.group_numbers import PLAIN
from gramfed_client.sources.values.markers import missing_advice
from gramfed_core.errors import Remedy
from gramfed_core.names import quoted

# 1.0 and 1,00, but not 1.000, which may be a thousand.
_WHOLE = re.compile(r"(-?[0-9]+)[.,](?:0|00|0{4,})")
# What a spreadsheet or a float makes of a long identifier.
_ROUNDED = re.compile(r"-?[0-9](?:[.,][0-9]+E\+1[1-4]|(?:[.,][0-9]+)?E\+(?:1[5-9]|[2-9][0-9]))", re.I)
_EXACT_IN_FLOAT32 = 2**24
# Markers that are also a code or a name, each with the look of the cells among which it may be one.
_ALSO_NAMES = {"NA": "[A-Z]{2,5}", "NAN": "[A-Z]{3}", **dict.fromkeys(("Na", "Nan", "Null"), r"[^\W\d][^\W\dA-Z]+")}


class GroupColumn:
    """One file's column of units or clusters."""

    def __init__(self, rules: ColumnRules) -> None:
        self._rules = rules
        self._spellings = {old: new for new, olds in rules.spec.spellings.items() for old in olds}

    def is_missing(self, text: str) -> bool:
        return self._rules.recoded(text) is None and self._rules.is_marker(text) and not self._may_be_name(text)

    def check_type(self, cells: pl.Series) -> None:
        if cells.dtype == pl.Float32 and (row := first(cells.fill_nan(None).abs() >= _EXACT_IN_FLOAT32)) is not None:
            raise CellError(
                row,
                f"the identifier {cells[row]:.0f} is stored in single precision (float32), so it may have lost its "
                "last digits. Export the column from its origin as text or as whole numbers.",
            )

    def labels(self, cells: pl.Series) -> pl.Series:
        """Return the group that each cell names, or null. `7` and `7.0` are one."""
        if cells.dtype == pl.Float64 and ((cells.abs() < EXACT) & (cells == cells.floor())).all():
            cells = cells.cast(pl.Int64)
        labels = self._plain(cells.cast(pl.String) if cells.dtype.is_integer() else cells)
        rows = (labels.is_null() & cells.is_not_null()).arg_true()
        if not len(rows):
            return labels
        found: list[str | None] = []

        def place(cell: object) -> int:
            found.append(self._label(cell))
            return len(found) - 1

        try:
            places = translated(cells.gather(rows), place)
        except CellError as error:
            raise CellError(rows[error.row], *error.args) from None
        return labels.scatter(rows, pl.Series([*found, None], dtype=pl.String).gather(places))

    def _plain(self, cells: pl.Series) -> pl.Series:
        """Return the cells that are labels as they stand, and null for the others."""
        rules = self._rules
        if cells.dtype != pl.String or rules.recodes or self._spellings or rules.raw.metadata.value_labels:
            return pl.Series(dtype=pl.String).extend_constant(None, len(cells))
        is_plain = cells.str.contains(PLAIN)
        if rules.markers.given:
            is_marker = cells.cast(pl.Float64, strict=False).is_in(rules.markers.numbers.tolist()).fill_null(False)
            is_plain &= rules.markers.blank(cells).is_not_null() & ~is_marker
        return cells.clone() if is_plain.all() else cells.set(~is_plain.fill_null(False), None)

    def _label(self, cell: object) -> str | None:
        text, rules = self._text(cell), self._rules
        if rules.recodes and (recoded := rules.recoded(text)) is not None:
            return None if rules.markers.match(recoded) else self._spelled(recoded)
        if rules.is_marker(text):
            if self._may_be_name(text):
                raise ValueError(
                    f"{quoted(text)} may be a group, like the others in this column, or a missing value.",
                    rules.recode_remedy("For a group", text, f"{text}_"),
                    Remedy("For a missing value", "missing", text),
                )
            return None
        if text.lower().lstrip("+-") in ("inf", "infinity"):
            raise ValueError("infinity names no group.", missing_advice(text))
        if _ROUNDED.fullmatch(text) or (isinstance(cell, float) and abs(cell) >= EXACT):
            raise ValueError(f"the identifier {quoted(text)} may have lost its last digits. Export the column as text.")
        return self._spelled(text)

    def _spelled(self, text: str) -> str:
        text = unicodedata.normalize("NFC", self._spellings.get(text, text))
        return whole[1] if (whole := _WHOLE.fullmatch(text)) else text

    def _text(self, cell: object) -> str:
        if isinstance(cell, bytes) and self._is_binary:
            return "0x" + cell.hex()
        return as_text(cell).strip()

    @cached_property
    def _is_binary(self) -> bool:
        """Return whether the column's bytes are no text, so that spaces and letter case mean nothing in them."""
        cells = [cell for cell in self._rules.raw.sample() if isinstance(cell, bytes)]
        return not all(cell.decode(errors="surrogateescape").isprintable() for cell in cells)

    def _may_be_name(self, text: str) -> bool:
        rules = self._rules
        if text not in _ALSO_NAMES or text.lower() in map(str.lower, rules.markers.given):
            return False
        if text == "NA" and rules.raw.na_is_missing:
            return False
        others = set(rules.sample_texts())  # there may be none, as in the one file of a partition g=NA
        return 2 * sum(re.fullmatch(_ALSO_NAMES[text], other) is not None for other in others) >= len(others)
