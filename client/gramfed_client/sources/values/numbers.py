"""One column of one file, from text to float64.

A column has one decimal mark. It is the flag's, or the one that the column's own cells show, or the one
that the rest of the file shows. Once it is settled, a cell that contradicts it is an error.
"""

from collections.abc import Callable, Sequence

import polars as pl

from gramfed_client.sources.values.cells import CellError, first
from gramfed_client.sources.values.markers import missing_advice
from gramfed_client.sources.values.notation import (
    AFTER,
    AMBIGUOUS,
    BEFORE,
    CURRENCY,
    FULL_WIDTH,
    MINUS,
    OTHER,
    TRUTH,
    Notation,
    may_be_lists,
)
from gramfed_client.sources.values.words import says_no_value
from gramfed_core.array_types import Floats
from gramfed_core.errors import Remedy
from gramfed_core.names import quoted

_WORDS = {".": "point", ",": "comma"}


class NotANumberError(CellError):
    """A cell is a number under neither decimal mark. Whoever knows the column gives the advice."""

    def __init__(self, row: int, is_first: bool) -> None:
        super().__init__(row, "this is not a number.")
        self.is_first = is_first


class NumberParser:
    """A parser of one column's numbers, which remembers their notation between blocks."""

    def __init__(self, notation: Notation, sample: Callable[[], Sequence[object]]) -> None:
        self._notation = notation
        self._sample = sample
        self._has_seen_sample = False
        self._mark = notation.options.decimal
        self._has_fractions = False
        self._has_groups = False
        self.currency: str | None = None
        # Whether the values carry a percent sign; None before the first.
        self.percent: bool | None = None

    def saw_plain(self, row: int) -> None:
        """Record that this row holds a plain number, and refuse it if the rows above have percent signs."""
        self._mark = self._mark or self._notation.usual
        if self.percent:
            raise CellError(row, "this value lacks the percent sign of those above. Write them all alike.")
        self.percent = False

    def read(self, text: pl.Series) -> Floats:
        """Return the values of trimmed cells, with NaN for each null."""
        if (values := self._plain(text)) is not None:
            self.saw_plain(0)
            return values
        is_new = self.percent is None
        self._check_signs(text)
        numbers = _bare(text)
        if not self._has_seen_sample:
            self._check_lists(text)
            self._learn(_bare(pl.Series([c for c in self._sample() if isinstance(c, str)], dtype=pl.String)))
            self._has_seen_sample = True
        self._learn(numbers)
        self._settle(text, numbers)
        mark = self._mark or "."
        is_infinite = numbers.str.contains("(?i)^[+-]?inf(inity)?$")
        if (row := first(~numbers.str.contains(self._notation.grammar[mark]) & ~is_infinite)) is not None:
            if self._notation.marks(text[row]) != [OTHER[mark]]:
                raise NotANumberError(row, is_first=is_new and row == 0)
            raise CellError(
                row,
                f"{quoted(text[row])} is not a number with a decimal {_WORDS[mark]}, as which this column is "
                "read. Correct it.",
                Remedy("If the whole file is written so", "decimal", _WORDS[OTHER[mark]]),
            )
        if groupers := self._notation.grouper_pattern(mark):
            numbers = numbers.str.replace_all(groupers, "")
        return numbers.str.replace(",", ".", literal=True).cast(pl.Float64).to_numpy()

    def _plain(self, text: pl.Series) -> Floats | None:
        """Parse cells that have no unit, no grouping and only the expected decimal mark. Return None if some do not."""
        mark = self._mark or self._notation.usual
        if self.percent or (mark != "." and text.str.contains(".", literal=True).any()):
            return None
        values = (text.str.replace(",", ".", literal=True) if mark == "," else text).cast(pl.Float64, strict=False)
        return values.to_numpy() if values.null_count() == text.null_count() else None

    def _learn(self, numbers: pl.Series) -> None:
        """Infer the decimal mark from the cells that are a number under only one of the two marks."""
        fits = {mark: numbers.str.contains(pattern) for mark, pattern in self._notation.grammar.items()}
        telling = {mark: numbers.filter(fits[mark] & ~fits[OTHER[mark]]) for mark in OTHER}
        if self._mark is None and any(map(len, telling.values())):
            self._mark = max(telling, key=lambda mark: len(telling[mark]))
        if self._mark:
            cells = telling[self._mark]
            self._has_fractions |= cells.str.contains(self._mark, literal=True).any()
            self._has_groups |= cells.str.contains(OTHER[self._mark], literal=True).any()

    def _settle(self, text: pl.Series, numbers: pl.Series) -> None:
        """Refuse a cell such as 1,234 unless something shows what it means."""
        notation = self._notation
        if notation.options.decimal:
            return
        doubtful = numbers.str.contains(AMBIGUOUS)
        if not doubtful.any():
            return
        self._mark = self._mark or notation.usual
        if self._mark:
            if self._has_groups or (notation.shown == self._mark and not self._has_fractions):
                return
            doubtful &= numbers.str.contains(OTHER[self._mark], literal=True)
        if (row := first(doubtful)) is not None:
            sign = numbers[row][-4]
            raise CellError(
                row,
                f"{quoted(text[row])} is ambiguous.",
                Remedy(f"If the {_WORDS[sign]} is a decimal mark", "decimal", _WORDS[sign]),
                Remedy("If it separates thousands", "thousands", _WORDS[sign]),
            )

    def _check_signs(self, text: pl.Series) -> None:
        """Refuse a mix of units: 5% beside 0.05, or $5 beside €5."""
        numeric = text.str.contains(rf"^(?:{CURRENCY}|[^\p{{L}}])*[0-9](?:{CURRENCY}|[eE]|[^\p{{L}}])*$")
        percent = text.str.ends_with("%")
        currency = text.str.extract(f"({CURRENCY})")
        if self.percent is None and (row := first(numeric)) is not None:
            self.percent = percent[row]
        if self.currency is None and (row := first(numeric & currency.is_not_null())) is not None:
            self.currency = currency[row]
        differs = (percent != bool(self.percent)) | (currency != (self.currency or "")).fill_null(False)
        if (row := first(numeric & differs)) is not None:
            raise CellError(
                row,
                f"{quoted(text[row])} differs in its percent or currency sign from the values above. "
                "Write them all in one unit.",
                missing_advice(text[row]) if says_no_value(text[row]) else "",
            )

    def _check_lists(self, text: pl.Series) -> None:
        """Refuse 1,3 where it may list the answers to a question that allows several."""
        notation = self._notation
        if notation.options.decimal or notation.commas_are_usual:
            return
        cells = [cell for cell in (*self._sample(), *text.drop_nulls().head(1_000)) if isinstance(cell, str)]
        row = first(text.str.contains(",", literal=True))
        if row is not None and may_be_lists(cells, notation.has_points):
            beside = ", and other columns have decimal points" if notation.has_points() else ""
            raise CellError(
                row,
                f"{quoted(text[row])} may be a list of answers or a number with a decimal comma{beside}. Give "
                "each answer a column of its own. If it is a number, write it with a point.",
                Remedy("If the whole file is written so", "decimal", "comma"),
            )


def _bare(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars().str.replace_many(FULL_WIDTH).str.replace_all(MINUS, "-").str.replace(BEFORE, "${1}")
    for word, digit in TRUTH.items():
        text = text.str.replace(f"(?i)^{word}$", digit)
    return text.str.replace(AFTER, "")
