"""A Cox model's steps and their review, once more on a finer clock if the first fit may be far from the exact one."""

import math
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.survival.clock import Clock
from gramfed_core.analyses.survival.concordance import PredictorCounts, Ranks
from gramfed_core.analyses.survival.cox_rows import Point
from gramfed_core.analyses.survival.likelihood import CoxQuadratic
from gramfed_core.analyses.survival.objective import CoxObjective
from gramfed_core.analyses.survival.product_limit import product_limit
from gramfed_core.analyses.survival.review import EventsByTerm, Review, ReviewSums
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum
from gramfed_core.estimation.step import NewtonStep, quadratic_form
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, rounded_gram

# Estimated gaps from the exact fit, in standard errors.
_REFINED_ABOVE = 0.05
_MANY_EVENTS, _REFUSED_ABOVE = 300, (0.1, 0.24)  # with so many events, and with fewer
_LARGE_RISK_SET = 20  # rows


@frozen(eq=False)
class ReviewedFit:
    optimum: Optimum[CoxQuadratic]
    aliases: dict[int, Floats]
    last: Point  # where it was reviewed
    step: NewtonStep  # from there to the estimate, with the sites' corrections
    gap: float | None  # None for an exact fit
    review: Review
    by_term: Floats  # the total of `EventsByTerm`
    ranks: Ranks | None  # if the concordance needs further rounds

    @property
    def estimate(self) -> Floats:
        return self.last.coef + self.step.move

    @property
    def loglik(self) -> float:
        return float(self.review.loglik + self.step.gain / 2)


def reviewed_outline(objective: CoxObjective) -> list[list[Query]]:
    """Return the outline of the rounds that may follow the objective's own."""
    model = objective.model
    review = [Query(each, shape=Shape.SUMS) for each in (ReviewSums(model), EventsByTerm(model))]
    if model.follow_up.by_site:
        return [review]
    review.append(Query(PredictorCounts(model), shape=Shape.COUNTS))
    return [review, *objective.refit_outline(), review]


def _spread(plain: Moments, coef: Floats) -> float:
    """Return the standard deviation of the linear predictor, from the moments of the regressors and any offset."""
    gram = rounded_gram(plain, plain.mean())
    variance = quadratic_form(gram[1:, 1:], np.append(coef, 1.0)[: len(gram) - 1]) / gram[0, 0]
    return math.sqrt(variance) if variance > 0 else 1.0


def _collapses(clock: Clock, sums: Floats) -> bool:
    """Whether the line of a large risk set's mean risk falls nearly to 0, as where a few rows outweigh all others."""
    events = clock.events
    at_risk = events.exits.unweighted().at_risk[events.lines][events.slots]
    return bool(((clock.line(sums)[:, 0] != clock.positive_line(sums)[:, 0]) & (at_risk >= _LARGE_RISK_SET)).any())


def _gap(review: Review, optimum: Optimum[CoxQuadratic], corrected: NewtonStep, unit: float) -> float:
    """Return how many standard errors a coefficient may be from the exact fit. `unit` is an event's mean weight."""
    finite = [place for place in optimum.first_step.kept if place not in optimum.infinite]
    if not set(finite) <= set(corrected.kept):
        return math.inf
    errors = review.likely_errors(corrected.inverse, corrected.move - optimum.step.move)[finite]
    return float(max(errors / np.sqrt(np.diag(corrected.inverse)[finite] * unit)))


def _fit_once(objective: CoxObjective, start: Floats, plain: Moments) -> Rounds[ReviewedFit]:
    optimum, aliases = yield from objective.maximise(start)
    model, last = objective.model, replace(objective.point(optimum.last.at), sums=optimum.last.sums)
    curve, spread = product_limit(objective.table.exits.unweighted().regrouped()), _spread(plain, last.coef)
    queries = [Query(each, shape=Shape.SUMS) for each in (ReviewSums(model, last, curve), EventsByTerm(model, last))]
    if last.clock and not model.follow_up.has_competing_risks:
        queries.append(Query(PredictorCounts(model, last, spread), shape=Shape.COUNTS))
    [reviewed], [by_term], *binned = yield queries
    review, ranks = Review(reviewed.total(), len(start)), Ranks(spread, binned[0][0]) if binned else None
    step = objective.solve(review.information, review.score) if last.clock else optimum.step
    gap = _gap(review, optimum, step, objective.unit) if last.clock else None
    if last.clock and last.sums is not None and _collapses(last.clock, last.sums):
        gap = math.inf
    return ReviewedFit(optimum, aliases, last, step, gap, review, by_term.total(), ranks)


def reviewed_fit(objective: CoxObjective, start: Floats, plain: Moments) -> Rounds[ReviewedFit]:
    """Fit a prepared objective, and refuse a fit that may be far from the exact one."""
    fit = yield from _fit_once(objective, start, plain)
    if (clock := fit.last.clock) and not clock.is_fine and not (fit.gap or 0) <= _REFINED_ABOVE:
        start = 0 * start if fit.optimum.infinite else fit.optimum.estimate
        yield from objective.use(Clock(clock.events, len(objective.model.stratum_names()), is_fine=True), start)
        fit = replace((yield from _fit_once(objective, start, plain)), aliases=fit.aliases)
    if not (gap := fit.gap or 0) <= _REFUSED_ABOVE[objective.events < _MANY_EVENTS]:
        size = f"{gap:.2f} standard errors" if gap < 1 else "a standard error or more"
        raise ModelError(
            f"With a baseline that the sites share, a coefficient could be {size} from the exact fit. That happens "
            "with few events, small strata, or a few rows whose risk is far above the others'. Add strata(@site), "
            "which is exact; or use fewer strata, or the log of a skewed term."
        )
    return fit
