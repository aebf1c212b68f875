"""Telling the formats of a workbook apart."""

from pathlib import Path

from gramfed_client.sources.workbooks.archive import Archive
from gramfed_client.sources.workbooks.book import Workbook
from gramfed_client.sources.workbooks.ods import CONTENT, OdsBook
from gramfed_client.sources.workbooks.xls import XlsBook
from gramfed_client.sources.workbooks.xlsb import XlsbBook
from gramfed_client.sources.workbooks.xlsx import XlsxBook
from gramfed_core.errors import DataError


def workbook_in(path: Path, name: str, *, is_zipped: bool) -> Workbook:
    if not is_zipped:
        return XlsBook(path, name)
    archive = Archive(path, name)
    main = dict(archive.relations("").values()).get("officeDocument", "xl/workbook.xml")
    if main in archive and any(kind == "worksheet" for kind, _ in archive.relations(main).values()):
        return XlsbBook(archive, main) if main.endswith(".bin") else XlsxBook(archive, main)
    if CONTENT in archive:
        return OdsBook(archive)
    raise DataError(f"{archive.name} is an archive, not a workbook. Unpack it, or save the table as .xlsx or CSV.")
