"""What a table states about its numbers: their kinds, the people on whom they rest, and which add up."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.facts import Counted, Fact, FactKind, Place, Statement, Total, level_name

Counts = tuple[int | None, ...]  # one for each group, and last for all; None is hidden

_QUARTILES = ("q1", "median", "q3", "exact", "quartile_error")
_OF_QUARTILES = tuple(f"{quartile}_{key}" for quartile in _QUARTILES[:3] for key in ("se", "ci"))
_OF_MEAN = ("mean", "sd", "se", "deff", "total", "total_se", "total_deff")
_OF_VARIANCE = ("sd", "se", "deff", "total_se", "total_deff")
_OF_SPREAD = (*_OF_VARIANCE, *_QUARTILES, *_OF_QUARTILES)
_OF_QUANTILE = ("quantiles", "quantiles_se", "quantiles_ci")
_OF_SHARE = ("shares", "shares_se", "shares_deff", "totals", "totals_se")
# A reader misses a margin more than a cell, and the flow of rows gives the overall missing count too.
_WORTH_OF_MARGIN, _WORTH_OF_MISSING = 5, 50
_RANK = 2  # a table keeps its counts rather than a model, or a curve its groups' sizes


class CountedColumn(Protocol):
    @property
    def missing(self) -> Counts: ...
    @property
    def counts(self) -> dict[str, Counts]: ...
    @property
    def n_weighted(self) -> Counts | None: ...
    @property
    def fewest_weighted(self) -> Counts | None: ...
    @property
    def mean(self) -> Floats | None: ...
    @property
    def quantiles(self) -> dict[str, Floats]: ...
    @property
    def test_reads_each_variance(self) -> bool: ...


def group_sizes(by: str | None, groups: Sequence[str], n: Counts) -> list[Fact]:
    """State the rows of each group, without "all"."""
    cell = Counted([by or ""], n[-1] or 0, rank=_RANK)
    return [
        Fact(FactKind.COUNT, size or 0, [("n", i)], level_name(by or "", group), _WORTH_OF_MARGIN, cell=cell)
        for i, (group, size) in enumerate(zip(groups[:-1], n, strict=False))
    ]


def _filled(line: Counts, n: Counts, least: int) -> list[int]:
    """Replace each count that the result lacks, a small group's, by the most that the others leave for it.

    With a `least` of 1, such a count is stated as small even if it is 0, which would tell of the group's people too.
    """
    overall = line[-1] or 0
    rest = max(overall - sum(filter(None, line[:-1])), min(least, overall))
    return [min(rest, size or 0) if count is None else count for count, size in zip(line, n, strict=True)]


def _quantile_facts(name: str, quantiles: Sequence[str], group: int, people: int) -> Iterator[Fact]:
    """State a group's further quantiles, which rest on fewer people the closer they lie to each other or to an end.

    Quartiles lie a quarter apart. So the 5% quantile of 100 people is as near the extreme as the first quartile of 20.
    """
    gaps = np.diff([0, *(float(each.removesuffix("%")) for each in quantiles), 100])
    for quantile, gap in zip(quantiles, np.minimum(gaps[:-1], gaps[1:]).tolist(), strict=True):
        places: list[Place] = [("columns", name, key, quantile, group) for key in _OF_QUANTILE]
        yield Fact(FactKind.SPREAD, people and max(int(people * min(round(gap / 25, 9), 1)), 1), places)


def column_facts(
    name: str, column: CountedColumn, by: str | None, n: Counts, sizes: Sequence[Fact]
) -> Iterator[Statement]:
    """State the facts of one column, given the table's `by`, `n` and `group_sizes`."""

    def at(group: int, *keys: str) -> list[Place]:
        return [("columns", name, key, group) for key in keys]

    def cell(group: int, level: str) -> Counted:
        if group == len(sizes):
            return Counted([name], with_value[-1], rank=_RANK)
        groups = {sizes[group].name: with_value[group], level_name(name, level): by_level[level][-1]}
        return Counted([name, by or ""], with_value[-1], groups, _RANK)

    def count(people: int, group: int, places: list[Place], level: str | None, worth: int = _WORTH_OF_MARGIN) -> Fact:
        counted = None if level is None else cell(group, level)
        if group == len(sizes):
            return Fact(FactKind.COUNT, people, places, level_name(name, level), worth, cell=counted)
        stored = (column.missing if level is None else column.counts[level])[group]
        return Fact(FactKind.COUNT, people, places, is_lacking=stored is None and people > 0, cell=counted)

    differences: list[Place] = [("columns", name, key) for key in ("smd", "smd_unweighted")]
    comparisons = [*differences, ("columns", name, "test")]
    of_variances = comparisons if column.test_reads_each_variance else differences
    by_level = {level: _filled(line, n, 1) for level, line in column.counts.items()}
    with_value = [(size or 0) - gaps for size, gaps in zip(n, _filled(column.missing, n, 0), strict=True)]
    lines: list[list[Fact]] = []  # for each group: its rows with a value, those without, and each level's
    pooled: list[list[Fact]] = []  # for each group: a number's mean and its variance
    for group, (size, people) in enumerate(zip(n, with_value, strict=True)):
        gaps, values = (size or 0) - people, [*at(group, *_OF_MEAN, *_OF_SPREAD), *comparisons]
        values += [("columns", name, key, quantile, group) for key in _OF_QUANTILE for quantile in column.quantiles]
        counts: list[Place] = [("columns", name, "counts", level, group) for level in by_level]
        of_levels: list[list[Place]] = [
            [("columns", name, key, level, group) for key in _OF_SHARE] for level in by_level
        ]
        shares = [place for places in of_levels for place in places]
        known = Fact(
            FactKind.COUNT, people, [*shares, *at(group, "df", "deff", "total_deff")], worth=1 if shares else 0
        )
        missing = count(gaps, group, at(group, "missing"), None, _WORTH_OF_MISSING)
        # A flag's mean and quartiles follow from its counts.
        levels = [
            count(line[group], group, [own, *share, *values], level)
            for (level, line), own, share in zip(by_level.items(), counts, of_levels, strict=True)
        ]
        lines.append([known, missing, *levels])
        yield Fact(FactKind.GROUP, size or 0, [*values, *counts, *shares, *missing.places])
        yield Fact(FactKind.GROUP, people, [*values, *counts, *shares])
        if column.n_weighted:  # from here on, only those whose weight is not 0
            people = column.n_weighted[group] or 0
            yield Fact(FactKind.GROUP, people, [*values, *shares])
        if column.fewest_weighted and (fewest := column.fewest_weighted[group]):
            yield Fact(FactKind.GROUP, fewest, [*values, *shares, *at(group, "fewest_weighted")])
        yield Fact(FactKind.SPREAD, people, at(group, *_OF_SPREAD))
        yield from _quantile_facts(name, list(column.quantiles), group, people)
        yield Total([known, missing], sizes[group] if group < len(sizes) else None)
        if levels:
            yield Total(levels, known)
        elif column.mean is not None:
            is_lacking = bool(np.isnan(column.mean[group]) and (people or column.missing[group] is None))
            pooled.append(
                [
                    Fact(FactKind.MEAN, people, [*at(group, *_OF_MEAN), *comparisons], is_lacking=is_lacking),
                    Fact(FactKind.SPREAD, people, [*at(group, *_OF_VARIANCE), *of_variances], is_lacking=is_lacking),
                ]
            )
    yield from (fact for facts in pooled for fact in facts)
    if sizes:
        for across in (*zip(*lines, strict=True), *zip(*pooled, strict=True)):
            yield Total(across[:-1], across[-1])
