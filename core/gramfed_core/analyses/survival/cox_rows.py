"""`Point`: the coefficients of one step of a Cox model, and how a site sets its rows against the events."""

from collections.abc import Iterator

import numpy as np

from gramfed_core.analyses.survival.clock import Clock
from gramfed_core.analyses.survival.follow_up import EVENT, Spells
from gramfed_core.analyses.survival.life_table import own_exits
from gramfed_core.analyses.survival.likelihood import CoxColumns, OfCox
from gramfed_core.analyses.survival.risk_sets import Events, RiskSets
from gramfed_core.analyses.survival.risks import CoxRows, Risks, SharedRisks
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import fitted, required
from gramfed_core.frozen import frozen


def _centre_within(values: Floats, strata: Integers, is_used: Booleans) -> None:
    """Centre each column in place, within runs of strata. A constant, and a row that is not used, become exactly 0."""
    starts = np.flatnonzero(np.diff(strata, prepend=-1))
    lengths, sizes = np.diff(starts, append=len(strata)), np.maximum(np.add.reduceat(1 * is_used, starts), 1)
    any_used = np.maximum.reduceat(np.arange(len(strata)) * is_used, starts)
    for column in values.T:
        column -= np.repeat(column[any_used], lengths)
        column *= is_used
        column -= np.repeat(np.add.reduceat(column, starts) / sizes, lengths)
        column *= is_used


@frozen(eq=False)
class Point:
    """The strata that have intervals of the `clock` are shared. Each of the others lies within one site."""

    model: CoxColumns
    code: int  # of an event
    coef: Floats
    centre: Floats | None = None  # of the regressors, and then of the offset
    clock: Clock | None = None
    sums: Floats | None = None  # all sites', by the clock, once they are known at this point

    def _rows(self, block: Block, *, shared: bool) -> tuple[Integers, Spells, Floats]:
        """Return the places, spells, and terms and offset of the rows in the shared strata, or in the others.

        They are in the order of their strata and times, in which searches and sums are quick.
        """
        strata = self.model.strata(block)
        spells = self.model.follow_up.spells(block, self.code, strata)
        places = np.flatnonzero(
            (np.isin(strata, self.clock.strata if self.clock else ()) == shared) & (spells.weights > 0)
        )
        places = places[np.argsort(spells.times[places])]
        short = strata.astype(np.min_scalar_type(strata.max(initial=0)))  # which NumPy sorts by radix
        places = places[np.argsort(short[places], kind="stable")]
        values = np.empty((len(places), len(self.coef) + 1), order="F")
        for column, feature in zip(values.T, self.model.regressors, strict=False):
            column[:] = block.column(feature).take(places)
        values[:, -1] = self.model.offsets(block).take(places)
        return places, spells.only(places), values

    def local_rows(self, block: Block) -> CoxRows | None:
        """Return a site's rows in the strata that are not shared, or None if those have no event."""
        places, spells, values = self._rows(block, shared=False)
        if not (spells.kinds == EVENT).any():
            return None
        sets = RiskSets(Events(own_exits(spells, self.model.follow_up.causes), is_efron=self.model.is_efron), spells)
        _centre_within(values, sets.strata, sets.is_used)
        return CoxRows(places, sets, values[:, :-1], values[:, -1])

    def shared_rows(self, block: Block) -> CoxRows:
        clock, (places, spells, values) = required(self.clock), self._rows(block, shared=True)
        sets = RiskSets(clock.events, spells)
        values -= required(self.centre)
        values[~sets.is_used & ~np.isin(sets.strata, clock.strata[~clock.is_timed])] = 0
        return CoxRows(places, sets, values[:, :-1], values[:, -1])

    def risks(self, block: Block) -> Iterator[Risks]:
        """Yield the risks of all of a site's rows: in the strata that are its own, and in those that it shares."""
        if rows := self.local_rows(block):
            yield Risks(rows, rows.eta(self.coef))
        if self.clock:
            rows = self.shared_rows(block)
            yield SharedRisks(rows, rows.eta(self.coef), self.clock, required(self.sums))

    def residuals(self, block: Block) -> Floats:
        scores = np.zeros((len(block), len(self.coef)))
        for risks in self.risks(block):
            scores[risks.rows.places] = risks.residuals()
        return scores


@frozen
class AtPoint(OfCox):
    at: Point | None = fitted()
