"""What a site sums for a Cox model with a common baseline."""

import numpy as np

from gramfed_core.analyses.survival.efron import Efron
from gramfed_core.analyses.survival.grid import Grid, count_strata
from gramfed_core.analyses.survival.likelihood import CoxColumns, OfCox
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Weighted, fitted, required
from gramfed_core.frozen import frozen

_LARGEST_LOG_RISK = 50.0
FIGURES = 3  # that each cell has before its sums of the terms: its rows, Σe^offset and Σe^η


def most_cells(model: CoxColumns, grid: Grid | None) -> int:
    return 2 * (count_strata(model) * len(model.follow_up.times) if grid is None else grid.slots)


@frozen(eq=False)
class Point:
    """Where a fit stands, and what the sites need to sum the next step."""

    grid: Grid
    centre: Floats  # of the regressors, and then of the offset
    coef: Floats
    # For each cell and regressor, the first cell of the run over which it is summed. None if no regressor is.
    leaders: Integers | None = None
    hazard: Floats | None = None  # of each cell, as it is foreseen
    scale: Floats | None = None  # g(t) of each slot
    scaled_hazard: Floats | None = None
    mean_weight: float = 0.0

    def rows(self, block: Block) -> tuple[Integers, Floats, Floats, Floats]:
        """Each row's cell, centred regressors, centred offset and η."""
        model = self.grid.model
        x, offset = block.values(model.regressors) - self.centre[:-1], model.offsets(block) - self.centre[-1]
        return self.grid.cells(block), x, offset, x @ self.coef + offset


def _risks(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))


def _of_cells(values: Floats | None, cells: Integers) -> Floats:
    """0 for a row in no cell."""
    return np.asarray(np.append(required(values), 0.0)[cells])


@frozen(eq=False)
class Residuals:
    point: Point
    efron: Efron

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        cells, x, _, eta = self.point.rows(block)
        scores, surprises, used = np.zeros(x.shape), np.zeros(len(x)), cells >= 0
        scores[used], surprises[used] = self.efron.residuals(cells[used], x[used], _risks(eta[used]))
        return scores, surprises


@frozen
class AtPoint(OfCox):
    at: Point | None = fitted()

    weighs_rows = True


class CellSums(AtPoint):
    """For each cell its `FIGURES`, and then Σe^η·x over the run that it leads."""

    @property
    def width(self) -> int:
        terms = 0 if self.at and self.at.leaders is None else len(self.model.regressors)
        return most_cells(self.model, self.at.grid if self.at else None) * (FIGURES + terms)

    def describe(self) -> str:
        return (
            f"the rows, risks and risk-weighted terms of each merged interval, at each step of {self.model.describe()}"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        cells, x, offset, eta = at.rows(block)
        used, count = cells >= 0, 2 * at.grid.slots
        cells, risks = cells[used], _risks(eta[used])
        sums = [np.bincount(cells, each, count) for each in (None, _risks(offset[used]), risks)]
        for leaders, column in () if at.leaders is None else zip(at.leaders.T, x[used].T, strict=True):
            sums.append(np.bincount(leaders[cells], risks * column, count))
        return np.column_stack(sums).astype(np.float64).reshape(1, -1), None


class Expected(AtPoint):
    """The regressors, weighted by each row's expected events."""

    @property
    def width(self) -> int:
        return len(self.model.regressors)

    def describe(self) -> str:
        return f"the terms, weighted by each row's expected events at each step of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        cells, x, _, eta = required(self.at).rows(block)
        return x, _risks(eta) * _of_cells(required(self.at).hazard, cells)

    def shortfall(self, block: Block, site: SiteFacts) -> Floats:
        weights = required(self.apply(block, site)[1])
        return required(self.at).mean_weight * (weights > 0) - weights


class Observed(AtPoint):
    """Whether η is out of range; an event's offset and regressors; and the row's part of the score for x·g(t)."""

    @property
    def width(self) -> int:
        return 2 + 2 * len(self.model.regressors)

    def describe(self) -> str:
        return f"the terms of the events, and each row's score for a trend over time, in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        cells, x, offset, eta = at.rows(block)
        is_event = cells % 2 == 0
        is_out = (cells >= 0) & (np.where(is_event, abs(eta), eta) > _LARGEST_LOG_RISK)
        surprise = is_event * _of_cells(at.scale, cells // 2) - _risks(eta) * _of_cells(at.scaled_hazard, cells)
        return np.column_stack([is_out, is_event * offset, is_event[:, None] * x, surprise[:, None] * x]), None
