"""The ways of writing a number. The patterns mean the same to Python and to Polars."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from gramfed_client.sources.options import ReadOptions

OTHER = {".": ",", ",": "."}
TRUTH = {"true": "1", "false": "0"}
MINUS = "[−–‐‑‒]"
# As East Asian keyboards type them.
FULL_WIDTH = {chr(0xFEE0 + ord(sign)): sign for sign in "0123456789.,+-"}
CURRENCY = r"(?:[$€£¥₹₩₽₺₪]|US\$|R\$|USD|EUR|GBP|CHF)"
BEFORE = rf"^([+-]?)\s*{CURRENCY}\s*"
AFTER = rf"\s*(?:{CURRENCY}|%)$"
# A thousand and more, or a little over one?
AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"

_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'’"
_EXPONENT = "(?:[eE][+-]?[0-9]+)?"
_PLAIN = {
    mark: re.compile(rf"(?: *+(?:[+-]?+(?:[0-9]++(?:[{mark}][0-9]*+)?+|[{mark}][0-9]++){_EXPONENT})?+\n)*+")
    for mark in OTHER
}


def all_plain(cells: Iterable[str], mark: str) -> bool:
    """Return whether each cell is empty or a number with no more than this decimal mark."""
    return _PLAIN[mark].fullmatch("\n".join(cells) + "\n") is not None


def currency_of(sign: str) -> str:
    """Return the one sign that stands for a currency, such as $ for USD."""
    return {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£"}.get(sign, sign)


def bare(text: str) -> str:
    """Return the cell without padding, currency or percent sign."""
    if text[:1].isdigit() and text[-1].isdigit() and text.isascii():
        return text
    text = text.strip().translate(str.maketrans(FULL_WIDTH)) if not text.isascii() else text.strip()
    return re.sub(AFTER, "", re.sub(BEFORE, r"\1", re.sub(MINUS, "-", text)))


def may_be_lists(cells: Iterable[str], has_points: Callable[[], bool]) -> bool:
    """Return whether the cells with a comma look like ticked answers, as 1,3 does, more than like numbers."""
    lists = [cell.strip().split(",") for cell in set(cells) if "," in cell]
    if not lists or not all(re.fullmatch("[1-9][0-9]?", part) for parts in lists for part in parts):
        return False
    if any(len(set(parts)) < len(parts) for parts in lists):
        return False
    is_ascending = all(parts == sorted(parts, key=int) for parts in lists)
    return (is_ascending and len({parts[-1] for parts in lists}) > 1) or has_points()


class Notation:
    """What is known about the numbers of one file."""

    def __init__(
        self,
        options: ReadOptions,
        usual: str | None = None,
        shown: str | None = None,
        has_points: Callable[[], bool] = bool,
    ) -> None:
        self.options = options
        # The decimal mark of a column that does not show its own, if there is ground to assume one.
        self.usual = usual
        # The decimal mark on which the file's columns agree, if that tells how it groups thousands.
        self.shown = shown
        # Whether some column has decimal points, and whether the file is of the kind that has decimal commas.
        self.has_points = has_points
        self.commas_are_usual = False

    def groupers(self, mark: str) -> list[str]:
        """Return the sets of characters that may stand between thousands."""
        given = self.options.thousands
        if given is None:
            return [OTHER[mark], _SPACES, _APOSTROPHES]
        if given == "none":
            return []
        return [next((kin for kin in (_SPACES, _APOSTROPHES) if given in kin), given)]

    def grouper_pattern(self, mark: str) -> str | None:
        return "|".join(map(_one_of, self.groupers(mark))) or None

    @cached_property
    def grammar(self) -> dict[str, str]:
        """Return the pattern of a bare number under each decimal mark."""
        patterns = {}
        for mark in OTHER:
            whole = ["[0-9]+"]
            for sign in map(_one_of, self.groupers(mark)):
                whole.append(f"[1-9][0-9]{{0,2}}(?:{sign}[0-9]{{3}})+")
            if "," in self.groupers(mark):
                whole.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs and crores
            patterns[mark] = f"^[+-]?(?:(?:{'|'.join(whole)})(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}$"
        return patterns

    @cached_property
    def _matchers(self) -> dict[str, Callable[[str], object]]:
        return {mark: re.compile(pattern).match for mark, pattern in self.grammar.items()}

    def marks(self, text: str) -> list[str]:
        """Return the decimal marks under which the cell is a number."""
        number = bare(text)
        return [mark for mark, matches in self._matchers.items() if matches(number)]

    def is_number(self, text: str) -> bool:
        return all_plain([text], ".") or text.strip().lower() in TRUTH or bool(self.marks(text))

    def mark_of(self, cells: Sequence[str]) -> str | None:
        """Return the decimal mark that a column of numbers shows. Numbers amid other text show nothing."""
        joined = "".join(cells)
        if "." not in joined and "," not in joined:
            return None
        if not all_plain(cells, ".") and not all_plain(cells, ","):
            distinct = set(cells[:100])
            if 2 * sum(map(self.is_number, distinct)) < len(distinct):
                return None
        return next((marks[0] for marks in map(self.marks, cells) if len(marks) == 1), None)

    def value(self, text: str, mark: str) -> float | None:
        """Return the number in one cell, under `mark` if that is possible."""
        marks = self.marks(text)
        if not marks:
            return float(TRUTH[text.lower()]) if text.lower() in TRUTH else None
        mark = mark if mark in marks else marks[0]
        return float(re.sub(f"[^0-9eE+{mark}-]", "", bare(text)).replace(",", "."))


def detected(options: ReadOptions, sample: Sequence[Sequence[str]], separator: str) -> Notation:
    """Return the notation of a text file, from the flags or else from its first rows."""
    if options.decimal:
        return Notation(options, options.decimal, options.decimal)
    neutral = Notation(options)
    shown = [(mark, cells) for cells in sample if (mark := neutral.mark_of(cells))]
    has_points = any(mark == "." for mark, _ in shown)
    commas = [cells for mark, cells in shown if mark == ","]
    are_lists = (has_points or separator != ";") and all(may_be_lists(cells, lambda: has_points) for cells in commas)
    marks = [mark for mark, _ in shown if mark == "." or has_points or not are_lists]
    if len(set(marks)) != 1:
        notation = Notation(options, "." if separator == "," and not marks else None)
    else:
        # Semicolons go with decimal commas, so there a point in one column says too little about 1,234.
        notation = Notation(options, marks[0], None if (separator, marks[0]) == (";", ".") else marks[0])
    notation.has_points = lambda: has_points
    notation.commas_are_usual = not has_points and (separator == ";" or "," in marks)
    return notation


def _one_of(characters: str) -> str:
    return "[" + "".join(f"\\u{ord(c):04x}" for c in characters) + "]"
