"""[[table]]: its keys in the plan, and how it is put together from its columns' statistics."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.groups import read_group
from gramfed_core.analyses.tables import columns as summaries
from gramfed_core.analyses.tables import queries
from gramfed_core.analyses.tables.comparisons import LEAST_EXPECTED
from gramfed_core.analyses.tables.statistics import LevelCounts, Means, Quartiles, Statistic
from gramfed_core.analyses.tables.summary import ALL, ColumnSummary, SummaryTable
from gramfed_core.array_types import Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.engine.analysis import Analysis, Rounds, Scope, Subanalysis
from gramfed_core.engine.display import sentence
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted
from gramfed_core.settings import Settings, toml_key

_FLAG = ("0", "1")  # the levels of a derived comparison
_OF_NUMBERS = (Means, Quartiles)
_ROUGH = f"The χ² test of {{}} is rough, since an expected count is below {LEAST_EXPECTED}."


@frozen
class Groups:
    """A table's groups, as its own round of counts finds them."""

    n: int
    levels: tuple[str, ...]
    sizes: Integers


@frozen
class DescriptiveTable(Analysis):
    """Columns by group and overall. It counts the groups, and its subanalyses do the rest."""

    columns: tuple[str, ...]
    by: str = ""
    subset: str = ""
    tests: bool = False
    means: bool = True
    quartiles: bool = True

    table, section, estimate = "table", "tables", SummaryTable
    stands_apart = True

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        columns, by = table.texts("columns", limits.TABLE_COLUMNS), read_group(table, "by")
        if not columns:
            raise table.error("columns", 'is missing. Write, for example, columns = ["age", "sex"].')
        table.distinct("columns", columns, map(fold, columns))
        if any(name.startswith("@") for name in columns):
            raise table.error("columns", 'cannot name the site. Write by = "@site".')
        if table.flag("tests", False) and not by:
            raise table.error("tests", "compares groups, so it needs `by`.")
        flags = {key: table.flag(key, getattr(cls, key)) for key in ("tests", "means", "quartiles")}
        return cls(name, columns, by, read_expression(table, "subset"), **flags)

    @property
    def condition(self) -> str:
        return self.subset

    def _variable(self, name: str, catalogue: Catalogue, most: int) -> Variable:
        """Look up a column of at most `most` levels. A derived comparison becomes a category of 0 and 1."""
        variable = catalogue.vocabulary.named(name)
        if not variable.columns:
            raise PlanError(f"{sentence(self.label)}: {quoted(name)} reads no column, so it is the same in every row.")
        if len(variable.levels) > most:
            raise PlanError(f"{sentence(self.label)}: {quoted(name)} has more than {most} levels. Merge some.")
        is_flag = variable.expression.is_truth and not variable.levels
        return Variable(f"factor({variable.name})", variable.expression, _FLAG) if is_flag else variable

    def _by(self, catalogue: Catalogue) -> Variable | None:
        by = self._variable(self.by, catalogue, limits.TABLE_GROUPS) if self.by else None
        if by and not by.levels:
            raise PlanError(
                f"{sentence(self.label)}: `by` needs a category. List the groups under [levels], as in "
                f'{toml_key(self.by)} = ["0", "1"], or make them with cut() under [derive].'
            )
        if by and ALL in by.levels:
            raise PlanError(f'{sentence(self.label)}: "{ALL}" is the name of its last group. Rename that level.')
        return by

    def subanalyses(self, catalogue: Catalogue) -> Iterable[Subanalysis]:
        by = self._by(catalogue)
        of_numbers: list[type[Statistic]] = [*[Means] * self.means, *[Quartiles] * self.quartiles]
        for name in self.columns:
            variable = self._variable(name, catalogue, limits.TABLE_LEVELS)
            yield LevelCounts(name, self, variable, by)
            yield from (kind(name, self, variable, by) for kind in of_numbers if not variable.levels)

    def run(self, scope: Scope) -> Rounds[Groups]:
        by = self._by(scope.catalogue)
        [[sizes]] = yield [queries.Crosstab(by).query]
        if not sizes.any():
            raise ModelError("No row meets its subset and has a group.")
        return Groups(int(sizes.sum()), by.levels if by else (), sizes)

    def assemble(self, own: Groups, found: Mapping[Any, Any], failed: Mapping[Any, str]) -> SummaryTable:
        columns, notes = dict[str, ColumnSummary](), dict[str, list[str]]()
        for counted in (each for each in (*found, *failed) if isinstance(each, LevelCounts)):
            column, warnings = self._column(counted, found, failed)
            if column:
                columns[counted.name] = column if self.by else _overall(column)
            for warning in warnings:
                notes.setdefault(warning, []).append(counted.name)
        return SummaryTable(
            self.name,
            (*own.levels, ALL),
            (*own.sizes.tolist(), own.n) if self.by else (own.n,),
            {name: columns[name] for name in self.columns if name in columns},
            self.by or None,
            self.subset or None,
            warnings=tuple(note.replace("{}", listed(map(quoted, names), 30), 1) for note, names in notes.items()),
        )

    def _column(
        self, counted: LevelCounts, found: Mapping[Any, Any], failed: Mapping[Any, str]
    ) -> tuple[ColumnSummary | None, list[str]]:
        """Return a column's summary, unless even its counts were left out, and its warnings, with {} for its name."""
        if counted in failed:
            return None, [f"It leaves out {{}}. {failed[counted]}"]
        counts, levels, warnings = found[counted], counted.variable.levels, []
        if levels and levels is not _FLAG:
            column = summaries.category_summary(levels, counts, tests=self.tests)
        elif (low := 0 if levels else _lower_value(counts)) is not None:
            counts = counts[[low, low + 1, -1]]
            column = summaries.flag_summary(low, counts, tests=self.tests)
        else:
            means, quartiles = (kind(counted.name, self, counted.variable, counted.by) for kind in _OF_NUMBERS)
            column = summaries.number_summary(counts[-1], found.get(means), found.get(quartiles), tests=self.tests)
            warnings = [
                f"It has no {each.noun} of {{}}. {failed[each]}" for each in (means, quartiles) if each in failed
            ]
        if column.counts and column.test and summaries.has_small_expected_count(counts):
            warnings.append(_ROUGH)
        if self.tests and not (column.test or warnings):
            warnings.append("It has no test of {}: a group has too few rows, or the values do not vary.")
        if not self.quartiles:
            column = replace(column, q1=None, median=None, q3=None, exact=None, quartile_error=None)
        return column if self.means or column.counts else replace(column, mean=None, sd=None), warnings


def _lower_value(counts: Integers) -> int | None:
    """Return 0 if a number's values are all 0 or 1, 1 if they are all 1 or 2, and otherwise None."""
    seen = set(np.flatnonzero(counts[:-1].any(axis=1)).tolist())
    return next((low for low in (0, 1) if seen and seen <= {low, low + 1}), None)


def _overall(column: ColumnSummary) -> ColumnSummary:
    """Keep only "all": with no `by`, the rows were counted as one group, which it repeats."""

    def last(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: last(each) for key, each in value.items()}
        return value[-1:] if isinstance(value, tuple | np.ndarray) else value

    return ColumnSummary(**last(vars(column)))
