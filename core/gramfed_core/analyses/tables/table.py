"""[[table]]: its keys in the plan, and how it is put together from its columns' statistics."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.tables import queries
from gramfed_core.analyses.tables.columns import Summariser, may_be_flag, shown
from gramfed_core.analyses.tables.hiding import hidden_groups
from gramfed_core.analyses.tables.statistics import FlagCounts, LevelCounts, Means, QuartileSearch, Statistic
from gramfed_core.analyses.tables.summary import ALL, ColumnSummary, SummaryTable
from gramfed_core.array_types import Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.engine.analysis import Analysis, Rounds, Scope, Subanalysis
from gramfed_core.engine.display import sentence, with_and
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted
from gramfed_core.settings import Settings, toml_key

_FLAG = ("0", "1")  # the levels of a derived comparison
_REWORDED = {
    "It was left out": "They were left out",
    "refuses it.": "refuses them, as it does for a value that stands out, or at a small site for want of a `range`.",
}
_MODEL_ADVICE = re.compile(r"\. (Merge levels or drop|Use more rows|Give both|Drop one of the two).*")
_POOLED = 'If they are few only at some sites, those can allow it with judge = "pooled".'
_SAME_ROWS = "Give both the same rows: name `by` in the plan's `require`, and move any `subset` to the top of the plan."


@frozen
class Groups:
    """What a table's own round finds."""

    n: int
    levels: tuple[str, ...]
    sizes: Integers
    min_count: int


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
    stands_apart, takes_rows = True, False

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        columns, by = table.texts("columns", limits.TABLE_COLUMNS), table.text("by")
        if not columns:
            raise table.error("columns", 'is missing. Write, for example, columns = ["age", "sex"].')
        table.distinct("columns", columns, map(fold, columns))
        for key, names in (("columns", columns), ("by", [by])):
            if any(name.startswith("@") for name in names):
                raise table.error(key, "cannot name the site, since a table would then show each site's own rows.")
        if table.flag("tests", False) and not by:
            raise table.error("tests", "compares groups, so it needs `by`.")
        flags = {key: table.flag(key, getattr(cls, key)) for key in ("tests", "means", "quartiles")}
        return cls(name, columns, by, read_expression(table, "subset"), **flags)

    @property
    def condition(self) -> str:
        return self.subset

    def _variable(self, name: str, catalogue: Catalogue, most: int) -> Variable:
        """A derived comparison is a category of 0 and 1 here."""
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
        of_numbers: list[type[Statistic]] = [FlagCounts, *[Means] * self.means, *[QuartileSearch] * self.quartiles]
        for name in self.columns:
            variable = self._variable(name, catalogue, limits.TABLE_LEVELS)
            yield LevelCounts(name, self, variable, by)
            yield from (kind(name, self, variable, by) for kind in of_numbers if not variable.levels)

    def run(self, scope: Scope) -> Rounds[Groups]:
        by = self._by(scope.catalogue)
        [[sizes]] = yield [queries.Sizes(by).query]
        if sizes.sum() < scope.min_count:
            raise ModelError("Too few rows, or none, meet its subset and have a group.")
        return Groups(int(sizes.sum()), by.levels if by else (), sizes, scope.min_count)

    def assemble(self, own: Groups, found: Mapping[Any, Any], failed: Mapping[Any, str]) -> SummaryTable:
        hidden = hidden_groups(own.sizes, np.zeros(len(own.sizes), dtype=bool), own.min_count)
        summariser = Summariser(hidden, own.min_count, tests=self.tests)
        counted = {each.name: each for each in (*found, *failed) if isinstance(each, LevelCounts)}
        columns = {name: self._column(counted[name], found, failed, summariser) for name in self.columns}
        warnings = [note.replace("{}", listed(map(quoted, names), 30), 1) for note, names in summariser.notes.items()]
        if hidden.any():
            names = with_and([quoted(own.levels[group]) for group in np.flatnonzero(hidden)])
            warnings.append(
                f"The groups {names} are hidden: one has too few people, and the others would give its numbers back. "
                "Merge it with another, or leave it out of the whole plan with `subset`."
            )
        n = shown(np.append(own.sizes, own.n), np.append(hidden, False))
        if not self.by:
            n, columns = n[-1:], {name: _overall(column) for name, column in columns.items()}
        about = self.by or None, self.subset or None, own.min_count, tuple(warnings)
        return SummaryTable(self.name, (*own.levels, ALL), n, columns, *about)

    def _column(
        self, of: LevelCounts, found: Mapping[Any, Any], failed: Mapping[Any, str], summariser: Summariser
    ) -> ColumnSummary:
        name, variable = of.name, of.variable
        of_flag, means, quartiles = (kind(name, self, variable, of.by) for kind in (FlagCounts, Means, QuartileSearch))
        needed: list[Statistic] = [of]
        if variable.levels is _FLAG:
            column = summariser.flag(name, 0, found.get(of))
        elif variable.levels:
            column = summariser.category(name, variable.levels, found.get(of))
        elif found.get(of_flag):
            column = summariser.flag(name, *found[of_flag])
        elif of_flag in failed and may_be_flag(found.get(means)):
            column, needed = summariser.number(name, found.get(of), None, None), [of, of_flag]
        else:
            needed += [means, quartiles]
            column = summariser.number(name, *map(found.get, needed))
        for reason in dict.fromkeys(failed[each] for each in needed if each in failed):
            nouns = " or ".join(each.noun for each in needed if failed.get(each) == reason)
            summariser.note(name, f"It has no {nouns} of {{}}. {_of_statistic(reason)}")
        if not self.quartiles:
            column = replace(column, q1=None, median=None, q3=None, exact=None, quartile_error=None)
        return column if self.means or column.counts else replace(column, mean=None, sd=None)


def _of_statistic(reason: str) -> str:
    """The engine's words are for a model."""
    advice = _SAME_ROWS if "another lacks" in reason else _POOLED
    for words, ours in _REWORDED.items():
        reason = reason.replace(words, ours)
    return _MODEL_ADVICE.sub(f". {advice}", reason)


def _overall(column: ColumnSummary) -> ColumnSummary:
    """With no `by`, all rows were counted as one group, which "all" repeats."""

    def last(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: last(each) for key, each in value.items()}
        return value[-1:] if isinstance(value, tuple | np.ndarray) else value

    return ColumnSummary(**last(vars(column)))
