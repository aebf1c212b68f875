"""Cutting the XML of an .xlsx sheet into rows and cells, thousands at a time.

An XML parser takes microseconds for each cell, and most cells differ only in their address and their number. So Polars
cuts out those two, and the parser sees each distinct remainder once. That is safe because XML allows "<" only at the
start of a tag, once comments and CDATA sections are gone.
"""

import codecs
import html
import io
import re
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import islice
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gramfed_client.sources.ahead import ahead
from gramfed_client.sources.values.cells import EXACT
from gramfed_client.sources.workbooks.archive import local
from gramfed_client.sources.workbooks.book import SheetRow
from gramfed_core import limits
from gramfed_core.array_types import Booleans

# The pieces grow from one size to the other, since most passes want only the first rows.
_FIRST_PIECE, _LARGEST_PIECE = 32 * limits.KIB, 2 * limits.MIB
# A comment, an instruction or a CDATA section. If the text ends within one, the group `end` is empty.
_ASIDE = re.compile(r"<(?:(!--)|(\?)|!\[CDATA\[)(?P<inside>.*?)(?P<end>(?(1)-->|(?(2)\?>|\]\]>))|\Z)", re.DOTALL)
_ADDRESS = r"""^([^>]*\s)?r\s*=\s*["']([^"']*)["']"""
_CELL, _END = "<c ", "</v></c>"
# With these replacements, `_CELL` stands before every cell and before both tags of every row.
_CUTS = {"<row": f"{_CELL}<row", "</row": f"{_CELL}</row"} | {f"<c{after}": _CELL + after for after in "/>\t\r\n"}


class Cell(NamedTuple):
    """What a cell's XML says, apart from its address and its saved value."""

    kind: str  # such as "n" for a number, or "s" for the number of a shared text
    style: int
    has_formula: bool
    inline: Element | None  # its own text


# A cell's meaning, from the cell, its saved value if it has one, and its column. An empty cell means None.
Meaning = Callable[[Cell, str | None, int], object]


def sheet_rows(file: IO[bytes], is_plain: Callable[[Cell], bool], meaning: Meaning) -> Iterator[SheetRow]:
    """Yield the rows that have a value. A cell that `is_plain` means just its number, and needs no `meaning`."""
    last = 0
    with ahead((namespaces, *_cut(text)) for namespaces, text in _whole_rows(file)) as pieces:
        for namespaces, stated, cells in pieces:
            numbers = _counted_on(stated, last)
            values, is_filled = _values(cells, namespaces, is_plain, meaning)
            filled = zip(cells["column"].to_numpy()[is_filled].tolist(), values[is_filled].tolist(), strict=True)
            counts = np.bincount(cells["row"].to_numpy()[is_filled], minlength=len(numbers))
            for last, count in zip(numbers.to_list(), counts.tolist(), strict=True):
                if count:
                    yield last, dict(islice(filled, count))


def _whole_rows(file: IO[bytes]) -> Iterator[tuple[str, str]]:
    """Yield the sheet's declarations of namespaces, with one run of whole rows after another. No tag has a prefix."""
    start = file.read(200)
    file.seek(0)
    declared = re.match(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""", start)
    is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    stream = io.TextIOWrapper(file, "utf-16" if is_wide else declared[1].decode() if declared else "utf-8", newline="")
    text, size, prefix, namespaces = "", _FIRST_PIECE, None, ""
    while piece := stream.read(max(size, len(text))):
        text, size = text + piece, min(2 * size, _LARGEST_PIECE)
        if "!" in text or "?" in text:
            text = _ASIDE.sub(_without_aside, text)
            if "<![" in text or "<!-" in text or "<?" in text:
                continue
        if prefix is None:
            if not (opening := re.search(r"<([\w.-]+:)?sheetData\b[^>]*?(/?)>", text)):
                continue
            if opening[2]:
                return
            found = dict(re.findall(r"""(xmlns:[\w.-]+)\s*=\s*("[^"]*"|'[^']*')""", text[: opening.end()]))
            namespaces = " ".join(f"{name}={uri}" for name, uri in found.items())
            prefix, text = opening[1] or "", text[opening.end() :]
        if prefix:
            text = text.replace(f"<{prefix}", "<").replace(f"</{prefix}", "</")
        if (end := text.rfind("</sheetData")) >= 0:
            yield namespaces, text[:end]
            while stream.read(_LARGEST_PIECE):  # the zip file's checksum is compared at the end of the part
                pass
            return
        if (cut := text.rfind("<row")) > 0:
            yield namespaces, text[:cut]
            text = text[cut:]
    if prefix is not None or not text.rstrip().endswith(("worksheet>", "/>")):
        raise ValueError("a sheet is cut short")


def _without_aside(found: re.Match[str]) -> str:
    if not found["end"]:
        return found[0]
    return html.escape(found["inside"]) if found["end"] == "]]>" else ""


def _counted_on(given: pl.Series, before: int) -> pl.Series:
    """Give each row or cell that states no number the one after its predecessor's."""
    steps = pl.int_range(1, len(given) + 1, eager=True)
    return (given - steps).forward_fill().fill_null(before) + steps


def _cut(text: str) -> tuple[pl.Series, pl.DataFrame]:
    """Return the number that each row states, and a table of the cells.

    The table has each cell's `row` within the text, its `column`, its saved value as `digits` and as a `number` if it
    is one, and as its `shape` the rest of its XML.
    """
    xml = pl.col("xml")
    marked = xml.str.replace_all("<f[^<]*</f>", "<f/>").str.replace_many(_CUTS)
    tags = pl.DataFrame({"xml": pl.DataFrame({"xml": [text]}).select(marked.str.split(_CELL)).item()[1:]})
    is_row = xml.str.starts_with("<row")
    stated = tags.select(xml.filter(is_row).str.extract(_ADDRESS, 2).cast(pl.Float64).cast(pl.Int64)).to_series()
    cells = tags.with_columns(row=is_row.cum_sum().cast(pl.Int64) - 1).filter(~xml.str.starts_with("<"))
    if not cells["xml"].str.starts_with('r="').all():
        cells = cells.with_columns(xml.str.replace(_ADDRESS, 'r="${2}" ${1}'))
        cells = cells.with_columns(xml=pl.when(xml.str.starts_with('r="')).then(xml).otherwise('r="" ' + xml))
    tail, number = pl.col("tail"), pl.col("number")
    cells = (
        cells.lazy()
        .select("row", xml.str.splitn('"', 3).struct.rename_fields(["r", "address", "xml"]).struct.unnest())
        .with_columns(xml.str.splitn("<v>", 2).struct.rename_fields(["head", "tail"]).struct.unnest())
        .with_columns(digits=pl.when(tail.str.ends_with(_END)).then(tail.str.strip_suffix(_END)))
        .with_columns(number=pl.col("digits").cast(pl.Float64, strict=False))
        .select(
            "row",
            "number",
            letters=pl.col("address").str.strip_chars_end("0123456789"),
            digits=pl.when(number.is_not_null()).then("digits"),
            shape=pl.when(number.is_null()).then(xml).otherwise(pl.col("head") + "</c>"),
        )
        .collect()
    )
    known = {letters: column_number(letters) for letters in cells["letters"].unique() if letters}
    columns = cells["letters"].replace_strict(known, default=None, return_dtype=pl.Int64)
    if columns.has_nulls():
        columns = _counted_on(columns.set(columns.is_null() & cells["row"].is_first_distinct(), 0), -1)
    return stated, cells.with_columns(column=columns)


def _values(
    cells: pl.DataFrame, namespaces: str, is_plain: Callable[[Cell], bool], meaning: Meaning
) -> tuple[NDArray[np.object_], Booleans]:
    """Return the value of each cell, and whether it has one."""
    shapes = cells["shape"].unique().to_list()
    wrapped = "".join(f"<cell>{_CELL}{shape}</cell>" for shape in shapes)
    elements = ElementTree.fromstring(f"<cells {namespaces}>{wrapped}</cells>")
    parsed = {shape: _cell(element[0]) for shape, element in zip(shapes, elements, strict=True)}

    @cache
    def value(shape: str, digits: str | None, column: int) -> object:
        cell, saved = parsed[shape]
        return meaning(cell, digits or saved, column)

    numbers = cells["number"].to_numpy()
    has_plain_shape = cells["shape"].is_in([shape for shape, (cell, _) in parsed.items() if is_plain(cell)])
    # A zero may stand in for a formula's result, and a huge number may be an identifier of which every digit counts.
    is_filled = has_plain_shape.to_numpy() & (numbers != 0) & (np.abs(numbers) < EXACT)
    values, others = numbers.astype(object), np.flatnonzero(~is_filled)
    found = list(map(value, *(cells[name].gather(others).to_list() for name in ("shape", "digits", "column"))))
    values[others], is_filled[others] = np.fromiter(found, object), [each is not None for each in found]
    return values, is_filled


def _cell(element: Element) -> tuple[Cell, str | None]:
    """Return a parsed cell, and any saved value that was not cut out of it."""
    parts = {local(part.tag): part for part in element}
    cell = Cell(element.get("t", "n"), int(element.get("s") or 0), "f" in parts, parts.get("is"))
    return cell, parts["v"].text or "" if "v" in parts else None


@lru_cache(maxsize=20_000)
def column_number(letters: str) -> int:
    """Return the position, from 0, of a column such as AB."""
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError("a cell has no proper address")
    return sum(26**power * (ord(letter) - ord("@")) for power, letter in enumerate(reversed(letters.upper()))) - 1
