"""`ScreenResult`: the coefficients and tests of many outcomes, with their tables and volcano plots."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.data.schema import SITE
from gramfed_core.engine import digits
from gramfed_core.engine.display import Axis, Caption, Part, Plot, PointPlot, Series
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import EVERY, Fact, FactKind, Statement
from gramfed_core.frozen import frozen

_MATRICES = ("coef", "se", "p", "fdr")
_RATE = 0.05
_TOP_OUTCOMES, _SHOWN_TERMS = 10, 3
_PLOT_CELLS = 80  # along each axis of a volcano plot; a cell shows one point, so that the figure stays small


@frozen(eq=False, repr=False)
class ScreenResult(Estimate):
    """One linear model for each outcome. Each matrix has a row for each outcome and a column for each term."""

    formula: str
    n: int  # the rows that have every term
    outcomes: tuple[str, ...]
    terms: tuple[str, ...]
    coef: Floats
    se: Floats
    p: Floats
    fdr: Floats
    rows: Floats  # of each outcome; NaN for one that was left out
    sigma: Floats  # each outcome's own residual standard deviation
    df: Floats  # of each outcome's tests
    moderated: bool
    prior_df: float | None  # None if the prior is exact, or the errors are not moderated
    prior_variance: float | None
    left_out: dict[str, str]  # the outcomes that have no estimate, and why
    site_rows: dict[str, int]  # if the site is a term
    warnings: tuple[str, ...] = ()

    rounded = frozenset({"coef", "se", "p", "fdr", "df", "prior_df", "prior_variance"})

    def result_fields(self) -> Mapping[str, str]:
        return {"precision": "fast"}

    def facts(self) -> Iterator[Statement]:
        """State that the report's numbers rest on at least the rows of the rarest outcome."""
        fewest = int(np.min(self.rows, where=self.rows > 0, initial=self.n))
        yield Fact(FactKind.SPREAD, fewest, [(key,) for key in _MATRICES])
        for site, rows in self.site_rows.items():
            yield Fact(FactKind.GROUP, rows, [(key, EVERY, j) for key in _MATRICES for j in self.terms_of(site)])

    def terms_of(self, site: str) -> list[int]:
        """Return the places of the terms that show a site's own means. For the reference site, that is all of them."""
        own = [j for j, term in enumerate(self.terms) if SITE + site in term.split(":")]
        return own or [j for j, term in enumerate(self.terms) if term == INTERCEPT or SITE in term]

    @property
    def _tested(self) -> list[int]:
        """The places of the terms of interest: all but the intercept, unless that is the only one."""
        return [j for j, term in enumerate(self.terms) if term != INTERCEPT] or [0]

    def _name(self, j: int) -> str:
        return " × ".join(map(self.labels.label, self.terms[j].split(":")))

    def tables(self) -> Sequence[Part]:
        discoveries = [
            [self._name(j), f"{np.isfinite(self.p[:, j]).sum():,}", f"{(self.fdr[:, j] < _RATE).sum():,}"]
            for j in self._tested
        ]
        errors = "moderated" if self.moderated else "classical"
        parts: list[Part] = [
            f"{len(self.outcomes):,} outcomes {self.formula}, n = {self.n:,}, {errors} errors",
            [["Term", "Outcomes tested", f"FDR < {_RATE}"], *discoveries],
        ]
        for j in self._tested[:_SHOWN_TERMS]:
            with np.errstate(invalid="ignore", divide="ignore"):
                order = np.lexsort((-abs(self.coef[:, j] / self.se[:, j]), self.p[:, j]))
            if lines := [self._line(i, j) for i in order[:_TOP_OUTCOMES] if np.isfinite(self.p[i, j])]:
                heading = ["Outcome", "Coefficient", "SE", "p", "FDR"]
                parts += [Caption(f"The outcomes with the least p for {self._name(j)}"), [heading, *lines]]
        return [*parts, "Every outcome and term is in screens.csv and result.json."]

    def _line(self, i: int, j: int) -> list[str]:
        estimates = map(digits.significant, (self.coef[i, j], self.se[i, j]))
        return [self.outcomes[i], *estimates, *(f"{max(p[i, j], 1e-300):.2g}" for p in (self.p, self.fdr))]

    def plots(self) -> Sequence[Plot]:
        return [self._volcano(j) for j in self._tested[:_SHOWN_TERMS] if np.isfinite(self.p[:, j]).any()]

    def _volcano(self, j: int) -> PointPlot:
        has_test = np.isfinite(self.p[:, j])
        points = np.column_stack([self.coef[has_test, j], -np.log10(np.maximum(self.p[has_test, j], 1e-300))])
        is_found, spans = self.fdr[has_test, j] < _RATE, np.ptp(points, axis=0)
        cells = np.floor(_PLOT_CELLS * points / np.where(spans > 0, spans, 1))
        is_shown = np.isin(np.arange(len(points)), np.unique(cells @ [1, 1j], return_index=True)[1])
        series = [
            Series(name, points[chosen, 0], points[chosen, 1])
            for name, chosen in ((f"FDR ≥ {_RATE}", is_shown & ~is_found), (f"FDR < {_RATE}", is_shown & is_found))
        ]
        term = self._name(j)
        return PointPlot(f"Volcano plot of {term}", Axis(f"Coefficient of {term}", rule=0), Axis("−log₁₀ p"), series)

    def methods(self) -> str:
        moderation = " Standard errors were moderated by empirical Bayes (Smyth, 2004)." * self.moderated
        return (
            f"A linear model ({self.formula}) was fitted to each of {len(self.outcomes):,} outcomes, on the rows that "
            f"had it.{moderation} For each term, false discovery rates are by Benjamini and Hochberg (1995)."
        )
