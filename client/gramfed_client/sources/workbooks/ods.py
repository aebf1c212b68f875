"""The cells of OpenDocument spreadsheets, as LibreOffice saves them."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.values.notation import currency_of
from gramfed_client.sources.workbooks.archive import Archive, local
from gramfed_client.sources.workbooks.book import LAST_COLUMN, NO_VALUE, Money, Percentage, SheetRow, unless_blank
from gramfed_core import limits
from gramfed_core.data.coding import CURRENCIES
from gramfed_core.errors import DataError

CONTENT = "content.xml"
_OFFICE, _TABLE, _STYLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}" for space in ("office", "table", "style", "text")
)
_IS_ERROR = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type", "error"


class OdsBook:
    """An .ods file, read as a stream. All its sheets are in one part, so opening it takes a pass over them all."""

    program = "OpenDocument"

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._hidden: set[str] = set()
        self._merged: dict[str, list[CellRange]] = {}
        titles = dict.fromkeys(title for title, _ in self._rows(self._merged))
        self.sheets: Mapping[str, bool] = {title: title not in self._hidden for title in titles}

    def rows(self, sheet: str) -> Iterator[SheetRow]:
        return (row for title, row in self._rows({}) if title == sheet)

    def merged(self, sheet: str) -> Sequence[CellRange]:
        return self._merged.get(sheet, ())

    def _rows(self, merged: dict[str, list[CellRange]]) -> Iterator[tuple[str, SheetRow]]:
        title, number, copies = "", 1, 0
        hiding_styles = set()
        with self._archive.open(CONTENT) as file:
            for event, element in ElementTree.iterparse(file, ("start", "end")):
                if (event, element.tag) == ("start", _TABLE + "table"):
                    title, number = element.get(_TABLE + "name", ""), 1
                    if element.get(_TABLE + "style-name") in hiding_styles:
                        self._hidden.add(title)
                elif (event, element.tag) == ("end", _STYLE + "style"):
                    if any(child.get(_TABLE + "display") == "false" for child in element):
                        hiding_styles.add(element.get(_STYLE + "name"))
                elif (event, element.tag) == ("end", _TABLE + "table-row"):
                    cells = _cells(element, number, merged.setdefault(title, []))
                    repeats = max(1, int(element.get(_TABLE + "number-rows-repeated", 1)))
                    copies += max(0, len(cells) * repeats - len(element))
                    if copies > limits.REPEATED_CELLS:
                        raise DataError(
                            f"{self._archive.name} repeats more than {limits.REPEATED_CELLS:,} filled cells. "
                            "Save the sheet as CSV."
                        )
                    for step in range(repeats if cells else 0):
                        yield title, (number + step, dict(cells))
                    number += repeats
                    element.clear()


def _cells(row: Element, number: int, merged: list[CellRange]) -> dict[int, object]:
    cells: dict[int, object] = {}
    column = 0
    for cell in row:
        repeats = max(1, int(cell.get(_TABLE + "number-columns-repeated", 1)))
        if local(cell.tag) == "table-cell" and (value := _value(cell)) is not None:
            cells |= dict.fromkeys(range(column, min(column + repeats, LAST_COLUMN + 1)), value)
            height, width = (int(cell.get(f"{_TABLE}number-{side}-spanned", 1)) for side in ("rows", "columns"))
            if height * width > 1:
                merged.append(CellRange(number, column, number + height - 1, column + width - 1))
        column += repeats
    return cells


def _value(cell: Element) -> object:
    kind = cell.get(_OFFICE + "value-type")
    if kind in ("float", "percentage", "currency") and _IS_ERROR not in cell.items():
        if not (digits := cell.get(_OFFICE + "value")):
            return NO_VALUE if cell.get(_TABLE + "formula") else None
        number = int(digits) if digits.isdigit() else float(digits)
        if kind == "currency" and (sign := currency_of(cell.get(_OFFICE + "currency", ""))) in CURRENCIES:
            return Money(number, sign)
        return Percentage(number) if kind == "percentage" else number
    if kind == "date":
        return datetime.fromisoformat(cell.get(_OFFICE + "date-value", ""))
    if kind == "boolean":
        return cell.get(_OFFICE + "boolean-value") == "true"
    paragraphs = [_text(child) for child in cell if child.tag == _TEXT + "p"]
    if not paragraphs and kind is None and cell.get(_TABLE + "formula"):
        return NO_VALUE
    return unless_blank("\n".join(paragraphs) or cell.get(_OFFICE + "string-value", ""))


def _text(paragraph: Element) -> str:
    for blank in paragraph.iter():
        if local(blank.tag) in ("s", "tab", "line-break"):
            blank.text = " "
    return "".join(paragraph.itertext())
