"""The rounds after a Cox model's review: its baseline hazard, and its concordance in the strata that sites share."""

from dataclasses import replace

import numpy as np

from gramfed_core.analyses.results.cox_figures import BaselineHazard
from gramfed_core.analyses.survival.clock import FEWEST_TIMED, Clock
from gramfed_core.analyses.survival.concordance import NetConcordant, Ranks, RankSums
from gramfed_core.analyses.survival.cox_rows import Point
from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import ENTRY, EVENT
from gramfed_core.analyses.survival.interval_rows import IntervalSums
from gramfed_core.analyses.survival.likelihood import CoxColumns
from gramfed_core.analyses.survival.risk_sets import Events
from gramfed_core.analyses.survival.runs import sums_by
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Transform, required


def supplements_outline(model: CoxColumns) -> list[list[Query]]:
    rounds: list[list[Transform]] = [[IntervalSums(model, with_terms=False), RankSums(model)], [NetConcordant(model)]]
    return [] if model.follow_up.by_site else [[Query(each, shape=Shape.SUMS) for each in own] for own in rounds]


def on_all_strata(estimate: Point, exits: Exits) -> Point | None:
    """Return a point whose clock has every stratum with enough events for a baseline hazard, shared or not."""
    model = estimate.model
    exits = exits.only(np.bincount(exits.groups, exits.rows[:, EVENT])[exits.groups] >= FEWEST_TIMED)
    if model.follow_up.by_site or not len(exits):
        return None
    events, is_fine = Events(exits, is_efron=model.is_efron), bool(estimate.clock and estimate.clock.is_fine)
    return replace(estimate, clock=Clock(events, len(model.stratum_names()), is_fine=is_fine))


def _baseline_hazards(at: Point, sums: Floats) -> dict[str, BaselineHazard]:
    clock, centre, names = required(at.clock), required(at.centre), at.model.stratum_names()
    events, exits = clock.events, clock.events.exits
    sizes = events.at_risk[:, None] * clock.positive_line(sums.reshape(2, len(clock), 1))
    jumps = sums_by(events.slots, events.weights[:, None] / sizes, len(events.lines))[:, 0]
    link, hazards = float((centre * np.append(at.coef, 1)).sum()), {}
    for stratum in np.unique(clock.strata).tolist():
        own, is_own = exits.only(exits.groups == stratum), exits.groups[events.lines] == stratum
        times, hazard = exits.times[events.lines][is_own], np.cumsum(jumps[is_own])
        hazards[names[stratum]] = BaselineHazard(
            times, hazard, link, float(own.times[-1]), int(own.rows[:, :ENTRY].sum())
        )
    return hazards


def supplements(
    baseline: Point | None, last: Point, ranks: Ranks | None
) -> Rounds[tuple[dict[str, BaselineHazard], float]]:
    """Return the baseline hazards at one point, and the net concordant pairs at that of the `ranks`."""
    model = last.model
    wanted = [IntervalSums(model, baseline, with_terms=False)] * bool(baseline) + [RankSums(model, last, ranks)] * bool(
        ranks
    )
    totals = (yield [Query(each, shape=Shape.SUMS) for each in wanted]) if wanted else []
    hazards = _baseline_hazards(baseline, totals[0][0].total()) if baseline else {}
    if not ranks:
        return hazards, 0.0
    [[net]] = yield [Query(NetConcordant(model, replace(last, sums=totals[-1][0].total()), ranks), shape=Shape.SUMS)]
    return hazards, float(net.total()[0])
