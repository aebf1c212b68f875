"""The base of .xlsx and .xlsb workbooks, which have the same parts and store dates as formatted numbers.

gramfed walks the cells itself. The libraries cannot tell a formula without a value from an empty cell, and they
fill each row up to its last formatted cell. The fast ones also read an error such as #DIV/0! as empty, and 45% as 0.45.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.workbooks.archive import Archive
from gramfed_client.sources.workbooks.book import SheetRow, as_shown
from gramfed_client.sources.workbooks.excel_dates import from_days, shows_time

# A format of the same meaning for each built-in one that shows more than a number. From 27 on, most are Asian.
_BUILT_IN = dict.fromkeys((*range(14, 23), *range(27, 37), 45, 47, *range(50, 59)), "yyyy-mm-dd hh:mm")
_BUILT_IN |= {9: "0%", 10: "0%", 46: "[h]:mm"}


class ExcelBook(ABC):
    """An Excel workbook in a zip file, read as a stream."""

    program = "Excel"

    def __init__(self, archive: Archive, main: str) -> None:
        self._archive = archive
        self._counts_from_1904 = False
        relations = archive.relations(main)
        self._shared = {kind: part for kind, part in relations.values() if part in archive}
        listed = [
            (title, relations[relation][1], is_visible)
            for title, relation, is_visible in self._listed(main)
            if relations.get(relation, ("",))[0] == "worksheet"
        ]
        self._parts = {title: part for title, part, _ in listed}
        self.sheets: Mapping[str, bool] = {title: shown for title, _, shown in listed if any(self.rows(title))}

    @abstractmethod
    def rows(self, sheet: str) -> Iterator[SheetRow]: ...

    @abstractmethod
    def merged(self, sheet: str) -> Sequence[CellRange]: ...

    @abstractmethod
    def _listed(self, main: str) -> Iterator[tuple[str, str, bool]]:
        """Yield each sheet's title, relation and visibility, and record the workbook's settings on the way."""

    @abstractmethod
    def _read_strings(self, part: str) -> list[str]: ...

    @abstractmethod
    def _read_styles(self, part: str) -> tuple[list[int], dict[int, str]]:
        """Return the number of each style's format, and the workbook's own formats."""

    @cached_property
    def _strings(self) -> list[str]:
        return self._read_strings(self._shared["sharedStrings"]) if "sharedStrings" in self._shared else []

    @cached_property
    def _styles(self) -> list[str]:
        """Return each style's format."""
        numbers, own = self._read_styles(self._shared["styles"]) if "styles" in self._shared else ([], {})
        return [own.get(number, _BUILT_IN.get(number, "0")) for number in numbers]

    def _number(self, value: float, style: int) -> object:
        number_format = self._styles[style] if style < len(self._styles) else "0"
        if shows_time(number_format):
            return from_days(value, number_format, from_1904=self._counts_from_1904)
        return as_shown(value, number_format)
