"""[[covariance]]: the means, covariances and correlations of some columns within each level of a category."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from gramfed_core import limits
from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.display import Caption, Part
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Statement, Total, level_sizes
from gramfed_core.engine.query import ByLevel, Query
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.moments.correlation import correlation_of
from gramfed_core.names import quoted
from gramfed_core.settings import Settings

_SHOWN_COLUMNS = 8


@frozen(eq=False, repr=False)
class GroupCovariances(Estimate):
    """A covariance matrix for each group. Each array has the groups first."""

    by: str
    groups: tuple[str, ...]
    columns: tuple[str, ...]
    n: int
    sizes: tuple[int | None, ...]
    mean: Floats
    covariance: Floats
    correlation: Floats
    warnings: tuple[str, ...] = ()

    def facts(self) -> Iterator[Statement]:
        matrices = []
        for i, size in enumerate(self.sizes):
            spreads = [("covariance", i), ("correlation", i)]
            yield Fact(FactKind.GROUP, size or 0, [("mean", i), *spreads])
            matrices.append(Fact(FactKind.SPREAD, size or 0, spreads))
        yield level_sizes(self.by, self.groups, self.sizes, ("sizes",))
        yield Total(matrices)  # the report may show the covariance of all rows too

    def tables(self) -> Sequence[Part]:
        names = [self.labels.label(column) for column in self.columns]
        parts: list[Part] = [
            f"By {self.labels.label(self.by)}",
            [["Group", "n"], *([group, digits.count(n)] for group, n in zip(self.groups, self.sizes, strict=True))],
        ]
        for i, group in enumerate(self.groups if len(names) <= _SHOWN_COLUMNS else ()):
            if np.isfinite(self.covariance[i]).any():
                rows = (
                    [name, *(digits.significant(x, 4) for x in row)]
                    for name, row in zip(names, self.covariance[i], strict=True)
                )
                parts += [Caption(f"Covariances in {group}"), [["Column", *names], *rows]]
            elif self.is_hidden("covariance", i):
                parts.append(f"The covariances in {group} are {digits.HIDDEN}.")
        return [*parts, "Every group's means, covariances and correlations are in result.json."]

    def methods(self) -> str:
        return f"Covariances (divisor n − 1) are given within each level of {self.labels.label(self.by)}."


@frozen
class CovarianceByGroup(Analysis):
    """[[covariance]]: the covariance of its `columns`, or else the plan's, for each level of `by`."""

    by: str
    columns: tuple[str, ...] = ()

    table, section, estimate = "covariance", "covariances", GroupCovariances

    @classmethod
    def all_kinds(cls) -> tuple[str, ...]:
        return ()  # every policy knows the word "covariance" already

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        if "by" not in table.values:
            raise table.error("by", "must name a category. For one covariance of all rows, `columns` is enough.")
        columns = table.texts("columns", limits.COLUMNS)
        table.distinct("columns", columns, columns)
        return cls(name, table.text("by"), columns)

    @property
    def mentioned(self) -> Iterable[str]:
        return self.columns

    def run(self, scope: Scope) -> Rounds[GroupCovariances]:
        category = scope.catalogue.vocabulary.named(self.by)
        if not 0 < len(category.levels) <= limits.TABLE_GROUPS:
            raise PlanError(f"{self.label}: {quoted(self.by)} needs [levels], {limits.TABLE_GROUPS} at most.")
        features = tuple(each for name in self.columns for each in scope.catalogue.column(name)) or scope.columns
        features = tuple(each for each in features if each.pieces[0].variable != category)
        if not features:
            raise PlanError(f"{self.label} needs `columns`, in its table or at the top of the plan.")
        [parts] = yield [Query(Columns(features), ByLevel(category.name, len(category.levels), category))]
        unknown = np.full((len(features), len(features)), np.nan)
        covariance = np.array([part.covariance() if part.n > 1 else unknown for part in parts])
        return GroupCovariances(
            category.name,
            category.levels,
            tuple(each.name for each in features),
            sum(part.n for part in parts),
            tuple(part.n for part in parts),
            np.array([part.mean() if part.n else unknown[0] for part in parts]),
            covariance,
            np.array([correlation_of(each) if np.isfinite(each).all() else unknown for each in covariance]),
        )
