"""The Kaplan–Meier estimate, its median and the log-rank test, as R's survfit and survdiff compute them."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.describe import Z_975
from gramfed_core.analyses.survival.life_table import Exits
from gramfed_core.array_types import Floats
from gramfed_core.estimation.step import NewtonStep, portable_product
from gramfed_core.frozen import frozen

_HALF = 2.0**-26  # within which a curve counts as exactly one half


@frozen
class LogRank:
    chisq: float
    df: int
    p: float


def log_rank(groups: Sequence[Exits]) -> LogRank | None:
    """Return the test that the groups share one hazard, or None unless two of them are at risk at some event."""
    from scipy import special

    times = np.unique(np.concatenate([group.times[group.events > 0] for group in groups]))
    at_risk = np.array([group.at_risk(times) for group in groups])
    events = np.array([group.events_between(times) for group in groups])
    risk, deaths = at_risk.sum(axis=0), events.sum(axis=0)
    shares = (at_risk / risk).T
    spreads = (deaths * (risk - deaths) / np.maximum(risk - 1, 1))[:, None] * shares
    variance = -portable_product(spreads, shares)
    np.fill_diagonal(variance, (spreads * (1 - shares)).sum(axis=0))
    step = NewtonStep.solving(variance, (events.T - deaths[:, None] * shares).sum(axis=0), strictness=13)
    return LogRank(step.gain, len(step.kept), float(special.chdtrc(len(step.kept), step.gain))) if step.kept else None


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
    survival: Floats
    se: Floats  # Greenwood's
    ci: Floats  # 95%, on the log scale; a row for each time

    def at(self, times: Floats) -> "Steps":
        """Return the curve at other times. After the group's follow-up, its last value holds."""
        places = np.searchsorted(self.times, times, side="right") - 1
        return Steps(times, self.survival[places], self.se[places], self.ci[places])

    def medians(self) -> list[float]:
        """Return the median and the two ends of its interval. One that is not reached is NaN."""
        return [_median(curve, self.times) for curve in (self.survival, *self.ci.T)]


@np.errstate(divide="ignore", invalid="ignore")
def product_limit(group: Exits) -> Steps:
    """Return the Kaplan–Meier estimate of a group that has rows. Where it is 0, it has no error and no interval."""
    is_step = np.append(group.events[:-1] > 0, True)
    times, events = np.append(0.0, group.times[is_step]), np.append(0, group.events[is_step])
    risk = group.at_risk(times).astype(np.float64)
    survival = np.cumprod((risk - events) / risk, dtype=np.float64)
    relative = np.where(survival > 0, np.sqrt(np.cumsum(events / (risk * (risk - events)))), np.nan)
    ends = survival[:, None] * np.exp(relative[:, None] * [-Z_975, Z_975])
    return Steps(times, survival, survival * relative, np.minimum(ends, 1))
