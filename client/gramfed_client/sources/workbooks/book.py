"""What every kind of workbook provides: sheets, and their cells as Python values.

An error such as #DIV/0! arrives as that text, and a number shown as 45% as the text `45%`: both as they
would in the CSV file that a spreadsheet saves.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Protocol

from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.values.cells import as_text
from gramfed_client.sources.values.notation import AMBIGUOUS, CURRENCY, currency_of
from gramfed_core.frozen import frozen

# A row's number, from 1, and its filled cells by their column, from 0. Empty cells cost nothing, however far out.
SheetRow = tuple[int, dict[int, object]]

LAST_COLUMN = 16_383


class Workbook(Protocol):
    """A file of sheets."""

    program: str
    # For each sheet that has a value, whether it is visible.
    sheets: Mapping[str, bool]

    def rows(self, sheet: str) -> Iterator[SheetRow]:
        """Yield the rows that have a value."""

    def merged(self, sheet: str) -> Sequence[CellRange]: ...


@frozen
class Percentage:
    """A number that its cell shows multiplied by 100."""

    fraction: float

    def __str__(self) -> str:
        digits = f"{Decimal(repr(self.fraction)).scaleb(2):f}"
        # With a fourth decimal, the point cannot be taken for a separator of thousands.
        return f"{digits}0%" if re.match(AMBIGUOUS, digits) else f"{digits}%"


@frozen
class Money:
    """A number that its cell shows with a currency."""

    amount: float
    currency: str

    def __str__(self) -> str:
        return as_text(self.amount)


@frozen
class Unusable:
    """A cell that is an error if the study uses its column."""

    cause: str
    text: str = ""

    def __str__(self) -> str:
        return self.text


_RECALCULATE = "Open the workbook in a spreadsheet, recalculate all formulas and save it."
NO_VALUE = Unusable(f"the formula has no saved value. {_RECALCULATE}")
PLACEHOLDER = Unusable(
    f"the formula has no saved value, only the 0 that a program puts until it is calculated. {_RECALCULATE} "
    "If the values are truly 0, paste them as values.",
    "0",
)


@lru_cache(maxsize=256)
def _sign(number_format: str) -> str:
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format):
        return "%"
    # [$€-407] is a currency with its locale, and [$-407] a locale alone.
    shown = re.sub(r"\[\$([^-\]]*)[^\]]*\]|\[[^\]]*\]|[_*].", r"\1", number_format)
    found = re.search(CURRENCY, re.sub(r'["\\]', "", shown))
    return currency_of(found[0]) if found else ""


def unless_blank(text: str) -> str | None:
    """Return a cell's text, or None if it has only spaces."""
    return text if text.strip() else None


def as_shown(value: float, number_format: str) -> object:
    sign = _sign(number_format)
    return value if not sign else Percentage(value) if sign == "%" else Money(value, sign)
