"""The base of .xlsx and .xlsb workbooks, which have the same parts and store dates as formatted numbers.

gramfed walks the cells itself. The libraries cannot tell a formula without a value from an empty cell, and they
fill each row up to its last formatted cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

from gramfed_client.sources.libraries import library
from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.workbooks.archive import Archive
from gramfed_client.sources.workbooks.book import LOCAL_CURRENCY, SheetRow, as_shown

# Built-in formats that the library lacks or misjudges. The first are East Asian dates.
_BUILT_IN = dict.fromkeys((*range(27, 37), *range(50, 59)), "yyyy-mm-dd") | dict.fromkeys(LOCAL_CURRENCY, "0")


class ExcelBook(ABC):
    """An Excel workbook in a zip file, read as a stream."""

    program = "Excel"

    def __init__(self, archive: Archive, main: str) -> None:
        self._archive = archive
        self._formats = library("openpyxl.styles.numbers", archive.name)
        self._dates = library("openpyxl.utils.datetime", archive.name)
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
    def _styles(self) -> list[tuple[str, bool, bool]]:
        """Return each style's format, whether that shows a date or a time, and whether it shows a duration."""
        numbers, own = self._read_styles(self._shared["styles"]) if "styles" in self._shared else ([], {})
        known = {**self._formats.BUILTIN_FORMATS, **_BUILT_IN, **own}
        judged = {
            number: (text, self._formats.is_date_format(text), self._formats.is_timedelta_format(text))
            for number in set(numbers)
            for text in [known.get(number, "0")]
        }
        return [judged[number] for number in numbers]

    def _number(self, value: float, style: int) -> object:
        if style >= len(self._styles):
            return value
        number_format, is_date, is_duration = self._styles[style]
        if not is_date:
            return as_shown(value, number_format)
        epoch = self._dates.MAC_EPOCH if self._counts_from_1904 else self._dates.WINDOWS_EPOCH
        try:
            return self._dates.from_excel(value, epoch, timedelta=is_duration)
        except (OverflowError, ValueError):
            return "#VALUE!"
