"""A model, and then the comparison of the sites' own estimates of one of its coefficients.

One round gives Cochran's Q and DerSimonian and Laird's τ². If τ² is above 0, a second weighs the estimates by it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from gramfed_core.analyses.between_sites.own_fits import OwnFit, Weighing, WeightedEstimate
from gramfed_core.analyses.results.heterogeneity import Heterogeneity
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_words import ratio_name
from gramfed_core.analyses.specification import Fitter, Method, Wrapper
from gramfed_core.data.features import SITE
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.names import fold, listed, quoted


def _term(method: Method) -> str:
    """Return the coefficient that `heterogeneity` names, itself or as a term that has only one."""
    design, stated = method.design, method.stated

    def key(name: str) -> list[str]:
        return sorted(fold(name.replace("`", "").replace(" ", "")).split(":"))

    found = [name for name in design.terms if name == stated.heterogeneity]
    wanted = key(stated.heterogeneity)
    pairs = zip(design.terms, design.parts, strict=True)
    found = found or [name for name, parts in pairs if wanted in (key(name), key(":".join(parts)))]
    if len(found) != 1:
        problem = "has several coefficients" if found else "is no term of the formula"
        raise PlanError(
            f"Model {quoted(stated.name)}: `heterogeneity` names {quoted(stated.heterogeneity)}, which {problem}. "
            f"Name one of {listed(map(quoted, found or design.terms)) or 'its terms'}."
        )
    return found[0]


class WithHeterogeneity(Wrapper):
    """A model with `heterogeneity`, whose method each site runs once more on its rows alone."""

    def __init__(self, new_inner: Callable[[], Fitter]) -> None:
        super().__init__(new_inner)
        stated = self.method.stated
        if SITE in stated.clustered_by:
            raise PlanError(
                f'Model {quoted(stated.name)}: `heterogeneity` cannot be combined with cluster = "{SITE}", since one '
                "site alone has no such errors. Ask for it in a second model, with other errors."
            )
        read = [query for query in next(new_inner().run()) if query.transform.columns.features]
        read += [query for queries in self.inner.later() for query in queries]
        labels = tuple(dict.fromkeys(name for query in read for name in query.labels if name != SITE))
        self._fit = OwnFit(stated, _term(self.method), self.method.columns, labels, new_inner)

    def later(self) -> Iterable[Sequence[Query]]:
        yield from self.inner.later()
        yield from [[Query(WeightedEstimate(self._fit), shape=Shape.SUMS)]] * 2

    def run(self) -> Rounds[Model]:
        model = yield from self.inner.run()
        try:
            found, warnings = yield from self._compare(model)
        except ModelError as error:
            found, warnings = None, [f"The heterogeneity of {quoted(self._fit.term)} is not given. {error}"]
        return replace(model, heterogeneity=found, warnings=(*model.warnings, *warnings))

    def _compare(self, model: Model) -> Rounds[tuple[Heterogeneity, list[str]]]:
        term, absent = self._fit.term, tuple(model.empty_levels.items())
        event = model.baseline.event if model.baseline else None
        if term not in model.terms or not model.se[place := model.terms.index(term)] > 0:
            raise ModelError("The model has no estimate of it.")
        weighing = Weighing(float(model.coef[place]), float(model.se[place]))
        [[first]] = yield [Query(WeightedEstimate(self._fit, absent, weighing, event), shape=Shape.SUMS)]
        count, w, wd, wdd, ww = first.total().tolist()
        if (sites := round(count)) < 2:
            raise ModelError(
                "Fewer than two sites can estimate it from their own rows. Ask for it in a model with fewer terms."
            )
        if not w * w > ww:
            raise ModelError("One site has all the weight.")
        q = max(wdd - wd * wd / w, 0.0)
        tau2 = max(q - (sites - 1), 0.0) / (w - ww / w) * weighing.scale * weighing.scale
        if tau2:
            again = WeightedEstimate(self._fit, absent, replace(weighing, tau2=tau2), event)
            [[second]] = yield [Query(again, shape=Shape.SUMS)]
            _, w, wd, _, _ = second.total().tolist()
        coef, se = weighing.centre + weighing.scale * wd / w, weighing.scale / math.sqrt(w)
        partial = (
            f"The heterogeneity of {quoted(term)} is that of {sites} of {first.n} sites. The rest have no estimate of "
            "their own, as where a group has no rows or no events."
        )
        found = _tabulated(term, sites, first.n - sites, q, tau2, coef, se, ratio_name(model))
        return found, [partial] if found.sites_without else []


def _tabulated(
    term: str, sites: int, without: int, q: float, tau2: float, coef: float, se: float, ratio: str
) -> Heterogeneity:
    from scipy import special

    df, reach = sites - 1, se * float(special.ndtri(0.975))
    p, coef_p = float(special.chdtrc(df, q)), float(2 * special.ndtr(-abs(coef / se)))
    i2, ci = 1 - df / q if q > df else 0.0, (coef - reach, coef + reach)
    return Heterogeneity(term, sites, without, q, df, p, i2, tau2, coef, se, ci, coef_p, ratio)
