"""The cells of .xlsb files, whose parts are sequences of binary records."""

import struct
from collections.abc import Iterator, Sequence
from typing import IO

from gramfed_client.sources.reader import parsing
from gramfed_client.sources.structure.rows import CellRange
from gramfed_client.sources.workbooks.book import LAST_COLUMN, SheetRow, unless_blank
from gramfed_client.sources.workbooks.excel import ExcelBook

# The numbers of the records.
_ROW, _BLANK, _PACKED, _ERROR, _TRUTH, _REAL, _TEXT, _SHARED_TEXT = range(8)
_FORMULAS = {8: _TEXT, 9: _REAL, 10: _TRUTH, 11: _ERROR}
_SHORT = range(12, 19)  # as _BLANK to _SHARED_TEXT, in the column after the cell before
_STRING, _FORMAT, _STYLE, _RICH_TEXT, _SETTINGS, _SHEET, _MERGED = 19, 44, 47, 62, 153, 156, 176
_CELL_STYLES, _END_OF_CELL_STYLES = 617, 618

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


class XlsbBook(ExcelBook):
    """Excel's binary workbook."""

    def rows(self, sheet: str) -> Iterator[SheetRow]:
        number, column = 0, -1
        cells: dict[int, object] = {}
        with parsing(self._archive.name, "a workbook"):
            for kind, data in self._records(self._parts[sheet]):
                if kind == _ROW:
                    if cells:
                        yield number, cells
                    number, column, cells = _whole(data) + 1, -1, {}
                    continue
                if kind in _SHORT:
                    kind, column = kind - _SHORT[0] + _BLANK, column + 1
                elif kind < _SHORT[0] or kind == _RICH_TEXT:
                    kind, column, data = _FORMULAS.get(kind, kind), _whole(data), data[4:]
                else:
                    continue
                if column > LAST_COLUMN:
                    raise ValueError("a cell has no proper address")
                if (value := self._value(kind, data[4:], _whole(data[:3]))) is not None:
                    cells[column] = value
        if cells:
            yield number, cells

    def merged(self, sheet: str) -> Sequence[CellRange]:
        with parsing(self._archive.name, "a workbook"):
            corners = (
                struct.unpack("<4I", data) for kind, data in self._records(self._parts[sheet]) if kind == _MERGED
            )
            return [CellRange(top + 1, left, bottom + 1, right) for top, bottom, left, right in corners]

    def _value(self, kind: int, data: bytes, style: int) -> object:
        if kind == _REAL:
            return self._number(struct.unpack_from("<d", data)[0], style)
        if kind == _PACKED:
            # 30 bits of an integer or of a float, and two that say which, and whether it is in hundredths.
            bits = struct.unpack_from("<i", data)[0]
            value = bits >> 2 if bits & 2 else struct.unpack("<d", struct.pack("<ii", 0, bits & ~3))[0]
            return self._number(value / 100 if bits & 1 else value, style)
        if kind in (_TEXT, _RICH_TEXT):
            return unless_blank(_text(data, int(kind == _RICH_TEXT))[0])
        if kind == _SHARED_TEXT:
            return unless_blank(self._strings[_whole(data)])
        if kind == _ERROR:
            return _ERRORS.get(data[0], "#VALUE!")
        return bool(data[0]) if kind == _TRUTH else None

    def _listed(self, main: str) -> Iterator[tuple[str, str, bool]]:
        with parsing(self._archive.name, "a workbook"):
            for kind, data in self._records(main):
                if kind == _SETTINGS:
                    self._counts_from_1904 = bool(data[0] & 1)
                elif kind == _SHEET:
                    relation, end = _text(data, 8)
                    yield _text(data, end)[0], relation, _whole(data) == 0

    def _read_strings(self, part: str) -> list[str]:
        return [_text(data, 1)[0] for kind, data in self._records(part) if kind == _STRING]

    def _read_styles(self, part: str) -> tuple[list[int], dict[int, str]]:
        numbers, own, is_inside = [], {}, False
        for kind, data in self._records(part):
            if kind == _FORMAT:
                own[_whole(data[:2])] = _text(data, 2)[0]
            elif kind in (_CELL_STYLES, _END_OF_CELL_STYLES):
                is_inside = kind == _CELL_STYLES
            elif kind == _STYLE and is_inside:
                numbers.append(_whole(data[2:4]))
        return numbers, own

    def _records(self, part: str) -> Iterator[tuple[int, bytes]]:
        with self._archive.open(part) as file:
            while (kind := _varint(file)) is not None:
                size = _varint(file)
                if size is None or len(data := file.read(size)) < size:
                    raise ValueError("a part is cut short")
                yield kind, data


def _varint(file: IO[bytes]) -> int | None:
    value = 0
    for shift in (0, 7, 14, 21):
        if not (byte := file.read(1)):
            return None
        value |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            break
    return value


def _whole(data: bytes) -> int:
    return int.from_bytes(data[:4], "little")


def _text(data: bytes, start: int) -> tuple[str, int]:
    """Return the text that begins here with its length, and where it ends."""
    length = _whole(data[start : start + 4])
    end = start + 4 + (0 if length == 0xFFFF_FFFF else 2 * length)
    return data[start + 4 : end].decode("utf-16-le", errors="replace"), end
