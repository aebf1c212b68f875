"""Summary rows, known by a label such as Total. `summaries` knows them by their numbers."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import polars as pl

from gramfed_client.sources.structure.rows import TextRow
from gramfed_client.sources.values.words import LABEL, MEAN, SUM, SUMMARY, TOTAL, statistic_named
from gramfed_core.errors import DataError, Remedy
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, quoted

# How many rows at the end of a file may be summaries of any kind.
TAIL_ROWS = 6
# How far into those rows a label may stand.
_LABEL_COLUMNS = 20

_TOTALS = re.compile(LABEL.format(TOTAL), re.IGNORECASE)
_SAYS_TOTAL = rf"(?i)(?:{TOTAL}|{SUM}|ergebnis)[^a-z]"
_SAYS_MEAN = rf"(?i)(?:{MEAN})[^a-z]"

# A search for plain words is ten times as fast as one that ignores case.
_STEMS = "tota sum somme gesamt ergebnis razem итого 合计 合計 mean average avg mittelwert moyenne promedio"
_MAY_SAY_EITHER = "|".join(case(stem) for stem in _STEMS.split() for case in (str.lower, str.upper, str.title))


@frozen
class Marks:
    """The rows of a block that may be subtotals. Their numbers decide."""

    totals: Sequence[int] = ()  # a cell has a word such as Total
    means: Sequence[int] = ()  # a cell has a word such as Average
    unlabelled: Sequence[int] = ()  # the first cell is empty


def marks_in(text: bytes, unlabelled: Sequence[int]) -> Marks:
    """Find the lines that mention a total or a mean. The text begins with one empty line."""
    whole = pl.Series([text]).cast(pl.String)
    if not whole.str.contains(_MAY_SAY_EITHER).item():
        return Marks(unlabelled=unlabelled)
    lines = whole.str.split("\n").item()[1:] + " "
    totals, means = (lines.str.contains(words).arg_true().to_list() for words in (_SAYS_TOTAL, _SAYS_MEAN))
    return Marks(totals, means, unlabelled)


def marks_of(rows: Sequence[Sequence[str]], unlabelled: Sequence[int]) -> Marks:
    text = "".join("\n" + " ".join(cells).replace("\n", " ") for cells in rows) if any(rows) else ""
    return marks_in(text.encode(errors="replace"), unlabelled)


def are_labels(rows: Sequence[TextRow], position: int) -> bool:
    """Return whether the rows are several, and name different statistics in this column. Q1 and Q2 may be quarters."""
    words = {row.cell(position) for row in rows}
    names = ["summary" if SUMMARY.fullmatch(word) else statistic_named(word) for word in words]
    return len(words) > 1 and all(names) and set(names) != {"quartile"}


def check_labels(rows: Sequence[TextRow], header: Sequence[str], is_data: Collection[int], place: str) -> None:
    """Refuse a row labelled with a word such as Total, among the first and the last rows of a file."""
    rows = sorted({row.line: row for row in rows}.values())
    starts_oddly = len(rows) > 2 and 0 not in is_data and rows[0].cell(0) not in (row.cell(0) for row in rows[1:])
    if starts_oddly and (SUMMARY.fullmatch(rows[0].cell(0)) or are_labels(rows[:2], 0)):
        raise _refusal(rows[0], 0, header, place)
    cleared: set[tuple[int, str]] = set()
    for index, row in enumerate(rows):
        start = next((i for i, cell in enumerate(row.fields) if cell.strip()), 0)
        in_tail = index >= len(rows) - TAIL_ROWS
        for position in range(start, min(len(header), start + (_LABEL_COLUMNS if in_tail else 1))):
            cell = row.cell(position)
            if not (SUMMARY if in_tail and position == start else _TOTALS).fullmatch(cell):
                continue
            if position in is_data or (position, cell) in cleared:
                continue
            if not _is_data(fold(cell), position, rows):
                raise _refusal(row, position, header, place)
            cleared.add((position, cell))


def _refusal(row: TextRow, position: int, header: Sequence[str], place: str) -> DataError:
    name = header[position]
    remedy = Remedy("If it is a row of data", "ignore", name, is_complete=False) if name.strip() else ""
    return DataError(f"{place} {row.line}: {quoted(row.cell(position))} marks a summary row. Delete the row.", remedy)


def _is_data(word: str, position: int, records: Sequence[TextRow]) -> bool:
    """Return whether a column uses the word as a value: often, or twice running. Subtotals follow runs of rows."""
    hits = [position < len(cells) and fold(cells[position]) == word for _, cells in records]
    return sum(hits) - 1 > (len(hits) - 1) // 4 or any(map(all, pairwise(hits[:-TAIL_ROWS])))
