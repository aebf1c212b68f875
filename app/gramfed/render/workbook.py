"""tables.xlsx and numbers.xlsx: what the CSV files hold, in a form that Excel opens rightly in any language.

It guesses a CSV file's encoding, separator and decimal mark, and turns a level such as 1-2 into a date.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

from gramfed.render.csv_files import MODEL_HEADING, model_rows, plain_number
from gramfed.render.figures.svg import escaped
from gramfed.render.office import RELATIONS, SCHEMAS, package, relationships
from gramfed.render.paper import Chapter, Drawing, Exhibit
from gramfed_core.engine.display import Table
from gramfed_core.result import WIDE, Result

_EXCEL = f'xmlns="{SCHEMAS}/spreadsheetml/2006/main"'
_DECIMALS = 20  # style 0 is plain, 1 is bold, and 2 + d shows d decimals
_NAME_LENGTH, _WIDEST = 31, 60

_Row = Sequence[str | float | Decimal]  # a Decimal is a rounded number, shown with the decimals that it has
_Sheet = tuple[str, list[_Row], list[str]]  # its name, its table, and the notes below that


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
        if len(result.columns) > WIDE:
            yield name, [[name]], [f"It is in {name}.csv. Open that with Data > From Text/CSV, as UTF-8."]
        else:
            rows = ([column, *row] for column, row in zip(result.columns, matrix.tolist(), strict=True))
            yield name, [["", *result.columns], *rows], notes


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _cell(place: str, value: str | float | Decimal, *, is_heading: bool) -> str:
    """Write one cell. Text is never a formula. Excel would read _x0041_ in it as a character's code."""
    if isinstance(value, str):
        text = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", escaped(value[:32_767]))
        return f'<c r="{place}" s="{is_heading:d}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
    if isinstance(value, Decimal):
        return f'<c r="{place}" s="{2 + min(-int(value.as_tuple().exponent), _DECIMALS)}"><v>{value}</v></c>'
    if math.isfinite(value):
        return f'<c r="{place}"><v>{value!r}</v></c>'
    return "" if math.isnan(value) else _cell(place, str(value), is_heading=False)


def _sheet(table: Sequence[_Row], notes: Iterable[str]) -> str:
    letters, widths = [], []
    for i, column in enumerate(zip(*table, strict=True)):
        longest = max(12 if isinstance(value, float) else len(str(value)) for value in column)
        widths.append(f'<col min="{i + 1}" max="{i + 1}" width="{min(longest + 3, _WIDEST)}" customWidth="1"/>')
        letters.append(_letters(i))
    rows = []
    for line, row in enumerate([*table, [], *([note] for note in notes)], 1):
        cells = (_cell(f"{letters[i]}{line}", value, is_heading=line == 1) for i, value in enumerate(row))
        rows.append(f'<row r="{line}">{"".join(cells)}</row>')
    return f"<worksheet {_EXCEL}><cols>{''.join(widths)}</cols><sheetData>{''.join(rows)}</sheetData></worksheet>"


def _styles() -> str:
    codes = {200 + decimals: f"{0:.{decimals}f}" for decimals in range(_DECIMALS + 1)}
    formats = "".join(f'<numFmt numFmtId="{key}" formatCode="{code}"/>' for key, code in codes.items())
    fonts = "".join(f'<font>{weight}<sz val="11"/><name val="Calibri"/></font>' for weight in ("", "<b/>"))
    fills = "".join(f'<fill><patternFill patternType="{kind}"/></fill>' for kind in ("none", "gray125"))
    plain = '<xf numFmtId="0" fontId="0"/>'
    rounded = "".join(f'<xf numFmtId="{key}" fontId="0" applyNumberFormat="1"/>' for key in codes)
    return (
        f"<styleSheet {_EXCEL}><numFmts>{formats}</numFmts><fonts>{fonts}</fonts><fills>{fills}</fills>"
        f"<borders><border/></borders><cellStyleXfs>{plain}</cellStyleXfs>"
        f'<cellXfs>{plain}<xf numFmtId="0" fontId="1" applyFont="1"/>{rounded}</cellXfs>'
        '<cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
    )


def tables_workbook(result: Result, chapters: Sequence[Chapter]) -> bytes:
    """Write the report's tables, rounded as it shows them."""
    return _workbook(list(_report_sheets(result, chapters)) or [("notes", [["No table"]], _warnings(result))])


def numbers_workbook(result: Result) -> bytes:
    """Write the models and the matrices, with every digit."""
    return _workbook(_number_sheets(result))


def _workbook(contents: Iterable[_Sheet]) -> bytes:
    sheets = {name[:_NAME_LENGTH]: _sheet(table, notes) for name, table, notes in contents}
    paths = [f"worksheets/sheet{i + 1}.xml" for i in range(len(sheets))]
    names = "".join(f'<sheet name="{name}" sheetId="{i}" r:id="rId{i}"/>' for i, name in enumerate(sheets, 1))
    targets = [*(("worksheet", path) for path in paths), ("styles", "styles.xml")]
    kinds = {"xl/workbook.xml": "spreadsheetml.sheet.main"}
    kinds |= {f"xl/{path}": f"spreadsheetml.{kind}" for kind, path in targets}
    parts = {
        "xl/workbook.xml": f'<workbook {_EXCEL} xmlns:r="{RELATIONS}"><sheets>{names}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": relationships(targets),
        "xl/styles.xml": _styles(),
    }
    return package(kinds, parts | {f"xl/{path}": xml for path, xml in zip(paths, sheets.values(), strict=True)})
