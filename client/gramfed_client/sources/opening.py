"""Choosing the reader for a file by its first bytes, whatever its name says. Only that reader is imported."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from gramfed_client.sources.locations import DatabaseAddress, Partition
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.reader import Reader
from gramfed_client.sources.text.delimited import TextReader
from gramfed_core.errors import DataError

if TYPE_CHECKING:
    from gramfed_client.sources.workbooks.book import Workbook

_PACKAGES = (
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata"),
    (rb"\$FL[23]@", "SPSS"),
    (rb"(?s).{40}ASCII SPSS PORT FILE", "SPSS portable"),
    (rb"\x00{12}\xc2\xea\x81\x60", "SAS"),
    (rb"HEADER RECORD\*{7}LIB", "SAS transport"),
)
_REFUSED = (
    (rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "an archive other than gzip. Unpack it"),
    (rb"SQLite format 3\0", "an SQLite database in a folder. Name the file itself, with its table or a query"),
    (rb"%PDF-", "a PDF document. Export the table as CSV"),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", "HTML or XML. Save it as CSV or .xlsx"),
    (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"', "JSON. Export the table as CSV"),
)


def open_reader(given: object, name: str, options: ReadOptions) -> Reader:
    if isinstance(given, DatabaseAddress):
        from gramfed_client.sources.databases.snapshot import DatabaseReader

        return DatabaseReader(given, name, options)
    if isinstance(given, Partition):
        from gramfed_client.sources.partitions import PartitionReader

        return PartitionReader(lambda: open_reader(given.path, name, options), given)
    if not isinstance(given, Path):
        from gramfed_client.sources.frames import FrameReader

        return FrameReader(given, name, options)
    with given.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"PAR1\x15") or (start.startswith(b"PAR1") and b"\n" not in start):
        from gramfed_client.sources.columnar import ParquetReader

        return ParquetReader(given, name, options)
    if start.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        from gramfed_client.sources.columnar import ArrowReader

        return ArrowReader(given, name, options)
    if (book := open_workbook(given, name)) is not None:
        from gramfed_client.sources.workbooks.sheets import SheetReader

        return SheetReader(book, name, options)
    for pattern, package in _PACKAGES:
        if re.match(pattern, start):
            from gramfed_client.sources.stat_packages import PACKAGES, StatsReader

            return StatsReader(given, PACKAGES[package], name, options)
    for pattern, verdict in _REFUSED:
        if re.match(pattern, start):
            raise DataError(f"{name} is {verdict}.")
    return TextReader(given, name, options)


def open_workbook(path: Path, name: str) -> "Workbook | None":
    with path.open("rb") as file:
        start = file.read(4)
    if start not in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return None
    from gramfed_client.sources.workbooks.formats import workbook_in

    return workbook_in(path, name, is_zipped=start.startswith(b"PK"))
