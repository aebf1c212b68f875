"""The flags by which a site says how its files are to be read."""

import codecs
from dataclasses import replace

from gramfed_core.errors import DataError, Remedy
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}
MARKS = {"point": ".", "comma": ","}
_THOUSANDS = {**MARKS, "space": " ", "apostrophe": "'"}
LAYOUT_REMEDIES = (
    Remedy("If the column names are on another line", "header-line", "N", is_complete=False),
    Remedy("If the separator is mistaken", "separator", "SIGN", is_complete=False),
)


@frozen
class ReadOptions:
    """How to read the files. `None` leaves a choice to detection; anything else overrides it."""

    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    rename: tuple[tuple[str, str], ...] = ()
    ignore: tuple[str, ...] = ()
    # A column, a cell's text there, and what to read in its place.
    recode: tuple[tuple[str, str, str], ...] = ()
    # A column of the plan, and the expression that makes it from the site's own.
    derive: tuple[tuple[str, str], ...] = ()
    # Whether each row begins with a name for which the header has no field, as in R's files.
    row_names: bool | None = None
    # What to read of a database: one or the other.
    table: str | None = None
    query: str | None = None
    # The column that tells people apart. It never leaves the site.
    id: str | None = None


def checked(options: ReadOptions) -> ReadOptions:
    """Validate the options, and replace words such as `tab` by their characters."""
    separator = _character(options.separator, {**SEPARATORS, "\\t": "\t", "space": " "})
    decimal = _character(options.decimal, MARKS)
    thousands = _character(options.thousands, _THOUSANDS)
    order = options.date_order and options.date_order.lower()
    if separator is not None and (not _is_sign(separator) or not separator.isascii()):
        raise _refusal("separator", separator, "comma, semicolon, tab, pipe, space or one ASCII sign")
    if decimal not in (None, ".", ","):
        raise _refusal("decimal mark", str(decimal), "point or comma")
    if thousands is not None and thousands != "none" and not _is_sign(thousands):
        raise _refusal("thousands mark", thousands, "point, comma, space, apostrophe, none or one sign")
    if decimal is not None and decimal == thousands:
        raise DataError("The decimal mark and the thousands mark are the same character. Change one of them.")
    if order not in (None, "dmy", "mdy"):
        raise _refusal("order of dates", str(order), "dmy or mdy")
    if options.header_line is not None and options.header_line < 1:
        raise _refusal("header line", str(options.header_line), "a line number, counted from 1")
    if options.table is not None and options.query is not None:
        raise DataError("Give a table or a query, not both.")
    for column, old, _ in options.recode:
        if not old.strip():
            raise DataError(f"Recoding cannot fill the empty cells of {quoted(column)}. Fill them in the file.")
    return replace(
        options,
        separator=separator,
        decimal=decimal or {".": ",", ",": "."}.get(thousands or ""),
        thousands=thousands,
        encoding=None if options.encoding is None else _codec(options.encoding),
        date_order=order,
    )


def _character(given: str | None, words: dict[str, str]) -> str | None:
    return None if given is None else words.get(given.lower(), given.lower())


def _is_sign(text: str) -> bool:
    return len(text) == 1 and not text.isalnum() and text not in '"\r\n+-'


def _codec(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise _refusal("encoding", name, "a name such as utf-8, utf-16 or windows-1252") from None
    return codecs.lookup(name).name


def _refusal(setting: str, given: str, wanted: str) -> DataError:
    return DataError(f"The {setting} cannot be {quoted(given)}. Give {wanted}.")
