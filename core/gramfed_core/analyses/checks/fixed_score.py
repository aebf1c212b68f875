"""A published score, y ~ 0 + offset(score): a model with nothing to estimate, whose `checks` validate it."""

from collections.abc import Iterable, Sequence

import numpy as np

from gramfed_core.analyses.effects.exposure import refusal
from gramfed_core.analyses.inference import tabulate
from gramfed_core.analyses.likelihoods.rows import Observations
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.errors import ModelError


class FixedScore(Method):
    """Counts the rows, and leaves the rest to the checks."""

    title = "a fixed score, which has nothing to estimate"
    keys = frozenset({"name", "formula", "subset", "family", "link", "checks"})

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        if not stated.checks:
            raise refusal(
                self, 'there is nothing to estimate. To validate a score, add family = "binomial" and `checks`.'
            )
        self.source = Observations(self.columns, 0, 1, has_failures=False, has_offset=True)

    def later(self) -> Iterable[Sequence[Query]]:
        return ()

    def run(self) -> Rounds[Model]:
        [[sums]], empty = yield from self.first_round(Query(self.columns, shape=Shape.SUMS))
        if not sums.n or sums.mean()[0] in (0, 1):
            raise ModelError("A score can be validated only on rows with and without the event. Widen the subset.")
        nothing = np.zeros(0), np.zeros((0, 0))
        return tabulate(self, [], *nothing, empty=empty, df=None, clusters=None, warnings=[], n=sums.n, df_resid=sums.n)
