"""A result on disk. docs/results.md describes the files."""

import itertools
import json
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from gramfed.render import csv_files as sheets
from gramfed.render.archive import zipped
from gramfed.render.latex import latex
from gramfed.render.paper import FILE_NAME, Drawing, exhibits, paper
from gramfed.render.report.page import files_of, page
from gramfed.render.report.word import word_file
from gramfed.render.workbook import numbers_workbook, tables_workbook
from gramfed_core.arguments import exported
from gramfed_core.disclosure.publication import published
from gramfed_core.engine.record import json_pieces, to_json
from gramfed_core.errors import DataError, StorageError
from gramfed_core.moments import codec
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed
from gramfed_core.result import FORMAT, Result, result_from_json
from gramfed_core.storage import Content, Streamed, check_version, make_folder, names_in, storage_errors, write_together

RESULT, MOMENTS, REPORT = "result.json", "moments.bin", "report.html"
WORD, EXCEL, LATEX = "tables.docx", "tables.xlsx", "models.tex"
NUMBERS, PUBLICATION, CONFIDENTIAL = "numbers.xlsx", "publication.zip", "CONFIDENTIAL.txt"
WITH_ALL_DIGITS = (RESULT, MOMENTS, *sheets.NAMES, NUMBERS)

_HEAD = 4_096  # bytes; result.json has its format and its study's id within so many
_REPORT_HEAD = 1 << 18  # the report lists its tables and figures within so many
_RESULT_START = re.compile(rb'\s*\{\s*"format":\s*\d+,\s*"study":')
_NOTICE_START = "The files with all digits are confidential: "
_NOTICE_END = f""".

They hold exact totals, from which a reader may be able to work out a person's values. So does the study's log.
Keep them among the study's members.

Publish from {PUBLICATION}. It has the report, its tables and its figures, rounded, with small counts hidden.
"""


def result_json(result: Result) -> bytes:
    return to_json(result) + b"\n"


def _for_publication(whole: Result) -> dict[str, bytes]:
    """Render the report, its tables and its figures from a copy that has only what may be published."""
    result = published(whole)
    chapters = paper(result)
    files = {
        REPORT: page(result, chapters).encode(),
        WORD: word_file(result, chapters),
        EXCEL: tables_workbook(result, chapters),
    }
    if result.models:
        files[LATEX] = latex(result)
    for exhibit in exhibits(chapters):
        content = exhibit.content
        files[exhibit.file] = content.svg.encode() if isinstance(content, Drawing) else sheets.shown_table(content)
    return files


def is_result_file(name: str) -> bool:
    named = (*WITH_ALL_DIGITS, REPORT, WORD, EXCEL, LATEX, PUBLICATION, CONFIDENTIAL)
    return name in named or FILE_NAME.fullmatch(name) is not None


def contents(result: Result) -> dict[str, Content]:
    """Render a result's files, by name. result.json comes last, so whoever sees it can read the others."""
    public = _for_publication(result)
    exact: dict[str, Content] = {
        **sheets.sheets(result),
        NUMBERS: numbers_workbook(result),
        MOMENTS: codec.dumps(result.moments),
        RESULT: Streamed(lambda: itertools.chain(json_pieces(result), [b"\n"])),
    }
    notice = _NOTICE_START + ", ".join(name for name in WITH_ALL_DIGITS if name in exact) + _NOTICE_END
    marked = {CONFIDENTIAL: notice.encode()} if result.confidential else {}
    return {**marked, **public, PUBLICATION: zipped(public), **exact}


def _head(path: Path, size: int = _HEAD) -> bytes:
    """Read the start of a file, or nothing if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""


def _exhibit_files(folder: Path) -> list[str]:
    """Name the tables and figures that the folder's report lists. A page that gramfed did not write lists none."""
    return files_of(_head(folder / REPORT, _REPORT_HEAD).decode(errors="replace"))


def _earlier_files(folder: Path) -> list[str]:
    """Name the files that an earlier result has left and this one may lack, but none of the user's own."""
    exhibit_files = _exhibit_files(folder)
    latex_file = [LATEX] * bool(exhibit_files and os.path.isfile(folder / "models.csv"))
    notice = [CONFIDENTIAL] * _head(folder / CONFIDENTIAL).startswith(_NOTICE_START.encode())
    return [*sheets.NAMES, *exhibit_files, *latex_file, *notice]


def _holds_result(folder: Path, names: Collection[str]) -> bool:
    """Tell whether gramfed wrote a result in the folder, even one that a crash cut short or that lost result.json."""
    return bool(
        _RESULT_START.match(_head(folder / RESULT))
        or any(name.startswith(f".{RESULT}.") and name.endswith(".partial") for name in names)
        or (MOMENTS in names and _exhibit_files(folder))
    )


def check_folder(folder: Path | None, further: Collection[str] = ()) -> None:
    """Refuse a folder in which a result, or its `further` files, would replace files of the user's own.

    A command calls this before it starts work. Writing the result checks again.
    """
    if folder is None:
        return
    with names_in(folder) as names:
        # Some systems take Report.html and report.html for one file.
        spellings = {each for name in names for each in (name, name.lower()) if is_result_file(each) or each in further}
        in_the_way = sorted(name for name in spellings if os.path.lexists(folder / name))
        if in_the_way and not _holds_result(folder, names):
            them = "them" if len(in_the_way) > 1 else "it"
            raise StorageError(
                f"{folder} holds no result of gramfed, but has {listed(in_the_way)}. A result there could replace "
                f"{them}. Name another folder, or move {them} away."
            )


def write(files: Mapping[str, Content], folder: Path) -> None:
    """Replace the folder's result, and remove an earlier result's other files, which would pass for this one's."""
    check_folder(folder, files)
    make_folder(folder)
    write_together(folder, files, _earlier_files(folder), secret=WITH_ALL_DIGITS if CONFIDENTIAL in files else ())


def save(result: Result, folder: Path) -> None:
    write(contents(result), folder)


def holds_another(folder: Path, result: Result) -> bool:
    """Tell whether the folder holds the result of a different study."""
    head = _head(folder / RESULT)
    return bool(head) and to_json(result.study_id) not in head


@exported
def load(folder: str | os.PathLike[str]) -> Result:
    """Read a finished study, from the coordinator's folder or from a site's results."""
    path = Path(folder) if Path(folder).name == RESULT else Path(folder) / RESULT
    if not os.path.isfile(path):
        raise StorageError(f"There is no {RESULT} in {path.parent}. Name the folder of a finished study.")
    with storage_errors(path):
        content = path.read_bytes()
    try:
        values = json.loads(content)
        check_version(str(path), values.get("format"), FORMAT)
        moments = Moments.load(path.with_name(MOMENTS))
        result = result_from_json(values, moments)
        width = 0 if result.survey else len(result.matrix_columns)  # a survey stores no sums
        belongs = (moments.n, moments.columns[:width]) == (result.n, result.matrix_columns[:width])
        if belongs and np.array_equal(moments.mean()[:width], result.mean[:width]):
            return result
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError, DataError):
        raise StorageError(f"{path} is damaged, or is not a result of gramfed.") from None
    raise StorageError(f"{path} and {MOMENTS} beside it do not agree: one was changed or is another study's.")
