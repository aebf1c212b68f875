"""Splitting text into fields, row by row. This defines what a text file means; `chunks` only finds shortcuts."""

import re
from collections.abc import Iterator

from gramfed_client.sources.structure.rows import TextRow


class Splitter:
    """A splitter of whole lines into records, by RFC 4180.

    Spaces may surround a quoted field. A quote that does not enclose a whole field is plain text.
    """

    def __init__(self, text: str, separator: str, line: int) -> None:
        self._text = text
        self._separator = separator
        pad = "" if separator == " " else " *+"
        end = re.escape(separator)
        self._field = re.compile(rf'{pad}"((?:[^"]++|"")*+)(?:"{pad}([{end}\n])|\Z)|([^{end}\n]*+)([{end}\n])')
        # Where the next record begins. It stays before a quote that the text does not close.
        self.offset = 0
        self.line = line

    def __iter__(self) -> Iterator[TextRow]:
        text = self._text
        while (end := text.find("\n", self.offset)) >= 0:
            line = text[self.offset : end]
            if '"' not in line:
                record, after = TextRow(self.line, line.split(self._separator)), end + 1
                self.line += 1
            elif found := self._quoted(end):
                record, after = TextRow(self.line, found[0]), found[1]
                self.line += text.count("\n", self.offset, after)
            else:
                return
            self.offset = after
            yield record

    def _quoted(self, end: int) -> tuple[list[str], int] | None:
        """Return the fields of a record whose first line ends at `end`, and where the next record begins."""
        text, separator, start = self._text, self._separator, self.offset
        fields: list[str] = []
        while (quote := text.find('"', start, end)) >= 0:
            if (before := text.rfind(separator, start, quote)) >= 0:
                fields += text[start:before].split(separator)
                start = before + 1
            match = self._field.match(text, start)
            if match is None or (match[1] is not None and match[2] is None):
                return None
            inside, closing, plain, ending = match.groups()
            fields.append(plain if inside is None else inside.replace('""', '"'))
            start = match.end()
            if (closing or ending) == "\n":
                return fields, start
            if start > end:
                end = text.index("\n", start)
        return fields + text[start:end].split(separator), end + 1
