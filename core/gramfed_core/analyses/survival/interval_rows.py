"""What a site sums for a Cox model with a common baseline. common_baseline.py has the mathematics."""

import numpy as np

from gramfed_core.analyses.survival.clock import Clock, most_intervals
from gramfed_core.analyses.survival.life_table import count_groups
from gramfed_core.analyses.survival.likelihood import CoxColumns, OfCox
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Weighted, fitted, required
from gramfed_core.frozen import frozen

_LARGEST_LOG_RISK = 50.0


@frozen(eq=False)
class RowsAtRisk:
    """The rows of a block that are at risk at some event."""

    used: Booleans  # for each row of the block, whether it is among them
    cells: Integers
    x: Floats  # centred, as the offset is
    offset: Floats
    eta: Floats

    @property
    def is_event(self) -> Booleans:
        return np.asarray(self.cells % 2 == 0)

    @property
    def risks(self) -> Floats:
        return np.exp(np.clip(self.eta, -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))

    def in_block(self, values: Floats) -> Floats:
        """Return values for all rows of the block, with 0 for those that are never at risk."""
        spread = np.zeros((len(self.used), *values.shape[1:]))
        spread[self.used] = values
        return spread


@frozen(eq=False)
class BaselinePoint:
    """The coefficients of one step, and what else a site needs to sum it."""

    model: CoxColumns
    code: int  # of an event
    clock: Clock
    centre: Floats  # of the regressors, and then of the offset
    scale: Floats  # g(t) of each interval, for the test of proportional hazards
    coef: Floats
    hazard: Floats | None = None  # each interval's level and slope, as predicted from an earlier step

    def rows(self, block: Block) -> RowsAtRisk:
        model, follow_up = self.model, self.model.follow_up
        cells = self.clock.cells(model.strata(block), follow_up.times(block), follow_up.events(block, self.code))
        used = cells >= 0
        x, offset = (
            block.values(model.regressors)[used] - self.centre[:-1],
            model.offsets(block)[used] - self.centre[-1],
        )
        return RowsAtRisk(used, cells[used], x, offset, x @ self.coef + offset)


@frozen
class AtPoint(OfCox):
    at: BaselinePoint | None = fitted()


class IntervalSums(AtPoint):
    """One row for a block: Σ E·e^η·(1, x) for each interval, and then the same with F."""

    @property
    def width(self) -> int:
        strata = count_groups(self.model.follow_up.strata)
        intervals = len(self.at.clock.events) if self.at else strata * most_intervals(strata)
        return 2 * intervals * (1 + len(self.model.regressors))

    def describe(self) -> str:
        return f"the risks and risk-weighted terms in wide intervals of time, at each step of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows = at.rows(block)
        values = rows.risks[:, None] * np.column_stack([np.ones(len(rows.x)), rows.x])
        return at.clock.exposed_sums(rows.cells, values).reshape(1, -1), None


@frozen
class Expected(AtPoint):
    """The regressors, weighted by each row's expected events, of which each counts g(t) to this power."""

    power: int = 0

    @property
    def width(self) -> int:
        return len(self.model.regressors)

    def describe(self) -> str:
        trend = ("", " and their times", " and their squared times")[self.power]
        return f"the terms, weighted by each row's expected events{trend}, at each step of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows, rates = at.rows(block), required(at.hazard) * at.scale**self.power
        expected = rows.risks * at.clock.accumulated(rows.cells, rates[:, :, None])[:, 0]
        return rows.in_block(rows.x), rows.in_block(expected)


class EventTerms(AtPoint):
    """Whether η is out of range; and an event's offset, its regressors, and those times g(t)."""

    @property
    def width(self) -> int:
        return 2 + 2 * len(self.model.regressors)

    def describe(self) -> str:
        return f"the terms of the events, as they are and weighted by time, in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        rows = at.rows(block)
        is_out = np.where(rows.is_event, abs(rows.eta), rows.eta) > _LARGEST_LOG_RISK
        observed = np.column_stack([rows.offset, rows.x, at.scale[at.clock.intervals(rows.cells), None] * rows.x])
        return rows.in_block(np.column_stack([is_out, rows.is_event[:, None] * observed])), None
