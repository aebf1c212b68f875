"""A site's part of the partial likelihood at one point, with its derivatives and score residuals.

With r = e^η, an event sees the sum S of r over its risk set, and the mean x̄ of x under those weights. For a stratum
that lies within the site, the site knows both. For a shared one it has their lines (clock.py), and knows how far its
own rows make them stray from those: S by the share ε, and x̄ by δ/(1 + ε). All sites' parts then add up to the exact
likelihood but for products of two different sites' strays, which are small and have no common sign.
"""

import numpy as np

from gramfed_core.analyses.survival.clock import Clock
from gramfed_core.analyses.survival.likelihood import without_constant_terms
from gramfed_core.analyses.survival.risk_sets import RiskSets
from gramfed_core.array_types import Floats, Integers
from gramfed_core.frozen import frozen

OVERFLOW = -1e30  # stands for a log-likelihood that is out of range, since a site cannot send infinity
_LARGEST_LOG_RISK = 300.0
_LOWEST_STRAY = -0.5  # of ε, below which it is not trusted
_STRETCH = 8_192  # rows, whose products stay in the cache


@frozen(eq=False)
class CoxRows:
    """Some of a block's rows. The terms and the offset are centred, and are 0 in a row that does not count."""

    places: Integers  # in the block
    sets: RiskSets
    x: Floats
    offset: Floats

    def eta(self, coef: Floats) -> Floats:
        return np.asarray(self.x @ coef + self.offset)


class Risks:
    """The risk sets of strata that lie within one site."""

    def __init__(self, rows: CoxRows, eta: Floats) -> None:
        self.rows, self.eta, self._events = rows, eta, rows.sets.events
        self._risks = np.exp(np.clip(eta, -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))
        # A column at a time, since a product of all would be as large as the table.
        self._own = np.array([rows.sets.sums((self._risks * each)[:, None])[:, 0] for each in (1.0, *rows.x.T)]).T
        self._see(self._own)

    def _see(self, sums: Floats) -> None:
        """Take each event's sums of r·(1, x) over its whole risk set."""
        self._sizes = np.maximum(sums[:, 0], 1e-150)
        self._means = sums[:, 1:] / self._sizes[:, None]

    def _over_own_events(self, values: Floats) -> Floats:
        """Return the weighted sum of some values of the events, over this site's."""
        sets = self.rows.sets
        own = np.bincount(sets.own_slots, sets.weights[sets.is_event], len(self._events.tied))
        return np.asarray((own / self._events.tied)[self._events.slots] @ values)

    def loglik(self) -> float:
        sets = self.rows.sets
        own = self.eta[sets.is_event]
        if self.eta.max(initial=0) >= _LARGEST_LOG_RISK or own.min(initial=0) <= -_LARGEST_LOG_RISK:
            return 2 * OVERFLOW
        return float(sets.weights[sets.is_event] @ own - self._over_own_events(np.log(self._sizes)[:, None])[0])

    def _derivatives(self, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the score, the information, and the uncentred squares from which that was taken."""
        x, sets, means = self.rows.x, self.rows.sets, self._means
        rates = scale * self._events.weights / self._sizes
        expected = sets.weights * self._risks * sets.accumulated(rates[:, None])[:, 0]
        parts = (slice(start, start + _STRETCH) for start in range(0, len(x) + 1, _STRETCH))
        squares = np.sum([x[part].T @ (expected[part, None] * x[part]) for part in parts], axis=0)
        sums = rates[:, None] * self._own[:, 1:]
        pulls = sums - (rates * self._own[:, 0])[:, None] * means
        own_scale = self._events.slot_means(scale[:, None])[sets.own_slots, 0]
        observed = np.bincount(np.flatnonzero(sets.is_event), sets.weights[sets.is_event] * own_scale, len(x)) @ x
        score = observed - self._over_own_events(scale[:, None] * means) - pulls.sum(axis=0)
        return score, squares - sums.T @ means - means.T @ pulls, squares

    def derivatives(self, scale: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the score and the information, with each event's part multiplied by its `scale`."""
        return without_constant_terms(*self._derivatives(np.ones(len(self._events)) if scale is None else scale))

    def residuals(self) -> Floats:
        """Return each row's score residual, times its weight."""
        x, sets = self.rows.x, self.rows.sets
        rates = (self._events.weights / self._sizes)[:, None]
        scores = self._risks[:, None] * (sets.accumulated(rates * self._means) - sets.accumulated(rates) * x)
        scores[sets.is_event] += x[sets.is_event] - self._events.slot_means(self._means)[sets.own_slots]
        return np.asarray(sets.weights[:, None] * scores)


class SharedRisks(Risks):
    """A site's part of the risk sets of shared strata. `sums` are all sites', of r·(1, x) by the clock."""

    def __init__(self, rows: CoxRows, eta: Floats, clock: Clock, sums: Floats) -> None:
        super().__init__(rows, eta)
        self._clock, line, at_risk = clock, clock.positive_line(sums), clock.events.at_risk[:, None]
        self._see(at_risk * line)
        self._sums, self._own_at_risk = sums, rows.sets.sums(np.ones((len(eta), 1)))
        strays = clock.about_line((self._own - self._own_at_risk * line) / at_risk) / line[:, :1]
        self._mean_strays = strays[:, 1:] - strays[:, :1] * self._means
        self._size_strays = np.maximum(strays[:, 0], _LOWEST_STRAY)

    def loglik(self) -> float:
        weights, strays, sets = self._events.weights, self._size_strays, self.rows.sets
        excess = weights @ (self._own[:, 0] / self._sizes) - sets.weights[sets.is_event].sum()
        return super().loglik() - float(excess + weights @ (np.log1p(strays) - strays))

    def _derivatives(self, scale: Floats) -> tuple[Floats, Floats, Floats]:
        score, information, squares = super()._derivatives(scale)
        weighted = (scale * self._events.weights / (1 + self._size_strays))[:, None] * self._mean_strays
        return score + self._size_strays @ weighted, information - weighted.T @ self._mean_strays, squares

    def missed_score(self) -> Floats:
        """Return about what the corrected score misses at the events whose risk set is far smaller than its line.

        That follows the exit of a row which outweighed all others. Such a risk set is taken again: as this site's own
        rows, and the other sites' at their mean over the interval.
        """
        clock, rows, ones = self._clock, self.rows, np.ones(len(self.eta))
        own = clock.sums(rows.sets, np.column_stack([ones, self._risks, self._risks[:, None] * rows.x]))[0]
        others = (self._sums[0] - own[:, 1:]) / np.maximum(clock.weights - own[:, 0], 1e-9 * clock.weights)[:, None]
        sums = self._own + (self._events.at_risk[:, None] - self._own_at_risk) * others[clock.intervals]
        is_far = (sums[:, 0] > 0) & (sums[:, 0] < (1 + _LOWEST_STRAY) * self._sizes)
        corrected = self._means + self._mean_strays / (1 + self._size_strays[:, None])
        return np.asarray(self._events.weights[is_far] @ (corrected[is_far] - sums[is_far, 1:] / sums[is_far, :1]))

    def roughness(self) -> tuple[Floats, Floats]:
        """Return Σε² over all events, its square, and the sum of its squares by interval; and Σδδᵀ."""
        weights = self._events.weights / (1 + np.maximum(self._size_strays, 0))
        by_interval = np.bincount(self._clock.intervals, weights * self._size_strays**2)
        figures = np.array([by_interval.sum(), by_interval.sum() ** 2, by_interval @ by_interval])
        return figures, self._mean_strays.T @ (weights[:, None] * self._mean_strays)
