"""[[table]]: its keys in the plan, and how it is put together from its columns' statistics."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.groups import read_group
from gramfed_core.analyses.tables import columns as summaries
from gramfed_core.analyses.tables import queries, weighted
from gramfed_core.analyses.tables.comparisons import LEAST_EXPECTED
from gramfed_core.analyses.tables.fisher import TooManyTablesError, fisher_test
from gramfed_core.analyses.tables.quantiles import quantile_name
from gramfed_core.analyses.tables.statistics import LevelCounts, Means, Quantiles, RankTest, Statistic
from gramfed_core.analyses.tables.summary import ALL, ColumnSummary, SummaryTable
from gramfed_core.analyses.tables.weighted import ScoreOverlap, WeightedMeans
from gramfed_core.array_types import Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.engine.analysis import Analysis, Rounds, Scope, Subanalysis
from gramfed_core.engine.display import sentence
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.names import fold, listed, quoted
from gramfed_core.settings import Settings, toml_key

_FLAG = ("0", "1")  # the levels of a derived comparison
_OF_A_COLUMN = (Means, Quantiles, RankTest, WeightedMeans)
_ROUGH = f"The χ² test of {{}} is rough, since an expected count is below {LEAST_EXPECTED}."
_NOT_FISHER = "Its test of {} is χ², since there are too many rows and levels for Fisher's. Merging levels would help."
_NOT_WITH_WEIGHTS = {
    "tests": "For a weighted comparison, fit a [[model]] with those weights.",
    "nonparametric": "For a weighted comparison, fit a [[model]] with those weights.",
    "quartiles": "Ask for them in a second table, without weights.",
    "quantiles": "Ask for them in a second table, without weights.",
}


@frozen
class Groups:
    """A table's groups, as its own round of counts finds them."""

    n: int
    levels: tuple[str, ...]
    sizes: Integers
    weights: Sequence[Moments] = ()  # in each group and last in all, if the table has any


@frozen
class DescriptiveTable(Analysis):
    """Columns by group and overall. It counts the groups, and its subanalyses do the rest."""

    columns: tuple[str, ...]
    by: str = ""
    subset: str = ""
    tests: bool = False
    means: bool = True
    quartiles: bool = True
    nonparametric: tuple[str, ...] = ()  # the columns that get Fisher's test or a rank test
    weights: str = ""
    quantiles: tuple[float, ...] = ()  # beside the quartiles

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
        weights, nonparametric = table.text("weights"), _nonparametric(table, columns)
        tests, means = table.flag("tests", bool(nonparametric)), table.flag("means", True)
        for key in (key for key in ("tests", "nonparametric") if table.values.get(key) and not by):
            raise table.error(key, "compares groups, so it needs `by`.")
        if nonparametric and not tests:
            raise table.error("nonparametric", "chooses the tests, so it cannot go with tests = false.")
        for key in (key for key in _NOT_WITH_WEIGHTS if table.values.get(key) and weights):
            raise table.error(key, f"cannot be combined with `weights`. {_NOT_WITH_WEIGHTS[key]}")
        if weights and not means:
            raise table.error("means", "cannot be false in a table with `weights`, which are summed.")
        subset, quartiles = read_expression(table, "subset"), table.flag("quartiles", not weights)
        return cls(name, columns, by, subset, tests, means, quartiles, nonparametric, weights, _quantiles(table))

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

    def _weights(self, catalogue: Catalogue) -> Variable | None:
        weights = catalogue.vocabulary.named(self.weights) if self.weights else None
        if weights and (weights.levels or not weights.columns):
            raise PlanError(f"{sentence(self.label)}: `weights` must be a column of numbers, or derived from one.")
        return weights

    def subanalyses(self, catalogue: Catalogue) -> Iterable[Subanalysis]:
        by, weights = self._by(catalogue), self._weights(catalogue)
        for name in self.columns:
            variable = self._variable(name, catalogue, limits.TABLE_LEVELS)
            is_number = not variable.levels
            wanted: dict[type[Statistic], bool] = {
                LevelCounts: True,
                Means: is_number and self.means,
                Quantiles: is_number and self.quartiles,
                RankTest: is_number and name in self.nonparametric,
                WeightedMeans: bool(weights),
            }
            yield from (kind(name, self, variable, by, weights) for kind in wanted if wanted[kind])
            if is_number and self.quantiles:
                yield Quantiles(name, self, variable, by, weights, self.quantiles)
        if by and weights and (score := weighted.score_in(weights)):
            yield ScoreOverlap(score.name, self, score, by, weights)

    def run(self, scope: Scope) -> Rounds[Groups]:
        by, weights = self._by(scope.catalogue), self._weights(scope.catalogue)
        counted = replace(queries.Crosstab(by).query, rows=RowSet.having(filter(None, [weights])))
        summed = weighted.by_group(Columns((queries.feature_of(weights),)), by, weights) if weights else []
        [sizes], *of_weights = yield [counted, *summed]
        if not sizes.any():
            raise ModelError("No row meets its subset and has a group.")
        return Groups(int(sizes.sum()), by.levels if by else (), sizes, [*chain(*of_weights)][not by :])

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
            weights=self.weights or None,
            n_weighted=tuple(each.n for each in own.weights) or None,
            ess=np.array([weighted.effective_size(each) for each in own.weights]) if self.weights else None,
            overlap=next((found[each] for each in found if isinstance(each, ScoreOverlap)), None),
            warnings=tuple(note.replace("{}", listed(map(quoted, names), 30), 1) for note, names in notes.items()),
        )

    def _column(
        self, counted: LevelCounts, found: Mapping[Any, Any], failed: Mapping[Any, str]
    ) -> tuple[ColumnSummary | None, list[str]]:
        """Return a column's summary, unless even its counts were left out, and its warnings, with {} for its name."""
        if counted in failed:
            return None, [f"It leaves out {{}}. {failed[counted]}"]
        counts, levels, is_nonparametric = found[counted], counted.variable.levels, counted.name in self.nonparametric
        about = counted.name, self, counted.variable, counted.by, counted.weights
        parts = [kind(*about) for kind in _OF_A_COLUMN]
        means, quartiles, rank_test, with_weights = map(found.get, parts)
        if levels and levels is not _FLAG:
            column = summaries.category_summary(levels, counts, tests=self.tests)
        elif (low := 0 if levels else _lower_value(counts)) is not None:
            counts = counts[[low, low + 1, -1]]
            column = summaries.flag_summary(low, counts, tests=self.tests)
        else:
            column = summaries.number_summary(counts[-1], means, quartiles, tests=self.tests)
            column = replace(column, test=rank_test) if is_nonparametric else column
            if self.quantiles:
                parts.append(Quantiles(*about, self.quantiles))
                lines = found.get(parts[-1], ())
                column = replace(column, quantiles=dict(zip(map(quantile_name, self.quantiles), lines, strict=False)))
        needed = parts[-1:] if column.counts else parts  # the rest of a flag's statistics follow from its counts
        warnings = [f"It has no {each.noun} of {{}}. {failed[each]}" for each in needed if each in failed]
        if column.counts and is_nonparametric:
            try:
                column = replace(column, test=fisher_test(summaries.of_filled_groups(counts)))
            except TooManyTablesError:
                warnings.append(_NOT_FISHER)
        if column.counts and column.test and column.test.df and summaries.has_small_expected_count(counts):
            warnings.append(_ROUGH)
        if self.weights:
            column = weighted.weighted_summary(column, with_weights)
        if self.tests and not (column.test or warnings):
            warnings.append("It has no test of {}: a group has too few rows, or the values do not vary.")
        if not self.quartiles:
            column = replace(column, q1=None, median=None, q3=None, exact=None, quartile_error=None)
        return column if self.means or column.counts else replace(column, mean=None, sd=None), warnings


def _nonparametric(table: Settings, columns: tuple[str, ...]) -> tuple[str, ...]:
    """Read the columns that `nonparametric` names, or all for true."""
    if isinstance(given := table.values.get("nonparametric"), bool):
        return columns if given else ()
    named, spelled = table.texts("nonparametric", limits.TABLE_COLUMNS), {fold(name): name for name in columns}
    if unknown := [quoted(name) for name in named if fold(name) not in spelled]:
        raise table.error("nonparametric", f"names {listed(unknown)}, which is not among the table's `columns`.")
    return tuple(spelled[fold(name)] for name in named)


def _quantiles(table: Settings) -> tuple[float, ...]:
    """Read the shares under `quantiles`, in rising order."""
    stated, most = table.values.get("quantiles", []), limits.TABLE_QUANTILES
    shares = stated if isinstance(stated, list | tuple) else [stated]
    if len(shares) > most or not all(isinstance(each, float) and 0 < each < 1 for each in shares):
        raise table.error("quantiles", f"must be up to {most} shares above 0 and below 1, such as [0.1, 0.9].")
    table.distinct("quantiles", map(str, shares), map(quantile_name, shares))
    return tuple(sorted(map(float, shares)))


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
