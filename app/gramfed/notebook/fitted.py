"""`RebuiltModel`: a stored model with its design matrix rebuilt from the plan, for tests and predictions."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.inference import aliases_of
from gramfed_core.analyses.refit import ColumnNames
from gramfed_core.analyses.regression import Regression
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.origin import Origin
from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.data.features import Feature
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import ModelError
from gramfed_core.moments.moments import Moments, select
from gramfed_core.moments.solve import solve
from gramfed_core.names import listed, quoted
from gramfed_core.plan import question_of_result

# The keys of a [[model]] whose bearing on a prediction and on the likelihood is known here.
_UNDERSTOOD = ("name", "formula", "family", "link", "errors", "cluster", "effects", "unit", "weights", "subset")
_UNDERSTOOD_IN_A_PLAN = (
    *_UNDERSTOOD,
    "time",
    "times",
    "ties",
    "cause",
    "random_method",
    "impute",
    "seed",
    "lags",
    "heterogeneity",
    "checks",
    "exposure",
    "margins",
    "subgroups",
    "each_site",
    "method",
    "penalty",
    "alpha",
    "lambdas",
    "folds",
)


@functools.lru_cache(maxsize=4)
def _outline(plan: str) -> Outline:
    return Outline(question_of_result(plan))


def require_errors(model: Model) -> None:
    if model.penalty:
        raise ModelError(f"A {model.penalty.kind} model has no standard errors or likelihood, so no test or interval.")


class RebuiltModel:
    """A model's estimated coefficients, with the features that they multiply and the rows that gave them."""

    def __init__(self, model: Model) -> None:
        if model.origin is None:
            raise ModelError(
                "This model does not have its study's plan. Take it from a result, as gramfed.load gives one."
            )
        self.model, self.label = model, f"model {quoted(model.name)}"
        self.origin: Origin = model.origin
        if self.origin.plan is None:
            keys: dict[str, Any] = {key: getattr(model, key, None) or "" for key in _UNDERSTOOD}
            stated = Regression(**keys)
            self.outline = Outline(Question(levels=self.origin.levels, analyses=(stated,)))
        else:
            self.outline = _outline(self.origin.plan)
            if read := {model.name for models in self.outline.reads.values() for model in models}:
                fits = {name: each for name, each in self.origin.models.items() if name in read}
                self.outline = Outline(self.outline.question, fits=fits)
        found = [each for each in self.outline.question.analyses if each.name == model.name]
        if len(found) != 1 or not isinstance(found[0], Regression):
            raise ModelError(f"The result's plan has no regression named {quoted(model.name)}.")
        self.stated = found[0]
        self.rows = self.outline.rows[self.stated]
        self.method = self.stated.fitter(self.outline.scope(self.stated))
        self.design = self.method.design
        self.equations = model.equations()  # all have the same terms
        first = next(iter(self.equations.values()))
        self.intercept = INTERCEPT in first.terms
        self.regressors = dict(zip(self.design.terms, self.design.regressors, strict=True))
        if model.empty_levels:  # they and a new reference level have no terms
            self.regressors = {name: each for name, each in self.regressors.items() if name in first.terms}
        if first.terms != (INTERCEPT,) * self.intercept + tuple(self.regressors):
            raise ModelError(f"The terms of {self.label} are not those that its plan gives. Fit it again.")
        self.dropped = [name for name in self.regressors if name in first.dropped]
        self.kept = [name for name in self.regressors if name not in first.dropped]
        self.estimated = [INTERCEPT] * self.intercept + self.kept
        places = [model.terms.index(prefix + name) for prefix in self.equations for name in self.estimated]
        self.coef, self.vcov = model.coef[places], model.vcov[np.ix_(places, places)]  # separation leaves NaN

    def require_understood(self, what: str) -> None:
        """Refuse a kind of model that these methods know nothing of, and so might treat wrongly."""
        plain = Regression(self.stated.name, self.stated.formula)
        for key in self.stated.plan_keys():
            if key not in _UNDERSTOOD_IN_A_PLAN and getattr(self.stated, key) != getattr(plain, key):
                raise ModelError(f"There is no {what} for a model with `{key}`. Use wald or contrast.")

    @property
    def has_joint_rows(self) -> bool:
        """Whether the result's stored moments were summed over exactly this model's rows."""
        return self.origin.moments.n == self.model.n and self.outline.rows.get(self.outline.joint) == self.rows

    @property
    def has_planned_rows(self) -> bool:
        """Whether the model is known to have `rows`. Release 0.1.0 could narrow them, as one of its `remedies`."""
        return not self.origin.remedies or self.has_joint_rows

    def features(self, names: Sequence[str]) -> list[Feature]:
        return [self.regressors[name] for name in names]

    def terms(self) -> dict[tuple[str, ...], list[str]]:
        """Return each term of the formula, as its parts, with the names of its regressors."""
        terms: dict[tuple[str, ...], list[str]] = {}
        for name, parts in zip(self.design.terms, self.design.parts, strict=True):
            if name in self.regressors:
                terms.setdefault(parts, []).append(name)
        return terms

    def moments(self, features: Sequence[Feature]) -> Moments | None:
        """Return the unweighted moments of some features over the model's rows, if the result holds them."""
        moments, outline = self.origin.moments, self.outline
        if not self.has_joint_rows:
            return None
        if self.origin.plan is None:
            names = ColumnNames(moments.columns)
            places = [at for each in features if (at := names.find([piece.name for piece in each.pieces])) is not None]
            if len(places) < len(features):
                return None
        else:
            held = {name: place for place, name in enumerate(moments.columns)}
            known = {each: held[each.name] for each in outline.catalogue.features if each.name in held}
            if not all(each in known for each in features):
                return None
            places = [known[each] for each in features]
        return replace(select(moments, places), columns=tuple(each.name for each in features))

    def named_aliases(self) -> dict[str, dict[str, float]]:
        """Return, for each dropped regressor, the multiples of the estimated ones that it equals."""
        known = self.model.aliases
        return known if known.keys() >= set(self.dropped) else self._aliases_from_moments()

    def aliases(self) -> Floats:
        """Return a column for each dropped regressor, with the multiples of the estimated ones that it equals."""
        known = self.named_aliases()
        multiples = [[known[dropped].get(name, 0.0) for dropped in self.dropped] for name in self.estimated]
        return np.array(multiples).reshape(len(self.estimated), len(self.dropped))

    def _aliases_from_moments(self) -> dict[str, dict[str, float]]:
        """Work out the aliases of a result of the first release, which does not state them."""
        if self._are_absorbed():
            return {name: {} for name in self.dropped}
        names = self.kept + self.dropped
        moments = self.moments([*self.features(names), self.design.response])
        if moments is not None and not self.method.absorbs_intercept:
            found = aliases_of(solve(moments, self.intercept), names)
            if list(found) == self.dropped:
                return found
        raise ModelError(
            f"The result does not show how the dropped {listed(self.dropped)} of {self.label} follows from its other "
            "terms. Use wald or contrast, or fit the model again."
        )

    def _are_absorbed(self) -> bool:
        """Tell whether each dropped regressor is constant within the units of fixed effects."""
        names, within = self.model.within_columns, self.model.within_covariance
        if names is None or within is None:
            return False
        return not np.diag(within)[[names.index(name) for name in self.dropped]].any()
