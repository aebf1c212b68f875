"""A result as CSV files that R, pandas and spreadsheets open."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine import json_text
from gramfed_core.engine.display import Table
from gramfed_core.engine.record import to_json
from gramfed_core.names import fold, printable
from gramfed_core.result import Result
from gramfed_core.storage import Content, Streamed

NAMES = ("covariance.csv", "correlation.csv", "models.csv", "screens.csv")
_NUMBER = re.compile(r"−?[0-9]{1,3}(,[0-9]{3})*(\.[0-9]+)?")
MODEL_HEADING = (
    *("model", "term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"),
    *("ratio", "ratio_low", "ratio_high", "bootstrap_low", "bootstrap_high"),
)


def _text(name: str) -> bytes:
    """Write a text cell, with an apostrophe in front if a spreadsheet would run it as a formula.

    Text after a semicolon is guarded too, since some languages' spreadsheets start a new cell there.
    """
    if name.isalnum() and name.isascii():
        return name.encode()
    safe = ";".join("'" * fold(part).lstrip('"').startswith(tuple("=+-@")) + part for part in name.split(";"))
    return ('"' + safe.replace('"', '""') + '"' if any(sign in safe for sign in ',;"\r\n') else safe).encode()


def _line(names: Iterable[str], numbers: Floats | None = None) -> bytes:
    figures = [] if numbers is None else [to_json(numbers)[1:-1].replace(b"null", b"NA")]
    return b",".join([*map(_text, names), *figures]) + b"\n"


def _matrix(columns: Sequence[str], matrix: Floats) -> Iterator[bytes]:
    yield _line(["", *columns])
    for name, row in zip(columns, json_text.rows(matrix), strict=True):
        yield _text(name) + b"," + row.replace(b"null", b"NA") + b"\n"


def labelled_rows(heading: Sequence[str], labels: Iterator[str], blocks: Iterable[Floats]) -> Iterator[bytes]:
    """Write blocks of numbers, each row after its label. A label that is a whole number needs no guard."""
    yield _line(heading)
    for block in blocks:
        for row, label in zip(json_text.rows(block), itertools.islice(labels, len(block)), strict=True):
            text = label.encode() if re.fullmatch("-[0-9]+", label) else _text(label)
            yield text + b"," + row.replace(b"null", b"NA") + b"\n"


def model_rows(result: Result) -> Iterator[tuple[list[str], Floats]]:
    """Yield each coefficient's names and numbers, in the order of `MODEL_HEADING`."""
    for name, model in result.models.items():
        none = np.full((len(model.terms), 3), np.nan)
        ratios = none if model.ratio is None or model.ratio_ci is None else np.c_[model.ratio, model.ratio_ci]
        resampled = result.bootstrap.coef_ci.get(name, none[:, :2]) if result.bootstrap else none[:, :2]
        rows = np.c_[model.coef, model.se, model.statistic, model.p, model.ci, ratios, resampled]
        for term, row in zip(model.terms, rows, strict=True):
            yield [name, term], row


def _models(result: Result) -> Iterator[bytes]:
    yield _line(MODEL_HEADING)
    yield from (_line(names, numbers) for names, numbers in model_rows(result))


def shown_table(table: Table) -> bytes:
    """Write a table as the report shows it. The byte order mark tells Excel that it is UTF-8.

    A lone negative number gets a plain minus, and so is read as a number. An interval keeps its true minus signs.
    """
    lines = []
    for row in table:
        cells = (printable(cell) for cell in row)
        lines.append(b",".join(plain_number(cell).encode() or _text(cell) for cell in cells) + b"\n")
    return codecs.BOM_UTF8 + b"".join(lines)


def plain_number(cell: str) -> str:
    """Return a typeset cell as a plain number, such as -1200.5, or "" if it is not one number."""
    return cell.replace("−", "-").replace(",", "") if _NUMBER.fullmatch(cell) else ""


def _screens(result: Result) -> Iterator[bytes]:
    """Write a line for each screen, outcome and term."""
    yield _line(("screen", "outcome", "term", "estimate", "std_error", "p_value", "fdr", "n"))
    for name, screen in result.screens.items():
        values = np.stack(np.broadcast_arrays(screen.coef, screen.se, screen.p, screen.fdr, screen.rows[:, None]), 2)
        names = itertools.product([_text(name)], map(_text, screen.outcomes), map(_text, screen.terms))
        for texts, numbers in zip(names, json_text.rows(values.reshape(-1, values.shape[2])), strict=True):
            yield b",".join([*texts, numbers.replace(b"null", b"NA")]) + b"\n"


def sheets(result: Result) -> dict[str, Content]:
    lines = [partial(_matrix, result.matrix_columns, matrix) for matrix in (result.covariance, result.correlation)]
    lines += [partial(_models, result)] * bool(result.models)
    files: dict[str, Content] = dict(zip(NAMES, map(Streamed, lines), strict=False))
    return files | ({"screens.csv": Streamed(partial(_screens, result))} if result.screens else {})
