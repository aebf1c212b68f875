"""`SiteEstimates`: each site's own estimate of one coefficient, and their meta-analysis."""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from gramfed_core.analyses.results.effect_lines import EffectLine, forest
from gramfed_core.analyses.results.heterogeneity import Heterogeneity, between_variance
from gramfed_core.array_types import Floats
from gramfed_core.data.schema import SITE
from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part, Plot, sentence
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Place, Statement, level_sizes
from gramfed_core.frozen import frozen


def meta_analysis(term: str, coef: Floats, se: Floats, ratio_name: str) -> Heterogeneity | None:
    """Combine the estimates that are not NaN by DerSimonian and Laird's method, if there are two or more."""
    has = ~np.isnan(coef)
    if (sites := int(has.sum())) < 2:
        return None
    coef, se, weights = coef[has], se[has], se[has] ** -2.0
    q = float(weights @ (coef - np.average(coef, weights=weights)) ** 2)
    tau2 = between_variance(q, sites, float(weights.sum()), float(weights @ weights))
    weights = 1 / (se**2 + tau2)
    mean, error = float(np.average(coef, weights=weights)), 1 / math.sqrt(weights.sum())
    return Heterogeneity.of(term, sites, len(has) - sites, q, tau2, mean, error, ratio_name)


@frozen(eq=False, repr=False)
class SiteEstimates(Estimate):
    """The lists have an entry for each site that has rows. NaN is an estimate that a site lacks, or a hidden one."""

    term: str
    sites: tuple[str, ...]
    n: tuple[int | None, ...]
    coef: Floats
    se: Floats
    ci: Floats  # 95%, from the normal distribution
    ratio_name: str = ""  # what exp(coef) is called, if the model has ratios
    meta_analysis: Heterogeneity | None = None

    def facts(self) -> Iterator[Statement]:
        for i, n in enumerate(self.n):
            own: list[Place] = [("coef", i), ("se", i), ("ci", i)]
            yield from (Fact(kind, n or 0, own) for kind in (FactKind.GROUP, FactKind.SPREAD))
        yield level_sizes(SITE, self.sites, self.n, ("n",))

    def after_hiding(self) -> Self:
        """Combine only the estimates that are shown, since a meta-analysis of all would give a hidden one back."""
        own = self.labelled(self.labels)
        vars(own)["meta_analysis"] = meta_analysis(self.term, self.coef, self.se, self.ratio_name)
        return own

    def _lines(self) -> list[EffectLine]:
        return [
            EffectLine(site, digits.count(n), self.coef[i], self.ci[i], self.is_hidden("coef", i))
            for i, (site, n) in enumerate(zip(self.sites, self.n, strict=True))
        ]

    @property
    def _title(self) -> str:
        return f"“{self.labels.label(self.term)}” at each site"

    def tables(self) -> Sequence[Part]:
        heading = ["Site", "n", f"{sentence(self.ratio_name or 'estimate')} (95% CI)"]
        rows = [[line.name, line.rows, line.in_words(is_ratio=bool(self.ratio_name))] for line in self._lines()]
        combined = self.meta_analysis.labelled(self.labels).tables() if self.meta_analysis else ()
        return [Caption(self._title), [heading, *rows], *combined]

    def plots(self) -> Sequence[Plot]:
        mean = self.meta_analysis
        combined = [EffectLine("Random-effects mean", "", mean.coef, mean.ci)] if mean else []
        return forest(self._title, self.ratio_name, [*self._lines(), *combined])

    def methods(self) -> str:
        combined = ", and the estimates shown were combined by DerSimonian and Laird's random-effects method"
        return f"The same model was fitted at each site alone{combined if self.meta_analysis else ''}."
