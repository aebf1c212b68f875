"""The estimates of one group's life table, as R's survfit computes them: its curves, and their summaries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.describe import Z_975
from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import ENTRY, tie_reach
from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen

_HALF = 2.0**-26  # within which a curve counts as exactly one half


def _median(curve: Floats, times: Floats) -> float:
    """Return the first time at which a curve is one half or less or, if it rests at one half, the middle of that."""
    below, well_below = times[curve < 0.5 + _HALF], times[curve < 0.5 - _HALF]
    if not len(below):
        return np.nan
    return float((below[0] + well_below[0]) / 2 if len(well_below) else below[0])


@frozen(eq=False)
class Steps:
    """One group's whole curve: at time 0, at each time of an event, and at the end of the group's follow-up."""

    times: Floats
    survival: Floats  # or, for one of several causes, its cumulative incidence
    se: Floats
    ci: Floats  # 95%, on the log scale; a row for each time

    def at(self, times: Floats) -> "Steps":
        """Return the curve at other times. After the group's follow-up, its last value holds."""
        places = np.searchsorted(self.times, times, side="right") - 1
        return Steps(times, self.survival[places], self.se[places], self.ci[places])

    def before(self, times: Floats) -> Floats:
        """Return the curve's values just before some times."""
        return self.survival[np.searchsorted(self.times[1:], times - tie_reach(self.times))]

    def medians(self) -> list[float]:
        """Return the median and the two ends of its interval. One that is not reached is NaN."""
        return [_median(curve, self.times) for curve in (self.survival, *self.ci.T)]


def running_covariance(group: Exits, first: Floats, second: Floats) -> Floats:
    """Return, up to each line, the covariance of two sums of the form Σ jump·(events − those expected of the risk set).

    Each has its jumps in a row for each line, and a column for each cause or one for all. With frequencies this is
    Greenwood's form. With other weights it is the infinitesimal jackknife, for which no row may enter late.
    """
    events, at_risk = group.weights[:, 1:ENTRY], np.maximum(group.at_risk, 1e-300)
    drifts = [(events * jumps).sum(axis=1) / at_risk for jumps in (first, second)]
    if group.squares is None:
        return np.cumsum((events * first * second).sum(axis=1) - at_risk * drifts[0] * drifts[1])
    one, other = (np.cumsum(each)[:, None] for each in drifts)
    leaving = group.squares[:, :ENTRY].sum(axis=1)
    of_events = (group.squares[:, 1:ENTRY] * (first - one) * (second - other)).sum(axis=1)
    both, later = (one * other)[:, 0], np.append(np.cumsum(leaving[:0:-1])[::-1], 0.0)
    return np.asarray(np.cumsum(of_events + group.squares[:, 0] * both) + later * both)


def survival_of(group: Exits) -> Floats:
    """Return the Kaplan–Meier estimate after each line, with an event of any cause."""
    has_event = group.events > 0
    return np.cumprod(
        np.divide(group.staying, group.at_risk, out=np.ones(len(group)), where=has_event), dtype=np.float64
    )


def _log_jumps(group: Exits) -> Floats:
    """Return the jumps of −log S, as `running_covariance` takes them."""
    return np.divide(1, group.staying, out=np.zeros(len(group)), where=group.staying > 0)[:, None]


def _steps(group: Exits, first: float, values: Floats, errors: Floats) -> Steps:
    is_step = np.append(group.events[:-1] > 0, True)
    values, errors = np.append(first, values[is_step]), np.append(0.0, errors[is_step])
    ends = values[:, None] * np.exp((errors / np.where(values > 0, values, 1))[:, None] * [-Z_975, Z_975])
    return Steps(np.append(0.0, group.times[is_step]), values, errors, np.minimum(ends, 1))


def product_limit(group: Exits) -> Steps:
    """Return the Kaplan–Meier estimate of a group that has rows. Where it is 0, it has no error and no interval."""
    survival, jumps = survival_of(group), _log_jumps(group)
    relative = np.sqrt(np.maximum(running_covariance(group, jumps, jumps), 0))
    return _steps(group, 1.0, survival, np.where(survival > 0, survival * relative, np.nan))


def cumulative_incidence(group: Exits, cause: int) -> Steps:
    """Return the Aalen–Johansen estimate for one cause, counted from 1."""
    shares = np.append(1.0, survival_of(group)[:-1]) / np.where(group.events > 0, group.at_risk, np.inf)
    incidence, of_survival = np.cumsum(shares * group.weights[:, cause]), _log_jumps(group)
    # The estimate F(t) moves by the sum with these jumps, less F(t) times that of −log S.
    jumps = incidence[:, None] * of_survival + shares[:, None] * (np.arange(1, group.rows.shape[1] - 1) == cause)
    own, shared, other = (
        running_covariance(group, *pair) for pair in ((jumps, jumps), (jumps, of_survival), (of_survival, of_survival))
    )
    return _steps(group, 0.0, incidence, np.sqrt(np.maximum(own - incidence * (2 * shared - incidence * other), 0)))


def restricted_mean(group: Exits, until: float) -> Sequence[float]:
    """Return the area under the Kaplan–Meier curve up to a time, and its standard error."""
    times = np.minimum(group.times, until)
    later = np.cumsum((survival_of(group) * np.diff(times, append=until))[::-1])[::-1]
    jumps = later[:, None] * _log_jumps(group)
    return float(times[0] + later[0]), float(np.sqrt(max(running_covariance(group, jumps, jumps)[-1], 0)))


def median_follow_up(group: Exits, end: float) -> float:
    """Return the median by the reverse Kaplan–Meier method, or NaN unless it is reached before the `end` of follow-up.

    With late entry it is NaN too, since a row may be only part of a person's time.
    """
    if group.has_entries:
        return np.nan
    reverse = np.column_stack([group.rows[:, 1:ENTRY].sum(axis=1), group.rows[:, 0], group.rows[:, ENTRY]])
    median = product_limit(replace(group, rows=reverse).unweighted()).medians()[0]
    return median if median < end else np.nan
