"""What the models with a random intercept or random slopes share."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_families import MixedModel
from gramfed_core.analyses.results.variance_components import VarianceComponents
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Scope
from gramfed_core.errors import ModelError
from gramfed_core.estimation.group import Group

_FEW_UNITS = 20


class RandomIntercept(Method):
    """A model whose formula has (1 | unit), or (1 + t | unit)."""

    keys = frozenset({"name", "formula", "subset", "exposure", "subgroups"})
    has_random_intercept = True
    takes_instruments = False

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return (*super().kinds(stated), "mixed")

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        self.unit = Group.named(parse_formula(stated.formula).random, scope.catalogue)

    def check_units(self, units: int, *, all_single: bool) -> None:
        if units < 2:
            raise ModelError("A random intercept needs two units or more. Take it out of the formula.")
        if all_single:
            raise ModelError(
                "No unit has two rows, so the units' variance cannot be told from the rows' own. "
                "Take the random intercept out of the formula."
            )

    def with_components(self, model: Model, units: int, components: VarianceComponents) -> Model:
        warnings = []
        if not (components.between or components.effects):
            warnings.append(
                "The variance of the random intercept is estimated at its boundary of 0, so the coefficients and "
                "their errors are those of the model without it."
            )
        if units < _FEW_UNITS:
            warnings.append(
                f"With only {units} units, their variance is poorly known. The intervals of the intercept, and of "
                "terms that are constant within units, tend to be too narrow."
            )
        return replace(
            cast("MixedModel", model),
            unit=self.unit.column,
            units=units,
            shared=(self.unit.column,) if self.unit.is_shared else (),
            sigma_unit=math.sqrt(components.between),
            icc=components.icc,
            components=components,
            warnings=(*model.warnings, *warnings),
        )
