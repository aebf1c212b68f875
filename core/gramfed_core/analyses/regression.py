"""[[model]]: a regression, by whichever method its keys call for."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol, Self

from gramfed_core.analyses import groups
from gramfed_core.analyses.families import FAMILIES
from gramfed_core.analyses.methods import way_of
from gramfed_core.analyses.model_keys import read_model
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.analyses.standard_errors.covariances import COVARIANCES
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import SITE, Block
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.data.schema import Panel
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.frozen import frozen
from gramfed_core.settings import Settings


class _Steps(Protocol):
    """A method, or what runs one several times."""

    def run(self) -> Rounds[Model]: ...

    def later(self) -> Iterable[Sequence[Query]]: ...


@frozen
class Regression(Specification, Analysis):
    """A linear, generalised linear or panel model."""

    table, section, estimate = "model", "models", Model
    all_kinds = (
        *(family.kind for links in FAMILIES.values() for family in links),
        "weights",
        "robust",
        "cluster",
        "newey-west",
        "driscoll-kraay",
        "instruments",
        "panel",
        "mixed",
        "heterogeneity",
        "checks",
        "penalty",
        "impute",
    )

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        return read_model(cls, table, name)

    @property
    def method_type(self) -> type[Method]:
        return way_of(self).method

    @property
    def kinds(self) -> Iterable[str]:
        further = (COVARIANCES[self.errors].kind, self.weights and "weights", "instruments" * self.has_instruments)
        asked = (key for key in ("heterogeneity", "impute") if getattr(self, key))
        return filter(None, (*self.method_type.kinds(self), *asked, *further))

    @property
    def imputes(self) -> bool:
        return bool(self.impute)

    @property
    def formulas(self) -> Iterable[Formula]:
        return (parse_formula(self.formula),)

    @property
    def condition(self) -> str:
        return self.subset

    @property
    def grouped_by(self) -> Iterable[str]:
        return filter(None, (self.unit, parse_formula(self.formula).random, *self.clustered_by))

    @property
    def panel(self) -> Panel | None:
        return Panel(self.unit, self.time) if self.unit and self.time else None

    @property
    def pairs_rows(self) -> bool:
        return self.effects == "differences"

    @property
    def shows_site_sums(self) -> bool:
        return bool(self.heterogeneity) or SITE in self.grouped_by

    def coefficients(self, scope: Scope) -> int:
        if self.penalty:
            return 1  # the intercept
        method = self.fitter(scope)
        return len(method.design.terms) + (method.design.intercept and not method.absorbs_intercept)

    def fitter(self, scope: Scope) -> Method:
        return self.method_type(self, scope)

    def fitted_values(self, scope: Scope, estimate: Any, kind: str) -> Expression:
        from gramfed_core.analyses.prediction import fitted_values

        return fitted_values(self.fitter(scope), estimate, kind)

    def with_fitted_weights(self, table: Settings) -> Self:
        is_open = self.errors == "classical" and "errors" not in table.values and not self.penalty
        return replace(self, errors="hc0") if is_open else self

    def assumptions(self, scope: Scope) -> Iterable[str]:
        return groups.assumptions(self.grouped_by, scope.catalogue)

    def check(self, scope: Scope) -> Callable[[Block], None]:
        return self.fitter(scope).check

    def _steps(self, scope: Scope) -> _Steps:
        if self.impute:
            from gramfed_core.analyses.imputation.method import Imputed

            return Imputed(self.fitter, scope)
        if self.heterogeneity:
            from gramfed_core.analyses.between_sites.comparison import Comparison

            return Comparison(self.fitter, scope)
        return self.fitter(scope)

    def run(self, scope: Scope) -> Rounds[Model]:
        return self._steps(scope).run()

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return self._steps(scope).later()
