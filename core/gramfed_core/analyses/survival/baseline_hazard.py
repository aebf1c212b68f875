"""A Cox model's baseline hazard in each stratum, from the sums of the risks by interval."""

from dataclasses import replace

import numpy as np

from gramfed_core.analyses.results.cox_figures import BaselineHazard
from gramfed_core.analyses.survival.common_baseline import LARGEST_LOG_RISK, IntervalTransform
from gramfed_core.analyses.survival.cox_rows import Point
from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import ENTRY, EVENT
from gramfed_core.analyses.survival.intervals import FEWEST_TIMED, Intervals
from gramfed_core.analyses.survival.risk_sets import Events
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Weighted, required


class BaselineSums(IntervalTransform):
    """The sums of e^η by interval, in every stratum that has enough events for a baseline hazard, shared or not."""

    @classmethod
    def of(cls, at: Point, exits: Exits) -> "BaselineSums | None":
        """Return the sums at a point, given the pooled life table. None if no stratum gets a baseline hazard."""
        model = at.model
        exits = exits.only(np.bincount(exits.groups, exits.rows[:, EVENT])[exits.groups] >= FEWEST_TIMED)
        if model.follow_up.by_site or not len(exits):
            return None
        events, are_halved = Events(exits, is_efron=model.is_efron), bool(at.intervals and at.intervals.are_halved)
        return cls(model, replace(at, intervals=Intervals(events, len(model.stratum_names()), are_halved=are_halved)))

    @property
    def width(self) -> int:
        return self.sums_width(1)

    def describe(self) -> str:
        return f"the risks by interval of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows = at.shared_rows(block, site)
        risks, _ = rows.risks(rows.eta(at.coef), LARGEST_LOG_RISK)
        return required(at.intervals).sums(rows.sets, risks).reshape(1, -1), None

    def hazards(self, total: Floats) -> dict[str, BaselineHazard]:
        """Return the baseline hazard of each stratum, by its name."""
        at, names = required(self.at), self.model.stratum_names()
        intervals, link = required(at.intervals), float((required(at.centre) * np.append(at.coef, 1)).sum())
        events, exits = intervals.events, intervals.events.exits
        [risks] = intervals.positive_line(total.reshape(2, 1, -1))
        jumps, sizes = events.by_slot(events.weights / (events.at_risk * risks))[0], exits.rows[:, :ENTRY].sum(axis=1)
        hazards = {}
        for stratum in np.unique(intervals.strata).tolist():
            slots, lines = (
                slice(*np.searchsorted(each, [stratum, stratum + 1])) for each in (events.strata, exits.groups)
            )
            hazards[names[stratum]] = BaselineHazard(
                events.times[slots],
                np.cumsum(jumps[slots]),
                link,
                float(exits.times[lines][-1]),
                int(sizes[lines].sum()),
            )
        return hazards
