"""tables.xlsx and numbers.xlsx: what the CSV files hold, in a form that Excel opens rightly in any language.

Excel guesses a CSV file's encoding, separator and decimal mark, and turns a level such as 1-2 into a date.
"""

import datetime
import functools
import io
import math
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

from gramfed.render.archive import zipped
from gramfed.render.csv_files import MODEL_HEADING, model_rows, plain_number
from gramfed.render.paper import Chapter, Drawing, Exhibit
from gramfed_core.engine.display import Table
from gramfed_core.names import printable
from gramfed_core.result import WIDE, Result

_DECIMALS, _NAME_LENGTH, _WIDEST = 20, 31, 60
_CREATED = datetime.datetime(1980, 1, 1)  # a fixed date, so that one result always gives the same bytes

_Row = Sequence[str | float | Decimal]  # a Decimal is a rounded number, shown with the decimals that it has
_Sheet = tuple[str, list[_Row], list[str]]  # its name, its table, and the notes below that


class _AllDigits(float):
    """A float that keeps its 17th digit, which XlsxWriter's own number format would round away."""

    def __format__(self, _: str) -> str:
        return repr(self)


def _shown(table: Table) -> list[_Row]:
    """Turn a table's figures into numbers. Names stay text, even those that look like numbers."""
    heading, *rows = table
    typed = ([name, *(Decimal(n) if (n := plain_number(cell)) else cell for cell in cells)] for name, *cells in rows)
    return [heading, *typed]


def _warnings(result: Result) -> list[str]:
    return [f"Warning: {warning}" for warning in result.warnings]


def _report_sheets(result: Result, chapters: Iterable[Chapter]) -> Iterator[_Sheet]:
    for chapter in chapters:
        notes = [line for block in chapter.blocks if isinstance(block, str) for line in block.splitlines()]
        for block in chapter.blocks:
            if isinstance(block, Exhibit) and not isinstance(block.content, Drawing):
                title = f"{block.number}. {block.title}" if block.number else chapter.title
                yield block.file.removesuffix(".csv"), _shown(block.content), [title, *notes, *_warnings(result)]


def _number_sheets(result: Result) -> Iterator[_Sheet]:
    notes = ["Confidential: see CONFIDENTIAL.txt."] * result.confidential + _warnings(result)
    if result.models:
        yield "models", [MODEL_HEADING, *([*names, *row.tolist()] for names, row in model_rows(result))], notes
    for name, matrix in (("covariance", result.covariance), ("correlation", result.correlation)):
        if len(result.matrix_columns) > WIDE:
            yield name, [[name]], [f"It is in {name}.csv. Open that with Data > From Text/CSV, as UTF-8."]
        else:
            rows = ([column, *row] for column, row in zip(result.matrix_columns, matrix.tolist(), strict=True))
            yield name, [["", *result.matrix_columns], *rows], notes


def tables_workbook(result: Result, chapters: Sequence[Chapter]) -> bytes:
    """Write the report's tables, rounded as it shows them."""
    sheets = list(_report_sheets(result, chapters)) or [("notes", [["No table"]], _warnings(result))]
    with zipfile.ZipFile(io.BytesIO(_workbook(sheets))) as book:  # its headers name the system that packed it
        return zipped({name: book.read(name) for name in book.namelist()})


def numbers_workbook(result: Result) -> bytes:
    """Write the models and the matrices, with every digit."""
    return _workbook(_number_sheets(result))


def _workbook(sheets: Iterable[_Sheet]) -> bytes:
    """Write sheets as an Excel file. Text goes through `write_string`, and so never becomes a formula or a link."""
    import xlsxwriter  # here, so that a command which writes no result does not wait for it

    file = io.BytesIO()
    book = xlsxwriter.Workbook(file, {"in_memory": True})  # or confidential numbers would pass through temporary files
    book.set_properties({"created": _CREATED})
    bold = book.add_format({"bold": True})
    with_decimals = functools.cache(lambda decimals: book.add_format({"num_format": f"{0:.{decimals}f}"}))
    for name, table, notes in sheets:
        sheet = book.add_worksheet(name[:_NAME_LENGTH])
        for column, values in enumerate(zip(*table, strict=True)):
            longest = max(12 if isinstance(value, float) else len(str(value)) for value in values)
            sheet.set_column(column, column, min(longest + 2, _WIDEST))
        for line, row in enumerate([*table, [], *([note] for note in notes)]):
            for column, value in enumerate(row):
                if isinstance(value, Decimal):
                    decimals = min(-int(value.as_tuple().exponent), _DECIMALS)
                    sheet.write_number(line, column, _AllDigits(value), with_decimals(decimals))
                elif isinstance(value, str) or math.isinf(value):
                    sheet.write_string(line, column, printable(str(value)), None if line else bold)
                elif not math.isnan(value):
                    sheet.write_number(line, column, _AllDigits(value))
    book.close()
    return file.getvalue()
