"""`SummaryTable`: a table of columns by group, as the result holds it and as a paper prints it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import field
from functools import partial

import numpy as np

from gramfed_core.analyses.tables.design_based import HEADING, column_lines
from gramfed_core.analyses.tables.facts import Counts, column_facts, group_sizes
from gramfed_core.analyses.tables.overlap import Overlap
from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Axis, Caption, Part, Plot, PointPlot, Series, indented, sentence, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Statement, Total
from gramfed_core.frozen import frozen

ALL = "all"
WELCH = "Welch's t test"
_BALANCED = 0.1  # the standardised difference below which groups are usually called balanced

_Line = list[str]


@frozen
class GroupTest:
    """Whether the groups differ. Fisher's test has no statistic, and a result of release 0.1.0 may lack it."""

    name: str
    p: float
    statistic: float | None = None
    df: float | None = None
    df_denominator: float | None = None


@frozen(eq=False)
class ColumnSummary:
    """A column's statistics, each a list by group. A hidden number is NaN, and what does not apply is None."""

    missing: Counts
    mean: Floats | None = None
    sd: Floats | None = None
    q1: Floats | None = None
    median: Floats | None = None
    q3: Floats | None = None
    # Quartiles are exact, with an error of 0, unless the result is of release 0.1.0.
    exact: tuple[bool | None, ...] | None = None
    quartile_error: Floats | None = None  # the most that any of the three can be off
    quantiles: dict[str, Floats] = field(default_factory=dict)  # further ones, by names such as "10%"
    counts: dict[str, Counts] = field(default_factory=dict)  # by level, or by the two values of a flag
    shares: dict[str, Floats] = field(default_factory=dict)  # of the rows that have a value
    smd: float | None = None
    test: GroupTest | None = None
    # With weights, the mean, the SD, the shares and `smd` are weighted, and the counts are still of rows.
    smd_unweighted: float | None = None
    n_weighted: Counts | None = None  # the rows that have a value, and a weight above 0
    fewest_weighted: Counts | None = None  # those of them in the smallest level that also has weights of 0
    # Under [survey]: a number's design-based errors, design effects and total, and then each level's.
    df: Counts | None = None
    se: Floats | None = None
    deff: Floats | None = None
    total: Floats | None = None
    total_se: Floats | None = None
    total_deff: Floats | None = None
    q1_se: Floats | None = None
    q1_ci: Floats | None = None
    median_se: Floats | None = None
    median_ci: Floats | None = None
    q3_se: Floats | None = None
    q3_ci: Floats | None = None
    quantiles_se: dict[str, Floats] | None = None
    quantiles_ci: dict[str, Floats] | None = None
    shares_se: dict[str, Floats] | None = None
    shares_deff: dict[str, Floats] | None = None
    totals: dict[str, Floats] | None = None
    totals_se: dict[str, Floats] | None = None

    @property
    def test_reads_each_variance(self) -> bool:
        return self.test is not None and self.test.name == WELCH


@frozen(eq=False, repr=False)
class SummaryTable(Estimate):
    """Columns by group. The last group is "all"."""

    name: str
    groups: tuple[str, ...]
    n: Counts
    columns: dict[str, ColumnSummary]
    by: str | None = None
    subset: str | None = None
    min_count: int = 1  # above 1 only in a result of release 0.1.0, which holds None for a smaller count
    warnings: tuple[str, ...] = ()
    weights: str | None = None
    n_weighted: Counts | None = None  # the rows whose weight is above 0
    ess: Floats | None = None  # the effective sample size
    overlap: Overlap | None = None
    is_survey: bool = False

    rounded = frozenset({"columns"})

    @property
    def analysed(self) -> int | None:
        return self.n[-1]

    @property
    def _shows_balance(self) -> bool:
        """Whether the weights are meant to make the groups alike, which a survey's are not."""
        return bool(self.weights) and not self.is_survey

    def facts(self) -> Iterator[Statement]:
        sizes = group_sizes(self.by, self.groups, self.n)
        yield from [Total(sizes)] if sizes else ()
        for group, people in enumerate(self.n_weighted or ()):
            yield Fact(FactKind.GROUP, people or 0, [("ess", group)])
            yield Fact(FactKind.SPREAD, people or 0, [("ess", group)])
        for name, column in self.columns.items():
            yield from column_facts(name, column, self.by, self.n, sizes)

    def tables(self) -> Sequence[Part]:
        by = f" by {self.labels.label(self.by)}" if self.by else ""
        is_unnamed = re.fullmatch(r"main|table\d+", self.name)  # as a plan calls a table that has no name
        title = "Characteristics" if is_unnamed else sentence(self.name.replace("_", " "))
        weighted = f", weighted by {self.labels.label(self.weights)}" if self.weights else ""
        about = Caption(title + by + weighted + (f", where {self.subset}" if self.subset else ""))
        further = self.overlap.tables() if self.overlap else self._design_based()
        return [about, self.grid(), *filter(None, [" ".join(self._notes())]), *further]

    def _design_based(self) -> Sequence[Part]:
        """Return the table of errors and totals that follows a survey's table, and nothing for any other."""
        lines = [
            [f"{self.labels.label(name)}: {first}", *others]
            for name, column in self.columns.items()
            for first, *others in column_lines(vars(column), self.groups, partial(self.is_hidden, "columns", name))
        ]
        return [Caption("Design-based estimates"), [["Variable", "Group", *HEADING], *lines]] if lines else []

    def plots(self) -> Sequence[Plot]:
        """Return a weighted table's plot of the balance (a Love plot), and that of the scores' overlap."""
        if not (self._shows_balance and self.by):
            return ()
        differences = np.array([(each.smd_unweighted, each.smd) for each in self.columns.values()], dtype=np.float64)
        before, after = differences.reshape(-1, 2).T
        heights = -np.arange(len(before), dtype=np.float64)
        names = dict(zip(heights.tolist(), map(self.labels.label, self.columns), strict=True))
        x = Axis(
            "absolute standardised mean difference",
            span=(0, 1.05 * np.nanmax([*before, *after, _BALANCED])),
            rule=_BALANCED,
        )
        y = Axis("", span=(0.5 - len(names), 0.5), marks=names)
        series = [Series("Unweighted", before, heights), Series("Weighted", after, heights)]
        balance = PointPlot("Balance before and after weighting", x, y, series)
        return [balance, *(self.overlap.plots() if self.overlap else ())]

    def grid(self) -> list[_Line]:
        """Return the heading, and a line for each statistic."""
        compared = (["SMD before", "SMD after"] if self._shows_balance else ["SMD"]) * bool(self.by) + ["p"] * bool(
            self._tests
        )
        lines = [["", *self.groups[:-1], sentence(ALL), *compared], ["n", *map(digits.count, self.n)]]
        if self.ess is not None:
            sizes = (digits.HIDDEN if math.isnan(size) else digits.fixed(size, 1) for size in self.ess)
            lines.append(["Effective sample size", *sizes])
        for name, column in self.columns.items():
            first, *others = self._lines(name, column)
            differences = [column.smd_unweighted] * self._shows_balance + [column.smd]
            cells = ["" if smd is None else digits.fixed(smd, 3) for smd in differences]
            if self.is_hidden("columns", name, "smd"):
                cells = [digits.HIDDEN] * len(cells)
            absent = digits.HIDDEN if self.is_hidden("columns", name, "test") else ""
            cells.append(digits.p_value(column.test.p) if column.test else absent)
            lines += [[*first, *cells[: len(compared)]], *others]
        return [line + [""] * (len(lines[0]) - len(line)) for line in lines]

    def _lines(self, name: str, column: ColumnSummary) -> Iterator[_Line]:
        label = self.labels.with_unit(name)
        counted = {level: self._level_cells(name, level) for level in column.counts}
        if column.mean is not None and "0" in counted:
            yield [label, *counted["1"]]
        else:
            yield [label, *[""] * len(self.groups)]
            yield from ([indented(level), *cells] for level, cells in counted.items())
        if not counted:
            yield from self._numbers(name, column)
        if column.missing[-1] != 0:
            yield [indented("Missing"), *map(digits.count, column.missing)]

    def _level_cells(self, name: str, level: str) -> _Line:
        counts, shares = self.columns[name].counts[level], self.columns[name].shares[level]
        if not self.weights:
            return list(map(_count, counts, shares, self.n))
        return [
            digits.HIDDEN
            if self.is_hidden("columns", name, "shares", level, group)
            else digits.UNDEFINED
            if math.isnan(share)
            else digits.percent(share)
            for group, share in enumerate(shares)
        ]

    def _numbers(self, name: str, column: ColumnSummary) -> Iterator[_Line]:
        absent = [
            digits.UNDEFINED if n is not None and n == gaps else digits.HIDDEN
            for n, gaps in zip(self.n, column.missing, strict=True)
        ]
        if column.mean is not None and column.sd is not None:
            places = digits.decimals(column.sd[-1])
            sds = (
                digits.HIDDEN if self.is_hidden("columns", name, "sd", group) else digits.fixed(sd, places)
                for group, sd in enumerate(column.sd)
            )
            cells = (
                gap if math.isnan(mean) else f"{digits.fixed(mean, places)} ({sd})"
                for mean, sd, gap in zip(column.mean, sds, absent, strict=True)
            )
            yield [indented("Mean (SD)"), *cells]
        if column.q1 is not None and column.median is not None and column.q3 is not None:
            quartiles = list(zip(column.median, column.q1, column.q3, strict=True))
            places = _quartile_places(column, [float(value) for three in quartiles for value in three])
            cells = (
                gap if math.isnan(three[0]) else "≈ " * (not exact) + digits.with_interval(*three, places)
                for three, exact, gap in zip(quartiles, column.exact or (), absent, strict=True)
            )
            yield [indented("Median (Q1 to Q3)"), *cells]
        every = np.array(list(column.quantiles.values())).ravel().tolist()
        scale = column.sd[-1] if column.sd is not None and column.sd[-1] > 0 else np.nanmax(np.abs([0.0, *every])) / 10
        places = _fewest_places(every, digits.decimals(scale))
        for share, values in column.quantiles.items():
            cells = (gap if math.isnan(x) else digits.fixed(x, places) for x, gap in zip(values, absent, strict=True))
            yield [indented(f"{share} quantile"), *cells]

    @property
    def _tests(self) -> list[str]:
        return list(dict.fromkeys(column.test.name for column in self.columns.values() if column.test))

    @property
    def _hides_missing(self) -> bool:
        return any(cell.endswith("of n)") for line in self.grid() for cell in line[1:])

    @property
    def _is_approximate(self) -> bool:
        return any(False in (column.exact or ()) for column in self.columns.values())

    def _notes(self) -> Iterator[str]:
        if self.weights:
            yield "Means, SDs and shares are weighted. n and the missing values count rows."
        if any(column.counts for column in self.columns.values()):
            yield "Shares are of the rows that have a value" + (
                ", or of n where their number is hidden." if self._hides_missing else "."
            )
        if self.by:
            averaged = ", averaged over all pairs of groups" * (len(self.groups) > 3)
            weighting = ", before and after weighting" * self._shows_balance
            yield f"SMD is the absolute standardised mean difference{averaged}{weighting}."
        if self._tests:
            yield f"p is from {with_and(self._tests)}."
        if self._is_approximate:
            yield "≈ marks quartiles that were read from a histogram, and are not exact."

    def methods(self) -> str:
        by = f" by {self.labels.label(self.by)}, with absolute standardised mean differences" if self.by else ""
        said = [f"Each variable was summarised{by}, over the rows in which it was recorded."]
        if self.weights:
            said.append(
                f"Means, standard deviations and shares were weighted by {self.labels.label(self.weights)}, and the "
                "effective sample size is Kish's."
            )
            said += [self.overlap.methods()] if self.overlap else []
        if self._tests:
            said.append(f"Groups were compared by {with_and(self._tests)}.")
        has_further = any(column.quantiles for column in self.columns.values())
        if has_further or any(column.median is not None and not column.counts for column in self.columns.values()):
            how = "were read from pooled histograms" if self._is_approximate else "are those of R's quantile (type 7)"
            how = "are those of R's svyquantile, with Woodruff's intervals" if self.is_survey else how
            said.append(f"{'Quantiles' if has_further else 'Quartiles'} {how}.")
        return " ".join(said)


def _count(count: int | None, share: float, n: int | None) -> str:
    """Write a count with its share. If the number of missing values is hidden, the share is of all the group's rows."""
    if not math.isnan(share):
        return f"{digits.count(count)} ({digits.percent(share)})"
    return digits.count(count) + (f" ({digits.percent(count / n)} of n)" if count and n else "")


def _quartile_places(column: ColumnSummary, quartiles: Sequence[float]) -> int:
    """Choose the decimals: three digits of the interquartile range, or fewer if the quartiles have no more."""
    median, q1, q3 = quartiles[-3:]
    most = digits.decimals((q3 - q1) or median)
    return most if False in (column.exact or ()) else _fewest_places(quartiles, most)


def _fewest_places(values: Sequence[float], most: int) -> int:
    """Return the fewest decimals, up to `most`, that show all of some values in full."""
    known = [value for value in values if not math.isnan(value)]
    return next((places for places in range(most) if all(round(value, places) == value for value in known)), most)
