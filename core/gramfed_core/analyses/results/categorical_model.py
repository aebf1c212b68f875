"""`CategoricalModel`: an ordinal or multinomial fit, which is shown one equation at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gramfed_core.analyses.results import model_display
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_facts import BY_TERM
from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part, Plot, Table
from gramfed_core.engine.facts import Fact, FactKind, Place, Statement


@dataclass(frozen=True, eq=False, repr=False)
class CategoricalModel(Model):
    """An ordinal model's terms end with its thresholds, "low|mid". A multinomial one's name their outcome, "mid:x"."""

    deviance: float | None = None
    outcome_levels: tuple[str, ...] = ()

    @property
    def thresholds(self) -> Floats:
        """An ordinal model's last coefficients. A multinomial model has none."""
        return self.coef[len(self.coef) - (len(self.outcome_levels) - 1) * self.likelihood.has_thresholds :]

    @property
    def _threshold_places(self) -> range:
        return range(len(self.terms) - len(self.thresholds), len(self.terms))

    def is_constant(self, place: int) -> bool:
        return place in self._threshold_places or super().is_constant(place)

    def equations(self) -> dict[str, Self]:
        prefixes = [""] if self.likelihood.has_thresholds else [f"{level}:" for level in self.outcome_levels[1:]]
        size = self._threshold_places.start // len(prefixes)
        return {prefix: self._equation(prefix, range(i * size, (i + 1) * size)) for i, prefix in enumerate(prefixes)}

    def _equation(self, prefix: str, places: range) -> Self:
        own, terms = self.labelled(self.labels), [self.terms[i] for i in places]
        vars(own).update(
            {key: getattr(self, key)[places] for key in BY_TERM},
            vcov=self.vcov[np.ix_(places, places)],
            terms=tuple(term.removeprefix(prefix) for term in terms),
            dropped=tuple(term.removeprefix(prefix) for term in terms if term in self.dropped),
            hidden=frozenset(("coef", i) for i, place in enumerate(places) if self.is_hidden("coef", place)),
        )
        return own

    def facts(self) -> Iterator[Statement]:
        yield from super().facts()
        thresholds: list[Place] = [(key, place) for key in BY_TERM for place in self._threshold_places]
        for levels in self.level_counts.values():  # the thresholds are those of each category's reference level
            yield Fact(FactKind.MEAN, next(filter(None, levels.values()), 0), thresholds)

    def fit_figures(self) -> dict[str, float | None]:
        return {"deviance": self.deviance}

    def _contrast(self, prefix: str) -> str:
        return prefix and f" ({prefix[:-1]} against {self.outcome_levels[0]})"

    def _threshold_table(self) -> Table:
        def cells(i: int) -> list[str]:
            shown = [digits.fixed(each[i], digits.decimals(self.se[i], 2)) for each in (self.coef, self.se)]
            return [digits.HIDDEN, ""] if self.is_hidden("coef", i) else shown

        return [["Threshold", "Estimate", "Std. error"], *([self.terms[i], *cells(i)] for i in self._threshold_places)]

    def coefficient_tables(self) -> Sequence[Part]:
        parts: list[Part] = []
        for prefix, equation in self.equations().items():
            lead, caption, table, note = model_display.tables(equation)
            parts += [Caption(f"{caption}{self._contrast(prefix)}"), table]
        if not len(self.thresholds):
            return [lead, *parts, note]
        order = f"{note} An odds ratio above 1 favours the later levels of {', '.join(self.outcome_levels)}."
        return [lead, *parts, order, Caption("Thresholds, as log odds"), self._threshold_table()]

    def coefficient_plots(self) -> Sequence[Plot]:
        return [
            replace(plot, title=plot.title + self._contrast(prefix))
            for prefix, equation in self.equations().items()
            for plot in model_display.plots(equation)
        ]
