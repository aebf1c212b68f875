"""A site's own estimate of one coefficient, and the sums of it that leave."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from typing import Any, Self

import numpy as np

from gramfed_core.analyses.effects.exposure import named_coefficient, refusal
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Fitter, Method, Specification
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.engine.collectors import Collector, feed
from gramfed_core.engine.evaluation import Evaluator
from gramfed_core.engine.query import Query
from gramfed_core.engine.shared_rounds import run_here
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted


@frozen
class _Held:
    """A table of one block."""

    block: Block

    def scan(self, collectors: Sequence[Collector]) -> Sequence[Collector]:
        return feed(self.block.schema, [self.block.rows], collectors)


def _fitted_alone(method: Method, block: Block) -> Model | None:
    """Fit a model as a study of this one site would, so that any method and kind of error serves."""
    rows = Evaluator(_Held(block), "exact")

    def totals_of(queries: list[Query]) -> list[list[Any]]:
        totals = rows.totals(queries)[0]
        for reason in (each.declined for each in totals if each.declined):
            raise ModelError(reason)
        return [each.parts for each in totals]

    try:
        return run_here(method.run(), totals_of)
    except ModelError:
        return None


@frozen
class Own:
    """One site's estimate."""

    coef: float
    se: float


@frozen
class OwnFit:
    """The model, for a site to fit to its own rows."""

    stated: Specification
    term: str
    columns: Columns
    labels: tuple[str, ...]
    new_fitter: Callable[[], Fitter] = field(compare=False)

    @classmethod
    def planned(cls, new_fitter: Callable[[], Fitter], key: str, named_by: str) -> Self:
        """Plan the fits that `key` asks for, of the coefficient that the key `named_by` names."""
        method = new_fitter().method
        if SITE in method.stated.clustered_by:
            raise refusal(
                method,
                f'`{key}` cannot be combined with cluster = "{SITE}", since one site alone has no such errors. '
                "Ask for it in a second model, with other errors.",
            )
        read = [query for query in next(new_fitter().method.run()) if query.transform.columns.features]
        read += [query for queries in method.later() for query in queries]
        labels = tuple(dict.fromkeys(name for query in read for name in query.labels if name != SITE))
        return cls(method.stated, named_coefficient(method, named_by), method.columns, labels, new_fitter)

    def describe(self) -> str:
        return f"this site's own estimate of {quoted(self.term)} in the model {quoted(self.stated.formula, 200)}"

    def _is_comparable(
        self, model: Model, method: Method, feature: Feature, absent: dict[str, tuple[str, ...]]
    ) -> bool:
        """Whether a site's estimate means the same as the pooled one: no dropped term in it, and the same reference."""
        own = {piece.variable for piece in feature.pieces}
        crossed = ({piece.variable for piece in each.pieces} for each in method.design.regressors)
        categories = {variable for term in crossed if own <= term for variable in term if variable.levels}
        references = {
            each.name: next(level for level in each.levels if level not in absent.get(each.name, ()))
            for each in categories
        }
        lacks_reference = any(level in model.empty_levels.get(name, ()) for name, level in references.items())
        return not (lacks_reference or any(self.term in multiples for multiples in model.aliases.values()))

    def of(self, block: Block, absent: dict[str, tuple[str, ...]], event: str | None) -> Own | None:
        """Fit the model to a site's rows, and return its estimate if it has one.

        No site has the levels `absent`. `event` is that of a pooled Cox model: if it is status 2, a site that has only
        1s has no events, though alone it would take them all for events.
        """
        method = self.new_fitter().method
        model = _fitted_alone(method, block)
        if model is None or self.term not in model.terms or (model.r2 or 0) > 1 - 1e-14:
            return None
        if model.baseline and model.baseline.event != event:
            return None
        place, feature = model.terms.index(self.term), method.design.regressors[method.design.terms.index(self.term)]
        if not (0 < model.se[place] < np.inf and self._is_comparable(model, method, feature, absent)):
            return None
        return Own(float(model.coef[place]), float(model.se[place]))


@frozen
class Weighing:
    """An estimate b with error s counts as d = (b − centre)/scale, with the weight w = scale²/(s² + tau2)."""

    centre: float
    scale: float
    tau2: float = 0.0


@frozen
class OwnEstimate(Transform):
    """One row for each site that has rows, made from its own estimate."""

    fit: OwnFit
    absent: tuple[tuple[str, tuple[str, ...]], ...] | None = fitted()  # the levels that no site has, by category
    weighing: Weighing | None = fitted()
    event: str | None = fitted()

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.fit.columns

    @property
    def labels(self) -> tuple[str, ...]:
        return self.fit.labels

    def beside(self, pooled: Model) -> Self:
        """Fill in what a site must know of the pooled model, or raise `ModelError` if that has no estimate."""
        term = self.fit.term
        if term not in pooled.terms or not pooled.se[place := pooled.terms.index(term)] > 0:
            raise ModelError("The model has no estimate of it.")
        weighing = Weighing(float(pooled.coef[place]), float(pooled.se[place]))
        event = pooled.baseline.event if pooled.baseline else None
        return replace(self, absent=tuple(pooled.empty_levels.items()), weighing=weighing, event=event)

    def own(self, block: Block) -> Own | None:
        return self.fit.of(block, dict(required(self.absent)), self.event)


class WeightedEstimate(OwnEstimate):
    """The row 1, w, w·d, w·d² and w², or zeros if the site has no estimate."""

    @property
    def width(self) -> int:
        return 5

    def describe(self) -> str:
        return (
            f"{self.fit.describe()} and its square, weighted by one over its variance; where only a few sites have "
            "one, the totals can be solved for those estimates"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        own, by = self.own(block), required(self.weighing)
        if own is None:
            return np.zeros((1, self.width)), None
        w, d = by.scale**2 / (own.se**2 + by.tau2), (own.coef - by.centre) / by.scale
        return np.array([[1, w, w * d, w * d * d, w * w]]), None
