"""`Point`: the coefficients of one step of a Cox model, and how a site sets its rows against the events."""

import numpy as np

from gramfed_core.analyses.survival.cox_columns import CoxColumns, CoxTransform
from gramfed_core.analyses.survival.follow_up import EVENT, Spells
from gramfed_core.analyses.survival.intervals import Intervals
from gramfed_core.analyses.survival.life_table import own_exits
from gramfed_core.analyses.survival.risk_sets import Events, RiskSets
from gramfed_core.analyses.survival.risks import CoxRows, Risks, SharedRisks
from gramfed_core.analyses.survival.runs import numbered
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, fitted, required
from gramfed_core.frozen import frozen


def _centre_within(columns: Floats, strata: Integers, is_used: Booleans) -> None:
    """Centre each column in place, within strata. A constant, and a row that is not used, become exactly 0."""
    (distinct, strata), used, unused = numbered(strata), np.flatnonzero(is_used), np.flatnonzero(~is_used)
    sizes, any_used = np.maximum(np.bincount(strata, is_used), 1), np.zeros(len(distinct), dtype=np.int64)
    any_used[strata[used]] = used
    for column in (each for each in columns if each.any()):
        column -= column[any_used][strata]
        column[unused] = 0
        column -= (np.bincount(strata, column) / sizes)[strata]
        column[unused] = 0


@frozen(eq=False)
class Point:
    """Some coefficients. The strata that have `intervals` are shared, and each of the others lies within one site."""

    model: CoxColumns
    code: int  # of an event
    coef: Floats
    centre: Floats | None = None  # of the regressors, and then of the offset
    intervals: Intervals | None = None
    sums: Floats | None = None  # all sites', by interval, once they are known at this point

    def _spells(self, block: Block, *, shared: bool) -> tuple[Integers | slice, Spells]:
        """Return the places and spells of the rows in the shared strata, or in the others."""
        spells = self.model.follow_up.spells(block, self.code, self.model.strata(block))
        is_shared = np.isin(spells.groups, self.intervals.strata if self.intervals else ())
        is_taken = (is_shared == shared) & (spells.weights > 0)
        places = slice(None) if is_taken.all() else np.flatnonzero(is_taken)
        return places, spells.only(places)

    def _columns(self, block: Block, places: Integers | slice) -> Floats:
        """Return a copy of the terms, and then the offset."""
        columns = (*map(block.column, self.model.regressors), self.model.offsets(block))
        return np.array([each[places] for each in columns])

    def local_rows(self, block: Block, site: SiteFacts) -> CoxRows | None:
        """Return a site's rows in the strata that are not shared, or None if those have no event."""

        def rows() -> CoxRows | None:
            places, spells = self._spells(block, shared=False)
            if not (spells.kinds == EVENT).any():
                return None
            exits, lines = own_exits(spells, self.model.follow_up.causes)
            sets = RiskSets(Events(exits, is_efron=self.model.is_efron), spells, lines)
            _centre_within(columns := self._columns(block, places), sets.strata, sets.is_used)
            return CoxRows(places, sets, columns[:-1], columns[-1])

        return site.kept("Cox: local rows", (self.model, self.code, self.intervals), rows)

    def shared_rows(self, block: Block, site: SiteFacts) -> CoxRows:
        """Return a site's rows in the shared strata."""

        def rows() -> CoxRows:
            intervals, (places, spells) = required(self.intervals), self._spells(block, shared=True)
            sets = RiskSets(intervals.events, spells, intervals.events.exits.lines_of(*spells.records()[:2]))
            columns = self._columns(block, places)
            columns -= required(self.centre)[:, None]
            columns[:, ~sets.is_used & ~np.isin(sets.strata, intervals.strata[~intervals.is_timed])] = 0
            return CoxRows(places, sets, columns[:-1], columns[-1])

        return site.kept("Cox: shared rows", self.intervals, rows)

    def local_risks(self, block: Block, site: SiteFacts) -> Risks | None:
        rows = self.local_rows(block, site)
        return site.kept("Cox: risks", self, lambda: Risks(rows, rows.eta(self.coef)) if rows else None)

    def risks(self, block: Block, site: SiteFacts) -> list[Risks]:
        """Return the risks of all of a site's rows: in the strata that are its own, and in those that it shares."""
        found = [risks] if (risks := self.local_risks(block, site)) else []
        if self.intervals:
            rows = self.shared_rows(block, site)
            found.append(SharedRisks(rows, rows.eta(self.coef), self.intervals, required(self.sums)))
        return found

    def residuals(self, block: Block, site: SiteFacts) -> Floats:
        """Return each row's score residual, times its weight."""
        scores = np.zeros((len(self.coef), len(block)))
        for risks in self.risks(block, site):
            scores[:, risks.rows.places] = risks.residuals()
        return scores.T


@frozen
class PointTransform(CoxTransform):
    """A transform of a Cox model's rows at some coefficients."""

    at: Point | None = fitted()
