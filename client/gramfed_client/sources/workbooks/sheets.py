"""One sheet of a workbook as a table."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import polars as pl

from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, block_rows, places
from gramfed_client.sources.structure.extra_rows import ExtraRows
from gramfed_client.sources.structure.heading import SEARCHED_ROWS, find_header
from gramfed_client.sources.structure.row_names import has_row_names
from gramfed_client.sources.structure.rows import CellRange, TextRow, extent, holds_numbers, looks_numeric
from gramfed_client.sources.structure.summary_labels import marks_of
from gramfed_client.sources.values.cells import as_series, as_text
from gramfed_client.sources.workbooks.book import Money, Percentage, SheetRow, Unusable, Workbook
from gramfed_core.errors import DataError, Remedy
from gramfed_core.names import fold, listed, quoted

_MERGED_HEADER_ROWS = 3  # how far above --header-line a merged name may begin
_ACROSS = Unusable("this is one of several merged cells that share a number. Unmerge them and fill in each.")


class SheetReader(Reader):
    """The sheet that --sheet names, or else the only one with a table."""

    row_unit = "row"

    def __init__(self, book: Workbook, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._book = book
        self._sheet = _chosen(book, options.sheet, name)
        self._merged = book.merged(self._sheet)
        self._filled_down: set[int] = set()
        start = (options.header_line or 1) - _MERGED_HEADER_ROWS
        first = list(islice((row for row in self._rows() if row[0] >= start), SEARCHED_ROWS))
        width = max((max(cells) + 1 for _, cells in first), default=0)
        rows = [_as_text(row, width) for row in first]
        self._heading = heading = find_header(rows, options.header_line, name, "row", self._merged)
        self.header = heading.names
        self.notes = dict.fromkeys(heading.notes("row"))
        self.head = [row for row in rows if row.line > heading.last_line]
        if any(extent(row.fields) > len(self.header) for row in self.head) and has_row_names(
            self.header, self.head, options.row_names, f"{name}, row {heading.lines[0]}", by_r=False, may_guess=False
        ):
            self.header = ["", *self.header]
        self._extra_rows = ExtraRows(self.header, self.head)

    @property
    def form(self) -> str:
        return f"{self._book.program}, sheet {quoted(self._sheet)}, {self._heading.place('row')}"

    def first_rows(self, most: int) -> Sequence[Sequence[object]]:
        rows = [cells for _, cells in islice(self._data(), most)]
        return [self._column(rows, position, None) for position in range(len(self.header))]

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        if request.is_final:
            self._refuse_shared_names(request.columns)
        rows = self._data()
        width = len(self.header)
        last: deque[SheetRow] = deque(maxlen=SEARCHED_ROWS)
        while batch := list(islice(rows, block_rows(width))):
            last.extend(batch)
            where, filled = places(self.name, "row", [number for number, _ in batch]), [cells for _, cells in batch]
            columns = {
                str(at): as_series(self._column(filled, at, where if request.is_final else None), self.options.decimal)
                for at in request.columns
            }
            texts = [[cell for cell in cells.values() if type(cell) is str] for cells in filled]
            left = next(position for position, name in enumerate(self.header) if name.strip())
            marks = marks_of(texts, [row for row, cells in enumerate(filled) if left not in cells])
            yield CellBlock(pl.DataFrame(columns), where, 0.0, marks)
        self.tail = [_as_text(row, width) for row in last]
        if request.is_final and (merged := sorted(self._filled_down.intersection(request.columns))):
            names = listed(quoted(self.header[position]) for position in merged)
            self.notes[f"gave the value of merged cells to each of their rows, in {names}"] = None

    def _refuse_shared_names(self, positions: Sequence[int]) -> None:
        for cells in self._merged:
            if cells.top <= self._heading.lines[-1] <= cells.bottom and cells.left in positions:
                beside = range(cells.left + 1, min(cells.right + 1, len(self.head[0].fields) if self.head else 0))
                if any(holds_numbers(self.head, position) for position in beside):
                    raise DataError(
                        f"{self.name}, row {cells.top}: the name {quoted(self.header[cells.left].strip())} is in "
                        "merged cells above several columns, and the next row may be a second header row. Give each "
                        "column one name in one row."
                    )

    def _column(
        self, rows: Sequence[dict[int, object]], position: int, where: Callable[[int], str] | None
    ) -> list[object]:
        """Return a column's cells, and record their currencies. With `where`, refuse a cell that is unusable."""
        cells = [row.get(position) for row in rows]
        types = set(map(type, cells))
        if where and Unusable in types:
            row, cause = next((row, cell.cause) for row, cell in enumerate(cells) if isinstance(cell, Unusable))
            raise DataError(f"{where(row)}, column {quoted(self.header[position].strip())}: {cause}")
        if Money in types:
            self.metadata[position].currencies |= {cell.currency for cell in cells if isinstance(cell, Money)}
            return [cell.amount if isinstance(cell, Money) else cell for cell in cells]
        return cells

    def _rows(self) -> Iterator[SheetRow]:
        last = 0
        for number, cells in self._book.rows(self._sheet):
            if number <= last:
                raise DataError(f"{self.name} is damaged: its row {number} is out of order. Export it again.")
            last = number
            yield number, cells

    def _data(self) -> Iterator[SheetRow]:
        width, heading_end, first_name = len(self.header), self._heading.last_line, self.header[0].strip()
        is_named_by_number = looks_numeric(first_name)
        starting: dict[int, list[CellRange]] = {}
        for cells in self._merged:
            starting.setdefault(cells.top, []).append(cells)
        # For each column, the last row and the value of the merged cells that are under way.
        running: dict[int, tuple[int, object]] = {}
        for number, row in self._rows():
            first = row.get(0)
            if number <= heading_end or (first is None and min(row) >= width):
                continue
            may_be_name = type(first) is not float or is_named_by_number
            may_be_extra = len(row) == 1 or (may_be_name and as_text(first).strip() == first_name)
            if may_be_extra and (kind := self._extra_rows.kind(_as_text((number, row), width).fields)):
                self.passed_over(kind, number)
                continue
            for cells in starting.get(number, ()):
                if (value := row.get(cells.left)) is not None:
                    running[cells.left] = cells.bottom, value
                    if isinstance(value, int | float | Money | Percentage):
                        beside = range(cells.left + 1, min(cells.right + 1, width))
                        running |= dict.fromkeys(beside, (cells.bottom, _ACROSS))
            for position, (bottom, value) in list(running.items()) if running else ():
                if number > bottom:
                    del running[position]
                elif position not in row:
                    row[position] = value
                    self._filled_down.add(position)
            yield number, row


def _as_text(row: SheetRow, width: int) -> TextRow:
    fields = [""] * width
    for position, cell in row[1].items():
        if position < width:
            fields[position] = as_text(cell) or "="  # a formula without a value
    return TextRow(row[0], fields)


def _is_prose(rows: Iterator[SheetRow]) -> bool:
    """Return whether a sheet has only a few lines of text, as a cover page does."""
    lines = [
        [text for cell in cells.values() if (text := as_text(cell).strip())] for _, cells in islice(rows, SEARCHED_ROWS)
    ]
    is_short = len(lines) < SEARCHED_ROWS
    return is_short and all(len(line) < 2 and not any(map(looks_numeric, line)) for line in lines)


def _chosen(book: Workbook, wanted: str | None, name: str) -> str:
    sheets = book.sheets
    if not sheets:
        raise DataError(f"{name} has no sheet that holds anything. Export it again.")
    if wanted is None:
        found = [title for title, is_visible in sheets.items() if is_visible]
        if len(found) > 1:
            found = [title for title in found if not _is_prose(book.rows(title))]
        fault = "does not show exactly one sheet with data"
    else:
        found = [title for title in sheets if fold(title) == fold(wanted)]
        fault = f"has no sheet {quoted(wanted)} with data"
    if len(found) != 1:
        raise DataError(f"{name} {fault}.", Remedy("", "sheet", choices=tuple(sheets)))
    return found[0]
