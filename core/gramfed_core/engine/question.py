"""`Question`: what a study computes, with no word on who takes part. docs/plan.md describes each key."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, Self

from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.design import Catalogue
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import SITE
from gramfed_core.data.schema import Kind
from gramfed_core.data.syntax import names_in, parse_expression
from gramfed_core.engine.analysis import Analysis, Scope
from gramfed_core.engine.privacy import Privacy
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted, suggestion, twins_among

if TYPE_CHECKING:
    from gramfed_core.data.selection import Selection


def within_site(column: str) -> str:
    return (
        f"Each group of {quoted(column)} is taken to lie within one site. The same label at two sites "
        "counts as two groups."
    )


@frozen
class Question:
    """The statistical half of a plan."""

    name: str = "study"
    columns: tuple[str, ...] = ()
    rows: str = "common"  # or "own": each analysis uses all the rows that it can
    require: tuple[str, ...] = ()  # further columns that a row must have
    missing: tuple[str, ...] = ()
    precision: str = "auto"
    pca_correlation: bool = False  # whether the result has it however many the columns are
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    dates: Mapping[str, Kind] = field(default_factory=dict)
    codebook: Mapping[str, ColumnSpec] = field(default_factory=dict)
    derive: Mapping[str, str] = field(default_factory=dict)
    subset: str = ""
    analyses: tuple[Analysis, ...] = ()
    selected: tuple[str, ...] = ()  # the sites' columns that the analyses' selections take, once those are known
    privacy: Privacy | None = None
    # Whether `columns` were found in the sites' tables, and not named by the plan.
    columns_are_found: bool = field(default=False, compare=False)
    sites: tuple[str, ...] = field(default=(), compare=False)  # the levels of `SITE`, which a `Plan` fills in

    @property
    def is_open(self) -> bool:
        """Whether the columns are left to be the numeric ones that all sites have."""
        is_bare = all(analysis.single for analysis in self.analyses) and not self.selections
        return not self.columns and (self._has_dot or is_bare)

    @functools.cached_property
    def selections(self) -> list["Selection"]:
        return [each.selection for each in self.analyses if each.selection]

    def selects(self, name: str) -> bool:
        """Tell whether a site's column of numbers belongs to the block of many columns."""
        return any(selection.takes(name) for selection in self.selections) and fold(name) not in self._categories

    @functools.cached_property
    def _categories(self) -> set[str]:
        return set(map(fold, self.levels))

    @property
    def _has_dot(self) -> bool:
        return any(formula.has_dot for analysis in self.analyses for formula in analysis.formulas)

    @property
    def sites_may_lack_rows(self) -> bool:
        """Whether a site may have no row for an analysis, and still take part."""
        return self.rows == "own" or self.has_subset or any(analysis.stands_apart for analysis in self.analyses)

    @property
    def has_subset(self) -> bool:
        return bool(self.subset) or any(analysis.condition for analysis in self.analyses)

    def takes(self, name: str, kind: Kind | None) -> bool:
        """Tell whether an open question uses a site's column of that kind. A formula's "." takes categories too."""
        is_category = kind is Kind.TEXT and self._has_dot and fold(name) in map(fold, self.levels)
        return is_category or kind is Kind.NUMBER

    def with_found(self, columns: Iterable[str]) -> Self:
        return replace(self, columns=tuple(columns), columns_are_found=True)

    def catalogue(self, fits: Mapping[str, Any] | None = None) -> Catalogue:
        """Return a new catalogue, with no features yet. `fits` are the estimates so far, by their analysis's name."""
        texts = [self.subset, *(analysis.condition for analysis in self.analyses)]
        groups = [
            *(self.columns, self.levels, self.dates, self.codebook, self.derive),
            *((name, *names_in(parse_expression(text))) for name, text in self.derive.items()),
            *(names_in(parse_expression(text)) for text in texts if text),
            *(group for each in self.analyses for formula in each.formulas for group in formula.contrasted()),
        ]
        twins = twins_among(groups)
        new = Catalogue(
            {**self.levels, SITE: self.sites} if self.sites else self.levels,
            self.columns,
            derive=self.derive,
            dates=self.dates,
            twins=twins,
            dot=self.columns,
            codebook=self.codebook,
        )
        new.vocabulary.take_lags_within(each.panel for each in self.analyses if each.panel)
        new.vocabulary.fitted_by = functools.partial(self._fitted_values, new, fits or {})
        return new

    def _fitted_values(self, catalogue: Catalogue, fits: Mapping[str, Any], name: str, kind: str) -> Expression:
        for analysis in self.analyses:
            if fold(analysis.name) == fold(name):
                return analysis.fitted_values(Scope(catalogue), fits.get(analysis.name), kind)
        names = [analysis.name for analysis in self.analyses if analysis.table == "model"]
        hint = suggestion(name, names) or f" It has {listed(names) or 'none'}."
        raise PlanError(f"the plan has no model whose `name` is {quoted(name)}.{hint}")

    def assumptions(self) -> list[str]:
        """Return the assumptions behind the results that nothing can check."""
        named = dict.fromkeys(name for analysis in self.analyses for name in analysis.grouped_by)
        shared = set(map(fold, self.levels))
        return [within_site(name) for name in named if name not in ("", SITE) and fold(name) not in shared]
