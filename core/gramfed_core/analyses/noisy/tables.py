"""A descriptive table from noisy totals: counts, shares, means and standard deviations by group."""

import math
from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.noisy.estimates import NoisyColumn, NoisyTable
from gramfed_core.analyses.noisy.estimator import Estimator, Ranges, Steps
from gramfed_core.analyses.noisy.gram import around
from gramfed_core.analyses.tables.summary import ALL
from gramfed_core.analyses.tables.table import DescriptiveTable
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.expression import Calculator
from gramfed_core.data.variable import Variable
from gramfed_core.engine.bounded import BoundedQuery, Factor, Term
from gramfed_core.errors import PlanError
from gramfed_core.names import listed, quoted

_SURE = 3  # a share or a mean needs a count of so many standard deviations of its noise


def group_of(by: Sequence[Variable], rows: Calculator, count: int) -> Floats:
    """Return each row's place among the combinations of some categories' levels, or NaN."""
    place = np.zeros(count)
    for category in by:
        place = place * len(category.levels) + rows.values(category.expression).numbers
    return place


def by_group(vectors: Floats, groups: Floats, count: int) -> Floats:
    """Move each row's vector to its group's part of a vector that is `count` times as long."""
    return np.asarray((groups[:, None] == np.arange(count))[:, :, None] * vectors[:, None, :]).reshape(len(groups), -1)


def whole(counts: Floats) -> tuple[int, ...]:
    rounded: Integers = np.maximum(np.rint(counts), 0).astype(np.int64)
    return tuple(rounded.tolist())


class NoisyTabulation(Estimator, BoundedQuery):
    """In its group, a row adds a 1, a 1 at the level of each category, and 1, z and 2z² − 1 for each number z."""

    def __init__(self, stated: DescriptiveTable, ranges: Ranges) -> None:
        named = ranges.catalogue.vocabulary.named

        def variable(name: str) -> Variable:
            found = named(name)
            is_flag = found.expression.is_truth and not found.levels
            return Variable(found.name, found.expression, ("0", "1")) if is_flag else found

        self.stated, self.by = stated, [variable(stated.by)] if stated.by else []
        self.groups = len(self.by[0].levels) if self.by else 1
        self.columns = {name: variable(name) for name in stated.columns}
        self.numbers = {
            name: Term(name, [Factor(each.expression, ranges.of(each))])
            for name, each in self.columns.items()
            if not each.levels
        }
        if not self.groups:
            raise PlanError(f"`by` of {stated.label} needs a category.")
        self._widths = [1, *(len(each.levels) or 3 for each in self.columns.values())]

    @property
    def width(self) -> int:
        return self.groups * sum(self._widths)

    @property
    def sensitivity(self) -> float:
        return math.sqrt(1 + len(self.columns) + 2 * len(self.numbers))

    def vectors(self, rows: Calculator, count: int) -> Floats:
        parts = [np.ones(count)]
        for name, variable in self.columns.items():
            if name in self.numbers:
                z = self.numbers[name].scaled(rows)
                parts.append(np.nan_to_num(np.column_stack([1 + 0 * z, z, 2 * z**2 - 1])))
            else:
                parts.append(rows.values(variable.expression).numbers[:, None] == np.arange(len(variable.levels)))
        return by_group(np.column_stack(parts), group_of(self.by, rows, count), self.groups)

    def describe(self) -> str:
        by = f", for each level of {quoted(self.stated.by)}" if self.by else ""
        return f"n, and the counts of levels or the sums and squares of {listed(self.columns, len(self.columns))}{by}"

    def run(self) -> Steps:
        total = yield self
        cells, noise = total.values.reshape(self.groups, -1), np.full(self.groups, total.sd**2)
        if self.by:
            cells, noise = np.vstack([cells, cells.sum(axis=0)]), np.append(noise, noise.sum())
        [sizes], *parts = np.split(cells.T, np.cumsum(self._widths)[:-1])
        columns = {
            name: _number(self.numbers[name], part, sizes, noise)
            if name in self.numbers
            else _category(variable.levels, part, sizes, noise)
            for (name, variable), part in zip(self.columns.items(), parts, strict=True)
        }
        stated, groups = self.stated, (*(self.by[0].levels if self.by else ()), ALL)
        n_ci = around(sizes, noise).clip(0)
        return NoisyTable(stated.name, groups, whole(sizes), n_ci, columns, stated.by or None, stated.subset or None)


def _category(levels: Sequence[str], counts: Floats, sizes: Floats, noise: Floats) -> NoisyColumn:
    """Summarise a category. `counts` has a row for each level, and `noise` is the variance of a count by group."""
    present = counts.sum(axis=0)
    n = np.where(present > _SURE * np.sqrt(len(levels) * noise), present, np.nan)
    shares = counts / n
    valid = shares.clip(0, 1)
    of_noise = noise * ((1 - valid) ** 2 + (len(levels) - 1) * valid**2) / n**2
    adjusted = (valid * n + 2) / (n + 4)  # as Agresti and Coull do, so that a share of 0 has a sampling error
    variance = of_noise + adjusted * (1 - adjusted) / n
    return NoisyColumn(
        whole(sizes - present),
        counts=dict(zip(levels, map(whole, counts), strict=True)),
        counts_ci=dict(zip(levels, around(counts, noise).clip(0), strict=True)),
        shares=dict(zip(levels, valid / valid.sum(axis=0), strict=True)),
        shares_ci=dict(zip(levels, around(shares, variance).clip(0, 1), strict=True)),
        shares_noise_share=dict(zip(levels, of_noise / variance, strict=True)),
    )


def _number(term: Term, sums: Floats, sizes: Floats, noise: Floats) -> NoisyColumn:
    present, first, second = sums
    n = np.where(present > np.maximum(_SURE * np.sqrt(noise), 2), present, np.nan)
    mean = (first / n).clip(-1, 1)
    spread = ((second / n + 1) / 2 - mean**2).clip(0, 1) * n / (n - 1)
    of_noise = noise * (1 + mean**2) / n**2
    variance = of_noise + spread / n
    return NoisyColumn(
        whole(sizes - present),
        mean=term.middle + term.reach * mean,
        sd=term.reach * np.sqrt(spread),
        mean_ci=term.middle + term.reach * around(mean, variance).clip(-1, 1),
        noise_share=of_noise / variance,
    )
