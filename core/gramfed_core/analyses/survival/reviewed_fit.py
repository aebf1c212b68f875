"""The rounds of a Cox model after its start: the steps, their review, and the baseline hazard and concordance.

An exact fit sums all of those in the round of its last step. With shared strata, the review takes the next round and
corrects the estimate, and one more gives the rest. If such a fit may be far from the exact one, it is made once more on
halved intervals.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.results.cox_figures import BaselineHazard
from gramfed_core.analyses.survival.baseline_hazard import BaselineSums
from gramfed_core.analyses.survival.concordance import NetConcordant, PredictorCounts, Ranks, RankSums
from gramfed_core.analyses.survival.cox_columns import CoxQuadratic
from gramfed_core.analyses.survival.cox_rows import Point
from gramfed_core.analyses.survival.intervals import Intervals
from gramfed_core.analyses.survival.objective import CoxObjective, by_transform, queries_of
from gramfed_core.analyses.survival.review import Review, ReviewSums
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Transform, required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.frozen import frozen

# Estimated gaps from the exact fit, in standard errors.
_REFINED_ABOVE = 0.05
_MANY_EVENTS, _REFUSED_ABOVE = 300, (0.1, 0.24)  # with so many events, and with fewer
_LARGE_RISK_SET = 20  # rows


@frozen(eq=False)
class CoxFit:
    """The estimate of a Cox model."""

    optimum: Optimum[CoxQuadratic]
    aliases: dict[int, Floats]
    last: Point  # where it is reviewed
    step: NewtonStep  # from there to the estimate, with the sites' corrections
    totals: dict[Transform, Any] | None  # what has been summed beside the steps, unless that is still to do
    gap: float | None = None  # None for an exact fit

    @property
    def estimate(self) -> Floats:
        return self.last.coef + self.step.move


@frozen(eq=False)
class Diagnostics:
    """What is reported beside a Cox model's estimate."""

    review: Review
    concordance: float | None
    hazards: dict[str, BaselineHazard]


def fit_outline(objective: CoxObjective) -> list[list[Query]]:
    """Return the outline of the rounds of `fit_cox` and `diagnose`."""
    model, [step, *_] = objective.model, objective.later()
    if model.follow_up.by_site:
        return [step + queries_of([ReviewSums(model)])] * (objective.most_steps + 1)
    exact, counts = queries_of([ReviewSums(model), BaselineSums(model)]), queries_of([PredictorCounts(model)])
    steps, review = (
        [step + counts] * (objective.most_steps + 1),
        step + queries_of([ReviewSums(model), RankSums(model)]),
    )
    last = queries_of([BaselineSums(model), NetConcordant(model)])
    return [*(queries + exact for queries in steps), review, *steps, review, exact + last]


def _summed(queries: list[Query]) -> Rounds[dict[Transform, Any]]:
    return by_transform(queries, (yield queries)) if queries else {}


def _review_in(totals: Mapping[Transform, Any], terms: int) -> Review:
    return next(Review(total, terms) for each, total in totals.items() if isinstance(each, ReviewSums))


def collapses(intervals: Intervals, sums: Floats) -> bool:
    """Whether the line of a large risk set's mean risk falls nearly to 0, as where a few rows outweigh all others."""
    events = intervals.events
    at_risk = events.exits.unweighted().at_risk[events.lines][events.slots]
    is_flattened = intervals.line(sums[:, :1]) != intervals.positive_line(sums[:, :1])
    return bool((is_flattened & (at_risk >= _LARGE_RISK_SET)).any())


def review_at(
    objective: CoxObjective, coef: Floats, beside: Iterable[Transform] = ()
) -> Rounds[tuple[Point, Review, dict[Transform, Any]]]:
    """Review shared strata near the objective's best step. Return the point with its sums, the review and totals."""
    # The review corrects for sums that are only predicted. The robust errors need the true ones, so those go along.
    common, last = required(objective.common), objective.point(coef)
    predicted, shared = replace(last, sums=required(common.best).sums_at(coef)), common.transform(last)
    totals = yield from _summed(queries_of([ReviewSums(objective.model, predicted, objective.curve), shared, *beside]))
    return replace(last, sums=shared.by_interval(totals[shared])[1]), _review_in(totals, len(coef)), totals


def gap_of(last: Point, review: Review, corrected: NewtonStep, places: list[int], unit: float) -> float:
    """Return how many standard errors one of these coefficients may be from the exact fit.

    `unit` is an event's mean weight.
    """
    if collapses(required(last.intervals), required(last.sums)) or not set(places) <= set(corrected.kept):
        return math.inf
    errors = review.likely_errors(corrected.inverse, corrected.move)[places]
    return float(np.max(errors / np.sqrt(np.diag(corrected.inverse)[places] * unit), initial=0))


def is_near(gap: float, objective: CoxObjective) -> bool:
    """Whether a fit with this gap may be given."""
    return gap <= _REFUSED_ABOVE[objective.events < _MANY_EVENTS]


def far_from_exact(size: str) -> ModelError:
    return ModelError(
        f"With a baseline that the sites share, a coefficient could be {size} from the exact fit. That happens "
        "with few events, small strata, or a few rows whose risk is far above the others'. Add strata(@site), "
        "which is exact; or use fewer strata, or the log of a skewed term."
    )


def _fit_once(objective: CoxObjective, start: Floats) -> Rounds[CoxFit]:
    optimum, aliases = yield from objective.maximise(start)
    model, last, totals = objective.model, objective.point(optimum.last.at), optimum.last.closing
    if not last.intervals:
        return CoxFit(optimum, aliases, last, optimum.step, totals)
    if totals is None:
        totals = yield from _summed(objective.closing(last))
    ranked = [
        RankSums(model, each.at, Ranks(required(each.spread), counts))
        for each, counts in totals.items()
        if isinstance(each, PredictorCounts)
    ]
    last, review, totals = yield from review_at(objective, optimum.estimate, ranked)
    step = objective.solve(review.information, review.score)
    finite = [place for place in optimum.first_step.kept if place not in optimum.infinite]
    return CoxFit(optimum, aliases, last, step, totals, gap_of(last, review, step, finite, objective.unit))


def fit_cox(objective: CoxObjective, start: Floats) -> Rounds[CoxFit]:
    """Fit a prepared objective, and refuse a fit that may be far from the exact one."""
    fit = yield from _fit_once(objective, start)
    if (intervals := fit.last.intervals) and not intervals.are_halved and not (fit.gap or 0) <= _REFINED_ABOVE:
        objective.halve_intervals()
        start = 0 * start if fit.optimum.infinite else fit.optimum.estimate
        fit = replace((yield from _fit_once(objective, start)), aliases=fit.aliases)
    if not is_near(gap := fit.gap or 0, objective):
        raise far_from_exact(f"{gap:.2f} standard errors" if gap < 1 else "a standard error or more")
    return fit


def diagnose(objective: CoxObjective, fit: CoxFit) -> Rounds[Diagnostics]:
    """Sum what is still missing of a fit's diagnostics. The life table must be finished."""
    model, intervals, is_finite = objective.model, fit.last.intervals, not fit.optimum.infinite
    totals = fit.totals or (yield from _summed(objective.closing(fit.last)))
    if intervals:
        pairs = [
            NetConcordant(model, replace(required(each.at), sums=sums), each.ranks)
            for each, sums in totals.items()
            if isinstance(each, RankSums)
        ]
        baseline = BaselineSums.of(objective.point(fit.estimate), objective.table.exits) if is_finite else None
        totals = totals | (yield from _summed(queries_of([*pairs, baseline])))
    review = _review_in(totals, len(fit.estimate))
    net = review.net_concordant + sum(float(net[0]) for each, net in totals.items() if isinstance(each, NetConcordant))
    count = 0.0 if model.follow_up.has_competing_risks else review.pairs + (intervals.events.pairs if intervals else 0)
    hazards = [each.hazards(sums) for each, sums in totals.items() if isinstance(each, BaselineSums) and is_finite]
    return Diagnostics(review, (1 + net / count) / 2 if count else None, hazards[0] if hazards else {})
