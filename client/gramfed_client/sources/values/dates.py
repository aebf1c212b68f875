"""One column of one file, from dates to days or seconds since 1970.

The unit follows the values and not the format's type, since Excel and pandas store a date as its midnight.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from gramfed_client.sources.values import calendar
from gramfed_client.sources.values.calendar import DAY, SECOND
from gramfed_client.sources.values.cells import CellError, as_text, first, python_values, translated
from gramfed_client.sources.values.column import RawColumn
from gramfed_client.sources.values.markers import Markers, missing_advice
from gramfed_client.sources.values.words import says_no_number
from gramfed_core.array_types import Floats
from gramfed_core.data.schema import Kind
from gramfed_core.errors import Advice, Remedy
from gramfed_core.names import quoted

_ISO = r"^[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}:[0-5][0-9](\.[0-9]{1,6})?Z?)?$"
_ORDERS = Remedy("If the day comes first", "date-order", "dmy"), Remedy("If the month comes first", "date-order", "mdy")


class DateParser:
    """A parser of one column's dates, which remembers their unit and their order of day and month between blocks."""

    def __init__(self, column: RawColumn, markers: Markers, unit: Kind | None) -> None:
        self._column = column
        self._markers = markers
        self._is_pinned = unit is not None
        self._order = column.notation.options.date_order
        # Which of "year first" and "open order" have been met, with a day that could be a month or not.
        self._shapes: dict[tuple[bool, bool], str] = {}
        self._missing: list[int] = []
        for parts in filter(None, map(calendar.split, markers.given)):
            if not calendar.needs_order(parts):
                with suppress(ValueError):
                    self._missing.append(calendar.instant(parts, None))
        self.unit = unit

    def read(self, cells: pl.Series) -> Floats:
        """Return the values of typed dates or of trimmed text, with NaN for each null."""
        instants = self._instants(cells)
        self.unit = self.unit or self._unit_of(cells, instants)
        if self.unit is Kind.DAYS and not self._is_pinned and (row := first(instants % DAY != 0)) is not None:
            raise CellError(
                row,
                f"{quoted(str(cells[row]))} has a time of day, but the dates above have none. "
                'Give the column\'s unit in the plan, "days" or "seconds", under [dates].',
            )
        ticks: Floats = instants.to_numpy().astype(np.float64)
        return ticks / (DAY if self.unit is Kind.DAYS else SECOND)

    def finish(self) -> None:
        """Refuse a column in which a spreadsheet converted only the dates that fitted its own day-month order."""
        if set(self._shapes) == {(False, True), (True, False)}:
            raise ValueError(
                f"it mixes typed or year-first dates such as {quoted(self._shapes[False, True])} with text dates such "
                f"as {quoted(self._shapes[True, False])}. A spreadsheet has converted only those that fitted its own "
                "order, so their day and month may be swapped. Import the original again with the column as text."
            )

    def _note_shape(self, parts: calendar.Parts, text: str) -> None:
        pair = (parts["a"], parts["b"]) if "a" in parts else (parts["m"], parts["d"])
        if pair[0].isdigit() and int(pair[0]) != int(pair[1]) and not self._markers.match(text):
            self._shapes.setdefault(("a" in parts, max(map(int, pair)) <= 12), text)

    def _unit_of(self, cells: pl.Series, instants: pl.Series) -> Kind:
        if (instants % DAY != 0).any():
            return Kind.SECONDS
        if cells.dtype == pl.Date or (cells.dtype == pl.String and not cells.str.contains(":").any()):
            return Kind.DAYS
        # Only midnights so far. A bad cell on the way is reported when the main pass reaches it.
        with suppress(CellError):
            if any((self._instants(later) % DAY != 0).any() for later in self._whole_column()):
                return Kind.SECONDS
        return Kind.DAYS

    def _whole_column(self) -> Iterator[pl.Series]:
        for cells in self._column.whole():
            if cells.dtype == pl.String:
                yield self._markers.blank(cells)
            elif holds_dates(cells):
                yield cells

    def _instants(self, cells: pl.Series) -> pl.Series:
        cells = _typed_if_iso(cells)
        instants = translated(cells, self._instant) if cells.dtype == pl.String else cells.dt.epoch("us")
        if self._missing:
            instants = instants.set(instants.is_in(self._missing).fill_null(False), None)
        if cells.dtype != pl.String and (False, False) not in self._shapes:
            telling = cells.filter(instants.is_not_null() & (cells.dt.day() != cells.dt.month()))
            for moment in python_values(telling.filter((telling.dt.day() > 12).is_first_distinct())):
                if parts := calendar.split(text := as_text(moment)):
                    self._note_shape(parts, text)
        return instants

    def _instant(self, text: str) -> int | None:
        parts = calendar.split(text, compact=self._is_pinned)
        if (
            self._is_pinned
            and self._column.notation.options.date_order
            and re.fullmatch("[0-9]{4}(19|20)[0-9]{2}", text)
        ):
            parts = calendar.split(f"{text[:2]}/{text[2:4]}/{text[4:]}")
        if parts is None:
            if self._markers.match(text):
                return None
            raise ValueError(f"{quoted(text)} is not a date such as 2024-01-31.", *_advice(text))
        self._note_shape(parts, text)
        if len(parts["y"]) < 4:
            raise ValueError(f"{quoted(text)} does not give its century. Export years with four digits.")
        if self._order is None and calendar.needs_order(parts):
            self._order = self._find_order(text)
        try:
            return calendar.instant(parts, self._order)
        except ValueError:
            if calendar.order_shown(parts) not in (None, self._order):
                raise ValueError(
                    f"{quoted(text)} contradicts the order {self._order}, in which this column is read. Correct it.",
                    Remedy("If the whole file is written so", "date-order", calendar.order_shown(parts)),
                ) from None
            raise ValueError(f"{quoted(text)} is not in the calendar.", missing_advice(text)) from None

    def _find_order(self, doubtful: str) -> str:
        for cells in self._whole_column():
            for text in cells.drop_nulls().unique(maintain_order=True).cast(pl.String):
                if order := calendar.order_shown(calendar.split(text)):
                    return order
        raise ValueError(
            f"{quoted(doubtful)} may be day first or month first, and no date in the column settles it.",
            *_ORDERS,
        )


def _advice(text: str) -> Advice:
    if says_no_number(text) or set(text) <= set("09-/.: "):
        return (missing_advice(text),)
    if re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text):
        return ("If it is a spreadsheet's count of days, give the column a date format there and export it again.",)
    if re.search(r":[0-9]{2}.* [A-Z]{2,5}\b", text):
        return ("A zone's name can mean several things: export times in UTC or with an offset such as +01:00.",)
    if re.fullmatch("[0-9]{8}", text):
        return "It may end with the year.", *_ORDERS
    return ("Export dates in that form.",)


def _typed_if_iso(cells: pl.Series) -> pl.Series:
    """Parse ISO dates and times with Polars, far more quickly than value by value. Other cells stay as they are."""
    if cells.dtype != pl.String or not cells.str.contains(_ISO).all():
        return cells
    uniform = cells.str.strip_suffix("Z").str.replace(" ", "T", literal=True)
    uniform = uniform.zip_with(uniform.str.contains("T", literal=True).fill_null(True), uniform + "T00:00:00")
    typed = uniform.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="us", strict=False)
    return typed if typed.null_count() == cells.null_count() else cells


def holds_dates(cells: pl.Series) -> bool:
    """Return whether a block's cells are typed as dates, or most of the first ones are written as dates."""
    if cells.dtype != pl.String:
        return cells.dtype in (pl.Date, pl.Datetime)
    texts = cells.drop_nulls().head(25)
    return 2 * sum(calendar.split(text) is not None for text in texts) > len(texts)
