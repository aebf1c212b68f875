"""Kaplan–Meier curves from noisy counts of events and censorings, on a grid of times that the plan fixes."""

import itertools
import math

import numpy as np
from scipy.optimize import isotonic_regression

from gramfed_core.analyses.noisy.estimates import NoisyCurve
from gramfed_core.analyses.noisy.estimator import Estimator, Ranges, Steps
from gramfed_core.analyses.noisy.gram import around
from gramfed_core.analyses.noisy.tables import by_group, group_of, whole
from gramfed_core.analyses.survival.curve import KaplanMeier
from gramfed_core.analyses.survival.follow_up import bound
from gramfed_core.array_types import Floats
from gramfed_core.data.expression import Calculator
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.data.status_words import event_level
from gramfed_core.engine.bounded import BoundedQuery
from gramfed_core.errors import PlanError
from gramfed_core.names import quoted

_INTERVALS = 20  # at least, up to the end of follow-up
_SURE = 3  # a curve ends where those at risk are fewer than so many standard deviations of their noise


class NoisyKaplanMeier(Estimator, BoundedQuery):
    """In its group, a row adds 1 to the events of its interval, or 1 to the censorings.

    A censored row is shared between the two ends of its interval, by how much of it the row lived through. So the
    curve is Kaplan and Meier's if all times lie on the grid, and otherwise a life table with exact exposure.
    """

    def __init__(self, stated: KaplanMeier, ranges: Ranges) -> None:
        formula, catalogue = parse_formula(stated.formula), ranges.catalogue
        plain = Formula(formula.text, formula.response, formula.terms, True, time=formula.time)
        if formula.time is None or formula != plain:
            raise PlanError(f"[privacy] cannot run {stated.label}. Its outcome must be Surv(time, status).")
        self.stated, self.time, self.status = stated, bound(formula.time, catalogue), bound(formula.response, catalogue)
        self.by = tuple(dict.fromkeys(bound(tree, catalogue) for term in formula.terms for tree in term))
        self.groups = [", ".join(each) or "all" for each in itertools.product(*(each.levels for each in self.by))]
        levels = self.status.levels
        codes = (0, 1) if levels else ranges.of(self.status)
        if len(levels) > 2 or codes not in ((0, 1), (1, 2)):
            raise PlanError(f"[privacy] needs two levels, or range = [0, 1] or [1, 2], for {quoted(self.status.name)}.")
        self.event = event_level(self.status) if levels else int(codes[1])
        ends = np.unique([0, *(stated.times or [ranges.of(self.time)[1]])])
        if ends[0] < 0 or len(ends) < 2:
            raise PlanError(f"[privacy] needs times above 0 for {stated.label}.")
        pieces = (
            np.linspace(start, end, 1 + math.ceil(_INTERVALS * (end - start) / ends[-1]))[1:]
            for start, end in itertools.pairwise(ends)
        )
        self.grid = np.concatenate(list(pieces))  # the end of each interval

    @property
    def width(self) -> int:
        return len(self.groups) * (2 * len(self.grid) + 1)

    @property
    def sensitivity(self) -> float:
        return 1.0

    def vectors(self, rows: Calculator, count: int) -> Floats:
        time, status = (rows.values(each.expression).numbers for each in (self.time, self.status))
        nodes = np.arange(len(self.grid) + 1)
        place = np.interp(time, np.append(0, self.grid), nodes)[:, None]
        is_event = ((status == self.event) & (time <= self.grid[-1]))[:, None]
        events = is_event * (np.maximum(np.ceil(place), 1) == nodes[1:])
        censorings = ~is_event * np.maximum(1 - abs(place - nodes), 0)
        return by_group(np.column_stack([events, censorings]), group_of(self.by, rows, count), len(self.groups))

    def describe(self) -> str:
        by = "".join(f", by {quoted(each.name)}" for each in self.by)
        return f"counts of events and censorings in {len(self.grid)} intervals of {quoted(self.time.name)}{by}"

    def run(self) -> Steps:
        total = yield self
        cells = total.values.reshape(len(self.groups), -1)
        events, censorings = np.split(cells, [len(self.grid)], axis=1)
        at_risk = (events + censorings[:, 1:])[:, ::-1].cumsum(axis=1)[:, ::-1]
        curves = np.array([_curve(*each, total.sd) for each in zip(events, at_risk, strict=True)])
        survival, sampling, noise = curves.transpose(1, 0, 2)
        ci = around(survival, sampling + noise).clip(0, 1)
        for curve in survival:  # noise can make it rise
            known = ~np.isnan(curve)
            curve[known] = isotonic_regression(curve[known], increasing=False).x.clip(0, 1) if known.any() else ()
        shown = np.isin(self.grid, self.stated.times or self.grid)
        medians = np.apply_along_axis(self._median, 1, np.dstack([survival, ci]))
        levels, is_cut_short = self.status.levels, np.isnan(survival).any()
        return NoisyCurve(
            name=self.stated.name,
            formula=self.stated.formula,
            time=self.time.name,
            event=f"{self.status.name} = {levels[self.event] if levels else self.event}",
            by=tuple(each.name for each in self.by),
            n=max(round(cells.sum()), 0),
            groups=tuple(self.groups),
            times=self.grid[shown],
            at_risk=tuple(map(whole, (at_risk - events)[:, shown])),
            events=tuple(map(whole, np.diff(events.cumsum(axis=1)[:, shown], prepend=0))),
            survival=survival[:, shown],
            se=np.sqrt(sampling + noise)[:, shown],
            ci=ci[:, shown],
            noise_share=(noise / (sampling + noise))[:, shown],
            median=medians[:, 0],
            median_ci=medians[:, 1:],
            subset=self.stated.subset or None,
            warnings=("A curve ends early, where the noise drowns the number at risk.",) * bool(is_cut_short),
        )

    def _median(self, curve: Floats) -> float:
        """Return where a curve first falls to a half, by interpolation, or NaN."""
        times, values = np.append(0, self.grid), np.append(1, curve)
        after = int(np.argmax(values <= 0.5))
        return float(np.interp(0.5, values[[after, after - 1]], times[[after, after - 1]])) if after else math.nan


def _curve(events: Floats, at_risk: Floats, sd: float) -> tuple[Floats, Floats, Floats]:
    """Return a group's survival, with its variance from sampling (Greenwood's) and from the noise (delta method)."""
    size = len(events)
    later = np.triu(np.ones((size, size)))  # whether the count of a column's interval is in a row's risk set
    is_sure = np.minimum(at_risk, at_risk - events) > np.maximum(_SURE * sd * np.sqrt(2 * later.sum(axis=1)), 1)
    at_risk = np.where(np.logical_and.accumulate(is_sure), at_risk, np.nan)
    left = at_risk - events
    survival: Floats = np.cumprod(left / at_risk, dtype=np.float64)
    # The derivatives of each interval's log(left / at_risk), by each count of censorings and then of events.
    by_censoring = later * (1 / left - 1 / at_risk)[:, None]
    slopes = np.hstack([by_censoring, by_censoring - np.diag(1 / left)]).cumsum(axis=0)
    sampling = np.maximum(np.cumsum(events / (at_risk * left)), 0)
    return survival, survival**2 * sampling, survival**2 * sd**2 * np.square(slopes).sum(axis=1)
