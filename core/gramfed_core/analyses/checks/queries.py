"""What a site counts and sums for the checks on a model of a binary outcome."""

import numpy as np

from gramfed_core.analyses.likelihoods.rows import AtStep
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted, required
from gramfed_core.frozen import frozen

BINS = 2_000  # of the first histogram. Each later one has at most as many more.
HISTOGRAMS = 3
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
    """Counts the rows without an event in each bin, and then the events."""

    cuts: Cuts | None = fitted()

    @property
    def width(self) -> int:
        return 2 * (len(self.cuts) if self.cuts else HISTOGRAMS * BINS)

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        rows, cuts = self.source.read(block, site), required(self.cuts)
        return cuts.of(self.predictor(rows)) + len(cuts) * rows.y.astype(np.int64)

    def describe(self) -> str:
        return "the events and the other rows in narrow bins of predicted risk (a bin may hold one person)"


@frozen
class RiskSums(AtStep):
    """Each row's predicted risk, in the column of its calibration group."""

    groups: Cuts | None = fitted()

    @property
    def width(self) -> int:
        return GROUPS

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        predictor, risks = self.predictor(self.source.read(block, site)), np.zeros((len(block), GROUPS))
        risks[np.arange(len(block)), required(self.groups).of(predictor)] = self.family.mean(predictor)
        return risks, None

    def describe(self) -> str:
        return f"the predicted risk, in up to {GROUPS} groups of about equal size"
