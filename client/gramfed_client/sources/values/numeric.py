"""A column that the study uses as a number: it holds numbers or dates, and keeps to one of the two."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import polars as pl

from gramfed_client.sources.values import calendar
from gramfed_client.sources.values.cells import CellError, as_text, first, python_values
from gramfed_client.sources.values.column import ColumnRules
from gramfed_client.sources.values.complaints import needs_levels, not_a_number
from gramfed_client.sources.values.dates import DateParser, holds_dates
from gramfed_client.sources.values.durations import holds_durations, in_seconds
from gramfed_client.sources.values.lookup import Lookup
from gramfed_client.sources.values.markers import missing_advice
from gramfed_client.sources.values.meaning import DATE_NAME, check_meaning
from gramfed_client.sources.values.notation import currency_of
from gramfed_client.sources.values.numbers import NotANumberError, NumberParser
from gramfed_client.sources.values.words import says_no_number, wording
from gramfed_core import limits
from gramfed_core.array_types import Floats
from gramfed_core.data.codebook import range_text
from gramfed_core.data.coding import DURATION, PERCENT, Coding
from gramfed_core.data.schema import Kind
from gramfed_core.names import listed, quoted

_FIRST_VALUES = 200  # values by which a column's scale is judged


class NumericColumn:
    """One file's column of numbers or dates. `unit` is the plan's, if it lists the column under [dates]."""

    def __init__(self, rules: ColumnRules, unit: Kind | None) -> None:
        self._rules = rules
        self._unit = unit
        self._numbers = NumberParser(rules.raw.notation, rules.raw.sample)
        self._spellings = Lookup((other, level) for level, others in rules.spec.spellings.items() for other in others)
        self._first_values: Floats = np.empty(0)
        self._has_checked_meaning = False
        self.kind = Kind.EMPTY
        self._is_duration = False
        # Whether its cells are needed as they are written, and not as the numbers that a reader may make of them.
        self.needs_text = bool(rules.recodes or self._spellings or unit)
        self._is_translated = bool(rules.recodes or self._spellings or rules.raw.metadata.value_labels)
        # Whether floats from the reader stand as they are, but for the table's markers.
        self.takes_floats = not (self._is_translated or unit or rules.spec.missing or rules.spec.range)

    @cached_property
    def _dates(self) -> DateParser:
        return DateParser(self._rules.raw, self._rules.markers, self._unit)

    @property
    def _wants_dates(self) -> bool:
        return self._unit is not None or self.kind in (Kind.DAYS, Kind.SECONDS)

    @property
    def is_settled(self) -> bool:
        """Return whether further floats from the reader can tell nothing new."""
        return len(self._first_values) >= _FIRST_VALUES and self._numbers.percent is False

    def is_missing(self, text: str) -> bool:
        return not self._is_translated or self._meaning(text) is None

    def saw_floats(self, values: Floats) -> None:
        """Record numbers that the reader has parsed itself, and refuse them where dates or durations belong."""
        present = np.flatnonzero(~np.isnan(values))
        if not len(present):
            return
        if self._is_duration:
            raise CellError(int(present[0]), "this is a plain number among durations. Write them all as 01:30:00.")
        if fault := self._rules.raw.metadata.number_fault:
            raise CellError(int(present[0]), fault)
        if self._wants_dates:
            raise CellError(int(present[0]), "this is a plain number where a date belongs. Export dates as 2024-01-31.")
        self._numbers.saw_plain(int(present[0]))
        self.kind = Kind.NUMBER
        self._keep_first_values(values[present[:_FIRST_VALUES]])

    def read(self, cells: pl.Series) -> Floats:
        """Return the values, with NaN where they are missing."""
        if cells.dtype in (pl.Categorical, pl.Enum):
            cells = cells.cast(pl.String)
        elif cells.dtype.is_decimal() or (cells.dtype.is_float() and cells.dtype != pl.Float64):
            # By way of text, a single-precision 5.7 is the 5.7 that was typed, and a decimal is rounded only once.
            cells = cells.cast(pl.String).cast(pl.Float64)
        elif cells.dtype == pl.Binary:
            cells = pl.Series(map(as_text, cells), dtype=pl.String)
        if self._is_translated and not cells.dtype.is_nested() and (given := self._translated(cells)) is not None:
            is_given = given.is_not_null()
            values = np.where(is_given.to_numpy(), given.to_numpy(), self._parsed(cells.set(is_given, None)))
            if self.kind is Kind.EMPTY and not np.isnan(values).all():
                self.kind = Kind.NUMBER
        else:
            values = self._parsed(cells)
        self.check_meaning(values)
        self._check_range(cells, values)
        return values

    def check_meaning(self, values: Floats) -> None:
        """Judge the column as a whole, by the first block that has values."""
        if not self._has_checked_meaning and len(present := values[np.isfinite(values)]):
            self._has_checked_meaning = True
            check_meaning(self._rules, present, has_undeclared_dates=self._wants_dates and self._unit is None)

    def finish(self) -> Iterator[str]:
        """Refuse faults that only the whole column shows, and yield the notes on how it was read."""
        if self._wants_dates:
            self._dates.finish()
        if len(currencies := self._currencies()) > 1:
            raise ValueError(f"its cells show several currencies ({listed(sorted(currencies))}). Export it in one.")
        if self._numbers.percent:
            yield "read 5% as 5"
        if self._is_duration:
            yield "read durations as seconds, so 01:30:00 is 5400"
        if len(self._first_values) > 2 and all(calendar.is_compact(as_text(value)) for value in self._first_values):
            yield "read as numbers, although they look like dates; if they are, list the column under [dates]"
        if (
            len(self._first_values) > 2
            and (DATE_NAME.search(self._rules.name) or not (self._first_values % 1).any())
            and (abs(self._first_values - 40_000) < 10_000).all()
        ):
            yield "read as numbers, although they may be a spreadsheet's days since 1900; if so, export them as dates"

    def coding(self) -> Coding:
        labels = self._rules.raw.metadata.value_labels
        # Larger or more numerous codes may be people's identifiers.
        codes = [code for code in labels if re.fullmatch("[0-9]{1,2}", code) and not self._is_changed(code)]
        sign = PERCENT if self._numbers.percent else min(self._currencies(), default="")
        sign = DURATION if self._is_duration else sign
        small = self._first_values[np.abs(self._first_values) <= 1]
        return Coding(
            sign,
            self._rules.digests((code, code) for code in codes if len(labels) <= limits.LABELLED_CODES),
            fractions=not sign and 2 * len(small) > len(self._first_values) and bool((small % 1).any()),
        )

    def _currencies(self) -> set[str]:
        written = {currency_of(self._numbers.currency)} if self._numbers.currency else set()
        return self._rules.raw.metadata.currencies | written

    def _keep_first_values(self, values: Floats) -> None:
        if len(self._first_values) < _FIRST_VALUES:
            self._first_values = np.concatenate((self._first_values, values[np.isfinite(values)][:_FIRST_VALUES]))

    def _is_changed(self, code: str) -> bool:
        return self._meaning(code) is not None or self._rules.is_marker(code)

    def _meaning(self, text: str) -> str | None:
        """Return what the site's flags or the plan's spellings put in the text's place."""
        rules = self._rules
        if (recoded := rules.recoded(text)) is not None:
            return self._spellings.get(recoded) or recoded
        return self._spellings.get(rules.label(text)) or self._spellings.get(text)

    def _translated(self, cells: pl.Series) -> pl.Series | None:
        """Return a number or NaN for each cell that a flag, a spelling or its label decides, and otherwise null."""
        rows = (cells.is_first_distinct() & cells.is_not_null()).arg_true()
        distinct = cells.gather(rows)
        values = [
            self._value_of(as_text(cell).strip(), row) for cell, row in zip(python_values(distinct), rows, strict=True)
        ]
        if all(value is None for value in values):
            return None
        return cells.replace_strict(distinct, pl.Series(values, dtype=pl.Float64), default=None)

    def _value_of(self, text: str, row: int) -> float | None:
        rules = self._rules
        if (meaning := self._meaning(text)) is not None:
            if rules.markers.match(meaning):
                return np.nan
            if self._unit is None and (value := rules.raw.notation.value(meaning, ".")) is not None:
                return value
            raise CellError(
                row,
                f"{quoted(text)} is to be read as {quoted(meaning)}, which is not a number. If the column is a "
                "category, the plan must list it under [levels].",
            )
        label = rules.label(text)
        if label and rules.is_marker(text):
            return np.nan
        if label and says_no_number(wording(label)):
            raise CellError(
                row,
                f"the value {rules.shown(text)} has a label that marks a missing value.",
                missing_advice(label),
                rules.recode_remedy("If it counts as a number", text, text),
            )
        return None

    def _parsed(self, cells: pl.Series) -> Floats:
        if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
            values = self._without_markers(cells.cast(pl.Float64).to_numpy())
            if self._unit is None or not (dates := _compact_dates(values)).count():
                self.saw_floats(values)
                return values
            cells = dates
        if cells.dtype == pl.String:
            cells = self._rules.markers.blank(cells)
        row = first(cells.is_not_null())
        if row is None:
            return np.full(len(cells), np.nan)
        if self._is_duration or (self.kind is Kind.EMPTY and self._unit is None and holds_durations(cells)):
            self._is_duration, self.kind = True, Kind.NUMBER
            return in_seconds(cells)
        if cells.dtype not in (pl.String, pl.Date, pl.Datetime):
            raise CellError(row, f"the type {cells.dtype.base_type()} is not a number or a date. Export numbers.")
        if self._wants_dates or (self.kind is Kind.EMPTY and holds_dates(cells)):
            values = self._dates.read(cells)
            kind = self._dates.unit or Kind.DAYS
        elif cells.dtype == pl.String:
            try:
                values = self._without_markers(self._numbers.read(cells))
            except NotANumberError as error:
                raise CellError(error.row, *not_a_number(self._rules, cells[error.row], error.is_first)) from None
            if self._rules.raw.metadata.number_fault:
                self.saw_floats(values)
            self._keep_first_values(values)
            kind = Kind.NUMBER
        else:
            raise CellError(row, "this is a date, but the values above are numbers. Export one or the other.")
        if not np.isnan(values).all():
            self.kind = kind
        return values

    def check_type(self) -> None:
        raw = self._rules.raw
        if (
            raw.metadata.is_category
            and not self._is_translated
            and any(map(raw.notation.is_number, self._rules.sample_texts()))
        ):
            raise ValueError(
                f"its type is a category, although the values are numbers. {needs_levels(self._rules)}\n"
                "To use the numbers as such, give the column a numeric type."
            )

    def _check_range(self, cells: pl.Series, values: Floats) -> None:
        if (ends := self._rules.spec.range) is None:
            return
        if (outside := (values < ends[0]) | (values > ends[1])).any():
            row = int(outside.argmax())
            text = as_text(cells[row]).strip()
            raise CellError(
                row,
                f"{quoted(text)} is outside the plan's range {range_text(ends)}. Correct it, or check the column's "
                "unit.",
                self._rules.recode_remedy("If it stands for a missing value", text, "NA"),
            )

    def _without_markers(self, values: Floats) -> Floats:
        markers = self._rules.markers.numbers
        return np.where(np.isin(values, markers), np.nan, values) if len(markers) else values


def _compact_dates(values: Floats) -> pl.Series:
    """Return whole numbers such as 20240131 as text, or no cells if some are smaller or have a fraction."""
    numbers = pl.Series(values).fill_nan(None)
    if not (numbers.is_between(1e7, 1e14) & (numbers % 1 == 0)).all():
        return pl.Series(dtype=pl.String)
    return numbers.cast(pl.Int64).cast(pl.String)
