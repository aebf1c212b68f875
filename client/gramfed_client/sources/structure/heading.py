"""Finding the header among the first rows of a text file or a sheet."""

import re
from collections.abc import Sequence

from gramfed_client.sources.options import LAYOUT_REMEDIES
from gramfed_client.sources.structure.extra_rows import count_description_rows
from gramfed_client.sources.structure.rows import CellRange, TextRow, commonest, extent, looks_numeric
from gramfed_client.sources.structure.second_header import whole_header
from gramfed_client.sources.values import calendar
from gramfed_client.sources.values.markers import USUAL
from gramfed_core import limits
from gramfed_core.errors import DataError, Remedy
from gramfed_core.frozen import frozen

# How many rows that are not blank are searched, and so one more than may stand above the header.
SEARCHED_ROWS = 100


@frozen
class Header:
    """The rows that stand before a table's data and name its columns."""

    fields: list[str]  # the names, with any empty ones at the end
    lines: range  # those that give the names
    last_line: int  # the data begin below it

    @property
    def names(self) -> list[str]:
        return self.fields[: extent(self.fields)]

    def place(self, unit: str) -> str:
        first, last = self.lines[0], self.lines[-1]
        return f"header on {unit} {first}" if first == last else f"header on {unit}s {first} to {last}"

    def notes(self, unit: str) -> list[str]:
        notes = []
        if len(self.lines) > 1:
            notes.append(f"{unit} {self.lines[-1]} is a second header row, so the names join it with what is above")
        if self.last_line > self.lines[-1]:
            notes.append(f"passed over what describes the columns, down to {unit} {self.last_line}")
        return notes


def check_width(name: str, width: int) -> None:
    if width > limits.FILE_COLUMNS:
        raise DataError(
            f"{name} has {width:,} columns, and the limit is {limits.FILE_COLUMNS:,}. "
            "Export only the columns that the study needs."
        )


def find_header(
    rows: Sequence[TextRow], given: int | None, name: str, unit: str, merged: Sequence[CellRange] = ()
) -> Header:
    """Find the header among the non-blank rows: the first row as full as the table, with any rows that continue it."""
    if given is not None:
        found = next((row for row in rows if row.line == given), None)
        if found is None:
            raise DataError(f"{name} has no column names on {unit} {given}.", LAYOUT_REMEDIES[0])
    elif not rows:
        raise DataError(f"{name} holds no table. Export it again.")
    else:
        found = _guess(rows[:SEARCHED_ROWS])
    check_width(name, extent(found.fields))
    fields, lines = whole_header(rows, found, merged)
    if given is None and _are_values([field.strip() for field in fields if field.strip()]):
        raise DataError(
            f"{name}, {unit} {found.line}: the table begins with values, not with column names. Add a header.",
            Remedy("If these are the names", "header-line", str(found.line)),
        )
    below = [row for row in rows if row.line > lines[-1]]
    count = count_description_rows(fields, below)
    return Header(fields, lines, below[count - 1].line if count else lines[-1])


def _are_values(names: list[str]) -> bool:
    """Return whether a supposed header may be a patient's row. Names go to other parties, so any doubt is enough."""
    numbers = [name for name in names if looks_numeric(name)]
    years = [int(name) for name in numbers if re.fullmatch("(19|20)[0-9]{2}", name)]
    are_years = len(years) == len(numbers) > 1 and years == list(range(years[0], years[0] + len(years)))
    if numbers and (not are_years or len(numbers) == len(names)):
        return True
    return any(name[0].isdigit() and calendar.split(name) for name in names) or set(names) <= set(USUAL)


def _guess(records: Sequence[TextRow]) -> TextRow:
    # The later rows are the table's, however many title rows there are.
    later = records[len(records) // 2 :]
    width = commonest([extent(record.fields) for record in later])
    margin = min(next(i for i, field in enumerate(r.fields) if field.strip()) for r in later)
    fullest, most = records[0], 0
    for index, record in enumerate(records):
        cells = [field.strip() for field in record.fields[margin:]]
        names = [cell for cell in cells if cell]
        # R and pandas give their row numbers no name.
        filled = len(names) + (bool(names) and not cells[0] and all(cells[1 : extent(cells)]))
        numbers = sum(map(looks_numeric, names))
        has_candidate = 2 * most > width - margin or (most > 1 and 2 * numbers > len(names))
        if numbers and has_candidate and not _is_note(fullest):
            break
        if filled >= width - margin and not (_is_note(record) and _has_names(records[index + 1 :], width)):
            return record
        if filled > most:
            fullest, most = record, filled
    return fullest


def _is_note(record: TextRow) -> bool:
    """Return whether the row begins as a comment or as `Exported:` does."""
    start = record.fields[0].strip()
    return start.startswith("# ") or start.endswith(":")


def _has_names(records: Sequence[TextRow], width: int) -> bool:
    """Return whether the next full row that is no note holds no number."""
    row = next((r for r in records if extent(r.fields) >= width and not _is_note(r)), None)
    return row is not None and not any(map(looks_numeric, row.fields))
