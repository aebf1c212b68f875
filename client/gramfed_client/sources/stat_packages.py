"""The files of Stata, SPSS and SAS. Their own missing values, the user-defined ones too, arrive as nulls."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl

from gramfed_client.sources.libraries import library
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, block_rows, parsing, places
from gramfed_client.sources.stata_numbers import layout_of, numbers_of
from gramfed_client.sources.structure.heading import check_width
from gramfed_client.sources.values.calendar import DAY, SECOND
from gramfed_client.sources.values.cells import as_text, python_values
from gramfed_client.sources.values.column import Metadata
from gramfed_core import limits
from gramfed_core.array_types import Floats
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen

_TRANSPORT_RECORD = 80
_TRANSPORT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_MONEY = {"DOLLAR": "$", "EURO": "€", "YEN": "¥"}
# Each block makes the library find its place in the file anew, so the blocks are large.
_BLOCK_FACTOR = 4


@frozen
class Package:
    """A statistics program, and how its files hold dates."""

    title: str
    reader: str
    # Dates are numbers that count from this day.
    epoch: date
    # The display formats that mark a date, each with the microseconds in its unit.
    clocks: tuple[tuple[str, int], ...]


_LANGUAGES = "(AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
_SAS_CLOCKS = (
    (
        r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|EURDFDT|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS|ND)8601(D[NTXZ]|LX)"
        rf"|DTWEEKV|{_LANGUAGES}DFDT",
        SECOND,
    ),
    (
        r"DATE|DDMMYY|MMDDYY|MMYY|YYMM|YYMON|YYQ|MONYY|WEEKDAT|WORDDAT|JULIAN|NLDATE|EURDF|(E|B|IS|ND)8601DA"
        rf"|{_LANGUAGES}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
        # A site's own formats often begin with one of these words.
        r"|(YEAR|MONTH|QTRR?|DAY|DOWNAME|MONNAME|WEEKDAY|(YY)?WEEK[UVW]|JULDAY|PDJUL[GI]|NENGO|MINGUO|H(EB)?DATE)[0-9.]*$",
        DAY,
    ),
)
_SPSS_CLOCKS = (("[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR", SECOND),)
_PACKAGES = (
    Package("Stata", "read_dta", date(1960, 1, 1), (("%-?t?d", DAY), ("%-?t[cC]", SECOND // 1_000))),
    Package("SPSS", "read_sav", date(1582, 10, 14), _SPSS_CLOCKS),
    Package("SPSS portable", "read_por", date(1582, 10, 14), _SPSS_CLOCKS),
    Package("SAS", "read_sas7bdat", date(1960, 1, 1), _SAS_CLOCKS),
    Package("SAS transport", "read_xport", date(1960, 1, 1), _SAS_CLOCKS),
)
PACKAGES = {package.title: package for package in _PACKAGES}


class StatsReader(Reader):
    """A data set of one of these programs, read in large blocks."""

    def __init__(self, path: Path, package: Package, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._path = path
        self._package = package
        if package.title == "SAS transport":
            _check_transport(path, name)
        meta = self._read(metadataonly=True)[1]
        self.header = meta.column_names
        check_width(name, len(self.header))
        self._formats = {column: shown or "" for column, shown in meta.original_variable_types.items()}
        for position, column in enumerate(self.header):
            labels = meta.variable_value_labels.get(column, {})
            money = re.fullmatch("(DOLLAR|EURO|YEN)X?[0-9.]*", self._formats.get(column, "").upper())
            self.metadata[position] = Metadata(
                meta.column_names_to_labels.get(column) or "",
                {as_text(code).strip(): label for code, label in labels.items() if label.strip()},
                currencies={_MONEY[money[1]]} if money else set(),
            )
        self._types = meta.readstat_variable_types
        self._height = meta.number_rows
        with parsing(name, self.form):
            self._layout = layout_of(path, len(self.header)) if package.title == "Stata" else None

    @property
    def form(self) -> str:
        return self._package.title

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        step = _BLOCK_FACTOR * block_rows(len(request.columns))
        for start in count(0, step):
            cells = self._cells(request.columns, start, step)
            stop = start + cells.height
            if cells.height:
                done = stop / self._height if self._height else 0.0
                yield CellBlock(cells, places(self.name, "row", range(start + 1, stop + 1)), done)
            if cells.height < step or stop == self._height:
                return

    def first_rows(self, most: int) -> list[list[object]]:
        return list(map(python_values, self._cells(range(len(self.header)), 0, most)))

    def _cells(self, positions: Sequence[int], start: int, most: int) -> pl.DataFrame:
        names = {self.header[position]: position for position in positions}
        values: dict[str, Any] = {}
        with parsing(self.name, self.form):
            if self._layout and (numeric := [name for name in names if self._types[name] != "string"]):
                rows = range(self._height)[start : start + most]
                numbers = numbers_of(self._path, self._layout, [names[name] for name in numeric], rows)
                values = dict(zip(numeric, numbers, strict=True))
            if others := [name for name in names if name not in values]:
                values |= self._read(usecols=others, row_offset=start, row_limit=most)[0]
            return pl.DataFrame({str(at): self._column(name, values.pop(name)) for name, at in names.items()})

    def _read(self, **choices: object) -> Any:
        read = getattr(library("pyreadstat", self.name), self._package.reader)
        if self._package.reader != "read_por":  # which takes no encoding
            choices["encoding"] = self.options.encoding
        with parsing(self.name, self.form):
            # The library knows fewer date formats than `clocks` does.
            return read(self._path, output_format="dict", disable_datetime_conversion=True, **choices)

    def _column(self, name: str, values: list[object] | Floats) -> pl.Series:
        if self._types[name] == "string":
            return pl.Series(values, dtype=pl.String)
        numbers = pl.Series(values, dtype=pl.Float64, strict=False).fill_nan(None)
        for pattern, unit in self._package.clocks:
            if re.match(pattern, self._formats.get(name, ""), re.IGNORECASE):
                epoch = (self._package.epoch - date(1970, 1, 1)).days * DAY
                whole = numbers.floor()
                ticks = whole.cast(pl.Int64) * unit + ((numbers - whole) * unit).round().cast(pl.Int64)
                return (ticks + epoch).cast(pl.Datetime("us"))
        return numbers.cast(pl.Float32) if self._types[name] == "float" else numbers


def _check_transport(path: Path, name: str) -> None:
    """Refuse a SAS transport file that is cut short or holds several data sets, which the library would merge."""
    if path.stat().st_size % _TRANSPORT_RECORD:
        raise DataError(f"{name} is cut short. Copy it again.")
    members = 0
    with path.open("rb") as file:
        while records := file.read(_TRANSPORT_RECORD * 16 * limits.KIB):
            members += sum(found.start() % _TRANSPORT_RECORD == 0 for found in _TRANSPORT_MEMBER.finditer(records))
    if members > 1:
        raise DataError(f"{name} holds {members} data sets. Export the one that the study needs to a file of its own.")
