"""`Estimator`: an analysis of a plan with `[privacy]`, and `Ranges`, from which it takes its bounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, ClassVar

from gramfed_core.data.features import Feature
from gramfed_core.data.variable import Variable
from gramfed_core.engine.bounded import BoundedQuery, Factor, NoisyTotal, Range, Term
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import PlanError
from gramfed_core.names import listed, quoted
from gramfed_core.settings import toml_key

Z = 1.959963984540054
DROWNED = "Use a larger epsilon, fewer analyses or terms, narrower ranges, or merge rare levels."
_LARGEST = 1e15  # end of a range

Steps = Generator[BoundedQuery, NoisyTotal, Any]


class Estimator(ABC):
    """Asks one query in each of a fixed number of rounds. It raises `ModelError` only after the last."""

    shares: ClassVar[tuple[float, ...]] = (1.0,)  # of its part of the budget, by round

    @abstractmethod
    def run(self) -> Steps: ...


class Ranges:
    """Looks up each number's range in the codebook, and notes the numbers that have none."""

    def __init__(self, outline: Outline) -> None:
        self.catalogue = outline.catalogue
        vocabulary, codebook = self.catalogue.vocabulary, outline.question.codebook
        self._known = {vocabulary.named(name): spec.range for name, spec in codebook.items() if spec.range}
        self._lacking: dict[str, bool] = {}  # by name, whether the codebook can have an entry for it

    def of(self, variable: Variable) -> Range:
        alike = (ends for known, ends in self._known.items() if known.expression == variable.expression)
        low, high = self._known.get(variable) or next(alike, (math.nan, math.nan))
        if -_LARGEST <= low < high <= _LARGEST:
            return low, high
        if not variable.expression.is_truth:
            self._lacking[variable.name] = variable.plain or self.catalogue.vocabulary.is_derived(variable.name)
        return 0.0, 1.0

    def term(self, feature: Feature) -> Term:
        factors = (
            Factor(each.variable.expression, self.of(each.variable) if each.level is None else (0, 1), each.level)
            for each in feature.pieces
        )
        return Term(feature.name, tuple(factors))

    def check(self) -> None:
        """Refuse the plan if any range is missing, and name them all."""
        named = [name for name, has_entry in self._lacking.items() if has_entry]
        computed = [name for name in self._lacking if name not in named]
        advice = []
        if named:
            advice.append(
                f"It is missing for {listed(map(quoted, named), 100)}. Add, for example, [column.{toml_key(named[0])}] "
                "with range = [0, 100], from what is known of the subject and not from the data."
            )
        if computed:
            advice.append(f"Name {listed(map(quoted, computed), 100)} under [derive], and give that name a range.")
        if advice:
            raise PlanError(" ".join(["[privacy] needs a finite `range` for each number that is summed.", *advice]))
