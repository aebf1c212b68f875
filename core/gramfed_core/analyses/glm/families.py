"""The likelihoods of generalised linear models. Each method takes outcomes y and linear predictors η."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from gramfed_core.analyses.families import Family
from gramfed_core.analyses.likelihoods.likelihood import Likelihood
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block, Feature
from gramfed_core.frozen import frozen

_LARGEST_LOG_RATE = 80.0
_SERIES_FROM = 30  # where the series below are exact in float64


def by_count(function: Callable[[Floats], Floats], y: Floats) -> Floats:
    """Return a costly function of the outcomes. If they are small counts, work it out once for each count."""
    if 0 <= y.min(initial=0) <= (most := y.max(initial=0)) < len(y) / 2 and (y == np.floor(y)).all():
        return function(np.arange(most + 1)).take(y.astype(np.intp), axis=-1)
    return function(y)


def _perfect_count(y: Floats) -> Floats:
    """Return y·log y − y − log y!, by Stirling's series where the three would cancel."""
    from scipy.special import gammaln, xlogy

    large = np.maximum(y, _SERIES_FROM)
    rest = np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], large**-2.0) / large
    series: Floats = -np.log(2 * np.pi * large) / 2 - rest
    return np.asarray(np.where(y < _SERIES_FROM, xlogy(y, y) - y - gammaln(y + 1), series))


def _perfect_split(first: Floats, second: Floats) -> Floats:
    """Return the binomial log-likelihood of these successes and failures, at their own proportion."""
    return _perfect_count(first) + _perfect_count(second) - _perfect_count(first + second)


def _digamma_excess(x: Floats) -> tuple[Floats, Floats]:
    """Return ψ(x) − log x and its derivative, by their series where the two would cancel."""
    from scipy.special import digamma, zeta

    r = 1 / np.maximum(x, _SERIES_FROM)
    excess = -r / 2 + r**2 * np.polyval([1 / 240, -1 / 252, 1 / 120, -1 / 12], r**2)
    slope = r**2 / 2 + r**3 * np.polyval([-1 / 30, 1 / 42, -1 / 30, 1 / 6], r**2)
    small = x < _SERIES_FROM
    return np.where(small, digamma(x) - np.log(x), excess), np.where(small, zeta(2, x) - 1 / x, slope)


def _above_log(change: Floats, ratio: Floats) -> Floats:
    """Return change − log(ratio), where ratio is 1 + change."""
    ratio = np.maximum(ratio, 1e-300)
    # Near 1, the ratio has lost digits that the change still has. The last term puts them back.
    return change - np.log(ratio) - (abs(change) < 0.5) * (change - (ratio - 1)) / ratio


@frozen
class GlmFamily(Likelihood):
    """A likelihood with one predictor and a deviance. It clips extreme predictors, so its values stay finite."""

    expected: bool = False  # whether `derivatives` gives the expected information, or the observed

    method = "gramfed_core.analyses.glm.method:Reweighting"
    takes_category = stays_finite = True
    # A deviance below this means that every row is predicted perfectly, if each is one trial.
    perfect_deviance: ClassVar[float] = -math.inf
    bounds: ClassVar[tuple[float, ...]]  # of the outcome's mean, where no finite estimate exists
    is_canonical: ClassVar[bool] = True  # whether the observed information is the expected

    @abstractmethod
    def predictor(self, mean: Floats) -> Floats:
        """Return the link of a mean."""

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats: ...

    @abstractmethod
    def saturated(self, y: Floats) -> Floats:
        """Return each row's log-likelihood where its mean is y."""

    def loglik(self, y: Floats, eta: Floats) -> Floats:
        return self.saturated(y) - self.deviance(y, eta) / 2

    def loss(self, y: Floats, eta: Floats) -> Floats:
        """Return the deviance, unless a further parameter moves the saturated likelihood."""
        return super().loss(y, eta) if self.further else self.deviance(y, eta)

    def deviance_from(self, y: Floats, loss: Floats) -> Floats:
        return loss + 2 * self.saturated(y) if self.further else loss

    def weighted_loglik(
        self, y: Floats, eta: Floats, deviance: Floats, weights: Floats, trials: Floats | None
    ) -> Floats:
        """Return each row's part of the log-likelihood that the result states, given its deviance."""
        return weights * (self.saturated(y) - deviance / 2)

    def constant_step(self, newton: float) -> float:
        """Return a safe step for a model with an intercept alone, given Newton's."""
        return min(max(newton, -1.5), 1.5)

    def deviance_scale(self, mean: float) -> float:
        """Return about the size of one row's deviance."""
        return 1.0


def check_counts(block: Block, counts: Feature, *, robust: bool) -> None:
    y = block.column(counts)
    block.require(y >= 0, counts.name, "is negative, so it is not a count.")
    if not robust:
        advice = "Only robust or clustered errors suit an outcome that is no count."
        block.require(y == np.rint(y), counts.name, f"is not a whole number. {advice}")


class Binomial(GlmFamily):
    """The share of some trials that succeed, with the logit link."""

    kind = adjective = "logistic"
    link = "logit"
    ratio = "odds ratio"
    takes_failures = True
    perfect_deviance = 1.38  # 2·log 2
    bounds = (0, 1)

    def check(self, block: Block, outcome: Feature, weights: Feature | None, *, robust: bool) -> None:
        y, advice = block.column(outcome), "Recode the outcome, or list its two values under [levels] in the plan."
        block.require((y >= 0) & (y <= 1), outcome.name, f"is not 0 or 1. {advice}")
        if robust:
            return
        trials = 1 if weights is None else block.column(weights)
        # A proportion may be written to two decimals.
        is_near = abs(y * trials - np.rint(y * trials)) <= 0.00501 * trials
        is_share = is_near & (trials > 1) & (trials == np.rint(trials))
        problem = (
            "is not 0 or 1, nor a share of a whole number of trials. For a proportion, give its trials as `weights`, "
            "or write cbind(successes, failures). Only robust or clustered errors suit any other fraction."
        )
        block.require((y == 0) | (y == 1) | is_share | (trials == 0), outcome.name, problem)

    def mean(self, eta: Floats) -> Floats:
        odds = np.exp(-abs(eta))
        return np.asarray(np.maximum(eta > 0, odds) / (1 + odds))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean / (1 - mean))

    def start(self, y: Floats, trials: Floats | float) -> Floats:
        return self.predictor((trials * y + 0.5) / (trials + 1))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        odds = np.exp(-abs(eta))
        larger = 1 / (1 + odds)  # of the two probabilities
        return y - np.maximum(eta > 0, odds) * larger, odds * larger * larger

    def _log_mean(self, eta: Floats) -> Floats:
        return np.asarray(np.minimum(eta, 0) - np.log1p(np.exp(-abs(eta))))

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        if ((y == 0) | (y == 1)).all():
            return -2 * self._log_mean((2 * y - 1) * eta)
        return _count_deviance(y, self._log_mean(eta)) + _count_deviance(1 - y, self._log_mean(-eta))

    def saturated(self, y: Floats) -> Floats:
        return np.zeros(len(y))

    def weighted_loglik(
        self, y: Floats, eta: Floats, deviance: Floats, weights: Floats, trials: Floats | None
    ) -> Floats:
        is_share = (y > 0) & (y < 1)
        if not is_share.any():
            return -weights * deviance / 2
        # As in R, the successes and the trials of a share are rounded.
        trials = np.where(is_share, weights if trials is None else trials, 1)
        successes, whole = np.rint(trials * y), np.rint(trials)
        deviance = whole * self.deviance(successes / np.maximum(whole, 1), eta)
        times = weights / np.where(trials > 0, trials, 1)
        return times * (_perfect_split(successes, whole - successes) - deviance / 2)


class Probit(Binomial):
    """The share of some trials that succeed, with the normal distribution's quantile as the link."""

    kind = adjective = link = "probit"
    ratio = ""
    is_canonical = False

    def mean(self, eta: Floats) -> Floats:
        from scipy.special import ndtr

        return np.asarray(ndtr(eta))

    def predictor(self, mean: Floats) -> Floats:
        from scipy.special import ndtri

        return np.asarray(ndtri(mean))

    def _log_mean(self, eta: Floats) -> Floats:
        from scipy.special import log_ndtr

        return np.asarray(log_ndtr(eta))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        from scipy.special import erfcx

        up, down = (math.sqrt(2 / math.pi) / erfcx(sign * eta / math.sqrt(2)) for sign in (-1, 1))  # φ/Φ, φ/(1 − Φ)
        information = up * down if self.expected else y * up * (up + eta) + (1 - y) * down * (down - eta)
        return y * up - (1 - y) * down, information


def _count_deviance(y: Floats, log_mean: Floats) -> Floats:
    gap = np.minimum(log_mean - np.log(np.where(y > 0, y, 1)), _LARGEST_LOG_RATE)
    return 2 * np.where(y > 0, y * (np.expm1(gap) - gap), np.exp(log_mean))


class Poisson(GlmFamily):
    """Counts, with the log link."""

    kind, adjective = "poisson", "Poisson"
    link = "log"
    ratio = "rate ratio"
    bounds = (0,)

    def check(self, block: Block, outcome: Feature, weights: Feature | None, *, robust: bool) -> None:
        check_counts(block, outcome, robust=robust)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST_LOG_RATE))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def start(self, y: Floats, trials: Floats | float) -> Floats:
        return np.log(y + 0.5)

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        rate = self.mean(eta)
        return y - rate, rate

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return _count_deviance(y, np.minimum(eta, _LARGEST_LOG_RATE))

    def saturated(self, y: Floats) -> Floats:
        return by_count(_perfect_count, y)

    def for_levels(self, levels: tuple[str, ...]) -> Family:
        super().for_levels(levels)
        return RiskRatio()

    def constant_step(self, newton: float) -> float:
        return math.log1p(max(newton, -1 + 1e-12))  # which is exact

    def deviance_scale(self, mean: float) -> float:
        return min(mean, 1.0)


class RiskRatio(Poisson):
    """Poisson's likelihood for an outcome of two levels."""

    def start(self, y: Floats, trials: Floats | float) -> Floats:
        """Return the log of a middling risk for all rows, since Poisson's start would be a risk above 1."""
        return np.full(len(y), math.log(0.25))


@frozen
class NegativeBinomial(Poisson):
    """Counts whose variance is μ + μ²/θ. With θ infinite they are Poisson's."""

    further: tuple[float, ...] = (1.0,)  # 1/θ. In a site's own fit it is 1, which keeps each row's weight below 1

    kind, adjective = "negative-binomial", "negative binomial"
    method = "gramfed_core.analyses.glm.overdispersion:NegativeBinomialModel"
    further_names = ("θ",)
    takes_category = is_canonical = False

    @property
    def theta(self) -> float:
        return 1 / self.further[0] if self.further[0] else math.inf

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        rate = self.mean(eta)
        spread = 1 + rate / self.theta
        return (y - rate) / spread, rate / spread * (1 if self.expected else (1 + y / self.theta) / spread)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        theta, rate, some = self.theta, self.mean(eta), np.where(y > 0, y, 1)
        if theta == math.inf:
            return super().deviance(y, eta)
        change, ratio = (y - rate) / (rate + theta), (y + theta) / (rate + theta)
        own = np.where(y > 0, y * _above_log(-theta * change / some, ratio * rate / some), -theta * change)
        return 2 * (own + theta * _above_log(change, ratio))

    def saturated(self, y: Floats) -> Floats:
        if self.theta == math.inf:
            return super().saturated(y)
        return by_count(lambda k: _perfect_split(k, np.array([self.theta])) - np.log1p(k / self.theta), y)

    def constant_step(self, newton: float) -> float:
        return GlmFamily.constant_step(self, newton)

    def further_derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the derivatives in log θ: overdispersion.py says why."""
        theta, rate = self.theta, self.mean(eta)
        if theta == math.inf:
            return np.zeros(len(y)), np.zeros(len(y)), np.zeros(len(y))
        change, ratio = (y - rate) / (rate + theta), (y + theta) / (rate + theta)
        excess, slope = by_count(lambda k: np.array(_digamma_excess(k + theta)), y)
        base, base_slope = _digamma_excess(np.array([theta]))
        score = theta * (excess - base - _above_log(change, ratio))
        curvature = theta**2 * (slope - base_slope + change**2 / (y + theta)) + score
        return score, -curvature, -theta * change * rate / (rate + theta)
