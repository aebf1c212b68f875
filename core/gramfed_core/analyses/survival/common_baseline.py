"""A Cox model whose baseline the sites share, on times that are rounded up to a public grid.

Each step sums e^η by cell, and the terms under weights that hold the cells' hazards. Those hazards follow from the
step's own total, so the sites use foreseen ones, and the difference is put right afterwards. It vanishes at the end.

The information needs each cell's mean of the terms too. Where a level has few rows in a cell, that mean is taken over
a run of cells. The score does not depend on it, so the coefficients stay exact, and only the errors move.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.efron import Efron, portable_product
from gramfed_core.analyses.survival.grid import Exits, Grid, Horizons
from gramfed_core.analyses.survival.interval_rows import FIGURES, CellSums, Expected, Observed, Point, Residuals
from gramfed_core.analyses.survival.likelihood import CoxSlope, Likelihood
from gramfed_core.analyses.survival.newton import OVERFLOW
from gramfed_core.analyses.survival.sides import (
    EventSides,
    FlagCounts,
    Sides,
    Spread,
    count_sides,
    higher_values,
    term_of,
)
from gramfed_core.array_types import Floats, Integers
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.cells import columns_of
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import required
from gramfed_core.errors import ModelError
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import Moments, gram_about
from gramfed_core.names import listed

_SETTLED = 1e-8  # by how much a foreseen hazard may be off at the last step
_CONSTANT = 1e-13  # of a term's squares: what rounding leaves of its information, if it varies in no risk set


def _about_exp(z: Floats) -> Floats:
    """With the same bits on every machine."""
    value = (2048 + np.clip(z, -50, 50)) / (2048 - np.clip(z, -50, 50))
    for _ in range(10):
        value = value * value
    return value


def _total(weights: Floats, rows: Floats) -> Floats:
    return np.asarray((weights[:, None] * rows).sum(axis=0))


class CommonBaseline(Likelihood):
    def _exits(self) -> Exits:
        return Exits(self.model, least=self.scope.min_count)

    def _sides(self, at: Point | None) -> tuple[Sides, Sides]:
        least = self.scope.min_count
        return Sides(self.model, at, least=least), EventSides(self.model, at, least=least)

    def _preparing(self, at: Point | None, highs: tuple[float, ...] | None = None) -> list[Query]:
        flags = FlagCounts(self.model, at.grid if at else None, highs)
        counts = (Query(tally, shape=Shape.COUNTS) for tally in (*self._sides(at), flags))
        return [Query(CellSums(self.model, at), shape=Shape.SUMS), *counts]

    def _step(self, at: Point | None) -> list[Query]:
        sums = (Query(kind(self.model, at), shape=Shape.SUMS) for kind in (CellSums, Observed))
        return [*sums, Query(Expected(self.model, at))]

    def first_query(self) -> Query:
        return Query(self._exits(), shape=Shape.COUNTS)

    def later(self, steps: int) -> Iterable[Sequence[Query]]:
        has_others = any(getattr(other, "times", ()) and other.table == "model" for other in self.scope.others)
        horizons = [Query(Horizons(self.model), shape=Shape.COUNTS)] * has_others
        return [[query.outline() for query in (*self._preparing(None), *horizons)], *[self._step(None)] * steps]

    def _horizons(self, grid: Grid) -> list[Horizons]:
        """If an earlier model of the same outcome ends at another time."""
        follow_up, own = self.model.follow_up, {float(ends[-1]) for ends in grid.ends if len(ends)}
        if self.scope.min_count == 1:
            return []
        earlier = self.scope.hints.setdefault((follow_up.time.expression, follow_up.status.columns), [])
        ends = own.union(*earlier) if any(other != own for other in earlier) else ()
        earlier.append(own)
        return [Horizons(self.model, grid.code, tuple(sorted(ends)), least=self.scope.min_count)] if ends else []

    def prepare(self, total: Integers, code: int, plain: Moments, start: Floats) -> Rounds[None]:
        grid = Grid.of(self._exits(), self._exits().read(total, self.scope), code)
        self.times, self.warnings = tuple(grid.ends), list(grid.warnings)
        point = Point(grid, plain.mean() if self.model.offset else np.append(plain.mean(), 0.0), start)
        highs = higher_values(plain, len(start)) if self.scope.min_cell == 1 else np.full(len(start), np.nan)
        horizons = self._horizons(grid)
        asked = [
            *self._preparing(point, tuple(highs.tolist())),
            *(Query(each, shape=Shape.COUNTS) for each in horizons),
        ]
        [sums], [by_cell], [of_events], [flags], *between = yield asked
        for tally, [counts] in zip(horizons, between, strict=True):
            if not tally.runs.singles(tally.read(counts, self.scope).is_safe).all():
                raise ModelError(
                    "Too few events lie between the last of its `times` and that of an earlier model, and the two "
                    "models' sums would show them. Let both end at the same time."
                )
        rows, null_risks, risks = sums.total().reshape(-1, FIGURES).T
        self._events, self._rows = np.rint(rows[0::2]).astype(np.int64), rows
        self._null_risks = null_risks
        self._null = Efron(grid.lengths, self._events, null_risks[:, None]).log_sizes()
        self._steps, scale = np.unique(np.concatenate(grid.ends), return_inverse=True)
        leaders, mean_weight = self._leaders(point, by_cell, of_events), self._events.sum() / rows.sum()
        shares = flags.reshape(len(rows), -1) / np.maximum(rows, 1)[:, None]
        self._spread = Spread(leaders, highs - 1 - point.centre[:-1], shares)
        self._point = replace(point, leaders=leaders, scale=scale.astype(np.float64), mean_weight=mean_weight)
        # The highest point so far, with its cells' risks and means.
        self._best = -np.inf, start, risks, np.zeros((len(risks), len(start)))

    def _leaders(self, point: Point, by_cell: Integers, of_events: Integers) -> Integers:
        """For each cell and regressor, the first cell of a run in which no side of its term is few."""
        sides, event_sides = self._sides(point)
        firsts = np.cumsum([count_sides(term) for term in sides.terms])[:-1]
        cells_safe = np.split(sides.read(by_cell, self.scope).is_safe, firsts)
        events_safe = np.split(event_sides.runs.singles(event_sides.read(of_events, self.scope).is_safe), firsts)
        # The events beyond the grid can be set apart only if another analysis sums by the status.
        summed = {name for each in self.scope.catalogue.features for name in columns_of(each)}
        kinds = 1 if summed.isdisjoint(self.model.follow_up.status.columns) else 2
        leaders, merged = {}, []
        for term, cells, events in zip(sides.terms, cells_safe, events_safe, strict=True):
            edges = sides.runs.merged(cells, self._rows.astype(np.int64))
            name = ":".join(variable.name for variable in term)
            if edges is None or not events[:, :kinds].all():
                raise ModelError(
                    f"Its sums would rest on too few people: those of a level of {name} who "
                    f"{'are at risk' if edges is None else 'have an event'}. Merge levels, or add strata(@site)."
                )
            leaders[term] = np.repeat(edges[:-1], np.diff(edges))
            merged += [name] if (np.add.reduceat(self._rows > 0, edges[:-1]) > 1).any() else []
        if merged:
            self.warnings.append(
                f"In some intervals too few people have a level of {listed(merged)}, so its sums were taken over "
                "several. That leaves the coefficients as they are, and makes the standard errors approximate: in a "
                "small study, by several per cent."
            )
        return np.column_stack([leaders[term_of(feature)] for feature in self.model.regressors])

    def _foreseen(self, coef: Floats) -> Point:
        _, known, risks, means = self._best
        risks = risks * _about_exp(_total(coef - known, means.T)) if coef.any() else self._null_risks
        efron = Efron(self._point.grid.lengths, self._events, risks[:, None])
        return replace(self._point, coef=coef, hazard=efron.hazard(), scaled_hazard=efron.hazard(self._point.scale))

    def slope_at(self, coef: Floats) -> Rounds[CoxSlope]:
        point, terms, events = self._foreseen(coef), len(coef), int(self._events.sum())
        [[by_cell], [observed], [expected]] = yield self._step(point)
        cells, gram = by_cell.total().reshape(len(self._rows), -1), gram_about(expected, np.zeros(terms)) / ONE
        (out_of_range, offsets), of_events, trend_score = np.split(observed.total(), [2, 2 + terms])
        risks, squares = cells[:, FIGURES - 1], gram[1:, 1:].astype(np.float64)
        foreseen, means = required(point.hazard) * risks, self._spread.means(risks, cells[:, FIGURES:])
        # Means over runs miss their exact weighted total by a little, which all cells then share.
        means += (gram[0, 1:].astype(np.float64) - _total(foreseen, means)) / foreseen.sum()
        efron = Efron(point.grid.lengths, self._events, np.column_stack([risks, risks[:, None] * means]))
        weights = efron.hazard() * risks

        within = (squares - portable_product(foreseen[:, None] * means, means)) * (events / foreseen.sum())
        information = within + portable_product(weights[:, None] * means, means) - efron.mean_products(portable_product)
        varies = np.diag(information) > _CONSTANT * np.diag(squares)
        information = (information + information.T) / 2 * np.outer(varies, varies)
        score = (of_events - _total(weights, means)) * varies
        loglik = 2 * OVERFLOW if out_of_range else float((of_events * coef).sum() + offsets) - efron.log_sizes()
        if loglik > self._best[0] - 1e-6:
            self._best = loglik, coef, risks, means
        is_settled = bool(abs(weights - foreseen).sum() < _SETTLED * events)
        scale = required(point.scale)
        once, twice = ((self._events * each).sum() / events * information for each in (scale, scale * scale))
        trend = Trend(trend_score, once, twice, self._steps[:-1])
        null_loglik = float(offsets) - self._null
        return CoxSlope(
            coef, loglik, null_loglik, score, information, events, is_settled, trend, Residuals(point, efron)
        )
