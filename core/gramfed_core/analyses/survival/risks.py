"""A site's part of the partial likelihood at one point, with its derivatives and score residuals.

With r = e^η, an event sees the sum S of r over its risk set, and the mean x̄ of x under those weights. A row's expected
events w are r times the sum of 1/S while it is at risk. For a stratum that lies within the site,

    score = Σ (event − w)·x        information = Σ w·xxᵀ − Σ x̄x̄ᵀ.

For a shared stratum the site has only the lines of S and x̄ (intervals.py), and knows how far its own rows make them
deviate from those: S by the share ε, and x̄ by δ/(1 + ε). All sites' parts then add up to the exact likelihood but for
products of two different sites' deviations, which are small and have no common sign.
"""

import functools

import numpy as np

from gramfed_core.analyses.survival.cox_columns import without_constant_terms
from gramfed_core.analyses.survival.intervals import Intervals
from gramfed_core.analyses.survival.risk_sets import RiskSets
from gramfed_core.analyses.survival.runs import sums_by
from gramfed_core.array_types import Floats, Integers
from gramfed_core.frozen import frozen
from gramfed_core.moments.tiles import weighted_squares

OVERFLOW = -1e30  # stands for a log-likelihood that is out of range, since a site cannot send infinity
_LARGEST_LOG_RISK = 300.0
_LOWEST_DEVIATION = -0.5  # of ε, below which it is not trusted


@frozen(eq=False)
class CoxRows:
    """Some of a block's rows. The terms and the offset are centred, and are 0 in a row that does not count."""

    places: Integers | slice  # in the block
    sets: RiskSets
    x: Floats  # the first axis runs over the terms
    offset: Floats

    def eta(self, coef: Floats) -> Floats:
        return np.asarray(coef @ self.x + self.offset)

    def risks(self, eta: Floats, largest: float) -> tuple[Floats, bool]:
        """Return e^η, and whether that is exact: no η may be above `largest`, and no event's below its negative."""
        is_in_range = eta.max(initial=0) < largest and eta[self.sets.event_rows].min(initial=0) > -largest
        return np.exp(np.clip(eta, -largest, largest)), bool(is_in_range)


class Risks:
    """The risk sets of strata that lie within one site."""

    def __init__(self, rows: CoxRows, eta: Floats) -> None:
        self.rows, self.eta, self._events = rows, eta, rows.sets.events
        self._risks, self._is_in_range = rows.risks(eta, _LARGEST_LOG_RISK)
        self._own = rows.sets.sums(self._risks, rows.x)  # of r·(1, x)

    @functools.cached_property
    def _sizes(self) -> Floats:
        """S, for each event."""
        return np.maximum(self._events.by_event(self._own[:, 0]), 1e-150)

    def _mean_sums(self, factors: Floats) -> Floats:
        """Return the slots' pair of sums of x̄ times the events' factors."""
        events, shares = self._events, factors / self._sizes
        by_pair = np.array([events.by_slot(each) for each in (shares, events.remaining * shares)])
        return np.asarray(np.einsum("abs,bjs->ajs", by_pair, self._own[:, 1:]))

    @functools.cached_property
    def _hazards(self) -> tuple[Floats, Floats]:
        """The slots' pairs of sums of weight/S, and of x̄·weight/S."""
        rates = self._events.weights / self._sizes
        return self._events.by_slot(rates), self._mean_sums(rates)

    @property
    def _own_weights(self) -> Floats:
        """The part of each event's weight that is this site's."""
        return np.asarray(self._events.weights)

    def loglik(self) -> float:
        sets = self.rows.sets
        if not self._is_in_range:
            return 2 * OVERFLOW
        return float(sets.event_weights @ self.eta[sets.event_rows] - self._own_weights @ np.log(self._sizes))

    def _corrections(self, scale: Floats, products: Floats) -> tuple[Floats | float, Floats | float]:
        """Return what sharing a stratum adds to the score and to the information."""
        return 0.0, 0.0

    def derivatives(self, scale: Floats) -> tuple[Floats, Floats]:
        """Return the score and the information, with each slot's part multiplied by its `scale`."""
        x, sets, (hazard, hazard_means) = self.rows.x, self.rows.sets, self._hazards
        expected = sets.weights * self._risks * sets.accumulated(scale * hazard)
        surprises, squares = -expected, weighted_squares(x, expected)
        surprises[sets.event_rows] += sets.event_weights * scale[sets.event_slots]
        products = (scale * self._own[:, 1:] @ hazard_means.transpose(0, 2, 1)).sum(axis=0)
        score, information = self._corrections(scale, products)
        return without_constant_terms(x @ surprises + score, squares - products + information, squares)

    @functools.cached_property
    def plain_derivatives(self) -> tuple[Floats, Floats]:
        return self.derivatives(np.ones(len(self._events.tied)))

    def residuals(self) -> Floats:
        """Return each row's score residual, times its weight. The first axis runs over the terms."""
        sets, (hazard, hazard_means), scores = self.rows.sets, self._hazards, np.empty_like(self.rows.x)
        slot_means = self._mean_sums(np.ones(len(self._events)))[0] / self._events.tied
        risks, exposures, events = sets.weights * self._risks, sets.accumulated(hazard), sets.event_rows
        for j, x in enumerate(self.rows.x):
            scores[j] = risks * (sets.accumulated(hazard_means[:, j]) - exposures * x)
            scores[j, events] += sets.event_weights * (x[events] - slot_means[j, sets.event_slots])
        return scores


class SharedRisks(Risks):
    """A site's part of the risk sets of shared strata. `sums` are all sites', of r·(1, x) by interval."""

    def __init__(self, rows: CoxRows, eta: Floats, intervals: Intervals, sums: Floats) -> None:
        super().__init__(rows, eta)
        self._intervals, self._sums, line = intervals, sums, intervals.positive_line(sums)
        self._sizes = np.maximum(self._events.at_risk * line[0], 1e-150)
        self._means = line[1:]
        self._means *= self._events.at_risk / self._sizes

    def _mean_sums(self, factors: Floats) -> Floats:
        return np.stack([self._events.by_slot(factors * each) for each in self._means], axis=1)

    @functools.cached_property
    def _own_weights(self) -> Floats:
        sets, events = self.rows.sets, self._events
        return np.asarray((sums_by(sets.event_slots, sets.event_weights, len(events.tied)) / events.tied)[events.slots])

    @functools.cached_property
    def _own_sizes(self) -> tuple[Floats, Floats]:
        """For each event, the weight of this site's rows that are at risk, and their part of S."""
        return self._events.by_event(self.rows.sets.sums(1.0)[:, 0]), self._events.by_event(self._own[:, 0])

    @functools.cached_property
    def _deviations(self) -> tuple[Floats, Floats]:
        """ε and δ, for each event."""
        events, deviations = self._events, np.empty_like(self._means)
        mean_risks = self._sizes / events.at_risk
        on_line = self._own_sizes[0] * mean_risks

        def about_line(own: Floats, means: Floats | float) -> Floats:
            return self._intervals.about_line((events.by_event(own) - on_line * means) / events.at_risk) / mean_risks

        of_sizes = about_line(self._own[:, 0], 1.0)
        for j, means in enumerate(self._means):
            deviations[j] = about_line(self._own[:, 1 + j], means) - of_sizes * means
        return np.maximum(of_sizes, _LOWEST_DEVIATION), deviations

    def loglik(self) -> float:
        weights, deviations = self._events.weights, self._deviations[0]
        excess = weights @ (self._own_sizes[1] / self._sizes) - self.rows.sets.event_weights.sum()
        return super().loglik() - float(excess + weights @ (np.log1p(deviations) - deviations))

    def _corrections(self, scale: Floats, products: Floats) -> tuple[Floats, Floats]:
        events, means, (of_sizes, of_means) = self._events, self._means, self._deviations
        scale = scale[events.slots]
        expected = scale * events.weights * self._own_sizes[1] / self._sizes
        weights = scale * events.weights / (1 + of_sizes)
        score = means @ (expected - scale * self._own_weights) + of_means @ (weights * of_sizes)
        return score, weighted_squares(means, expected) - products.T - weighted_squares(of_means, weights)

    def missed_score(self) -> Floats:
        """Return about what the corrected score misses at the events whose risk set is far smaller than its line.

        That follows the exit of a row which outweighed all others. Such a risk set is taken again: as this site's own
        rows, and the other sites' at their mean over the interval.
        """
        intervals, events, sets, (own_at_risk, own_sizes) = (
            self._intervals,
            self._events,
            self.rows.sets,
            self._own_sizes,
        )
        [rows], own = intervals.sums(sets, 1.0)[0], intervals.sums(sets, self._risks, self.rows.x)[0]
        others = (self._sums[0] - own) / np.maximum(intervals.weights - rows, 1e-9 * intervals.weights)
        sizes = own_sizes + (events.at_risk - own_at_risk) * others[0, intervals.of_events]
        far = np.flatnonzero((sizes > 0) & (sizes < (1 + _LOWEST_DEVIATION) * self._sizes))
        outlasting, tied = self._own[:, 1:, events.slots[far]]
        sums = (events.at_risk - own_at_risk)[far] * others[1:, intervals.of_events[far]]
        sums += outlasting + events.remaining[far] * tied
        of_sizes, of_means = (each[..., far] for each in self._deviations)
        return np.asarray((self._means[:, far] + of_means / (1 + of_sizes) - sums / sizes[far]) @ events.weights[far])

    def roughness(self) -> tuple[Floats, Floats]:
        """Return Σε² over all events, its square, and the sum of its squares by interval; and Σδδᵀ."""
        of_sizes, of_means = self._deviations
        weights = self._events.weights / (1 + np.maximum(of_sizes, 0))
        by_interval = np.bincount(self._intervals.of_events, weights * of_sizes**2)
        figures = np.array([by_interval.sum(), by_interval.sum() ** 2, by_interval @ by_interval])
        return figures, weighted_squares(of_means, weights)
