"""The cells of .xlsx and .xlsm files, ordinary or strict."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from xml.etree.ElementTree import Element

from gramfed_client.sources.reader import parsing
from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.workbooks.archive import Archive, local
from gramfed_client.sources.workbooks.book import NO_VALUE, PLACEHOLDER, SheetRow
from gramfed_client.sources.workbooks.excel import ExcelBook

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
        number = 0
        with parsing(self._archive.name, "a workbook"):
            for row in self._archive.elements(self._parts[sheet], "row"):
                number = int(float(row.get("r", number + 1)))
                space = row.tag.removesuffix("row")
                cells = {}
                for column, cell in _cells(row):
                    value = self._value(cell, space)
                    if value is not None:
                        is_zero = self._is_uncalculated and _is_formula(cell, space) and _is_zero(cell, space)
                        cells[column] = PLACEHOLDER if is_zero and column not in self._with_results(sheet) else value
                if cells:
                    yield number, cells

    def merged(self, sheet: str) -> Sequence[CellRange]:
        return [
            CellRange(int(found[2]), _column(found[1].decode()), int(found[4]), _column(found[3].decode()))
            for found in self._archive.search(self._parts[sheet], _MERGED)
        ]

    def _value(self, cell: Element, space: str) -> object:
        kind = cell.get("t", "n")
        if kind == "inlineStr" and (inline := cell.find(space + "is")) is not None:
            return _text(inline) or None
        text = cell.findtext(space + "v")
        if not text:
            is_empty_text = kind == "str" and text is not None
            return NO_VALUE if _is_formula(cell, space) and not is_empty_text else None
        if kind == "n":
            return self._number(int(text) if text.lstrip("-").isdigit() else float(text), int(cell.get("s") or 0))
        if kind == "s":
            return self._strings[int(text)] or None
        if kind == "b":
            return text in _TRUE
        return self._dates.from_ISO8601(text) if kind == "d" else text

    def _with_results(self, sheet: str) -> set[int]:
        """Return the columns in which some formula has a saved value other than 0."""
        if sheet not in self._calculated:
            self._calculated[sheet] = {
                column
                for row in self._archive.elements(self._parts[sheet], "row")
                for space in [row.tag.removesuffix("row")]
                for column, cell in _cells(row)
                if _is_formula(cell, space) and cell.findtext(space + "v") and not _is_zero(cell, space)
            }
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


def _cells(row: Element) -> Iterator[tuple[int, Element]]:
    column = -1
    for cell in row:
        reference = cell.get("r")
        column = _column(reference.rstrip("0123456789")) if reference else column + 1
        yield column, cell


@lru_cache(maxsize=20_000)
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError("a cell has no proper address")
    return sum(26**power * (ord(letter) - ord("@")) for power, letter in enumerate(reversed(letters.upper()))) - 1


def _is_formula(cell: Element, space: str) -> bool:
    return cell.find(space + "f") is not None


def _is_zero(cell: Element, space: str) -> bool:
    return cell.findtext(space + "v") == "0"


def _text(item: Element) -> str:
    """Return a cell's plain or formatted text, without its phonetic reading."""
    runs = (part for child in item for part in (child if local(child.tag) == "r" else [child]))
    text = "".join(run.text or "" for run in runs if local(run.tag) == "t")
    return re.sub("_x(00[0-9A-F]{2})_", lambda code: chr(int(code[1], 16)), text) if "_x" in text else text
