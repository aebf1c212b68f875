"""Detecting R's row names. R writes one before each row and none above them, so its header is one field short."""

import re
from collections.abc import Sequence

from gramfed_client.sources.structure.rows import TextRow, extent, looks_numeric
from gramfed_core.errors import DataError, Remedy
from gramfed_core.names import quoted

_IDENTIFIER = re.compile(
    r"(.*[\W_])?(id|no|nr|num|number|n|index|row|obs|name|key|code|#)\.?"
    r"|.*id|(patient|subject|case|record|participant|respondent|sample|unit|person|seq).*",
    re.IGNORECASE,
)


def _may_identify(cells: Sequence[str], must_ascend: bool = False) -> bool:
    """Return whether cells could be row names or identifiers: all different, and whole numbers or else no numbers."""
    if not all(cells) or len(set(cells)) < len(cells):
        return False
    if all(map(str.isdecimal, cells)):
        return not must_ascend or list(cells) == sorted(cells, key=int)
    return not any(map(looks_numeric, cells))


def has_row_names(
    names: Sequence[str], rows: Sequence[TextRow], flag: bool | None, place: str, *, by_r: bool, may_guess: bool
) -> bool:
    """Return whether each row begins with a row name, for which the header has no field.

    `by_r` says that they are quoted while numbers are not. Without that or `may_guess`, doubt is an error.
    """
    if flag is not None:
        return flag
    firsts = [row.cell(0) for row in rows]
    if len(rows) < 2 or not names[0].strip() or len(set(firsts)) < len(firsts):
        return False
    counts_rows = firsts == [str(number) for number in range(1, len(rows) + 1)]
    overflowing = sum(extent(row.fields) == len(names) + 1 for row in rows)
    is_named_so = _IDENTIFIER.fullmatch(names[0].strip()) is not None
    if by_r and overflowing and (counts_rows or not is_named_so or 2 * overflowing > len(rows)):
        return True
    fits = counts_rows or not any(map(looks_numeric, firsts))
    by_r = by_r and (not is_named_so or all(map(str.isdigit, firsts)))
    if not overflowing:
        # The extra field is always empty. It is a closing separator, or a last column without a value.
        seconds = [row.cell(1) for row in rows]
        is_in_doubt = _may_identify(firsts) and (not is_named_so or (len(rows) > 2 and _may_identify(seconds, True)))
    else:
        is_in_doubt = fits and overflowing == len(rows) and not is_named_so
    if not (by_r or is_in_doubt):
        return False
    if may_guess and counts_rows and overflowing:
        return True
    raise DataError(
        f"{place}: the header has one name fewer than the rows have fields.",
        Remedy("If each row begins with a row name, as R writes them", "row-names"),
        Remedy(f"If the first field is {quoted(names[0].strip())}", "no-row-names"),
    )
