"""A row before anything is known of its meaning."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from gramfed_client.sources.values import calendar
from gramfed_client.sources.values.markers import USUAL
from gramfed_client.sources.values.notation import bare
from gramfed_client.sources.values.words import answer, says_no_number

_NUMBER = re.compile(r"\s*[+−-]?[0-9.,]*[0-9][.,]?(?:[eE][+-]?[0-9]+)?\s*")


class TextRow(NamedTuple):
    """A row of a text file or a sheet, with each cell as text."""

    # The line, or the row of a sheet, on which it begins.
    line: int
    fields: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.fields))

    def cell(self, position: int) -> str:
        """Return the trimmed cell, which is empty beyond the row's end."""
        return self.fields[position].strip() if position < len(self.fields) else ""


class CellRange(NamedTuple):
    """A rectangle of a sheet, both ends included. Rows count from 1 and columns from 0."""

    top: int
    left: int
    bottom: int
    right: int


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Return whether a cell may be a name or a unit, and is in no way a value or the lack of one."""
    is_value = re.fullmatch(r"[<>≤≥~(+-]*\s?([.,]?[0-9](?!/[a-z]).*|inf(inity)?)", bare(cell), re.IGNORECASE)
    is_answer = len(cell) > 1 and answer(cell) is not None  # a column may well be called y or n
    return not (is_value or cell in USUAL or says_no_number(cell) or is_answer or calendar.split(cell))


def extent(fields: Sequence[str]) -> int:
    """Return the number of fields up to the last that is not empty."""
    count = len(fields)
    while count and not fields[count - 1].strip():
        count -= 1
    return count


def commonest(counts: Sequence[int]) -> int:
    """Return the most frequent count, and of equally frequent ones the greatest."""
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))


def holds_numbers(rows: Sequence[TextRow], position: int) -> bool:
    """Return whether most of the column's filled cells are numbers."""
    cells = [cell for row in rows if (cell := row.cell(position)) and cell not in USUAL]
    return 2 * sum(map(looks_numeric, cells)) > len(cells)
