"""The careful way from text to fields. It defines what a text file means; `chunks` only finds shortcuts."""

import re
from collections.abc import Iterator
from typing import NamedTuple


class Record(NamedTuple):
    # The line, or the row of a sheet, on which it begins.
    line: int
    fields: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.fields))


class Splitter:
    """Splits whole lines into records, as RFC 4180 does.

    Spaces may surround a quoted field. A quote that does not enclose a whole field is plain text.
    """

    def __init__(self, text: str, separator: str, line: int) -> None:
        self._text = text
        self._separator = separator
        pad = "" if separator == " " else " *+"
        end = re.escape(separator)
        self._field = re.compile(
            rf'{pad}"((?:[^"]++|"")*+)(?:"{pad}([{end}\n])|\Z)|([^{end}\n]*+)([{end}\n])'
        )
        # Where the next record begins. It stays before a quote that the text does not close.
        self.offset = 0
        self.line = line

    def __iter__(self) -> Iterator[Record]:
        text = self._text
        while (end := text.find("\n", self.offset)) >= 0:
            line = text[self.offset : end]
            if '"' not in line:
                record, after = Record(self.line, line.split(self._separator)), end + 1
                self.line += 1
            elif found := self._quoted():
                record, after = Record(self.line, found[0]), found[1]
                self.line += text.count("\n", self.offset, after)
            else:
                return
            self.offset = after
            yield record

    def _quoted(self) -> tuple[list[str], int] | None:
        fields = []
        for match in self._field.finditer(self._text, self.offset):
            inside, closing, plain, ending = match.groups()
            if inside is not None and closing is None:
                break
            fields.append(plain if inside is None else inside.replace('""', '"'))
            if (closing or ending) == "\n":
                return fields, match.end()
        return None
