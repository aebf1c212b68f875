"""What a site sums for the strata of a Cox model that sites share. common_baseline.py has the mathematics."""

import numpy as np

from gramfed_core.analyses.survival.clock import most_intervals
from gramfed_core.analyses.survival.cox_rows import AtPoint
from gramfed_core.analyses.survival.life_table import count_groups
from gramfed_core.analyses.survival.likelihood import OfCox
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted, required
from gramfed_core.frozen import frozen

_LARGEST_LOG_RISK = 50.0


def _risks(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))


@frozen
class StratumSites(Tally, OfCox):
    """Counts the sites that have rows in each stratum."""

    at_once = True

    @property
    def width(self) -> int:
        return count_groups(self.model.follow_up.strata)

    def describe(self) -> str:
        return f"the sites that have rows in each stratum of {self.model.describe()}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return np.unique(self.model.strata(block))


class ByInterval(AtPoint):
    """One row for a block: the sums of some values of its rows by the clock."""

    def sums_width(self, columns: int) -> int:
        strata = count_groups(self.model.follow_up.strata)
        return 2 * columns * (len(required(self.at.clock)) if self.at else 2 * strata * most_intervals(strata))


@frozen
class IntervalSums(ByInterval):
    """The sums of e^η·(1, x), or of e^η alone."""

    with_terms: bool = True

    @property
    def width(self) -> int:
        return self.sums_width(1 + self.with_terms * len(self.model.regressors))

    def describe(self) -> str:
        what = "and risk-weighted terms in wide intervals of time, at each step" if self.with_terms else "by interval"
        return f"the risks {what} of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows = at.shared_rows(block)
        values = np.column_stack([np.ones(len(rows.x)), *([rows.x] if self.with_terms else [])])
        return required(at.clock).sums(rows.sets, _risks(rows.eta(at.coef))[:, None] * values).reshape(1, -1), None


@frozen
class Expected(AtPoint):
    """The regressors, weighted by each row's expected events."""

    hazard: tuple[tuple[float, ...], ...] | None = fitted()  # each interval's level and slope, as predicted

    @property
    def width(self) -> int:
        return len(self.model.regressors)

    def describe(self) -> str:
        return f"the terms, weighted by each row's expected events, at each step of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows, x, expected = at.shared_rows(block), np.zeros((len(block), self.width)), np.zeros(len(block))
        exposures = required(at.clock).accumulated(rows.sets, np.array(required(self.hazard)))
        x[rows.places], expected[rows.places] = rows.x, _risks(rows.eta(at.coef)) * np.maximum(exposures, 0)
        return x, expected


class EventTerms(AtPoint):
    """Whether η is out of range; and an event's offset and regressors, times its weight."""

    @property
    def width(self) -> int:
        return 2 + len(self.model.regressors)

    def describe(self) -> str:
        return f"the terms of the events in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows, values = at.shared_rows(block), np.zeros((len(block), self.width))
        eta, is_event = rows.eta(at.coef), rows.sets.is_event
        observed = (is_event * rows.sets.weights)[:, None] * np.column_stack([rows.offset, rows.x])
        values[rows.places] = np.column_stack([np.where(is_event, abs(eta), eta) > _LARGEST_LOG_RISK, observed])
        return values, None
