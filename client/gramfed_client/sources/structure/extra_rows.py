"""Rows that programs add to a table: survey questions, rules, repeated headers and footers."""

import re
from collections.abc import Sequence

from gramfed_client.sources.structure.rows import TextRow, holds_numbers, is_word, looks_numeric
from gramfed_client.sources.values.markers import USUAL
from gramfed_client.sources.values.words import says_no_number

_FOOTER = re.compile(
    r"\(\d+ (rows?|row\(s\))( affected)?\)|\d+ (rows?|records?|record\(s\)) (selected|in set|returned|exported).*"
    r"|(sources?|notes?|quelle|completion time|(generated|exported|printed|created)( on| at| by)?): .*"
    r"|(generated|exported|printed) (on|at|by) .*|# .*|```",
    re.IGNORECASE | re.DOTALL,
)
_RULE = re.compile(r"[-=_]{3,}[-=_+ ]*|:?-+:?")


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def count_description_rows(names: Sequence[str], rows: Sequence[TextRow]) -> int:
    """Return how many of the first rows under the header only describe the columns, as units and questions do."""
    for count, row in enumerate(rows[:2], 1):
        if row.cell(0).startswith('{"ImportId":'):
            return count
    if not rows:
        return 0
    cells = {i: cell for i in range(len(rows[0].fields)) if (cell := rows[0].cell(i))}
    if all(map(_RULE.fullmatch, cells.values())) and any(len(cell) > 2 for cell in cells.values()):
        return 1
    if any(looks_numeric(cell) or cell in USUAL for cell in cells.values()):
        return 0
    echoes = any(_letters(name) == _letters(cells.get(i, "")) != "" for i, name in enumerate(names))
    # Units or questions stand above every column of numbers, and differ from one another.
    above = [cell for i, cell in cells.items() if holds_numbers(rows[1:30], i)]
    words = [cell for cell in above if not says_no_number(cell)]
    are_words = all(map(is_word, words))
    describes = len(rows) > 3 and (len(set(words)) > 1 or "Response" in words)
    return int(bool(above) and are_words and (echoes or describes))


class ExtraRows:
    """A detector of repeated headers and footnotes among or below the data."""

    def __init__(self, names: Sequence[str], first_rows: Sequence[TextRow]) -> None:
        self._names = [name.strip() for name in names]
        # In a table of text alone, a row of data may spell the names.
        self.header_may_repeat = len(names) > 1 and any(holds_numbers(first_rows[:30], i) for i in range(len(names)))

    def kind(self, fields: Sequence[str]) -> str | None:
        """Return "a footnote" or "a repeated header" if the row is one, and otherwise None."""
        if len(self._names) < 2:
            return None
        if not any(map(str.strip, fields[1:])):
            return "a footnote" if _FOOTER.fullmatch(fields[0].strip()) else None
        names = self._names
        if self.header_may_repeat and len(fields) >= len(names) and fields[len(names) - 1].strip() == names[-1]:
            cells = [fields[0].strip('\ufeff" '), *map(str.strip, fields[1 : len(names)])]
            return "a repeated header" if cells == names else None
        return None
