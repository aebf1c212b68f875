"""`Curve`: Kaplan–Meier estimates by group, from the counts of each interval."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.describe import Z_975
from gramfed_core.analyses.survival.efron import portable_product
from gramfed_core.analyses.survival.newton import Step
from gramfed_core.arguments import exported_class
from gramfed_core.array_types import Floats, Integers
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
from gramfed_core.frozen import frozen

_HALF = 2.0**-26  # within which a curve counts as exactly one half
_SHOWN_TIMES = 8


@frozen
class LogRank:
    chisq: float
    df: int
    p: float


def log_rank(at_risk: Integers, events: Integers) -> LogRank | None:
    """Both have a row for each group. None unless two groups are at risk at some event."""
    from scipy import special

    risk, deaths = at_risk.sum(axis=0), events.sum(axis=0)
    shares = (at_risk / np.maximum(risk, 1)).T
    spreads = (deaths * (risk - deaths) / np.maximum(risk - 1, 1))[:, None] * shares
    variance = -portable_product(spreads, shares)
    np.fill_diagonal(variance, (spreads * (1 - shares)).sum(axis=0))
    step = Step(variance, (events.T - deaths[:, None] * shares).sum(axis=0), ())
    return LogRank(step.gain, len(step.kept), float(special.chdtrc(len(step.kept), step.gain))) if step.kept else None


@np.errstate(divide="ignore", invalid="ignore")
def product_limit(at_risk: Integers, events: Integers) -> tuple[Floats, Floats, Floats]:
    """The survival, Greenwood's standard errors, and 95% intervals on the log scale, which are R's default."""
    risk = np.maximum(at_risk, 1).astype(np.float64)
    survival = np.cumprod((risk - events) / risk, axis=1, dtype=np.float64)
    relative = np.where(survival > 0, np.sqrt(np.cumsum(events / (risk * (risk - events)), axis=1)), np.nan)
    ends = survival[..., None] * np.exp(relative[..., None] * [-Z_975, Z_975])
    return survival, survival * relative, np.minimum(ends, 1)


def median_of(curve: Floats, times: Floats) -> float:
    """As in R: the first time at which it is one half or less or, if it rests at one half, the middle of that."""
    below, well_below = times[curve < 0.5 + _HALF], times[curve < 0.5 - _HALF]
    if not len(below):
        return np.nan
    return float((below[0] + well_below[0]) / 2 if len(well_below) else below[0])


@exported_class
@frozen(eq=False, repr=False)
class Curve(Estimate):
    """Each list has a row for each group. A group with too few events has NaN for its numbers."""

    name: str
    formula: str
    time: str
    event: str
    by: tuple[str, ...]
    n: int
    groups: tuple[str, ...]
    times: Floats
    at_risk: tuple[tuple[int, ...], ...]  # at the start of the interval that each time ends
    events: tuple[tuple[int | None, ...], ...]
    survival: Floats
    se: Floats
    ci: Floats  # 95%; the last axis holds the two ends
    median: Floats  # NaN where it is not reached
    median_ci: Floats
    logrank: LogRank | None
    step: float | None  # of the grid, if gramfed chose it
    merged: Floats  # the times of the grid whose intervals were merged with the next
    subset: str | None = None
    warnings: tuple[str, ...] = ()

    rounded = frozenset({"ci", "logrank"})

    def _grid(self) -> str:
        grid = "the plan's grid" if self.step is None else f"a grid with steps of {number(self.step)}"
        merged = ""
        if len(self.merged):
            merged = (
                f" Its {len(self.merged) + len(self.times):,} intervals were merged into {len(self.times):,}, so that "
                "none has only a few events."
            )
        return f"Times were rounded up to {grid}, and censored at {number(self.times[-1])}.{merged}"

    def _medians(self) -> Table:
        def shown(time: float) -> str:
            return "not reached" if np.isnan(time) else number(time)

        table = [
            [with_and([self.labels.label(name) for name in self.by] or ["Group"]), "n", "Events", "Median", "95% CI"]
        ]
        for i, group in enumerate(self.groups):
            events = [each for each in self.events[i] if each is not None]
            interval = "" if np.isnan(self.median_ci[i, 0]) else " to ".join(map(shown, self.median_ci[i]))
            median = [shown(self.median[i]), interval]
            known = [count(sum(events)), *median] if events else [digits.HIDDEN] * 3
            table.append([group, count(self.at_risk[i][0]), *known])
        return table

    def _places(self, most: int) -> list[int]:
        """Of some times that are about evenly spread."""
        wanted = np.linspace(0, self.times[-1], most + 1)[1:]
        nearest = abs(self.times - wanted[:, None]).argmin(axis=1).tolist()
        return list(range(len(self.times))) if len(self.times) <= most else list(dict.fromkeys(nearest))

    def _survival(self, most: int) -> Table:
        table = [[self.labels.with_unit(self.time), "At risk", "Survival", "95% CI"]]
        for i, group in enumerate(self.groups):
            table += [[group, "", "", ""]] if self.by else []
            for place in self._places(most):
                (low, high), share, time = self.ci[i, place], self.survival[i, place], number(self.times[place])
                interval = "" if np.isnan(low) or share == 1 else f"{percent(low)} to {percent(high)}"
                shown = digits.HIDDEN if np.isnan(share) else percent(share)
                table.append([indented(time) if self.by else time, count(self.at_risk[i][place]), shown, interval])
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
            f"{self._grid()} Those at risk are counted at the start of the interval that each time ends.",
        ]

    def tables(self) -> Sequence[Part]:
        return self._parts(_SHOWN_TIMES if self.step else 3 * _SHOWN_TIMES)

    def printed(self) -> Sequence[Part]:
        return self._parts(5 * _SHOWN_TIMES)

    def plots(self) -> Sequence[Plot]:
        """A line ends with its group's follow-up. Under each time stand those who are still at risk after it."""
        times, lines, counts = np.append(0.0, self.times), [], []
        marked = sorted({0, *(place + 1 for place in self._places(_SHOWN_TIMES - 2))} - {len(self.times)})
        for i, group in enumerate(self.groups):
            at_risk = np.array(self.at_risk[i], dtype=np.float64)
            end = 1 + np.count_nonzero(at_risk)
            if not np.isnan(self.survival[i, 0]):
                bands = np.vstack([[1.0, 1.0], self.ci[i]])
                lines.append(Series(group, times[:end], np.append(1.0, self.survival[i])[:end], bands[:end]))
                counts.append(Series(group, times[marked], at_risk[marked]))
        axes = Axis(self.labels.with_unit(self.time)), Axis("Survival", is_share=True, span=(0.0, 1.0))
        by = f" by {with_and([self.labels.label(name) for name in self.by])}" if self.by else ""
        title = f"Kaplan–Meier estimates of survival{by}" + ", with 95% intervals" * (len(lines) <= MOST_BANDS)
        return [LinePlot(title, *axes, lines, steps=True, at_risk=counts)] if lines else []

    def methods(self) -> str:
        rows = f", on the rows where {self.subset}" if self.subset else ""
        test = ", and the groups are compared by the log-rank test" if self.logrank else ""
        return (
            f"Curve “{self.name}” ({self.formula}{rows}) is the Kaplan–Meier estimate, with Greenwood's standard "
            f"errors and 95% intervals on the log scale{test}. {self._grid()}"
        )
