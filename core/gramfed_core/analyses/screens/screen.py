"""`Screen`: the plan's keys and the two rounds. The first finds the means and the gaps, and the second the products."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.screens.least_squares import Fits, fit_outcomes
from gramfed_core.analyses.screens.moderation import false_discovery_rates, moderated, variance_prior
from gramfed_core.analyses.screens.result import ScreenResult
from gramfed_core.analyses.screens.sums import MOST_FOR_GAPS, OutcomeProducts
from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT, DesignMatrix
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.data.schema import SITE
from gramfed_core.data.selection import Selection, read_selection
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns, required
from gramfed_core.engine.wide import ColumnSums, left_out_warnings
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed
from gramfed_core.settings import Settings


def _parsed(right_side: str) -> Formula:
    return parse_formula(f"`each outcome` {right_side}")


@lru_cache(maxsize=8)  # an outline asks many times
def _without(names: tuple[str, ...], folded: frozenset[str]) -> tuple[str, ...]:
    return tuple(name for name in names if fold(name) not in folded)


@frozen
class Screen(Analysis):
    """[[screen]]: one design against many outcomes."""

    outcomes: tuple[str, ...]
    formula: str
    moderate: bool = False
    subset: str = ""

    table, section, estimate = "screen", "screens", ScreenResult

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        text = table.text("formula", most=limits.FORMULA_LENGTH)
        if not text.startswith("~"):
            raise table.error("formula", 'must be like "~ group + age". The outcomes are named by `outcomes`.')
        try:
            formula = _parsed(text)
        except PlanError as error:
            raise PlanError(f"{table.where}: {error}") from None
        if formula.has_dot or formula.offsets or formula.random or formula.strata or formula.instruments is not None:
            raise table.error("formula", 'of a screen takes only terms: no ".", offset, random effect or instrument.')
        outcomes = read_selection(table, "outcomes")
        return cls(name, outcomes, text, table.flag("moderate", False), read_expression(table, "subset"))

    @cached_property
    def selection(self) -> Selection:
        return Selection(self.outcomes)

    @property
    def condition(self) -> str:
        return self.subset

    def design(self, scope: Scope) -> DesignMatrix:
        formula = _parsed(self.formula)
        return scope.catalogue.design(formula, intercept=formula.intercept, has_outcome=False)

    def coefficients(self, scope: Scope) -> int:
        design = self.design(scope)
        return len(design.regressors) + design.intercept

    def _outcomes(self, scope: Scope) -> tuple[str, ...]:
        """Return the outcomes. A pattern does not take the design's own columns, as "g*" would "grade"."""
        terms = {fold(name) for name in Query(Columns(self.design(scope).regressors)).columns}
        return _without(scope.selected, frozenset(terms.difference(self.selection.named)))

    def _products(self, scope: Scope) -> OutcomeProducts:
        design, names = self.design(scope), (name for name in self._outcomes(scope) if name not in scope.withheld)
        return OutcomeProducts(tuple(names), Columns(design.regressors), design.intercept)

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return [[self._products(scope).query]]

    def run(self, scope: Scope) -> Rounds[ScreenResult]:
        summed = self._products(scope)
        first = ColumnSums(summed.names, summed.source)
        [[total]] = yield [first.query]
        summed = replace(summed, means=(means := first.means(total)))
        if not means.counts.any():
            raise ModelError(" ".join(["No outcome has a value to fit.", *left_out_warnings(scope.withheld)]))
        if summed.size_of_own_grams > MOST_FOR_GAPS:
            raise ModelError(
                f"{summed.has_gaps.sum():,} outcomes have missing values, which is too many for {summed.terms} "
                "coefficients. Share the outcomes among several studies, or use fewer terms."
            )
        [[total]] = yield [summed.query]
        return self._result(scope, summed, fit_outcomes(summed, summed.products(total)))

    def _result(self, scope: Scope, summed: OutcomeProducts, fits: Fits) -> ScreenResult:
        from scipy.special import stdtr

        means, outcomes = required(summed.means), self._outcomes(scope)
        has_variance = (fits.df > 0) & np.isfinite(fits.rss)
        own = np.divide(fits.rss, fits.df, out=np.full(len(fits.df), np.nan), where=has_variance)
        variances, df, prior = np.where(own > 0, own, np.nan), fits.df, None
        if self.moderate and has_variance.any():
            prior = variance_prior(own[has_variance], fits.df[has_variance])
            with np.errstate(invalid="ignore"):
                variances, df = moderated(np.where(fits.df > 0, own, 0), fits.df, *prior)
        se = np.sqrt(fits.unscaled * np.where(variances > 0, variances, np.nan)[:, None])
        p = 2 * stdtr(df[:, None], -abs(fits.coef / se))
        is_summed = np.array([name not in scope.withheld for name in outcomes])

        def by_outcome(values: Floats) -> Floats:
            every = np.full((len(outcomes), *values.shape[1:]), np.nan)
            every[is_summed] = values
            return every

        terms = (*[INTERCEPT] * summed.intercept, *self.design(scope).terms)
        titles = (*["the intercept"] * summed.intercept, *scope.titles(self.design(scope).regressors))
        empty = {summed.names[i]: "no site has a value of it" for i in np.flatnonzero(means.counts == 0)}
        left_out = {**scope.withheld, **empty}
        return ScreenResult(
            self.formula,
            means.n,
            outcomes,
            terms,
            coef=by_outcome(fits.coef),
            se=by_outcome(se),
            p=by_outcome(p),
            fdr=by_outcome(np.column_stack([false_discovery_rates(each) for each in p.T])),
            rows=by_outcome(means.counts),
            sigma=by_outcome(np.sqrt(own)),
            df=by_outcome(np.where(means.counts > 0, df, np.nan)),
            moderated=self.moderate,
            prior_df=prior[0] if prior and math.isfinite(prior[0]) else None,
            prior_variance=prior[1] if prior else None,
            left_out=left_out,
            site_rows=_site_rows(summed),
            warnings=(*left_out_warnings(left_out), *_warnings(summed, titles, fits, se)),
        )


def _site_rows(summed: OutcomeProducts) -> dict[str, int]:
    """Return each site's rows, if the site is a term. They follow from the means of its indicators."""
    means, rows = required(summed.means), dict[str, int]()
    for feature, share in zip(summed.source.features, means.few.tolist(), strict=True):
        piece, *others = feature.pieces
        if piece.variable.name == SITE and piece.level is not None and not others:
            rows = rows or dict.fromkeys(piece.variable.levels, 0)
            rows[piece.variable.levels[piece.level]] = round(share * means.n)
    if rows:
        rows[next(iter(rows))] += means.n - sum(rows.values())
    return rows


def _warnings(summed: OutcomeProducts, titles: Sequence[str], fits: Fits, se: Floats) -> Iterator[str]:
    has_rows, names = required(summed.means).counts > 0, np.array(summed.names, dtype=object)
    if gaps := int(summed.has_gaps.sum()):
        yield f"Each outcome is fitted on the rows that have it: {gaps:,} of them lack some."
    is_dropped = np.isnan(fits.coef) & has_rows[:, None]
    if is_dropped.any():
        dropped = [title for title, column in zip(titles, is_dropped.T, strict=True) if column.any()]
        yield (
            f"A term is collinear with earlier ones, and has no coefficient, on the rows of "
            f"{is_dropped.any(axis=1).sum():,} of the outcomes ({listed(names[is_dropped.any(axis=1)], 5)}): "
            f"{listed(dropped)}. If those rows lack a reference level, the other levels are compared with the last."
        )
    if (is_exact := has_rows & np.isnan(se).all(axis=1)).any():
        yield (
            f"No test is given for {listed(names[is_exact], 5)}: the model leaves no residual variance, or too "
            "little beside the outcome's size to be worked out."
        )
