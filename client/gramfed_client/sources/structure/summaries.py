"""Rows that hold sums, means or other statistics of the rows above, known by their numbers.

Counted as a patient, such a row would spoil every result and look plausible. A patient's row can equal a statistic
by chance, so each rule asks for a second sign: a label, a gap, or a coincidence too close for chance.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gramfed_client.sources.structure.rows import TextRow, holds_numbers
from gramfed_client.sources.structure.summary_labels import Marks, are_labels
from gramfed_client.sources.values.words import MEAN, SUM, TOTAL, statistic_named
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.errors import DataError
from gramfed_core.names import quoted

_LAST_ROWS = 12
_RECENT_CELLS = 20_000
_JUDGED_MARKS = 100
_CHANCE = 1e-5
_LABEL_COLUMNS = 20
_REMEDY = "Delete the row. If it is a row of data, move it further up."

# Words that do not make a summary row, but set one apart enough for its numbers to decide.
_HINT = re.compile(rf"\b({TOTAL}|{SUM}|{MEAN}|all|overall|n ?=)(\W|$)", re.IGNORECASE)


class SummaryCheck:
    """A detector of summary rows, which keeps running totals of one file's numbers."""

    def __init__(self, first_is_label: bool) -> None:
        """Start the totals. With `first_is_label`, an empty first cell is a sign of a summary row."""
        self._first_is_label = first_is_label
        self._rows = 0
        self._sums: Floats | float = 0.0
        self._gaps: Floats | float = 0.0
        self._recent: Floats | None = None
        self._places: list[str] = []
        self._labelled, self._unlabelled = _Subtotals(needed=1), _Subtotals(needed=2)

    def add(self, numbers: Floats, has_gaps: bool, marks: Marks, where: Callable[[int], str]) -> None:
        if not numbers.size:
            return
        with np.errstate(all="ignore"):
            sums = (np.nansum if has_gaps else np.sum)(numbers, axis=0)
            gaps = np.isnan(numbers).sum(axis=0) if has_gaps else 0.0
            block = _Numbers(numbers, sums, len(numbers) - gaps, self._recent, where)
            self._labelled.add(block, sorted({*marks.totals, *marks.means}), marks.means)
            self._unlabelled.add(block, marks.unlabelled if self._first_is_label else (), ())
            self._sums, self._gaps = self._sums + sums, self._gaps + gaps
        self._rows += len(numbers)
        kept = max(50, _RECENT_CELLS // numbers.shape[1])
        if self._recent is None or len(numbers) >= kept:
            self._recent = numbers[-kept:].copy()
        else:
            self._recent = np.concatenate((self._recent, numbers))[-kept:]
        last = range(max(0, len(numbers) - _LAST_ROWS), len(numbers))
        self._places = [*self._places, *map(where, last)][-_LAST_ROWS:]

    def check(self, tail: Sequence[TextRow], is_data: Sequence[int]) -> None:
        """Refuse a summary row.

        `tail` has the last rows as text, and the columns `is_data` are known to hold no labels.
        """
        if self._recent is None:
            return
        for back in range(min(_LAST_ROWS, self._rows - 2, len(tail) - 2), 0, -1):
            with np.errstate(all="ignore"):
                cause = self._cause(self._recent, tail, back, is_data)
            if cause:
                raise DataError(f"{self._places[-back]}: {cause}")
        for subtotals in (self._labelled, self._unlabelled):
            if place := subtotals.found():
                raise DataError(f"{place}: this is a summary row of the rows above it. Delete all such subtotals.")

    def _cause(self, recent: Floats, tail: Sequence[TextRow], back: int, is_data: Sequence[int]) -> str | None:
        """Return why the row `back` rows from the end is a summary row, or None if it is not."""
        present = np.isfinite(recent[-back])
        above, rest = recent[:-back, present], recent[-back:, present]
        values, rows = rest[0], self._rows - back
        if not present.any():
            return None
        sums = np.broadcast_to(self._sums, present.shape)[present] - np.nansum(rest, axis=0)
        counts = self._rows - np.broadcast_to(self._gaps, present.shape)[present] - np.isfinite(rest).sum(axis=0)
        row, earlier = tail[-back], tail[:-back]
        follows_gap = row.line - earlier[-1].line > 1 and earlier[-1].line - earlier[0].line == len(earlier) - 1
        start = next(i for i in range(len(row.fields)) if row.cell(i))

        for position in range(start, min(len(row.fields), start + _LABEL_COLUMNS)):
            label = row.cell(position)
            name = statistic_named(label) if label[:1].isalnum() else None
            if not name or position in is_data or name in (statistic_named(r.cell(position)) for r in earlier):
                continue
            is_set_off = position == start and (follows_gap or holds_numbers(earlier, start))
            if is_set_off or are_labels(tail[-back:], position) or _fits(name, values, above, counts):
                return f"{quoted(label)} marks a summary row. {_REMEDY}"

        is_apart = follows_gap or (self._first_is_label and start > 0 and all(r.cell(0) for r in earlier))
        if _HINT.search(row.cell(start)) and not any(_HINT.search(r.cell(start)) for r in earlier):
            is_apart = True
        for first, second in (("min", "max"), ("max", "min")) if is_apart and back > 1 and rows >= 5 else ():
            if _fits(first, values, above, counts) and _fits(second, rest[1], above, counts):
                return f"this row and the next hold the extremes of the rows above, as summary rows do. {_REMEDY}"
        if rows >= (3 if is_apart else 5) and (back == 1 or is_apart):
            needed = max(1 if rows >= 20 or is_apart else 2, len(values) / 2)
            if _are_sums(values, sums, above).sum() >= needed:
                return "this row holds the sums of the rows above, so it is a summary row. Delete the row."
        if rows >= 3 and _chance_of_means(values, sums / counts, above, is_apart) < (0.2 if is_apart else _CHANCE):
            return f"this row holds the means of the rows above, so it looks like a summary row. {_REMEDY}"
        return None


class _Numbers(NamedTuple):
    """A block's numbers, with the sum and the count of each column, and the last rows before it."""

    values: Floats
    sums: Floats
    counts: Floats | float
    before: Floats | None
    where: Callable[[int], str]


class _Subtotals:
    """A detector of subtotals, which compares each marked row with the rows since the previous one."""

    def __init__(self, needed: int) -> None:
        self._needed = needed  # the weight of evidence: a run counts 1, and a long one 2
        self._sums: Floats | float = 0.0
        self._counts: Floats | float = 0.0
        self._marks = self._judged = self._weight = 0
        self._hits: list[str] = []

    def add(self, block: _Numbers, marks: Sequence[int], means: Sequence[int]) -> None:
        start = 0
        for row in marks:
            if self._marks >= _JUDGED_MARKS:
                return
            self._marks += 1
            run, values = block.values[start:row], block.values[row]
            sums, counts = self._sums + np.nansum(run, axis=0), self._counts + np.isfinite(run).sum(axis=0)
            length = int(counts.max())
            if length >= 2 and np.isfinite(values).any():
                self._judged += 1
                if length > len(run) and block.before is not None:
                    run = np.concatenate((block.before[len(run) - length :], run))
                is_sum = 2 * _are_sums(values, sums, run).sum() >= np.isfinite(values).sum()
                if is_sum or (row in means and _chance_of_means(values, sums / counts, run, True) < 0.2):
                    self._hits.append(block.where(row))
                    self._weight += 2 if length >= 10 else int(length > self._needed)
            start, self._sums, self._counts = row + 1, 0.0, 0.0
        if start:
            rest = block.values[start:]
            self._sums, self._counts = np.nansum(rest, axis=0), np.isfinite(rest).sum(axis=0)
        else:
            self._sums, self._counts = self._sums + block.sums, self._counts + block.counts

    def found(self) -> str | None:
        """Return the first subtotal, if most marked rows are one.

        Otherwise the mark is a value, such as "total knee".
        """
        return self._hits[0] if self._weight >= self._needed and 2 * len(self._hits) >= self._judged else None


def _rounding(values: Floats) -> Floats:
    """Return how far each value may be from what it was rounded from."""
    places = np.zeros(len(values))
    for digits in range(12):
        places += np.abs(np.round(values, digits) - values) > 1e-14 * np.abs(values)
    slack: Floats = 0.501 * 10.0**-places + 1e-9 * np.abs(values)
    return slack


def _are_sums(values: Floats, sums: Floats, above: Floats) -> Booleans:
    # Zeros and ones equal their sum by chance. A total also stands out.
    stands_out = np.abs(values) > np.maximum(3, np.abs(np.nan_to_num(above)).max(axis=0, initial=0))
    matches: Booleans = np.isclose(sums, values, rtol=1e-6, atol=0) & stands_out
    return matches


def _chance_of_means(values: Floats, means: Floats, above: Floats, is_apart: bool) -> float:
    """Return roughly how often a row of data would come so near the means. It is 1 for a row that is not near them."""
    slack = _rounding(values)
    is_near = np.abs(values - means) <= slack
    if 3 * is_near.sum() < 2 * np.isfinite(values).sum():
        return 1.0
    chance = 1.0
    for j in np.flatnonzero(is_near):
        column = above[np.isfinite(above[:, j]), j]
        if len(column) < 2 or not column.std():
            continue
        is_exact = is_apart and np.isclose(values[j], means[j], rtol=1e-9, atol=0)
        if values[j] not in column:
            is_finer = slack[j] < _rounding(column[-50:]).min() / 2 and len(column) > 4
            chance *= min(1.0, slack[j] / column.std()) * (1e-3 if is_finer else 1 / len(column) if is_exact else 1)
        elif is_exact:  # a mean that stands in for missing values, or the middle of a design, occurs more often
            chance *= float(np.mean(column == values[j]))
    return chance


def _fits(name: str, values: Floats, above: Floats, counts: Floats) -> bool:
    """Return whether the values can be that statistic of all rows, of which `above` are the last."""
    if name == "count":
        return bool((values == counts).all())
    is_whole = len(above) >= counts.max()
    if name in ("min", "max"):
        extremes = (np.fmin if name == "min" else np.fmax).reduce(above, axis=0)
        beyond = (values < extremes if name == "min" else values > extremes) & (not is_whole)
        return bool((beyond | (values == extremes)).all()) and len(np.unique(above)) > 2
    centred = above - np.nansum(above, axis=0) / np.isfinite(above).sum(axis=0)
    variances = np.nansum(centred**2, axis=0) / (np.isfinite(above).sum(axis=0) - 1)
    if name == "quartile":
        if not np.isfinite(variances).all():
            return False
        quartiles = np.nanpercentile(above, [25, 50, 75], axis=0)
        return bool((np.abs(values - quartiles) <= (0.02 if is_whole else 0.1) * variances**0.5).all(axis=1).any())
    expected = {"sd": variances**0.5, "variance": variances, "se": (variances / counts) ** 0.5}.get(name, np.nan)
    return bool((np.abs(values - expected) <= (0.1 if is_whole else 0.3) * expected).all())
