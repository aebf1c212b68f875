"""Telling the formats of a workbook apart. Only the reader of the format at hand is imported."""

from pathlib import Path

from gramfed_client.sources.workbooks.archive import Archive
from gramfed_client.sources.workbooks.book import Workbook
from gramfed_core.errors import DataError


def workbook_in(path: Path, name: str, *, is_zipped: bool) -> Workbook:
    if not is_zipped:
        from gramfed_client.sources.workbooks.xls import XlsBook

        return XlsBook(path, name)
    archive = Archive(path, name)
    main = dict(archive.relations("").values()).get("officeDocument", "xl/workbook.xml")
    if main in archive and any(kind == "worksheet" for kind, _ in archive.relations(main).values()):
        if main.endswith(".bin"):
            from gramfed_client.sources.workbooks.xlsb import XlsbBook

            return XlsbBook(archive, main)
        from gramfed_client.sources.workbooks.xlsx import XlsxBook

        return XlsxBook(archive, main)
    from gramfed_client.sources.workbooks.ods import CONTENT, OdsBook

    if CONTENT in archive:
        return OdsBook(archive)
    raise DataError(f"{archive.name} is an archive, not a workbook. Unpack it, or save the table as .xlsx or CSV.")
