"""`subgroups`: the exposure's effect within each level of a category, and the test of their interaction.

For the category g, the model is fitted again with the terms g + g:exposure in place of the exposure. That is the
model with their interaction, coded so that each level's effect is a coefficient. It is a subanalysis: rows that lack g
leave only this fit, and if the fit fails, the model itself stands.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.describe import wald_p
from gramfed_core.analyses.effects.exposure import exposure_variable, named_coefficient, refusal
from gramfed_core.analyses.effects.level_sizes import LevelSizes
from gramfed_core.analyses.inference import wald
from gramfed_core.analyses.results.event_counts import FLAG_LEVELS
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.subgroups import SubgroupEffects
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.array_types import Integers
from gramfed_core.data.features import SITE, Piece
from gramfed_core.data.formula import parse_formula, simple_form
from gramfed_core.data.syntax import in_formula
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Analysis, Rounds, Scope, Subanalysis
from gramfed_core.engine.query import Query
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, quoted
from gramfed_core.settings import toml_key


def _as_written(variable: Variable, formula: str) -> str:
    """Return a variable's text in a formula, where its name may need backticks."""
    for tree in parse_formula(formula).variables:
        if fold(simple[1] if (simple := simple_form(tree)) else str(tree)) == fold(variable.name):
            return str(tree)
    return in_formula(variable.name)


@frozen
class Subgroups(Subanalysis):
    """The refit of a model for one of its `subgroups`, whose column is this part's name."""

    method_type: type[Method]
    stated: Specification  # with the interaction
    term: str  # the exposure's coefficient in the model itself
    exposure: Piece
    sizes: LevelSizes

    @classmethod
    def of(cls, whole: Analysis, method: Method, column: str) -> "Subgroups":
        """Plan the refit of a model's method, or raise `PlanError` if its coefficients would not be the effects."""
        stated, design = method.stated, method.design
        term, exposure = named_coefficient(method, "exposure"), exposure_variable(method)
        group = method.scope.catalogue.vocabulary.named(column)
        if stated.has_instruments:
            raise refusal(method, "`subgroups` cannot be combined with instruments. Write a model for each `subset`.")
        if not (group.levels or group.expression.is_truth):
            raise refusal(
                method,
                f"`subgroups` needs categories. List the groups under [levels], as in {toml_key(column)} = "
                '["0", "1"], or make them with cut() under [derive].',
            )
        if group.expression == exposure.expression:
            raise refusal(method, f"{quoted(column)} is the exposure, so it cannot be among the `subgroups`.")
        for name, feature in zip(design.terms, design.regressors, strict=True):
            variables = {piece.variable for piece in feature.pieces}
            if exposure in variables and not (variables == {exposure} or variables == {exposure, group}):
                raise refusal(
                    method,
                    f"the exposure is also in {quoted(name)}, so it has no one effect within a level of "
                    f"{quoted(column)}. Ask for `subgroups` in a model without that interaction.",
                )
            if feature.pieces == (Piece(exposure, 0),):
                raise refusal(method, "with no intercept, the exposure has no reference level. Leave out the 0 or -1.")
        own, by = _as_written(exposure, stated.formula), SITE if column == SITE else in_formula(column)
        formula = f"{stated.formula} - {own} - {own}:{by}"
        if not group.levels:  # a derived comparison is a number, which the formula must make a category
            formula, by = f"{formula} - {by}", f"I({by} == 1)"
        return cls(
            column,
            whole,
            type(method),
            replace(stated, formula=f"{formula} + {by} + {by}:{own}"),
            term,
            design.regressors[design.terms.index(term)].pieces[0],
            LevelSizes(replace(group, levels=group.levels or FLAG_LEVELS), method.columns.weights),
        )

    def _method(self, scope: Scope) -> Method:
        return self.method_type(self.stated, replace(scope, catalogue=scope.catalogue.apart(), joint=()))

    def coefficients(self, scope: Scope) -> int:
        return self._method(scope).coefficients

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return [*self._method(scope).later(), [self.sizes.query]]

    def run(self, scope: Scope) -> Rounds[tuple[SubgroupEffects, tuple[str, ...]]]:
        """Return the effects, and the refit's warnings."""
        method = self._method(scope)
        model = yield from method.run()
        [[counts]] = yield [self.sizes.query]
        return self._effects(method, model, counts), model.warnings

    def _places(self, method: Method, model: Model) -> dict[int | None, int]:
        """Return the place of each level's coefficient, if it has one that no dropped term is mixed up in."""
        mixed, places = {name for multiples in model.aliases.values() for name in multiples}, {}
        for name, feature in zip(method.design.terms, method.design.regressors, strict=True):
            if self.exposure in feature.pieces and name in model.terms and name not in mixed:
                [group] = set(feature.pieces) - {self.exposure}
                places[group.level] = model.terms.index(name)
        return {level: place for level, place in places.items() if np.isfinite(model.se[place])}

    def _effects(self, method: Method, model: Model, counts: Integers) -> SubgroupEffects:
        places, present = self._places(method, model), np.flatnonzero(counts).tolist()
        estimated, identity = list(places.values()), np.eye(len(places))
        contrasts = identity[1:] - identity[:1]
        f = wald(contrasts @ model.coef[estimated], contrasts @ model.vcov[np.ix_(estimated, estimated)] @ contrasts.T)
        table = np.column_stack([model.coef, model.se, model.p, model.ci])
        coef, se, p, *ci = np.array([table[places[i]] if i in places else [np.nan] * 5 for i in present]).T
        return SubgroupEffects(
            self.term,
            tuple(self.sizes.category.levels[i] for i in present),
            tuple(counts[present].tolist()),
            coef,
            se,
            np.column_stack(ci),
            p,
            np.nan if f is None else wald_p(f, len(contrasts), model.df),
        )
