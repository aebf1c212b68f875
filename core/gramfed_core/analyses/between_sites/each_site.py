"""`each_site`: a model, and then one round in which each site sends its own estimate of the exposure's effect."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.between_sites.own_fits import OwnEstimate, OwnFit
from gramfed_core.analyses.effects.exposure import refusal
from gramfed_core.analyses.inference import intervals
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_words import ratio_name
from gramfed_core.analyses.results.site_estimates import SiteEstimates, meta_analysis
from gramfed_core.analyses.specification import Fitter, Method, Specification, Wrapper
from gramfed_core.data.features import SITE, Block
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.labels import Labels
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import SiteFacts, Weighted, required
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted
from gramfed_core.settings import Settings


@frozen(kw_only=True)
class NamedEstimate(OwnEstimate):
    """Three columns for each site, of which a site fills its own: its rows and, scaled, its estimate and its error."""

    sites: Variable

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return (self.sites,)

    @property
    def width(self) -> int:
        return 3 * len(self.sites.levels)

    def describe(self) -> str:
        return f"{self.fit.describe()}, with its standard error and the site's number of rows, under the site's name"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        own, scale, weights = self.own(block), required(self.weighing).scale, self.columns.apply(block, site)[1]
        n, row = len(block) if weights is None else np.count_nonzero(weights), np.zeros((len(self.sites.levels), 3))
        row[block.codes(self.sites)[0]] = (n, own.coef / scale, own.se / scale) if own else (n, 0, 0)
        return row.reshape(1, -1), None


class WithEachSite(Wrapper):
    """A model with `each_site`, whose method each site runs once more on its rows alone."""

    @classmethod
    def check_keys(cls, table: Settings, stated: Specification, method: type[Method]) -> None:
        if "heterogeneity" not in method.keys:  # which is to say that one site can fit it alone
            raise table.error("each_site", f"cannot be combined with {method.title}.")

    def __init__(self, new_inner: Callable[[], Fitter]) -> None:
        super().__init__(new_inner)
        sites = self.method.scope.catalogue.vocabulary.named(SITE)
        if not sites.levels:
            raise refusal(self.method, "`each_site` needs the sites' own rows. Put it in the plan of a study.")
        self._estimate = NamedEstimate(OwnFit.planned(new_inner, "each_site", "exposure"), sites=sites)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.inner.later(), [Query(self._estimate, shape=Shape.SUMS)]]

    def run(self) -> Rounds[Model]:
        model, term = (yield from self.inner.run()), self._estimate.fit.term
        title = self.method.title_of(term)
        try:
            estimate = self._estimate.beside(model)
        except ModelError as error:
            return replace(model, warnings=(*model.warnings, f"It has no estimates of {title} by site. {error}"))
        [[sums]] = yield [Query(estimate, shape=Shape.SUMS)]
        table = sums.total().reshape(-1, 3)
        has_rows = table[:, 0] > 0
        names = tuple(name for name, has in zip(estimate.sites.levels, has_rows, strict=True) if has)
        n, coef, se = table[has_rows].T
        coef, se = np.where(se > 0, [coef, se], np.nan) * required(estimate.weighing).scale
        ratio, rows = ratio_name(model), tuple(map(round, n.tolist()))
        found = SiteEstimates(
            term, names, rows, coef, se, intervals(coef, se, None), ratio, meta_analysis(term, coef, se, ratio)
        )
        lacking = listed(
            quoted(Labels().factor(SITE, name)) for name, each in zip(names, se, strict=True) if np.isnan(each)
        )
        warning = f"{lacking} cannot estimate {title} alone, as where a group has no rows or no events."
        return replace(model, each_site=found, warnings=(*model.warnings, *[warning] * bool(lacking)))
