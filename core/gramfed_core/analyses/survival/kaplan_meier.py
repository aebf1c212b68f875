"""`Curve`: Kaplan–Meier estimates and cumulative incidence by group, and how they are shown."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import field

import numpy as np

from gramfed_core.analyses.describe import Z_975
from gramfed_core.analyses.survival.product_limit import Steps
from gramfed_core.analyses.survival.rank_tests import LogRank
from gramfed_core.arguments import exported_class
from gramfed_core.array_types import Floats
from gramfed_core.data.formula import outcome_names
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
    sentence,
    with_and,
)
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Counted, Fact, FactKind, Place, Statement, Total, events_name, level_name
from gramfed_core.frozen import frozen

_OF_STEPS = ("times", "survival", "se", "ci")
_RANK_OF_EVENTS = 3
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


def _drawn(name: str, curve: Steps) -> Series:
    """Return the steps of a curve that can be seen."""
    is_seen = np.append(np.diff(np.floor(curve.survival[:-1] * _DRAWN_STEPS), prepend=np.inf) != 0, True)
    return Series(name, curve.times[is_seen], curve.survival[is_seen], curve.ci[is_seen])


def _test_line(name: str, test: LogRank | None) -> list[str]:
    return [f"{name}: χ² = {fixed(test.chisq)} on {test.df} df, {p_clause(test.p)}."] if test else []


def _with_interval(estimate: float, se: float) -> list[str]:
    if np.isnan(estimate):
        return [digits.HIDDEN, ""]
    value, low, high = (fixed(estimate + z * se, digits.decimals(se or estimate)) for z in (0, -Z_975, Z_975))
    return [value, f"{low} to {high}"]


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
    strata: tuple[str, ...] = ()  # of the tests
    weights: str | None = None  # `n`, `sizes`, `at_risk` and `events` still count rows
    is_robust: bool = False  # whether the errors and the test allow for sampling weights
    has_late_entry: bool = False
    median_follow_up: float = math.nan  # of all rows, by the reverse Kaplan–Meier method
    rmst_time: float | None = None
    rmst: Floats | None = None
    rmst_se: Floats | None = None
    rmst_difference: Floats | None = None  # from the first group, which has none
    rmst_difference_se: Floats | None = None
    # By cause, if there are several. `survival` is then that of being free of all.
    cause_events: dict[str, tuple[int | None, ...]] = field(default_factory=dict)
    incidence: dict[str, Floats] = field(default_factory=dict)
    incidence_se: dict[str, Floats] = field(default_factory=dict)
    incidence_ci: dict[str, Floats] = field(default_factory=dict)
    incidence_steps: dict[str, tuple[Steps, ...]] = field(default_factory=dict)
    gray: dict[str, LogRank] = field(default_factory=dict)

    rounded = frozenset({"ci", "logrank", "steps", "incidence_ci", "incidence_steps", "gray"})

    @property
    def group_sizes(self) -> tuple[int | None, ...]:
        """Each group's rows, in a result of any release."""
        return self.sizes or tuple(each[0] for each in self.at_risk)

    @property
    def _has_every_time(self) -> bool:
        return bool(self.sizes) and self.end is None

    def _incidence_places(self, group: int) -> list[Place]:
        keys = ("incidence", "incidence_se", "incidence_ci")
        places: list[Place] = [(key, cause, group) for cause in self.incidence for key in keys]
        return places + [("incidence_steps", cause, group, key) for cause in self.incidence for key in _OF_STEPS]

    def _curve_places(self, group: int) -> list[Place]:
        """Return the places of all that follows from a group's curve."""
        places: list[Place] = [(key, group) for key in ("survival", "se", "ci", "median", "median_ci")]
        if self.rmst is not None:
            compared = [group - 1] if group else range(len(self.groups) - 1)
            places += [(key, group) for key in ("rmst", "rmst_se")]
            places += [(key, place) for key in ("rmst_difference", "rmst_difference_se") for place in compared]
        return [*places, *(("steps", group, key) for key in _OF_STEPS), *self._incidence_places(group)]

    def facts(self) -> Iterator[Statement]:
        """State each group's curve and counts. Its curve has a step for each event, so it would give those back."""
        shown = np.append(self._shown_times(self._table_times), self._shown_times(_SHOWN_TIMES - 2))
        sizes, events, status = [], [], outcome_names(self.formula)
        # A curve yields its sizes to a table's, but keeps its events, which its steps would show anyway.
        of_sizes, of_times = (
            Counted(self.by, self.n, rank=1) if self.by else None,
            Counted([self.time, *self.by], self.n),
        )
        for i, (group, size) in enumerate(zip(self.groups, self.group_sizes, strict=True)):
            curve, by_cause = self._curve_places(i), [("cause_events", cause, i) for cause in self.cause_events]
            tests: list[Place] = [("logrank",), *(("gray", cause) for cause in self.gray)]
            yield Fact(FactKind.GROUP, size or 0, [*curve, ("at_risk", i), ("events", i), *by_cause, *tests])
            yield Fact(FactKind.SPREAD, size or 0, [*curve, ("at_risk", i)])
            for place in np.unique(np.searchsorted(self.times, shown)).tolist():
                yield Fact(FactKind.COUNT, self.at_risk[i][place] or 0, [("at_risk", i, place)], cell=of_times)
            name = level_name(", ".join(self.by), group)
            sizes.append(Fact(FactKind.COUNT, size or 0, [("sizes", i), ("at_risk", i)], name, cell=of_sizes))
            is_lacking = None in self.events[i]
            happened = (size or 0) if is_lacking else sum(filter(None, self.events[i]))
            cell = Counted([*status, *self.by], self.n, {name: size or 0}, _RANK_OF_EVENTS)
            counts: list[Place] = [("events", i), *by_cause]
            events.append(Fact(FactKind.COUNT, happened, counts, is_lacking=is_lacking, cell=cell, suggested_by=curve))
            # The other causes' curves and that of all would give back the curve of a rare cause.
            for own in self.cause_events.values():
                yield Fact(FactKind.COUNT, own[i] or 0, [*self._incidence_places(i), *by_cause])
        yield Fact(FactKind.SPREAD, self.n, [("median_follow_up",)])
        yield Total(sizes)
        # A curve does not show its events in all, but a Cox model on its rows does. They can be hidden there if known.
        cell = Counted(status, self.n, rank=_RANK_OF_EVENTS)
        in_all = Fact(
            FactKind.COUNT, sum(each.people for each in events), name=events_name(self.event), worth=0, cell=cell
        )
        yield Total(events, None if any(each.is_lacking for each in events) else in_all)

    @property
    def _table_times(self) -> int:
        return _SHOWN_TIMES if self.step or self._has_every_time else 3 * _SHOWN_TIMES

    def _follow_up(self) -> str:
        if self.sizes:
            used = "All follow-up is used." if self.end is None else f"Follow-up is censored at {number(self.end)}."
            median = self.median_follow_up
            return used if np.isnan(median) else f"{used} Its median is {number(median)}, by reverse Kaplan–Meier."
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
            table.append([group, count(self.group_sizes[i]), count(sum(events) if events else None), *median])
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

    def _reported(self, group: int, cause: str | None = None) -> Steps:
        """Return a group's curve from time 0, as far as its values at `times` give it."""
        of_cause = (self.incidence, self.incidence_se, self.incidence_ci)
        shares, se, ci = (each[cause] for each in of_cause) if cause else (self.survival, self.se, self.ci)
        start = np.nan if np.isnan(shares[group, 0]) else float(not cause)
        columns = (0.0, self.times), (start, shares[group]), (0.0, se[group]), (start, ci[group])
        return Steps(*(np.insert(values, 0, first, axis=0) for first, values in columns))

    def _over_time(self, most: int, cause: str | None = None) -> Table:
        """Tabulate the survival, or the cumulative incidence of a cause."""
        heading = [self.labels.with_unit(self.time), "At risk", "Incidence" if cause else "Survival", "95% CI"]
        table, times = [heading], self._shown_times(most)
        for i, group in enumerate(self.groups):
            table += [[group, "", "", ""]] if self.by else []
            curve = self._reported(i, cause).at(times)
            rows = zip(map(number, times), self._at_risk(i, times), curve.survival, curve.ci, strict=True)
            for time, at_risk, share, (low, high) in rows:
                interval = "" if np.isnan(low) or low == high else f"{percent(low)} to {percent(high)}"
                shown = digits.HIDDEN if np.isnan(share) else percent(share)
                table.append([indented(time) if self.by else time, count(at_risk), shown, interval])
        return table

    def _restricted_means(self) -> Sequence[Part]:
        if self.rmst is None or self.rmst_se is None or self.rmst_difference is None or self.rmst_difference_se is None:
            return []
        table = [["Group", "Mean", "95% CI", "Difference", "95% CI", "p"]]
        differences = [["reference", "", ""]] + [
            [*_with_interval(each, se), digits.p_value(math.erfc(abs(each / se) / math.sqrt(2))) if se > 0 else ""]
            for each, se in zip(self.rmst_difference, self.rmst_difference_se, strict=True)
        ]
        for group, mean, se, difference in zip(self.groups, self.rmst, self.rmst_se, differences, strict=True):
            table.append([group, *_with_interval(mean, se), *difference])
        caption = Caption(f"Restricted mean survival up to {number(self.rmst_time or 0)}")
        return [caption, table if len(self.groups) > 1 else [row[:3] for row in table]]

    def _causes(self, most: int) -> Iterator[Part]:
        for cause, events in self.cause_events.items():
            yield from (Caption(f"Cumulative incidence of “{cause}”"), self._over_time(most, cause))
            yield f"Events: {', '.join(f'{count(n)} ({group})' for group, n in zip(self.groups, events, strict=True))}."
            yield from _test_line("Gray's test", self.gray.get(cause))

    @property
    def _test_name(self) -> str:
        strata = with_and([self.labels.label(name) for name in self.strata] or [""])
        return "robust " * self.is_robust + "log-rank test" + (f" stratified by {strata}" if strata else "")

    def _parts(self, most: int) -> Sequence[Part]:
        rows = f", where {self.subset}" if self.subset else ""
        weighted = f", weighted by {self.weights} (the counts are of rows)" if self.weights else ""
        entry = " after its start, and" if self.has_late_entry else ""
        return [
            f"{self.formula}{rows}\nKaplan–Meier estimates{weighted}, with an event where {self.event}",
            Caption(f"Events, and the median of “{self.labels.with_unit(self.time)}”"),
            self._medians(),
            *_test_line(sentence(self._test_name), self.logrank),
            *self._restricted_means(),
            Caption("Survival free of all causes" if self.incidence else "Survival over time"),
            self._over_time(most),
            f"{self._follow_up()} A row is at risk{entry} up to and including its own time.",
            *self._causes(most),
        ]

    def tables(self) -> Sequence[Part]:
        return self._parts(self._table_times)

    def printed(self) -> Sequence[Part]:
        return self._parts(_SHOWN_TIMES if self._has_every_time else 5 * _SHOWN_TIMES)

    def _whole_curve(self, group: int) -> Steps:
        """Return a group's step curve, which ends with its follow-up."""
        if self.steps:
            return self.steps[group]
        curve = self._reported(group)
        return curve.at(curve.times[: 1 + sum(each != 0 for each in self.at_risk[group])])

    def _plot(self, title: str, axis: Axis, curves: Sequence[Steps]) -> list[Plot]:
        """Plot the curves that are not hidden, with their numbers at risk."""
        shown = [i for i, curve in enumerate(curves) if not np.isnan(curve.survival[0])]
        marks = self._shown_times(_SHOWN_TIMES - 2)
        marks = marks[marks > 0]
        first = [] if self.has_late_entry else [0.0]  # before anyone has entered, nobody is at risk
        at_risk = ([self.group_sizes[i]] * len(first) + self._at_risk(i, marks) for i in shown)
        counts = [
            Series(self.groups[i], np.append(first, marks), np.array(each, dtype=np.float64))
            for i, each in zip(shown, at_risk, strict=True)
        ]
        lines = [_drawn(self.groups[i], curves[i]) for i in shown]
        by = f" by {with_and([self.labels.label(name) for name in self.by])}" if self.by else ""
        title += by + ", with 95% intervals" * (len(lines) <= MOST_BANDS)
        time = Axis(self.labels.with_unit(self.time))
        return [LinePlot(title, time, axis, lines, steps=True, at_risk=counts)] if lines else []

    def plots(self) -> Sequence[Plot]:
        axis, curves = Axis("Survival", is_share=True, span=(0.0, 1.0)), map(self._whole_curve, range(len(self.groups)))
        plots = self._plot("Kaplan–Meier estimates of survival", axis, list(curves))
        for cause, own in self.incidence_steps.items():
            plots += self._plot(f"Cumulative incidence of “{cause}”", Axis("Cumulative incidence", is_share=True), own)
        return plots

    def methods(self) -> str:
        rows = f", on the rows where {self.subset}" if self.subset else ""
        weighted = f" with weights {self.weights}" if self.weights else ""
        errors = "infinitesimal jackknife" if self.is_robust else "Greenwood's"
        test = f", and the groups are compared by the {self._test_name}" if self.logrank else ""
        gray = ", and is compared by Gray's test" if self.gray else ""
        causes = f" Each cause's cumulative incidence is the Aalen–Johansen estimate{gray}." if self.incidence else ""
        mean = (
            f" The restricted mean is the area under the curve up to {number(self.rmst_time)}."
            if self.rmst_time
            else ""
        )
        return (
            f"Curve “{self.name}” ({self.formula}{rows}) is the Kaplan–Meier estimate{weighted}, with {errors} "
            f"standard errors and 95% intervals on the log scale{test}.{causes}{mean} {self._follow_up()}"
        )
