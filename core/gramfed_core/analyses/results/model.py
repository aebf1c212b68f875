"""`Model`: a fitted regression, with its tables, plots and words. Its fields are in model_fields.py."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from gramfed_core.analyses.results import model_display, model_words
from gramfed_core.analyses.results.model_facts import model_facts
from gramfed_core.analyses.results.model_fields import ModelFields
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.analyses.results.spline_curves import spline_curves
from gramfed_core.arguments import exported_class
from gramfed_core.engine.digits import count
from gramfed_core.engine.display import Part, Plot, Table, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Statement


@exported_class
@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelFields):
    """A dropped term keeps its place, with NaN for its numbers. What does not apply to a model is None."""

    def supplements(self) -> list[Estimate]:
        """Return the estimates among its fields, with each term labelled as the table has it."""
        if not (own := [*spline_curves(self.equations()), *super().supplements(), *self._subgroup_figure()]):
            return own
        labels = self.labels.with_terms(Terms(self).names())
        return [each.labelled(labels) for each in own]

    def _subgroup_figure(self) -> list[Estimate]:
        if not self.subgroups:
            return []
        from gramfed_core.analyses.results.effect_lines import EffectLine
        from gramfed_core.analyses.results.subgroups import SubgroupFigure

        term, overall = next(iter(self.subgroups.values())).term, EffectLine("All rows", count(self.n))
        if term in self.terms:
            i = self.terms.index(term)
            overall = replace(overall, coef=self.coef[i], ci=self.ci[i], is_hidden=self.is_hidden("coef", i))
        return [SubgroupFigure(self.subgroups, overall, model_words.ratio_name(self), self.hidden)]

    def equations(self) -> dict[str, Self]:
        """Return each linear predictor's coefficients as a model, by the prefix that their names have in `terms`."""
        return {"": self}

    def why_no_fitted_values(self) -> str:
        if not self.separated:
            return ""
        terms = with_and(list(map(Terms(self).in_prose, self.separated)))
        return f"has no finite estimate for {terms} (separation). Merge levels, or drop the term."

    def facts(self) -> Iterator[Statement]:
        return model_facts(self)

    def title(self) -> str:
        return model_words.title(self)

    def summary(self) -> str:
        return model_words.summary(self)

    def methods(self) -> str:
        return " ".join(filter(None, [model_words.methods(self), *(each.methods() for each in self.supplements())]))

    def table(self) -> Table:
        return model_display.printed_table(self)

    def printed(self) -> Sequence[Part]:
        return [*model_display.printed(self), *(part for each in self.supplements() for part in each.printed())]

    def coefficient_tables(self) -> Sequence[Part]:
        return model_display.tables(self)

    def coefficient_plots(self) -> Sequence[Plot]:
        return model_display.plots(self)

    def tables(self) -> Sequence[Part]:
        return [*self.coefficient_tables(), *(part for each in self.supplements() for part in each.tables())]

    def plots(self) -> Sequence[Plot]:
        return [*self.coefficient_plots(), *(plot for each in self.supplements() for plot in each.plots())]
