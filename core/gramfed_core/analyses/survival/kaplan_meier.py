"""`Curve`: Kaplan–Meier estimates by group, and how they are shown."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import field

import numpy as np

from gramfed_core.analyses.survival.product_limit import LogRank, Steps
from gramfed_core.arguments import exported_class
from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.digits import count, fixed, number, p_clause, percent
from gramfed_core.engine.display import (
    MOST_BANDS,
    Axis,
    Caption,
    LinePlot,
    Part,
    Plot,
    Series,
    Table,
    indented,
    with_and,
)
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Place, Statement, Total, events_name, level_name
from gramfed_core.frozen import frozen

_SHOWN_TIMES = 8
_DRAWN_STEPS = 2_000  # a smaller share of the figure's height than one in these cannot be seen


def _round_times(last: float, most: int) -> Floats:
    """Return up to `most` evenly spaced round times after 0, as far as `last`."""
    if not last:
        return np.zeros(1)
    exponent = math.floor(math.log10(last / most))
    factor = next(factor for factor in (1, 2, 5, 10, 20) if factor * 10.0**exponent * (most + 1) > last)
    times = np.array([float(f"{factor * multiple}e{exponent}") for multiple in range(1, most + 1)])
    return times[times <= last]


@exported_class
@frozen(eq=False, repr=False)
class Curve(Estimate):
    """Kaplan–Meier estimates. Each list has a row for each group. A hidden number is NaN or None."""

    name: str
    formula: str
    time: str
    event: str
    by: tuple[str, ...]
    n: int
    groups: tuple[str, ...]
    times: Floats  # the plan's or, without those, every distinct time
    at_risk: tuple[tuple[int | None, ...], ...]  # the rows whose time is not before each of `times`
    events: tuple[tuple[int | None, ...], ...]  # since the time before
    survival: Floats
    se: Floats
    ci: Floats  # 95%; the last axis holds the two ends
    median: Floats  # NaN where it is not reached
    median_ci: Floats
    logrank: LogRank | None
    # Release 0.1.0 rounded times up to a grid. Its results have that grid's step, if gramfed chose it, and the times
    # that merging dropped. They have no `sizes` and no `steps`.
    step: float | None = None
    merged: Floats = field(default_factory=lambda: np.zeros(0))
    subset: str | None = None
    warnings: tuple[str, ...] = ()
    sizes: tuple[int | None, ...] = ()  # each group's rows
    steps: tuple[Steps, ...] = ()  # each group's whole curve
    end: float | None = None  # of follow-up, if the plan has `times`

    rounded = frozenset({"ci", "logrank", "steps"})

    @property
    def group_sizes(self) -> tuple[int | None, ...]:
        """Each group's rows, in a result of any release."""
        return self.sizes or tuple(each[0] for each in self.at_risk)

    @property
    def _has_every_time(self) -> bool:
        return bool(self.sizes) and self.end is None

    def facts(self) -> Iterator[Statement]:
        """State each group's curve and counts. Its curve has a step for each event, so it would give those back."""
        shown = np.append(self._shown_times(self._table_times), self._shown_times(_SHOWN_TIMES - 2))
        sizes, events = [], []
        for i, (group, size) in enumerate(zip(self.groups, self.group_sizes, strict=True)):
            curve: list[Place] = [(key, i) for key in ("survival", "se", "ci", "median", "median_ci")]
            curve += [("steps", i, key) for key in ("times", "survival", "se", "ci")]
            yield Fact(FactKind.GROUP, size or 0, [*curve, ("at_risk", i), ("events", i), ("logrank",)])
            yield Fact(FactKind.SPREAD, size or 0, [*curve, ("at_risk", i)])
            for place in np.unique(np.searchsorted(self.times, shown)).tolist():
                yield Fact(FactKind.COUNT, self.at_risk[i][place] or 0, [("at_risk", i, place)])
            name = level_name(", ".join(self.by), group)
            sizes.append(Fact(FactKind.COUNT, size or 0, [("sizes", i), ("at_risk", i)], name))
            happened = (size or 0) if None in self.events[i] else sum(filter(None, self.events[i]))
            events.append(Fact(FactKind.COUNT, happened, [*curve, ("events", i)]))
        yield Total(sizes)
        # A curve does not show its events in all, but a Cox model on its rows does.
        yield Total(
            events, Fact(FactKind.COUNT, sum(each.people for each in events), name=events_name(self.event), worth=0)
        )

    @property
    def _table_times(self) -> int:
        return _SHOWN_TIMES if self.step or self._has_every_time else 3 * _SHOWN_TIMES

    def _follow_up(self) -> str:
        if self.sizes:
            return "All follow-up is used." if self.end is None else f"Follow-up is censored at {number(self.end)}."
        grid = "the plan's grid" if self.step is None else f"a grid with steps of {number(self.step)}"
        merged = f", of which {self.merged.size:,} intervals were merged with the next" if self.merged.size else ""
        return f"Times were rounded up to {grid}{merged}, and censored at {number(self.times[-1])}."

    def _medians(self) -> Table:
        def shown(time: float) -> str:
            return "not reached" if np.isnan(time) else number(time)

        table = [
            [with_and([self.labels.label(name) for name in self.by] or ["Group"]), "n", "Events", "Median", "95% CI"]
        ]
        for i, group in enumerate(self.groups):
            events = [each for each in self.events[i] if each is not None]
            interval = "" if np.isnan(self.median_ci[i, 0]) else " to ".join(map(shown, self.median_ci[i]))
            median = [digits.HIDDEN] * 2 if np.isnan(self.survival[i, 0]) else [shown(self.median[i]), interval]
            known = [count(sum(events)), *median] if events else [digits.HIDDEN] * 3
            table.append([group, count(self.group_sizes[i]), *known])
        return table

    def _shown_times(self, most: int) -> Floats:
        """Return up to `most` times that are about evenly spread: round ones, or some of those that were asked for."""
        if self._has_every_time:
            return _round_times(float(self.times[-1]), most)
        wanted = np.linspace(0, self.times[-1], most + 1)[1:]
        nearest = np.unique(abs(self.times - wanted[:, None]).argmin(axis=1))
        return self.times if len(self.times) <= most else self.times[nearest]

    def _at_risk(self, group: int, times: Floats) -> list[int | None]:
        return [self.at_risk[group][place] for place in np.searchsorted(self.times, times)]

    def _reported(self, group: int) -> Steps:
        """Return a group's curve from time 0, as far as its values at `times` give it."""
        start = np.nan if np.isnan(self.survival[group, 0]) else 1.0
        columns = (0.0, self.times), (start, self.survival[group]), (0.0, self.se[group]), (start, self.ci[group])
        return Steps(*(np.insert(values, 0, first, axis=0) for first, values in columns))

    def _survival(self, most: int) -> Table:
        table, times = [[self.labels.with_unit(self.time), "At risk", "Survival", "95% CI"]], self._shown_times(most)
        for i, group in enumerate(self.groups):
            table += [[group, "", "", ""]] if self.by else []
            curve = self._reported(i).at(times)
            rows = zip(map(number, times), self._at_risk(i, times), curve.survival, curve.ci, strict=True)
            for time, at_risk, share, (low, high) in rows:
                interval = "" if np.isnan(low) or share == 1 else f"{percent(low)} to {percent(high)}"
                shown = digits.HIDDEN if np.isnan(share) else percent(share)
                table.append([indented(time) if self.by else time, count(at_risk), shown, interval])
        return table

    def _parts(self, most: int) -> Sequence[Part]:
        rows, test = f", where {self.subset}" if self.subset else "", self.logrank
        return [
            f"{self.formula}{rows}\nKaplan–Meier estimates, with an event where {self.event}",
            Caption(f"Events, and the median of “{self.labels.with_unit(self.time)}”"),
            self._medians(),
            *([f"Log-rank test: χ² = {fixed(test.chisq)} on {test.df} df, {p_clause(test.p)}."] if test else []),
            Caption("Survival over time"),
            self._survival(most),
            f"{self._follow_up()} A row is at risk up to and including its own time.",
        ]

    def tables(self) -> Sequence[Part]:
        return self._parts(self._table_times)

    def printed(self) -> Sequence[Part]:
        return self._parts(_SHOWN_TIMES if self._has_every_time else 5 * _SHOWN_TIMES)

    def _line(self, group: int) -> Series:
        """Return a group's step curve, which ends with its follow-up."""
        if self.steps:
            curve = self.steps[group]
        else:
            curve = self._reported(group)
            curve = curve.at(curve.times[: 1 + sum(each != 0 for each in self.at_risk[group])])
        is_seen = np.append(np.diff(np.floor(curve.survival[:-1] * _DRAWN_STEPS), prepend=np.inf) != 0, True)
        return Series(self.groups[group], curve.times[is_seen], curve.survival[is_seen], curve.ci[is_seen])

    def plots(self) -> Sequence[Plot]:
        shown = [i for i in range(len(self.groups)) if not np.isnan(self.survival[i, 0])]
        marks = self._shown_times(_SHOWN_TIMES - 2)
        marks = marks[marks > 0]
        at_risk = (np.array([self.group_sizes[i], *self._at_risk(i, marks)], dtype=np.float64) for i in shown)
        counts = [Series(self.groups[i], np.append(0.0, marks), each) for i, each in zip(shown, at_risk, strict=True)]
        lines = [self._line(i) for i in shown]
        axes = Axis(self.labels.with_unit(self.time)), Axis("Survival", is_share=True, span=(0.0, 1.0))
        by = f" by {with_and([self.labels.label(name) for name in self.by])}" if self.by else ""
        title = f"Kaplan–Meier estimates of survival{by}" + ", with 95% intervals" * (len(lines) <= MOST_BANDS)
        return [LinePlot(title, *axes, lines, steps=True, at_risk=counts)] if lines else []

    def methods(self) -> str:
        rows = f", on the rows where {self.subset}" if self.subset else ""
        test = ", and the groups are compared by the log-rank test" if self.logrank else ""
        return (
            f"Curve “{self.name}” ({self.formula}{rows}) is the Kaplan–Meier estimate, with Greenwood's standard "
            f"errors and 95% intervals on the log scale{test}. {self._follow_up()}"
        )
