"""A result on disk. docs/results.md describes the files."""

import contextlib
import itertools
import json
import os
from collections.abc import Mapping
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
from gramfed_core.result import FORMAT, Result, result_from_json
from gramfed_core.storage import Content, Streamed, check_version, make_folder, storage_errors, write_together

RESULT, MOMENTS, REPORT = "result.json", "moments.bin", "report.html"
WORD, EXCEL, LATEX = "tables.docx", "tables.xlsx", "models.tex"
NUMBERS, PUBLICATION, CONFIDENTIAL = "numbers.xlsx", "publication.zip", "CONFIDENTIAL.txt"
WITH_ALL_DIGITS = (RESULT, MOMENTS, *sheets.NAMES, NUMBERS)

_REPORT_HEAD = 1 << 18
_NOTICE = f"""\
The files with all digits are confidential: {", ".join(WITH_ALL_DIGITS)}.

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
    return {
        **({CONFIDENTIAL: _NOTICE.encode()} if result.confidential else {}),
        **public,
        PUBLICATION: zipped(public),
        **sheets.sheets(result),
        NUMBERS: numbers_workbook(result),
        MOMENTS: codec.dumps(result.moments),
        RESULT: Streamed(lambda: itertools.chain(json_pieces(result), [b"\n"])),
    }


def _earlier_files(folder: Path) -> list[str]:
    """Name the files that an earlier result has left and this one may lack, but none of the user's own."""
    try:
        with (folder / REPORT).open(encoding="utf-8", errors="replace") as report:
            named = files_of(report.read(_REPORT_HEAD))
    except OSError:
        named = []
    ours = [LATEX] if named and os.path.isfile(folder / "models.csv") else []
    with contextlib.suppress(OSError):
        ours += [CONFIDENTIAL] * ((folder / CONFIDENTIAL).read_bytes() == _NOTICE.encode())
    return [*sheets.NAMES, *named, *ours]


def write(files: Mapping[str, Content], folder: Path) -> None:
    """Replace the folder's result. An earlier one's further files go, or they would pass for this one's."""
    make_folder(folder)
    write_together(folder, files, _earlier_files(folder), secret=WITH_ALL_DIGITS if CONFIDENTIAL in files else ())


def save(result: Result, folder: Path) -> None:
    write(contents(result), folder)


def holds_another(folder: Path, result: Result) -> bool:
    if not os.path.isfile(folder / RESULT):
        return False
    with storage_errors(folder / RESULT), (folder / RESULT).open("rb") as file:
        return to_json(result.study_id) not in file.read(4_096)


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
        width = len(result.columns)
        belongs = (moments.n, moments.columns[:width]) == (result.n, result.columns)
        if belongs and np.array_equal(moments.mean()[:width], result.mean):
            return result
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError, DataError):
        raise StorageError(f"{path} is damaged, or is not a result of gramfed.") from None
    raise StorageError(f"{path} and {MOMENTS} beside it do not agree: one was changed or is another study's.")
