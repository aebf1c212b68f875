"""A site's own estimate of one coefficient, and the sums of it that leave."""

from collections.abc import Callable, Sequence
from dataclasses import field

import numpy as np

from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.array_types import Integers
from gramfed_core.data.features import Block, Feature
from gramfed_core.engine.collectors import Collector, feed
from gramfed_core.engine.evaluation import Evaluator
from gramfed_core.engine.transform import Columns, SiteFacts, Tally, Transform, Weighted, fitted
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
    """As a study of this one site would give it, so that any method and kind of error serves."""
    rows, rounds = Evaluator(_Held(block), "exact"), method.run()
    try:
        queries = next(rounds)
        while True:
            totals = rows.totals(queries)[0]
            if any(each.declined for each in totals):
                return None
            queries = rounds.send([each.parts for each in totals])
    except StopIteration as finished:
        model: Model = finished.value
        return model
    except ModelError:
        return None


def _sides(feature: Feature, block: Block) -> int:
    """The fewest rows in any of the groups that its coefficient compares."""
    counts = [len(block) - np.unique(block.column(feature), return_counts=True)[1].max()]
    for piece in feature.pieces:
        if piece.level:  # the reference is the first level that has rows
            levels = np.bincount(block.codes(piece.variable))
            counts.append(levels[levels > 0][0])
    return int(min(counts))


@frozen
class Own:
    """An estimate that stays at its site."""

    coef: float
    se: float
    is_sturdy: bool  # whether it rests on enough people to be shown, should the totals be solved for it


@frozen
class OwnFit:
    """The model, for a site to fit to its own rows."""

    stated: Specification
    term: str
    columns: Columns
    labels: tuple[str, ...]
    method: Callable[[], Method] = field(compare=False)

    def describe(self) -> str:
        return f"this site's own estimate of {quoted(self.term)} in the model {quoted(self.stated.formula, 200)}"

    def _is_comparable(
        self, model: Model, method: Method, feature: Feature, absent: dict[str, tuple[str, ...]]
    ) -> bool:
        """Not if a dropped term's effect is mixed into it, nor if it is against another reference level."""
        own = {piece.variable for piece in feature.pieces}
        crossed = ({piece.variable for piece in each.pieces} for each in method.design.regressors)
        categories = {variable for term in crossed if own <= term for variable in term if variable.levels}
        references = {
            each.name: next(level for level in each.levels if level not in absent.get(each.name, ()))
            for each in categories
        }
        lacks_reference = any(level in model.empty_levels.get(name, ()) for name, level in references.items())
        return not (lacks_reference or any(self.term in multiples for multiples in model.aliases.values()))

    def of(self, block: Block, site: SiteFacts, absent: dict[str, tuple[str, ...]]) -> Own | None:
        """`absent` are the levels that no site has."""
        method, least = self.method(), site.rules.min_count
        model = _fitted_alone(method, block)
        if model is None or self.term not in model.terms or (model.r2 or 0) > 1 - 1e-14:
            return None
        place, feature = model.terms.index(self.term), method.design.regressors[method.design.terms.index(self.term)]
        if not (0 < model.se[place] < np.inf and self._is_comparable(model, method, feature, absent)):
            return None
        counts = _sides(feature, block), model.df_resid, model.units, model.clusters, model.events
        is_sturdy = all(count is None or count >= least for count in counts)
        if not (is_sturdy or site.rules.takes_cover):
            return None
        return Own(float(model.coef[place]), float(model.se[place]), is_sturdy)


@frozen
class _OfOwnFit(Transform):
    fit: OwnFit
    absent: tuple[tuple[str, tuple[str, ...]], ...] | None = fitted()

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.fit.columns

    @property
    def labels(self) -> tuple[str, ...]:
        return self.fit.labels

    def own(self, block: Block, site: SiteFacts) -> Own | None:
        return self.fit.of(block, site, dict(self.absent or ()))


class Turnout(_OfOwnFit, Tally):
    """The sites with rows; with an estimate; with a sturdy one; and of the last, those whose policy forbids their
    own sums, and those whose policy does not expressly allow them."""

    @property
    def width(self) -> int:
        return 5

    def describe(self) -> str:
        return f"whether there is {self.fit.describe()}, and whether it may be shown"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        own, allowed = self.own(block, site), site.rules.allow_site_means
        is_sturdy = bool(own and own.is_sturdy)
        return np.flatnonzero([True, bool(own), is_sturdy, is_sturdy and allowed is False, is_sturdy and not allowed])


@frozen
class Weighing:
    """An estimate b with error s counts as d = (b − centre)/scale, with the weight w = scale²/(s² + tau2)."""

    centre: float
    scale: float
    only_sturdy: bool
    tau2: float = 0.0


@frozen
class WeightedEstimate(_OfOwnFit):
    """One row for a site that takes part: w and w·d and, in the first of its two rounds, w·d² and w²."""

    is_first: bool = True
    weighing: Weighing | None = fitted()

    @property
    def width(self) -> int:
        return 4 if self.is_first else 2

    def describe(self) -> str:
        if not self.is_first:
            return f"{self.fit.describe()}, weighted by one over the sum of its variance and τ²"
        return (
            f"{self.fit.describe()} and its square, weighted by one over its variance; where only a few sites have "
            "one, the totals can be solved for those estimates"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        own, by = self.own(block, site), self.weighing
        if own is None or by is None or (by.only_sturdy and not own.is_sturdy):
            return np.zeros((0, self.width)), None
        w, d = by.scale**2 / (own.se**2 + by.tau2), (own.coef - by.centre) / by.scale
        return np.array([[w, w * d, w * d * d, w * w][: self.width]]), None
