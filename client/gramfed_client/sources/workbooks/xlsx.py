"""The cells of .xlsx and .xlsm files, ordinary or strict."""

import re
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.workbooks.archive import Archive, local
from gramfed_client.sources.workbooks.book import NO_VALUE, PLACEHOLDER, SheetRow, unless_blank
from gramfed_client.sources.workbooks.excel import ExcelBook
from gramfed_client.sources.workbooks.excel_dates import from_iso
from gramfed_client.sources.workbooks.sheet_xml import Cell, column_number, sheet_rows

_MERGED = rb"""mergeCell\s+ref=["']([A-Z]{1,3})([0-9]{1,8}):([A-Z]{1,3})([0-9]{1,8})"""
_TRUE = ("1", "true")


class XlsxBook(ExcelBook):
    """A workbook whose parts are XML."""

    def __init__(self, archive: Archive, main: str) -> None:
        # Whether the program that wrote it asks for every formula to be calculated on opening.
        self._is_uncalculated = False
        self._calculated: dict[str, set[int]] = {}
        super().__init__(archive, main)

    def rows(self, sheet: str) -> Iterator[SheetRow]:
        def meaning(cell: Cell, saved: str | None, column: int) -> object:
            is_in_doubt = self._is_uncalculated and cell.has_formula and saved == "0"
            return PLACEHOLDER if is_in_doubt and column not in self._with_results(sheet) else self._value(cell, saved)

        with self._archive.open(self._parts[sheet]) as file:
            yield from sheet_rows(file, self._is_plain, meaning)

    def merged(self, sheet: str) -> Sequence[CellRange]:
        return [
            CellRange(int(found[2]), column_number(found[1].decode()), int(found[4]), column_number(found[3].decode()))
            for found in self._archive.search(self._parts[sheet], _MERGED)
        ]

    def _is_plain(self, cell: Cell) -> bool:
        """Return whether a cell's type and style leave a number as it is, and make no date or percentage of it."""
        return cell.kind == "n" and isinstance(self._number(1.5, cell.style), float)

    def _value(self, cell: Cell, saved: str | None) -> object:
        if cell.kind == "inlineStr" and cell.inline is not None:
            return unless_blank(_text(cell.inline))
        if not saved:
            is_empty_text = cell.kind == "str" and saved is not None
            return NO_VALUE if cell.has_formula and not is_empty_text else None
        if cell.kind == "n":
            return self._number(int(saved) if saved.lstrip("-").isdigit() else float(saved), cell.style)
        if cell.kind == "s":
            return unless_blank(self._strings[int(saved)])
        if cell.kind == "b":
            return saved in _TRUE
        return from_iso(saved) if cell.kind == "d" else unless_blank(saved)

    def _with_results(self, sheet: str) -> set[int]:
        """Return the columns in which some formula has a saved value other than 0."""

        def result(cell: Cell, saved: str | None, _: int) -> bool | None:
            return True if cell.has_formula and saved and saved != "0" else None

        if sheet not in self._calculated:
            with self._archive.open(self._parts[sheet]) as file:
                rows = sheet_rows(file, lambda cell: cell.has_formula, result)
                self._calculated[sheet] = {column for _, cells in rows for column in cells}
        return self._calculated[sheet]

    def _listed(self, main: str) -> Iterator[tuple[str, str, bool]]:
        for element in self._archive.elements(main, "sheet", "workbookPr", "calcPr"):
            values = {local(key): value for key, value in element.items()}
            self._counts_from_1904 |= values.get("date1904") in _TRUE
            self._is_uncalculated |= values.get("fullCalcOnLoad") in _TRUE
            if local(element.tag) == "sheet":
                yield values.get("name", ""), values.get("id", ""), values.get("state", "visible") == "visible"

    def _read_strings(self, part: str) -> list[str]:
        return [_text(item) for item in self._archive.elements(part, "si")]

    def _read_styles(self, part: str) -> tuple[list[int], dict[int, str]]:
        numbers, own = [], {}
        for element in self._archive.elements(part, "numFmts", "cellXfs"):
            if local(element.tag) == "cellXfs":
                numbers = [int(style.get("numFmtId", 0)) for style in element]
            else:
                own = {int(entry.get("numFmtId", 0)): entry.get("formatCode", "") for entry in element}
        return numbers, own


def _text(item: Element) -> str:
    """Return a cell's plain or formatted text, without its phonetic reading."""
    runs = (part for child in item for part in (child if local(child.tag) == "r" else [child]))
    text = "".join(run.text or "" for run in runs if local(run.tag) == "t")
    return re.sub("_x(00[0-9A-F]{2})_", lambda code: chr(int(code[1], 16)), text) if "_x" in text else text
