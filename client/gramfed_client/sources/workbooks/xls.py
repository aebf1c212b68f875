"""The cells of .xls files."""

import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gramfed_client.sources.libraries import library
from gramfed_client.sources.reader import parsing
from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.workbooks.book import SheetRow, as_shown, unless_blank
from gramfed_client.sources.workbooks.excel_dates import from_days

_LOCAL_CURRENCY = (5, 6, 7, 8, 42, 44)  # Excel's formats that show the currency of whoever opens the file


class XlsBook:
    """An .xls file, which has at most 65,536 rows and is loaded whole."""

    program = "Excel"

    def __init__(self, path: Path, name: str) -> None:
        self._xlrd = library("xlrd", name)
        self._name = name
        with parsing(name, "an Excel workbook without a password"):
            self._book = self._xlrd.open_workbook(path, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
        self.sheets: Mapping[str, bool] = {
            sheet.name: not sheet.visibility for sheet in self._book.sheets() if any(self.rows(sheet.name))
        }

    def rows(self, sheet: str) -> Iterator[SheetRow]:
        with parsing(self._name, "an Excel workbook"):
            for number, row in enumerate(self._book.sheet_by_name(sheet).get_rows(), 1):
                if cells := {i: value for i, cell in enumerate(row) if (value := self._value(cell)) is not None}:
                    yield number, cells

    def merged(self, sheet: str) -> Sequence[CellRange]:
        corners = self._book.sheet_by_name(sheet).merged_cells
        return [CellRange(top + 1, left, bottom, right - 1) for top, bottom, left, right in corners]

    def _value(self, cell: Any) -> object:
        xlrd, book = self._xlrd, self._book
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype not in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return unless_blank(cell.value)
        key = book.xf_list[cell.xf_index].format_key
        number_format = "" if key in _LOCAL_CURRENCY else book.format_map[key].format_str or ""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return from_days(cell.value, number_format, from_1904=bool(book.datemode))
        return as_shown(cell.value, number_format)
