"""Rubin's rules, with Barnard and Rubin's degrees of freedom, as `mice::pool` has them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.results.further_parameters import FurtherParameters
from gramfed_core.analyses.results.impute_summary import Imputation
from gramfed_core.analyses.results.model import Model
from gramfed_core.engine.record import to_json
from gramfed_core.errors import ModelError
from gramfed_core.names import listed

_LEAST_SHARE = 1e-4  # of the variance that is due to the gaps, in the degrees of freedom
_FAR_TOO_FEW = 0.02  # the fraction of missing information over m, at which another seed would give other intervals


def _unsettled(fits: Sequence[Model]) -> list[str]:
    """Return the terms that have an estimate in some copies only."""
    estimated = [{term for term, coef in zip(fit.terms, fit.coef, strict=True) if not np.isnan(coef)} for fit in fits]
    listings = [set(fit.terms) for fit in fits]
    return sorted({term for sets in (estimated, listings) for term in set.union(*sets) - set.intersection(*sets)})


def _common(fits: Sequence[Model]) -> Model:
    """Return the first fit, less what differs between the copies and cannot be pooled, such as the deviance."""
    blank: dict[str, Any] = {
        field.name: None
        for field in dataclasses.fields(fits[0])
        if field.default is None and len({to_json(getattr(fit, field.name)) for fit in fits}) > 1
    }
    if counts := fits[0].event_counts:
        alike = (name for name in counts.groups if all(_groups(fit).get(name) == counts.groups[name] for fit in fits))
        blank["event_counts"] = replace(counts, groups={name: counts.groups[name] for name in alike})
    if fits[0].iterations:
        blank["iterations"] = max(fit.iterations or 0 for fit in fits)
    if "gap" in blank:  # of a Cox model from the exact fit
        blank["gap"] = max(vars(fit)["gap"] or 0.0 for fit in fits)
    return replace(fits[0], **blank)


def _groups(fit: Model) -> dict[str, Any]:
    return fit.event_counts.groups if fit.event_counts else {}


def _pooled_parameters(fits: Sequence[Model]) -> FurtherParameters | None:
    """Return the mean of any further parameters, with Rubin's standard errors."""
    if not (found := [fit.parameters for fit in fits if fit.parameters]):
        return None
    estimates, variances = np.array([each.estimate for each in found]), np.array([each.se**2 for each in found])
    total = variances.mean(axis=0) + (1 + 1 / len(found)) * estimates.var(axis=0, ddof=1)
    return FurtherParameters(found[0].names, estimates.mean(axis=0), np.sqrt(total))


def pooled(fits: Sequence[Model], title_of: Callable[[str], str], **about: Any) -> Model:
    """Pool the fits by Rubin's rules. `about` are the fields of `Imputation` that the fits do not give."""
    from scipy import special

    if unsettled := listed(map(title_of, _unsettled(fits))):
        raise ModelError(f"Only some imputations give {unsettled} an estimate. Merge levels or drop the term.")
    m, first = len(fits), fits[0]
    coef = first.coef + np.sum([fit.coef - first.coef for fit in fits], axis=0) / m
    between = np.sum([np.outer(fit.coef - coef, fit.coef - coef) for fit in fits], axis=0) * ((1 + 1 / m) / (m - 1))
    vcov = np.sum([fit.vcov for fit in fits], axis=0) / m + between
    se = np.sqrt(np.diag(vcov))
    complete = max(first.df_resid if first.events is None else first.events - first.df_model, 1)
    with np.errstate(all="ignore"):
        share = np.diag(between) / np.diag(vcov)
        floored = np.maximum(share, _LEAST_SHARE)
        df = 1 / (floored**2 / (m - 1) + (complete + 3) / ((complete + 1) * complete * (1 - floored)))
        riv, statistic, reach = share / (1 - share), coef / se, se * special.stdtrit(df, 0.975)
        fmi, ci = (riv + 2 / (df + 3)) / (riv + 1), np.column_stack([coef - reach, coef + reach])
        ratios = {} if first.ratio is None else {"ratio": np.exp(coef), "ratio_ci": np.exp(ci)}
    warnings = list(dict.fromkeys(warning for fit in fits for warning in fit.warnings))
    worst = max(fmi[np.isfinite(fmi)], default=0.0)
    if about["imputed"] and worst / m > _FAR_TOO_FEW:
        warnings.append(
            f"Up to {worst:.0%} of a term's information is missing, so with {m} imputations its interval depends on "
            f"the seed. Ask for impute = {math.ceil(10 * worst) * 10}."
        )
    return replace(
        _common(fits),
        coef=coef,
        se=se,
        statistic=statistic,
        p=2 * special.stdtr(df, -abs(statistic)),
        ci=ci,
        vcov=vcov,
        parameters=_pooled_parameters(fits),
        df=max(int(min(df[np.isfinite(df)], default=complete)), 1),
        warnings=tuple(warnings),
        imputation=Imputation(m=m, terms=first.terms, fmi=fmi, riv=riv, df=df, **about),
        **ratios,
    )
