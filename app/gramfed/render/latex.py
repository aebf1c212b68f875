"""models.tex: the models side by side, to `\\input` into a paper. It needs no package."""

import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator

from gramfed.render.sections import explained
from gramfed.render.side_by_side import coefficient_tables
from gramfed.render.typography import is_figures
from gramfed_core.engine.display import Table
from gramfed_core.names import printable
from gramfed_core.result import Result

_TERMS = 20  # as many as fit on a page
_LINE = 76  # characters
_NAMES = 0.4  # the share of it for the first column
# A table that is too wide is shrunk if the paper uses graphicx, and else reaches into both margins.
_PLACED = (
    r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
    "\n"
    r"\makebox[\linewidth]{\usebox0}\par\smallskip"
)
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after the end of a row, they would be its argument
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': "''",
    "–": "--",
    "—": "---",
    "−": "$-$",
    "∞": r"$\infty$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "²": "$^2$",
    "³": "$^3$",
    "µ": r"$\mu$",
    "ο": "o",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"  # the others look like Latin ones, and have no command


def _character(sign: str) -> str:
    greek = None if sign.isascii() else _GREEK.fullmatch(unicodedata.name(sign, ""))
    if sign in _SIGNS or not greek or (greek[1] == "CAPITAL" and sign not in _GREEK_CAPITALS):
        return _SIGNS.get(sign, " " if sign.isspace() else sign)
    name = greek[2].lower().replace("lamda", "lambda")
    return f"$\\{name if greek[1] == 'SMALL' else name.capitalize()}$"


def escaped(text: str) -> str:
    """Escape text so that none of it becomes a LaTeX command. Letters of other scripts stay as they are, in UTF-8."""
    return "".join(map(_character, printable(text)))


def _cell(text: str) -> str:
    if not is_figures(text):
        return escaped(text)
    figures = text.rstrip("*")
    stars = text[len(figures) :]
    return escaped(figures).replace("-", "$-$") + (rf"\rlap{{$^{{{stars}}}$}}" if stars else "")


def _name(text: str, share: float, alignment: str) -> str:
    """Write a name, wrapped if it is wider than `share` of the page."""
    if len(text) <= share * _LINE:
        return escaped(text)
    return rf"\parbox[t]{{{share:.2f}\linewidth}}{{\{alignment} {escaped(text)}\strut}}"


def _row(name: str, cells: Iterable[str]) -> str:
    return " & ".join([_name(name, _NAMES, "raggedright"), *cells]) + r" \\"


def _two_lines(term: str) -> tuple[str, str]:
    """Split a long term's name, so that it continues in the row of its standard errors."""
    first, *others = textwrap.wrap(term, int(_NAMES * _LINE), break_long_words=False, break_on_hyphens=False) or [""]
    return first, " ".join(others)


def _pages(table: Table, note: str, caption: str) -> Iterator[str]:
    heading, outcomes, *rest = table
    numbers, names = zip(*(cell.split(" ", 1) for cell in heading[1:]), strict=True)
    head = [
        _row(title, (_name(cell, (1 - _NAMES) / len(names), "centering") for cell in cells))
        for title, cells in (("", numbers), ("", names), (outcomes[0], outcomes[1:]))
    ]
    end = max((i + 1 for i, row in enumerate(rest) if not row[0]), default=0)  # of the terms
    titles = [*(line for row in rest[:end:2] for line in _two_lines(row[0])), *(row[0] for row in rest[end:])]
    rows = [_row(title, map(_cell, row[1:])) for title, row in zip(titles, rest, strict=True)]
    for start in range(0, end, 2 * _TERMS):
        stop = min(start + 2 * _TERMS, end)
        yield rf"\begin{{table}}[htbp]\centering\small\caption{{{caption}{' (continued)' * bool(start)}}}"
        yield rf"\sbox0{{\begin{{tabular}}{{l*{{{len(names)}}}{{c@{{\hspace{{1.4em}}}}}}}}"
        yield from (r"\hline\hline", *head, r"\hline", *rows[start:stop])
        yield from (r"\hline", *rows[end:]) if stop == end else ()
        yield from (r"\hline\hline", r"\end{tabular}}", _PLACED)
        yield from (rf"\parbox{{\linewidth}}{{\footnotesize\raggedright {escaped(note)}}}", r"\end{table}", "")


def latex(result: Result) -> bytes:
    tables = coefficient_tables(list(result.models.values()))
    noted = ((table, " ".join(map(str, explained(result, [table, note])[1:]))) for table, note in tables)
    pages = (_pages(table, note, escaped(result.study)) for table, note in noted)
    return "\n".join(["% Written by gramfed. It needs no package.", *itertools.chain(*pages)]).encode()
