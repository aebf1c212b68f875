"""A model in words: its title, the figures under its table, and its sentence in the methods paragraph."""

import math
from typing import TYPE_CHECKING

from gramfed_core.analyses.groups import group_title, names_of
from gramfed_core.analyses.results.model_fields import ModelFields
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.engine.digits import significant
from gramfed_core.engine.display import sentence, with_and

if TYPE_CHECKING:
    from gramfed_core.estimation.sandwich import Covariance


def _covariance(model: ModelFields) -> "Covariance":
    from gramfed_core.estimation.sandwich import COVARIANCES

    return COVARIANCES[model.errors](lags=model.lags)


def _clusters(model: ModelFields) -> str:
    return " and by ".join(group_title(name, model.shared) for name in names_of(model.cluster))


def ratio_name(model: ModelFields) -> str:
    """Return the name of exp(coefficient), or nothing if the model has no ratios."""
    if model.ratio is None:
        return ""
    if model.baseline and model.baseline.cause:
        return "subdistribution hazard ratio"
    is_share = model.event_counts is not None and model.event_counts.is_share
    is_risk = is_share and model.family == "poisson" and "offset" not in model.formula
    return "risk ratio" if is_risk else model.likelihood.ratio


def errors(model: ModelFields) -> str:
    if model.penalty:
        return "no standard errors"
    return _covariance(model).title(_clusters(model))


def title(model: ModelFields) -> str:
    return f"{sentence(model.kind())}, {errors(model)}"


def counts(model: ModelFields) -> dict[str, int]:
    clusters: dict[str, int | None] = {"clusters": model.clusters}
    if model.cluster_counts:
        clusters = dict(zip((f"clusters of {n}" for n in names_of(model.cluster)), model.cluster_counts, strict=True))
    named = {"n": model.n, "units": model.units, **clusters, "residual df": model.df_resid}
    if model.baseline:
        named |= {"events": model.events, "residual df": None}
    return {name: count for name, count in named.items() if count is not None}


def figures(model: ModelFields) -> dict[str, float]:
    named = model.fit_figures() | {"AIC": model.aic}
    shown = {name: value for name, value in named.items() if value is not None}
    return {name: value for name, value in shown.items() if not (model.hidden and math.isnan(value))}


def summary(model: ModelFields) -> str:
    shown = [f"{name} {count:,}" for name, count in counts(model).items()]
    return ", ".join(shown + [f"{name} {significant(value, 4)}" for name, value in figures(model).items()])


def methods(model: ModelFields) -> str:
    weights = f" with weights {model.weights}" if model.weights else ""
    rows = f", on the rows where {model.subset}" if model.subset else ""
    if model.penalty:
        return f"Model “{model.name}” ({model.formula}{rows}) is a {model.kind()}{weights}."
    sizes = model.cluster_counts or [model.clusters or 0]
    standard = _covariance(model).methods(_clusters(model), sizes, is_linear=model.family == "gaussian")
    if model.baseline and model.clusters:  # as in R, there is no factor
        standard = f"standard {errors(model)} (G = {model.clusters:,})"
    reference = "normal distribution" if model.df is None else f"t distribution with {model.df:,} degrees of freedom"
    if model.imputation:
        reference = "t distribution with Barnard and Rubin's degrees of freedom"
    hidden = {term for i, term in enumerate(model.terms) if model.is_hidden("coef", i)}
    aliased, separated = (
        [Terms(model).in_prose(term) for term in terms if term not in hidden]
        for terms in (model.dropped, model.separated)
    )
    dropped = f" {with_and(aliased)} could not be estimated beside the other terms." if aliased else ""
    if separated:
        dropped += f" Separation left {with_and(separated)} with no finite estimate; the others are limits."
    return (
        f"Model “{model.name}” ({model.formula}{rows}) is a {model.estimator()}{weights}, with {standard}; its 95% "
        f"intervals and two-sided p-values use the {reference}.{dropped}"
    )
