"""The review of a Cox model at its estimate: in the last step's round or, if sites share a stratum, in the next.

It gives the likelihood with each site's corrections for shared strata (risks.py), and how far that may still be from
the exact one; the derivatives for the test of proportional hazards; and the concordant pairs within sites.
"""

import math

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.concordance import net_concordant
from gramfed_core.analyses.survival.cox_columns import packed, packed_width, unpacked
from gramfed_core.analyses.survival.cox_rows import PointTransform
from gramfed_core.analyses.survival.follow_up import EVENT
from gramfed_core.analyses.survival.product_limit import Steps
from gramfed_core.analyses.survival.risks import Risks, SharedRisks
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Weighted, fitted, required
from gramfed_core.estimation.step import portable_product, times
from gramfed_core.frozen import frozen

# What is left after the correction, as simulations show it: a multiple of the deviations' products, and a share of the
# correction itself.
_PRODUCTS, _CORRECTION = 0.5, 0.3


@frozen
class ReviewSums(PointTransform):
    """One row for the site, which `Review` reads."""

    curve: Steps | None = fitted()  # all rows' Kaplan–Meier estimate S, for the trend g(t) = 1 − S(t−)

    @property
    def width(self) -> int:
        return 3 + 4 * packed_width(self.model) + 3

    def describe(self) -> str:
        return (
            "the site's partial likelihood, its concordant pairs, and its score and information as they are and "
            f"weighted by time, at the estimate of {self.model.describe()}"
        )

    def _part(self, risks: Risks) -> Floats:
        """Return the row of the site's own strata, or that of its part in the shared ones."""
        events, terms = risks.rows.sets.events, len(self.model.regressors)
        scale = 1 - required(self.curve).before(events.times)
        derivatives = [packed(*each) for each in (risks.plain_derivatives, *map(risks.derivatives, (scale, scale**2)))]
        derivatives[2][:terms] = 0  # no test needs that score
        pairs, sizes, missed, squares = [0.0, 0.0], np.zeros(3), np.zeros(terms), np.zeros((terms, terms))
        if isinstance(risks, SharedRisks):
            missed, (sizes, squares) = risks.missed_score(), risks.roughness()
        elif not self.model.follow_up.has_competing_risks:
            pairs = [net_concordant(risks.rows, required(self.at).coef), events.pairs]
        return np.concatenate([[risks.loglik(), *pairs], sizes, *derivatives, packed(missed, squares)])

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        return sum(map(self._part, required(self.at).risks(block, site)), np.zeros(self.width))[None], None


class Review:
    """The total of `ReviewSums`."""

    def __init__(self, total: Floats, terms: int) -> None:
        self.loglik, self.net_concordant, self.pairs = total[:3].tolist()
        self._size_squares, self._by_site, self._by_interval = total[3:6].tolist()  # as `roughness` gives them
        plain, once, twice, rough = (unpacked(each, terms) for each in np.split(total[6:], 4))
        self.score, self.information = plain
        self.trend, (self._missed, self._mean_squares) = Trend(*once, twice[1]), rough

    def likely_errors(self, inverse: Floats, correction: Floats) -> Floats:
        """Return about how far each corrected coefficient may be from that of the exact likelihood.

        The neglected products ε·δ of two sites add up at random over the intervals, so their size follows from Σε²,
        Σδδᵀ, and the share of those that a typical interval has.
        """
        concentration = self._by_interval / self._by_site if self._by_site > 0 else 0.0
        moves = np.maximum((portable_product(self._mean_squares, inverse) * inverse).sum(axis=0), 0)
        neglected = _PRODUCTS * np.sqrt(moves) * math.sqrt(self._size_squares * concentration)
        return np.asarray(neglected + _CORRECTION * abs(correction) + abs(times(inverse, self._missed)))


class EventsByTerm(PointTransform):
    """One row for a block: how many weights are fractions; and with no weights the sums of (1, x), of its squares, and
    of (1, x) over the events."""

    at_once = False

    @property
    def width(self) -> int:
        return 1 + 3 * (1 + len(self.model.regressors))

    def describe(self) -> str:
        return f"the terms, their squares, and the terms of the events, in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        spells = self.model.follow_up.spells(block, required(self.at).code, np.zeros(len(block), dtype=np.int64))
        counted = np.sign(spells.weights)
        events = counted * (spells.kinds == EVENT)
        sums = [
            (x @ counted, x * x @ counted, x @ events) for x in (counted, *map(block.column, self.model.regressors))
        ]
        return np.append(np.count_nonzero(spells.weights % 1), np.transpose(sums))[None], None
