"""How a text file is laid out, as its flags and its first lines show."""

import re
from collections.abc import Iterator
from itertools import islice

from gramfed_client.sources.options import SEPARATORS, ReadOptions
from gramfed_client.sources.reader import sample_rows
from gramfed_client.sources.structure.extra_rows import ExtraRows
from gramfed_client.sources.structure.heading import SEARCHED_ROWS, Header, check_width, find_header
from gramfed_client.sources.structure.row_names import has_row_names
from gramfed_client.sources.structure.rows import TextRow, commonest, extent, looks_numeric
from gramfed_client.sources.text.splitting import Splitter
from gramfed_core import limits
from gramfed_core.errors import DataError, Remedy
from gramfed_core.frozen import frozen

_HEAD_BYTES = 256 * limits.KIB
_HEAD_LINES = 30
_TRIAL_CHARACTERS = 32 * limits.KIB
_DECLARATION = re.compile(r'"?sep=([^\w\n])"?[,;\t|]*\n', re.IGNORECASE)
_QUOTED_WORDS = re.compile(r'"[^"\n]*"( "[^"\n]*")+\n|"[^"\n]*"\n"1" ')  # R's write.table
_LONE_CELL = re.compile(r"[^,]*|\s*[+−-]?([0-9. ]+,[0-9]+|[0-9]{1,3}(,[0-9]{3})+(\.[0-9]+)?)\s*")


@frozen
class Dialect:
    """What splits a text file into fields, and where its names and its rows are."""

    separator: str
    heading: Header
    # The header's first row as it is written, by which a repeat of it is found.
    heading_text: str
    # The names, without empty ones at the end, and with an empty one first if the rows have names.
    header: list[str]
    # The header's fields, with those at the end. A row's fields beyond them must be empty.
    header_width: int
    # The number of fields in most rows.
    width: int
    # Where the data begin, as a line and as bytes of decoded text.
    first_line: int
    offset: int
    sample: list[TextRow]
    extra_rows: ExtraRows
    # Whether text is in quotes and NA never is.
    na_is_missing: bool

    @property
    def has_row_names(self) -> bool:
        return len(self.header) > len(self.heading.names)

    def fits(self, fields: list[str]) -> bool:
        """Return whether a row has the header's fields, give or take the file's empty columns at the end."""
        if len(fields) not in (self.width, self.header_width, len(self.header)):
            return False
        return len(fields) <= self.header_width or extent(fields) <= self.header_width


def too_long(name: str, line: int) -> DataError:
    return DataError(
        f"{name}, line {line}: the row is longer than {limits.LINE_BYTES // limits.MIB} MiB, or opens a "
        "quote that is never closed. Check that the file is a table."
    )


def unclosed(name: str, line: int) -> DataError:
    return DataError(f'{name}, line {line}: a quote (") opens here and is never closed. Close or remove it.')


def detect(pieces: Iterator[bytes], name: str, options: ReadOptions) -> Dialect:
    text = _head(pieces, name, options.header_line or 0)
    if 100 * text.count("\0", 0, 2_000) > max(100, len(text[:2_000])):
        raise DataError(
            f"{name} is not a text table or any other format that gramfed reads. Export it as CSV.",
            Remedy("If it is text", "encoding", "NAME", is_complete=False),
        )
    declared = _DECLARATION.match(text)
    line = options.header_line or (2 if declared else 1)
    start = len(text) - len(text.split("\n", line - 1)[-1])
    body = text[start:]
    separator = options.separator or (declared[1] if declared else _separator(body))

    splitter = Splitter(body, separator, line)
    records: list[TextRow] = []
    ends = {}
    for record in splitter:
        if not record.is_blank:
            check_width(name, len(record.fields))
            records.append(record)
            ends[record.line] = splitter.offset, splitter.line
            if len(records) >= SEARCHED_ROWS + sample_rows(len(record.fields)):
                break
    if not records and splitter.offset < len(body):
        raise unclosed(name, splitter.line)
    # R's file of one column has a header that looks like a title.
    is_lone_name = re.match(rf'"[^"\n]*"\n"1"{re.escape(separator)}[^{re.escape(separator)}\n]*\n', body)
    heading = find_header(records, line if is_lone_name else options.header_line, name, "line")
    rows = [record for record in records if record.line > heading.last_line]
    names, header_width = heading.names, len(heading.fields)
    extra_rows = ExtraRows(names, rows)
    rows = [row for row in rows if not extra_rows.kind(row.fields)]
    end, first_line = ends[max(number for number in ends if number <= heading.last_line)]
    lines = body.split("\n", first_line - line + _HEAD_LINES)[:-1]
    heading_text = lines[heading.lines[0] - line]
    written = [lines[row.line - line] for row in rows if row.line - line < len(lines)]
    place = f"{name}, line {heading.lines[0]}"
    if header_width == len(names) and all(len(row.fields) == header_width + 1 for row in rows):
        by_r = heading_text.startswith('"') and _quotes_like_r(written, separator)
        # Bare decimal commas also give a row more fields than the header.
        may_guess = separator != "," or not all(row.fields[-1].isdigit() for row in rows)
        if has_row_names(names, rows, options.row_names, place, by_r=by_r, may_guess=may_guess):
            names, header_width = ["", *names], header_width + 1
        elif options.row_names is False:
            header_width += 1
    width = commonest([len(row.fields) for row in rows] or [header_width])
    # An extra field counts as an empty column only if every row has it. Otherwise cells have slipped.
    if width < len(names) or (width > header_width and any(len(r.fields) != width for r in rows[:50])):
        width = header_width
    offset = len(text[: start + end].encode())
    na_is_missing = heading_text.startswith('"') and '"' in body[end:] and '"NA"' not in body
    return Dialect(
        separator,
        heading,
        heading_text,
        names,
        header_width,
        width,
        first_line,
        offset,
        rows,
        extra_rows,
        na_is_missing,
    )


def _quotes_like_r(lines: list[str], separator: str) -> bool:
    """Return whether each line begins with a quoted field, other than by quoting all fields."""
    if not all(line.startswith('"') for line in lines):
        return False
    end = re.escape(separator)
    has_bare_field = any(re.search(f'{end}[^"{end}]+({end}|$)', line) for line in lines)
    return has_bare_field or not all(line.endswith(separator) for line in lines)


def _head(pieces: Iterator[bytes], name: str, skipped: int) -> str:
    """Return the first whole lines."""
    head = bytearray()
    lines = 0
    for piece in pieces:
        head += piece
        lines += piece.count(b"\n")
        if len(head) > limits.LINE_BYTES and not lines:
            raise too_long(name, 1)
        if len(head) > 2 * limits.LINE_BYTES or (len(head) >= _HEAD_BYTES and lines > skipped + _HEAD_LINES):
            break
    return head[: head.rfind(b"\n") + 1].decode()


def _separator(text: str) -> str:
    """Return the separator under which most lines, a header among them, have the same number of fields."""
    if _QUOTED_WORDS.match(text):
        return " "
    scores = {}
    for separator in SEPARATORS.values():
        if separator not in text:
            continue
        splitter = Splitter(text, separator, 1)
        rows = []
        for record in islice((r for r in splitter if not r.is_blank), SEARCHED_ROWS):
            rows.append(record.fields)
            if len(rows) >= 20 and splitter.offset > _TRIAL_CHARACTERS:
                break
        width = commonest([len(row) for row in rows[len(rows) // 2 :]] or [1])
        agreeing = [row for row in rows if len(row) == width]
        if width > 1:
            # Decimal commas split the rows, but not the header.
            top = next(row for row in rows if len(row) > 1 and 2 * len(row) > width)
            has_header = not any(map(looks_numeric, top)) and not any(re.search("[;\t|]", f) for f in top[1:])
            scores[separator] = (has_header, len(agreeing) / len(rows), separator != ",", width)
    if not scores:
        # One column, or rows so ragged that only the first line can tell.
        top_line = text.lstrip().partition("\n")[0]
        return " " if _is_spaced(text) else max(SEPARATORS.values(), key=top_line.count)
    best = max(scores, key=scores.__getitem__)
    return ";" if best == "," and _is_one_column_with_commas(text) else best


def _is_spaced(text: str) -> bool:
    """Return whether single spaces split every row alike into several numbers, and not one number into thousands."""
    top, *rows = [line.split(" ") for line in text.split("\n", SEARCHED_ROWS)[:SEARCHED_ROWS] if line] or [[]]
    if len(top) < 2 or {len(row) for row in rows} not in ({len(top)}, {len(top) + 1}):
        return False
    is_grouped = all(re.fullmatch(r"-?[0-9]{1,3}( [0-9]{3})+([.,][0-9]+)?", " ".join(row)) for row in rows)
    return not is_grouped and any(sum(map(looks_numeric, row)) > 1 for row in rows)


def _is_one_column_with_commas(text: str) -> bool:
    """Return whether a lone name stands above numbers such as 1,5."""
    top, *rows = text.lstrip().split("\n", SEARCHED_ROWS)[:SEARCHED_ROWS]
    return "," not in top and all(_LONE_CELL.fullmatch(row) for row in rows)
