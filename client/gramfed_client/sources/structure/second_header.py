"""Headers of several rows, such as "Pressure" above both "systolic" and "diastolic"."""

import re
from collections import Counter
from collections.abc import Sequence

from gramfed_client.sources.structure.rows import CellRange, TextRow, extent, holds_numbers, is_word, looks_numeric
from gramfed_core.names import fold

_MOST_ROWS = 4
_BELOW = 30  # rows that show what a column holds


def whole_header(rows: Sequence[TextRow], found: TextRow, merged: Sequence[CellRange]) -> tuple[list[str], range]:
    """Return the names and the lines of the header of which `found` is a row."""
    index = rows.index(found)
    after = rows[index + 1 : index + 1 + _MOST_ROWS + _BELOW]
    tall = [
        cells
        for cells in merged
        if cells.top <= found.line <= cells.bottom
        and 0 < cells.bottom - cells.top < _MOST_ROWS
        and any(row.cell(cells.left) for row in after if row.line > cells.bottom)
    ]
    top = min((cells.top for cells in tall), default=found.line)
    bottom = max((cells.bottom for cells in tall), default=found.line)
    header, first, last = found, found.line, found.line
    for above in reversed(rows[max(0, index - _MOST_ROWS) : index]):
        if above.line < top and not (above.line == found.line - 1 and _completes(above, header)):
            break
        header, first = _joined(above, header, lower_leads=True), above.line
    for step, row in enumerate(after[:_MOST_ROWS]):
        if row.line > bottom and not (row.line == last + 1 and _subdivides(header, row, after[step + 1 :])):
            break
        header, last = _joined(header, row, lower_leads=False), row.line
    return header.fields, range(first, last + 1)


def _is_year(cell: str) -> bool:
    return re.fullmatch("(19|20)[0-9]{2}", cell) is not None


def _spanned(upper: TextRow, lower: TextRow) -> dict[int, str]:
    """Return the columns that share an upper name with a neighbour, each with that name."""
    spanned: dict[int, str] = {}
    for i in range(1, extent(lower.fields)):
        name = spanned.get(i - 1) or upper.cell(i - 1)
        if name and lower.cell(i - 1) and lower.cell(i) and upper.cell(i) in ("", name):
            spanned[i - 1] = spanned[i] = name
    return spanned


def _joined(upper: TextRow, lower: TextRow, lower_leads: bool) -> TextRow:
    """Merge two header rows. A lower name that is a unique word stands alone; any other follows the upper name."""
    spanned = _spanned(upper, lower)
    width = max(len(upper.fields), len(lower.fields))
    own = (upper.cell(i) for i in range(width) if i not in spanned and not (lower_leads and lower.cell(i)))
    uses = Counter(map(fold, (*lower.fields, *own)))
    names = []
    for i in range(len(lower.fields) if lower_leads else width):
        above, below = spanned.get(i) or upper.cell(i), lower.cell(i)
        if not below or (above and i not in spanned and not lower_leads):
            names.append(above)
        elif uses[fold(below)] == 1 and (lower_leads or not looks_numeric(below)):
            names.append(below)
        else:
            names.append(f"{above} {below}".strip())
    return TextRow(upper.line, names)


def _completes(above: TextRow, header: TextRow) -> bool:
    """Return whether the row above names columns that the header leaves blank or cannot tell apart."""
    width = extent(header.fields)
    filled = [cell for field in above.fields if (cell := field.strip())]
    if len(above.fields) < width or len(filled) < 2 or not _spanned(above, header):
        return False
    if any(cell.endswith(":") or not (is_word(cell) or _is_year(cell)) for cell in filled):
        return False
    names = [fold(name) for name in header.fields if name.strip()]
    return len(set(names)) < len(names) or any(above.cell(i) and not header.cell(i) for i in range(width))


def _subdivides(header: TextRow, row: TextRow, below: Sequence[TextRow]) -> bool:
    """Return whether the row under the header continues it.

    Names go to other parties, so a patient's row must not pass.
    """
    filled = [i for i in range(len(row.fields)) if row.cell(i)]
    spanned = _spanned(header, row)
    if not below or any(2 * sum(bool(later.cell(i)) for later in below) <= len(below) for i in spanned):
        return False
    own = [i for i in range(len(header.fields)) if header.cell(i) and i not in spanned]
    has_gap = any(not row.cell(i) and all(later.cell(i) for later in below) for i in own)
    years = [i for i in filled if _is_year(row.cell(i))]
    if len(years) > 1 and all(i in years or is_word(row.cell(i)) for i in filled):
        beneath = [cell for later in below for i in years if (cell := later.cell(i))]
        are_small = all(re.fullmatch(r"-?[0-9]{1,3}([.,][0-9]{1,2}|[.,][0-9]{4,})?|[^0-9]*", cell) for cell in beneath)
        if (has_gap and not any(map(_is_year, beneath))) or (are_small and len(beneath) > 2 * len(years)):
            return True
    if not spanned:
        return False
    if has_gap and not any(row.cell(i) for i in own):
        return True
    return all(is_word(row.cell(i)) and holds_numbers(below, i) for i in filled)
