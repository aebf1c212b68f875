"""What a site counts and sums for the checks on a model of a binary outcome."""

from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.glm.rows import AtStep
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted
from gramfed_core.frozen import frozen

BINS = 400  # of the first histogram, at most
GROUPS = 10  # of the calibration, at most


@frozen(eq=False)
class Cuts:
    """Edges on the scale of the linear predictor. The two outer bins are open."""

    edges: Floats

    def __len__(self) -> int:
        return len(self.edges) + 1

    def of(self, predictor: Floats) -> Integers:
        return np.searchsorted(self.edges, predictor)


@frozen
class RiskHistogram(AtStep, Tally):
    """The rows in each bin, whatever their outcome."""

    cuts: Cuts | None = fitted()

    @property
    def width(self) -> int:
        return len(self.cuts) if self.cuts else 3 * BINS

    def _bins(self, block: Block, site: SiteFacts) -> Integers:
        return (self.cuts or Cuts(np.zeros(0))).of(self.predictor(self.source.read(block, site)))

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return self._bins(block, site)

    def describe(self) -> str:
        return (
            "the rows in bins of the fitted model's predicted risk, whatever their outcome (a bin may hold one person)"
        )


@frozen
class RiskCover(RiskHistogram):
    """The rows in each group, up to a cap. A site that takes no cover counts them a second time, in further cells."""

    most: int | None = fitted()

    @property
    def width(self) -> int:
        return 2 * GROUPS

    @property
    def cap(self) -> int | None:
        return self.most

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        groups = self._bins(block, site)
        return groups if site.rules.takes_cover else np.array([groups, groups + GROUPS])

    def describe(self) -> str:
        return f"the rows in up to {GROUPS} groups of predicted risk, up to 1 and up to `min_count`"


class Places(NamedTuple):
    """Where each bin lies."""

    rank: Floats  # the mean rank of its rows among all
    among_others: Floats  # the share of the rows without an event that the model expects below it
    among_events: Floats


@frozen(eq=False)
class Ranking:
    """All that the histograms have told."""

    bins: Cuts
    places: Places
    groups: Cuts


@frozen
class RiskSums(AtStep):
    """An event's rank; an event's place among the others, and its square; the same for a row without an event; and
    in each group, the outcome and the predicted risk."""

    ranking: Ranking | None = fitted()

    @property
    def width(self) -> int:
        return 5 + 2 * GROUPS

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, found = self.source.read(block, site), np.zeros((len(block), self.width))
        if self.ranking:
            y, predictor = rows.y, self.predictor(rows)
            rank, above, below = (each[self.ranking.bins.of(predictor)] for each in self.ranking.places)
            found[:, :5] = np.column_stack([y * rank, y * above, y * above**2, (1 - y) * below, (1 - y) * below**2])
            each, group = np.arange(len(block)), 5 + self.ranking.groups.of(predictor)
            found[each, group], found[each, group + GROUPS] = y, risk_of(predictor, self.family.link)
        return found, None

    def describe(self) -> str:
        return (
            "the ranks of the predicted risks, over the events and over the other rows; and of the outcome and the "
            f"predicted risk in up to {GROUPS} groups that the pool covers"
        )


def risk_of(predictor: Floats, link: str) -> Floats:
    from scipy import special

    return np.asarray(special.ndtr(predictor) if link == "probit" else special.expit(predictor))
