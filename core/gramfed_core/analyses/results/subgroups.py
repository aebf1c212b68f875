"""A model's effects within subgroups: the numbers of each column, and the one table and forest plot of them all."""

from collections.abc import Iterator, Mapping, Sequence

from gramfed_core.analyses.results.effect_lines import EffectLine, forest
from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part, Plot, indented, sentence, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Place, Statement, level_sizes
from gramfed_core.frozen import frozen


@frozen(eq=False)
class SubgroupEffects:
    """The exposure's coefficient within each level of one column that has rows. NaN is no estimate."""

    term: str
    levels: tuple[str, ...]
    n: tuple[int | None, ...]
    coef: Floats
    se: Floats
    ci: Floats  # 95%
    p: Floats
    p_interaction: float  # of Wald's test that the coefficients are equal

    def facts(self, column: str) -> Iterator[Statement]:
        """State its facts, at their places in the model."""
        for i, n in enumerate(self.n):
            own: list[Place] = [("subgroups", column, key, i) for key in ("coef", "se", "ci", "p")]
            yield Fact(FactKind.GROUP, n or 0, own)
        yield level_sizes(column, self.levels, self.n, ("subgroups", column, "n"))


@frozen(eq=False, repr=False)
class SubgroupFigure(Estimate):
    """How a model shows its `subgroups`. It is made when it is needed, and is not stored."""

    columns: Mapping[str, SubgroupEffects]
    overall: EffectLine
    ratio_name: str
    hidden: frozenset[Place]  # the model's

    def _lines(self, column: str) -> list[EffectLine]:
        effects, lines = self.columns[column], []
        for i, (level, n) in enumerate(zip(effects.levels, effects.n, strict=True)):
            is_hidden = self.is_hidden("subgroups", column, "coef", i)
            lines.append(EffectLine(indented(level), digits.count(n), effects.coef[i], effects.ci[i], is_hidden))
        return lines

    @property
    def _title(self) -> str:
        return f"“{self.labels.label(next(iter(self.columns.values())).term)}” within subgroups"

    def tables(self) -> Sequence[Part]:
        def row(line: EffectLine) -> list[str]:
            return [line.name, line.rows, line.in_words(is_ratio=bool(self.ratio_name)), ""]

        rows = [["Subgroup", "n", f"{sentence(self.ratio_name or 'estimate')} (95% CI)", "p for interaction"]]
        for column, effects in self.columns.items():
            rows.append([self.labels.with_unit(column), "", "", digits.p_value(effects.p_interaction)])
            rows += map(row, self._lines(column))
        return [Caption(self._title), [*rows, row(self.overall)]]

    def plots(self) -> Sequence[Plot]:
        lines = []
        for column, effects in self.columns.items():
            heading = f"{self.labels.label(column)} (interaction {digits.p_clause(effects.p_interaction)})"
            lines += [EffectLine(heading), *self._lines(column)]
        return forest(self._title, self.ratio_name, [*lines, self.overall])

    def methods(self) -> str:
        return (
            f"Effects within the levels of {with_and(list(map(self.labels.label, self.columns)))} come from adding "
            "that variable and its interaction with the exposure to the model, one variable at a time. The interaction "
            "has a Wald test, with no correction for multiple testing."
        )
