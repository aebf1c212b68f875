"""A row of totals below the data. Counted as a patient, it would spoil every result and look plausible."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from gramfed_client.reading.records import Record
from gramfed_client.reading.source import Source
from gramfed_core.errors import DataError
from gramfed_core.names import fold, quoted
from gramfed_core.rows import Floats

# How many rows at the end of a file may be summaries.
TAIL_ROWS = 6

_SUMMARY = re.compile(
    r"(grand |sub-? ?|overall |column )?(totals?|sums?|means?|averages?|avg|median|std\.? ?dev\.?"
    r"|(gesamt)?summe|(ins)?gesamt(ergebnis)?|mittelwert|totaal|totale|totalt|totaux|total général|somme"
    r"|moyenne|suma|summa|promedio|razem|итого|合计|合計)( of all.*| ?\(.*\))? ?:?"
)


def check_labels(source: Source, unit: str, records: Sequence[Record]) -> None:
    """Refuses a last row that begins with a word such as Total, unless its column uses the word as data.

    `records` are the first and the last rows of the source, in order.
    """
    ignored = set(map(fold, source.options.ignore))
    for line, cells in records[-TAIL_ROWS:]:
        for position, (name, cell) in enumerate(zip(source.header, cells, strict=False)):
            word = fold(cell)
            if not word:
                continue
            if _SUMMARY.fullmatch(word) and fold(name) not in ignored:
                others = [fold(r.fields[position]) for r in records if r.line != line]
                # A level recurs often. Subtotals recur too, but each after a run of rows.
                if others.count(word) <= (len(others) // 4 if word.startswith("sub") else 0):
                    remedy = f" If it is a row of data, pass --ignore {quoted(name)}." if name.strip() else ""
                    place = f"{source.name}, {unit} {line}"
                    raise DataError(f"{place}: {quoted(cell)} begins a summary row. Delete the row.{remedy}")
            break


class RunningSums:
    """Notices a last row that holds the sums of the rows above, whatever its label."""

    def __init__(self) -> None:
        self._rows = 0
        self._sums: Floats | float = 0.0
        self._last: tuple[Floats, str] | None = None

    def add(self, numbers: Floats, has_gaps: bool, where: Callable[[int], str]) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums = self._sums + (np.nansum if has_gaps else np.sum)(numbers, axis=0)
        self._rows += len(numbers)
        self._last = numbers[-50:].copy(), where(len(numbers) - 1)

    def check(self) -> None:
        if self._last is None or self._rows < 6:
            return
        recent, place = self._last
        last = recent[-1]
        with np.errstate(over="ignore", invalid="ignore"):
            is_sum = np.isclose(self._sums - last, last, rtol=1e-6, atol=0)
        # Zeros and ones equal their sum by chance. A total also stands out.
        stands_out = np.abs(last) > np.maximum(3, np.abs(np.nan_to_num(recent[:-1])).max(axis=0, initial=0))
        if is_sum.all() and stands_out.sum() >= (1 if self._rows > 20 else 2):
            raise DataError(f"{place}: this row holds the sums of the rows above. Delete the row.")
