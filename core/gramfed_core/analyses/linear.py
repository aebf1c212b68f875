"""Least squares, weighted or not: one round, and a second for robust or clustered errors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from gramfed_core.analyses.inference import (
    places_of,
    rank_warnings,
    residual_warnings,
    tabulate,
    vanishing_warnings,
    wald,
)
from gramfed_core.analyses.layout import Design, Layout
from gramfed_core.analyses.model import Model
from gramfed_core.analyses.sandwich import sandwich
from gramfed_core.analyses.views import Analysis, Columns, Source, View, base_view
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.moments.moments import Moments, select
from gramfed_core.moments.solve import Fit, solve
from gramfed_core.names import fold, listed, quoted, suggestion
from gramfed_core.plan import ModelPlan, Plan


def least_squares(layout: Layout, design: Design) -> Analysis[Model]:
    source = Columns(design.places, design.weights)
    if design.weights is None:
        [[base]] = yield [base_view(layout)]
        moments = select(base, design.places)
    else:
        [[moments]] = yield [View(source)]
    return (yield from estimate(layout, design, source, moments))


def checked_solve(moments: Moments, intercept: bool, source: Moments | None = None) -> Fit:
    if moments.n == 0:
        raise ModelError("No row has a positive weight.")
    return solve(moments, intercept, source=source)


def estimate(layout: Layout, design: Design, source: Source, moments: Moments) -> Analysis[Model]:
    fit = checked_solve(moments, design.intercept)
    return (yield from infer(layout, design, source, fit, moments.n, places_of(fit), design.terms))


def infer(
    layout: Layout,
    design: Design,
    source: Source,
    fit: Fit,
    n: int,
    estimated: list[int],
    names: tuple[str, ...],
    absorbed: int = 0,
    nested: bool = True,
    **figures: Any,
) -> Analysis[Model]:
    """The errors and the table of any linear fit. `absorbed` counts the fixed effects.

    Those that are `nested` within the clusters cost clustered errors no degrees of freedom.
    """
    plan, k = design.plan, len(fit.coef)
    warnings = rank_warnings(fit, names) + residual_warnings(fit)
    df_resid = n - absorbed - k
    if df_resid < 1:
        raise ModelError(f"{n:,} rows are too few to estimate {k + absorbed:,} coefficients and their errors.")
    sigma = float((fit.rss / df_resid).sqrt())
    vcov, clusters = fit.unscaled * float(fit.rss / df_resid), None
    if plan.errors != "classical":
        scale = max(sigma, 1e-16 * math.sqrt(fit.tss / n))
        cluster = layout.spelled(plan.cluster)
        vcov, clusters = yield from sandwich(source, fit, plan.errors, cluster, sigma=scale, absorbed=absorbed > 0)
        if plan.errors == "hc1":
            vcov *= n / df_resid
        elif cluster:
            vcov *= (n - 1) / (n - k if nested else df_resid)
        warnings += vanishing_warnings(vcov, fit.unscaled * sigma**2)

    slopes = slice(int(design.intercept and not absorbed), None)
    df_model = len(fit.coef[slopes])
    unexplained = fit.rss / fit.tss if fit.tss else math.nan
    f = None
    if plan.errors != "classical" or plan.effects == "random":
        f = wald(fit.coef[slopes], vcov[slopes, slopes])
    elif df_model and fit.rss:
        f = float((fit.tss - fit.rss) * df_resid / (fit.rss * df_model))
    figures = {
        "r2": max(float(1 - unexplained), 0.0) if fit.tss else math.nan,
        "adj_r2": float(1 - unexplained * (n - design.intercept) / df_resid),
    } | figures
    return tabulate(
        design,
        estimated,
        fit.coef,
        vcov,
        df=df_resid if clusters is None else clusters - 1,
        clusters=clusters,
        warnings=warnings,
        f=f,
        n=n,
        df_resid=df_resid,
        sigma=sigma,
        **figures,
    )


def from_moments(moments: Moments, formula: str, levels: Mapping[str, tuple[str, ...]]) -> Model:
    """A model with classical errors, on columns whose moments are already known."""
    layout = Layout(Plan(levels=levels, models=(ModelPlan("main", formula),)))
    [design] = layout.designs
    places = [place_of([piece.name for piece in layout.features[place]], moments.columns) for place in design.places]
    try:
        next(estimate(layout, design, Columns(design.places), select(moments, places)))
    except StopIteration as finished:
        model: Model = finished.value
    return model


def place_of(factors: Sequence[str], columns: Sequence[str]) -> int:
    """Of the column that is named for these factors' product, in any order."""
    names = {fold(":".join(order)) for order in itertools.islice(itertools.permutations(factors), 720)}
    found, name = [i for i, column in enumerate(columns) if fold(column) in names], ":".join(factors)
    if len(found) > 1:
        raise PlanError(f"{quoted(name)} could be any of {listed(columns[i] for i in found)}. Rename one of them.")
    if not found:
        derived = " A power, log or product needs the rows: it must be a column when the moments are made."
        hint = derived if set(name) & set(":^(") else suggestion(name, columns)
        raise PlanError(f"{quoted(name)} is not among the columns: {listed(columns)}.{hint}")
    return found[0]
