"""[[model]]: a regression, by whichever method its keys call for."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from gramfed_core.analyses import groups
from gramfed_core.analyses.families import FAMILIES, family_of
from gramfed_core.analyses.methods import WRAPPERS, method_of, wrapped
from gramfed_core.analyses.model_keys import read_model
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.data.design import Catalogue
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.data.schema import Panel
from gramfed_core.engine.analysis import Analysis, Rounds, Scope, Subanalysis
from gramfed_core.engine.query import Query
from gramfed_core.estimation.sandwich import COVARIANCES
from gramfed_core.frozen import frozen
from gramfed_core.settings import Settings


@frozen
class Regression(Specification, Analysis):
    """A [[model]] of the plan."""

    table, section, estimate = "model", "models", Model

    @classmethod
    def all_kinds(cls) -> tuple[str, ...]:
        families = (family_of(name, link).kind for name, links in FAMILIES.items() for link in links)
        errors = filter(None, (each.kind for each in COVARIANCES.values()))
        others = ("instruments", "panel", "mixed", *WRAPPERS)
        return tuple(dict.fromkeys((*families, "weights", *errors, *others)))

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        return read_model(cls, table, name)

    @property
    def method_type(self) -> type[Method]:
        return method_of(self)

    @property
    def kinds(self) -> Iterable[str]:
        further = (COVARIANCES[self.errors].kind, self.weights and "weights", "instruments" * self.has_instruments)
        asked = (key for key in WRAPPERS if getattr(self, key))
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
        return bool(self.heterogeneity or self.each_site) or SITE in self.grouped_by

    def coefficients(self, scope: Scope) -> int:
        if self.penalty:
            return 1  # the intercept
        return self.fitter(scope).coefficients

    def subanalyses(self, catalogue: Catalogue) -> Iterable[Subanalysis]:
        if not (self.subgroups or catalogue.vocabulary.may_read_site(self.formula)):
            return ()
        from gramfed_core.analyses.effects.parts import parts_of

        return parts_of(self, self.fitter(Scope(catalogue.apart())))

    def assemble(self, own: Any, found: Mapping[Any, Any], failed: Mapping[Any, str]) -> Any:
        if not (found or failed):
            return own
        from gramfed_core.analyses.effects.parts import assembled

        return assembled(own, self.subgroups, found, failed)

    def shrunk(self, scope: Scope) -> Collection[Feature]:
        categories = self.fitter(scope).categories.levels if self.penalty else {}
        return {Feature((piece,)) for pieces in categories.values() for piece in pieces}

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

    def run(self, scope: Scope) -> Rounds[Model]:
        return wrapped(self, functools.partial(self.fitter, scope)).run()

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return wrapped(self, functools.partial(self.fitter, scope)).later()
