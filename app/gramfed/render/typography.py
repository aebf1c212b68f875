"""What the page, the Word file and the CSV files agree on about a table's cells."""

import re

from gramfed_core.engine.display import INDENT, Table

_FIGURES = re.compile(r"(?:[-−\d\s.,;%()\[\]<>=≈/*∞–]|to|NA|e[+-])*")


def is_figures(cell: str) -> bool:
    """Tell whether a cell holds only numbers, as in "-0.31 (-0.52 to 0.10)"."""
    return _FIGURES.fullmatch(cell) is not None


def with_minus(cell: str) -> str:
    """Replace hyphens by true minus signs, in a cell that holds only numbers."""
    return re.sub(r"(?<![\d%e])-(?=[\d∞])", "−", cell) if is_figures(cell) else cell


def typeset(table: Table) -> Table:
    """Give a table's numbers true minus signs. The heading and the first column hold names, which stay as they are."""
    return [table[0], *([row[0], *map(with_minus, row[1:])] for row in table[1:])]


def is_indented(cell: str) -> bool:
    return cell.startswith(INDENT)


def continued(table: Table) -> list[bool]:
    """Tell for each row below the heading whether the next row belongs to it, so that no page ends between them."""
    first = [row[0] for row in table[1:]]
    return [
        not after or (is_indented(after) and not is_indented(own))
        for own, after in zip(first, [*first[1:], "."], strict=False)
    ]
