"""A model, and then the comparison of the sites' own estimates of one of its coefficients.

One round gives Cochran's Q and DerSimonian and Laird's τ². If τ² is above 0, a second weighs the estimates by it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from gramfed_core.analyses.between_sites.own_fits import OwnFit, WeightedEstimate
from gramfed_core.analyses.results.heterogeneity import Heterogeneity, between_variance
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_words import ratio_name
from gramfed_core.analyses.specification import Fitter, Wrapper
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import required
from gramfed_core.errors import ModelError


class WithHeterogeneity(Wrapper):
    """A model with `heterogeneity`, whose method each site runs once more on its rows alone."""

    def __init__(self, new_inner: Callable[[], Fitter]) -> None:
        super().__init__(new_inner)
        self._fit = OwnFit.planned(new_inner, "heterogeneity", "heterogeneity")

    def later(self) -> Iterable[Sequence[Query]]:
        yield from self.inner.later()
        yield from [[Query(WeightedEstimate(self._fit), shape=Shape.SUMS)]] * 2

    @property
    def _title(self) -> str:
        return self.method.title_of(self._fit.term)

    def run(self) -> Rounds[Model]:
        model = yield from self.inner.run()
        try:
            found, warnings = yield from self._compare(model)
        except ModelError as error:
            found, warnings = None, [f"The heterogeneity of {self._title} is not given. {error}"]
        return replace(model, heterogeneity=found, warnings=(*model.warnings, *warnings))

    def _compare(self, model: Model) -> Rounds[tuple[Heterogeneity, list[str]]]:
        term, estimate = self._fit.term, WeightedEstimate(self._fit).beside(model)
        weighing = required(estimate.weighing)
        [[first]] = yield [Query(estimate, shape=Shape.SUMS)]
        count, w, wd, wdd, ww = first.total().tolist()
        if (sites := round(count)) < 2:
            raise ModelError(
                "Fewer than two sites can estimate it from their own rows. Ask for it in a model with fewer terms."
            )
        if not w * w > ww:
            raise ModelError("One site has all the weight.")
        q = max(wdd - wd * wd / w, 0.0)
        tau2 = between_variance(q, sites, w, ww) * weighing.scale * weighing.scale
        if tau2:
            again = replace(estimate, weighing=replace(weighing, tau2=tau2))
            [[second]] = yield [Query(again, shape=Shape.SUMS)]
            _, w, wd, _, _ = second.total().tolist()
        coef, se = weighing.centre + weighing.scale * wd / w, weighing.scale / math.sqrt(w)
        partial = (
            f"The heterogeneity of {self._title} is that of {sites} of {first.n} sites. The rest have no estimate of "
            "their own, as where a group has no rows or no events."
        )
        found = Heterogeneity.of(term, sites, first.n - sites, q, tau2, coef, se, ratio_name(model))
        return found, [partial] if found.sites_without else []
