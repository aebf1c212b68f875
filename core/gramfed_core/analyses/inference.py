"""From coefficients and their covariance to a table: statistics, p-values, intervals, and what to beware of."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from gramfed_core.analyses.describe import Z_975, wald_p
from gramfed_core.analyses.groups import period_warnings
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_families import new_model
from gramfed_core.analyses.specification import Method
from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.errors import ModelError
from gramfed_core.moments.solve import Fit
from gramfed_core.names import listed

_FEW_CLUSTERS = 20
_FAST_DIGITS = 15  # of an entry of the scaled matrix, typically
_WARN_DIGITS = 10
_REFUSE_DIGITS = 4
_REMEDY = 'Set precision = "exact"'


def rank_warnings(fit: Fit, names: tuple[str, ...]) -> list[str]:
    """Name what was dropped, and refuse a fit that rounded sums cannot carry. `names` are the regressors'."""
    warnings = []
    dropped = [names[i] for i in fit.collinear]
    if dropped:
        doubt = "" if fit.exact else f" The sums were rounded, so nearly collinear looks the same. {_REMEDY} to tell."
        warnings.append(f"Dropped as constant or collinear with earlier terms: {listed(dropped)}.{doubt}")
    if fit.borderline:
        warnings.append(
            f"Nearly collinear with earlier terms: {listed(names[i] for i in fit.borderline)}. "
            "It is estimated here; R's lm would drop it at its default tolerance."
        )
    if not len(fit.coef):
        raise ModelError(f"No term can be estimated: {listed(names)} never varies.")
    digits = _FAST_DIGITS - math.log10(max(fit.inflation, 1))
    if not fit.exact and digits < _WARN_DIGITS:
        problem = (
            f"The terms are so nearly collinear that fast sums leave about {max(digits, 0):.0f} digits right. "
            f"{_REMEDY}, or centre the columns before taking powers."
        )
        if digits < _REFUSE_DIGITS:
            raise ModelError(problem)
        warnings.append(problem)
    return warnings


def residual_warnings(fit: Fit) -> list[str]:
    if not fit.exact and float(fit.rss) < float(fit.tss) * 10.0 ** (_WARN_DIGITS - _FAST_DIGITS):
        digits = _FAST_DIGITS + math.log10(max(float(fit.rss / fit.tss), 10.0**-_FAST_DIGITS))
        return [
            f"The fit is so close that fast sums leave about {digits:.0f} digits of sigma and the errors. {_REMEDY}."
        ]
    if float(fit.rss) <= float(fit.tss) * 1e-28:
        return ["The fit is perfect, so the errors, intervals and p-values say nothing."]
    return []


def vanishing_warnings(robust: Floats, classical: Floats) -> list[str]:
    if (np.diag(robust) < 1e-16 * np.diag(classical)).any():
        return [
            "Some errors are 0 but for rounding, since a term fits its own rows or clusters exactly. "
            "Their intervals and p-values say nothing."
        ]
    return []


def _separation_warnings(terms: tuple[str, ...]) -> list[str]:
    if not terms:
        return []
    return [
        f"Separation: no finite estimate exists for {listed(terms)}, since the outcome is predicted perfectly in "
        "some rows, such as those of a level with no events. The other terms rest on the remaining rows."
    ]


def wald(coef: Floats, vcov: Floats) -> float | None:
    """Return the F statistic that all these coefficients are 0; None if their covariance is singular."""
    se = np.sqrt(np.diag(vcov))
    if not len(se) or not se.all():
        return None
    values, vectors = np.linalg.eigh(vcov / np.outer(se, se))
    return float(np.sum((vectors.T @ (coef / se)) ** 2 / values) / len(se)) if values[0] > 1e-12 else None


def two_sided(statistic: Floats, df: int | None) -> tuple[Floats, float]:
    """Return the p-values, and the critical value at 5%. SciPy is slow to import, and the normal needs none."""
    if df is None:
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistic]), Z_975
    from scipy import special

    return 2 * special.stdtr(df, -abs(statistic)), special.stdtrit(df, 0.975)


def intervals(estimate: Floats, se: Floats, df: int | None) -> Floats:
    """Return a row with the ends of each estimate's 95% interval, by t or, with no `df`, the normal distribution."""
    reach = two_sided(np.zeros(0), df)[1] * se
    return np.column_stack([estimate - reach, estimate + reach])


def tabulate(
    method: Method,
    estimated: list[int],
    coef: Floats,
    vcov: Floats,
    *,
    empty: EmptyLevels,
    df: int | None,
    clusters: int | None,
    warnings: list[str],
    f: float | None = None,
    infinite: Collection[int] = (),
    **figures: Any,
) -> Model:
    """Build a model from its coefficients and their covariance. `figures` are further fields of its family's class.

    `estimated` gives the place of each coefficient among the terms, which begin with any intercept, and `infinite` the
    places of those that separation leaves without one.
    """
    plan, design = method.stated, method.design
    constant = design.intercept and not method.absorbs_intercept
    terms = (INTERCEPT,) * constant + design.terms
    all_coef, all_vcov = np.full(len(terms), np.nan), np.full((len(terms),) * 2, np.nan)
    all_coef[estimated], all_vcov[np.ix_(estimated, estimated)] = coef, vcov
    for place in infinite:
        all_coef[place] = all_vcov[place, :] = all_vcov[:, place] = np.nan
    shown = [i for i in range(len(terms)) if i - constant not in empty.omitted]
    all_coef, all_vcov = all_coef[shown], all_vcov[np.ix_(shown, shown)]
    separated = tuple(terms[i] for i in sorted(infinite))
    warnings = [*empty.warnings(), *warnings, *_separation_warnings(tuple(map(method.title_of, separated)))]
    warnings += period_warnings(plan.time, method.scope.catalogue)
    se = np.sqrt(np.maximum(np.diag(all_vcov), 0))
    with np.errstate(all="ignore"):
        statistic = all_coef / se
        p, critical = two_sided(statistic, df)
        ci = np.column_stack([all_coef - critical * se, all_coef + critical * se])
        if method.family.ratio:
            figures |= {"ratio": np.exp(all_coef), "ratio_ci": np.exp(ci)}
    if clusters is not None and clusters < _FEW_CLUSTERS:
        warnings = [*warnings, f"With only {clusters} clusters, clustered errors tend to be too small."]
    df_model = figures.pop("df_model", len(estimated) - constant)
    groups = {plan.unit: method.unit, **dict(zip(plan.clustered_by, method.clusters, strict=True))}
    return new_model(
        name=plan.name,
        formula=plan.formula,
        family=plan.family,
        errors=plan.errors,
        terms=tuple(terms[i] for i in shown),
        coef=all_coef,
        se=se,
        statistic=statistic,
        p=p,
        ci=ci,
        vcov=all_vcov,
        df=df,
        df_model=df_model,
        dropped=tuple(terms[i] for i in shown if i not in estimated and i not in infinite),
        separated=separated,
        empty_levels=empty.labels,
        level_counts={} if plan.weights else empty.counts(figures["n"]),
        categories={category.name: category.levels for category in method.categories.levels},
        shared=tuple(name for name, group in groups.items() if group.is_shared),
        link=method.family.link,
        warnings=tuple(warnings),
        weights=plan.weights or None,
        subset=plan.subset or None,
        cluster=plan.cluster or None,
        clusters=clusters,
        effects=plan.effects or None,
        unit=plan.unit or None,
        time=plan.time or None,
        f=f,
        f_p=None if f is None else wald_p(f, df_model, df),
        **figures,
    )


def places_of(fit: Fit) -> list[int]:
    return [0, *(i + 1 for i in fit.kept)] if fit.intercept else list(fit.kept)


def aliases_of(fit: Fit, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """Express each dropped regressor in multiples of the kept ones. `names` are the regressors'."""
    kept = [INTERCEPT] * fit.intercept + [names[i] for i in fit.kept]
    return {
        names[j]: {name: multiple for name, multiple in zip(kept, multiples.tolist(), strict=True) if multiple}
        for j, multiples in fit.aliases.items()
    }
