"""Tests that groups share one curve: the log-rank test, and Gray's for each of several causes.

Each stratum gives a score for each group and their variance, and the strata's are added.
"""

from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import ENTRY, FollowUp
from gramfed_core.analyses.survival.life_table import LifeTableTransform, groups_of, own_exits
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Weighted, required
from gramfed_core.estimation.step import NewtonStep, portable_product
from gramfed_core.frozen import frozen


@frozen
class LogRank:
    """A log-rank test, or Gray's."""

    chisq: float
    df: int
    p: float


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, with 0 where nobody is at risk."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))


def _robust_variance(groups: Sequence[Exits], times: Floats, shares: Floats, hazard: Floats) -> Floats:
    """Return the sum of the squared, weighted score residuals."""
    variance = np.zeros((len(groups),) * 2)
    for own, group in zip(np.eye(len(groups)), groups, strict=True):
        lines, squares = np.searchsorted(times, group.times), group.rows if group.squares is None else group.squares
        expected = np.cumsum(hazard[:, None] * (own - shares), axis=0)[lines]
        for residuals, weights in ((expected, squares[:, :1]), (own - shares[lines] - expected, squares[:, 1:ENTRY])):
            variance += portable_product(weights.sum(axis=1)[:, None] * residuals, residuals)
    return variance


def _log_rank(groups: Sequence[Exits], times: Floats, at_risk: Floats, events: Floats) -> tuple[Floats, Floats]:
    """Return one stratum's log-rank score and its variance. `at_risk` and `events` have a column for each group."""
    risk, deaths = at_risk.sum(axis=1), events.sum(axis=1)
    shares = _ratio(at_risk, risk[:, None])
    score = (events - deaths[:, None] * shares).sum(axis=0)
    if groups[0].squares is not None:
        return score, _robust_variance(groups, times, shares, _ratio(deaths, risk))
    spreads = (deaths * (risk - deaths) / np.maximum(risk - 1, 1))[:, None] * shares
    variance = -portable_product(spreads, shares)
    np.fill_diagonal(variance, (spreads * (1 - shares)).sum(axis=0))
    return score, variance


def _gray(at_risk: Floats, events: Floats, competing: Floats) -> tuple[Floats, Floats]:
    """Return the score and variance of Gray (1988) with ρ = 0. Each argument has a column for each group."""
    survival = np.cumprod(1 - _ratio(events + competing, at_risk), axis=0, dtype=np.float64)
    before = np.vstack([np.ones(at_risk.shape[1]), survival[:-1]])
    gains, sizes = before * _ratio(events, at_risk), _ratio(at_risk, before)
    eligible = sizes * (1 - (np.cumsum(gains, axis=0) - gains))  # at risk on the scale of the subdistribution
    deaths, size = events.sum(axis=1, keepdims=True), sizes.sum(axis=1, keepdims=True)
    score = (events - deaths * _ratio(eligible, eligible.sum(axis=1, keepdims=True))).sum(axis=0)

    common_gains = _ratio(deaths, size)  # of the incidence, if all groups share it
    free = 1 - np.cumsum(common_gains, axis=0, dtype=np.float64)
    hazard, odds = _ratio(common_gains, free + common_gains), _ratio(free, survival)
    event_variances = (1 - _ratio(deaths - 1, size * before - 1)) * _ratio(before * common_gains, at_risk)
    competing_variances = (1 - _ratio(competing - 1, at_risk - 1)) * competing * _ratio(before, at_risk) ** 2
    variance = np.zeros((len(score),) * 2)
    for k, own in enumerate(np.eye(len(score))):
        direct = sizes[:, k, None] * (own - _ratio(sizes, size))
        passed = np.cumsum(direct * hazard, axis=0)
        later, own_odds = passed[-1] - passed, odds[:, k, None]
        effects = (direct + (1 - own_odds) * later, event_variances), (own_odds * later, competing_variances)
        variance += sum(portable_product(variances[:, k, None] * effect, effect) for effect, variances in effects)
    return score, variance


def gray_causes(follow_up: FollowUp, pooled: Exits | None) -> int:
    """Return the number of causes that get Gray's test, or with no table the most that may."""
    is_plain = follow_up.start is None and (pooled is None or pooled.squares is None)
    return follow_up.causes if follow_up.has_competing_risks and is_plain else 0


def rank_scores(exits: Exits, groups: int, causes: int) -> Floats:
    """Return the log-rank test's part, and that of Gray's test for each of `causes` causes: a score above its variance.

    The table's groups are numbered within its strata, of which each has `groups`.
    """
    parts = np.zeros((1 + causes, 1 + groups, groups))
    for stratum in np.unique(exits.groups // groups).tolist():
        own = [exits.only(exits.groups == stratum * groups + group) for group in range(groups)]
        times = np.unique(np.concatenate([group.times for group in own]))
        at_risk = np.column_stack([group.at_risk_at(times) for group in own])
        by_cause = np.stack([group.weights_at(times)[:, 1:ENTRY] for group in own], axis=1)
        events = by_cause.sum(axis=2)
        tests = [_gray(at_risk, by_cause[:, :, k], events - by_cause[:, :, k]) for k in range(causes)]
        parts += [np.vstack(each) for each in (_log_rank(own, times, at_risk, events), *tests)]
    return parts


@frozen(kw_only=True)
class SiteRankScores(LifeTableTransform):
    """One row for the site: the `rank_scores` of its own rows."""

    groups: int

    at_once = True

    @property
    def _causes(self) -> int:
        return gray_causes(self.tally.follow_up, self.table.exits if self.table else None)

    @property
    def width(self) -> int:
        return (1 + self._causes) * (1 + self.groups) * self.groups

    def describe(self) -> str:
        return f"the site's scores and variance in a log-rank test of {self.tally.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        table = required(self.table)
        follow_up, is_sampled = self.tally.follow_up, table.exits.squares is not None
        spells = follow_up.spells(block, table.coding.code, groups_of(self.tally.by, block))
        exits, _ = own_exits(spells.only(spells.weights > 0), follow_up.causes, with_squares=is_sampled)
        return rank_scores(exits, self.groups, self._causes).reshape(1, -1), None


def rank_test(part: Floats) -> LogRank | None:
    """Return a test from its part of `rank_scores`, or None unless two groups are at risk at some event."""
    from scipy import special

    step = NewtonStep.solving(part[1:], part[0], strictness=13)
    return LogRank(step.gain, len(step.kept), float(special.chdtrc(len(step.kept), step.gain))) if step.kept else None
