"""What a site counts and sums for the checks on a model of a binary outcome."""

import numpy as np

from gramfed_core.analyses.families import Family
from gramfed_core.analyses.glm.separation import MOVED
from gramfed_core.analyses.likelihoods.rows import Observations, Position
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.folds import Folds
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import Columns, SiteFacts, Tally, Transform, Weighted, fitted, required
from gramfed_core.frozen import frozen

BINS = 2_000  # of the first histogram. Each later one has at most as many more.
HISTOGRAMS = 3
GROUPS = 10  # of the calibration, at most
_CERTAIN = 20.0  # the linear predictor that stands in for an infinite one


@frozen(eq=False)
class Cuts:
    """Edges on the scale of the linear predictor. The two outer bins are open."""

    edges: Floats

    def __len__(self) -> int:
        return len(self.edges) + 1

    def of(self, predictor: Floats) -> Integers:
        return np.searchsorted(self.edges, predictor)


@frozen(eq=False)
class FittedRisk:
    """One fit of the model, as it ranks any row."""

    at: Position
    directions: tuple[Floats, ...] = ()  # in which separation made its coefficients infinite

    def predictor(self, x: Floats) -> Floats:
        """Return the linear predictor, less any offset. A row that the fit separates gets a risk of all but 0 or 1."""
        moves = (direction[0] + x @ direction[1:] for direction in self.directions)
        limit = sum(_CERTAIN * np.sign(move) * (abs(move) > MOVED) for move in moves)
        return np.asarray(self.at.first.regressors(x) @ self.at.centred[0] + limit)


@frozen
class CheckedRows(Transform):
    """Each row's linear predictor and outcome. The predictor is that of the fit which did not see the row's fold."""

    source: Observations
    folds: Folds | None
    fits: tuple[FittedRisk, ...] | None = fitted()  # one for each fold, or one for all rows, or none for a fixed score

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.folds.variables if self.folds else ()

    @property
    def labels(self) -> tuple[str, ...]:
        return self.folds.labels if self.folds else ()

    @property
    def width(self) -> int:
        return 2

    def read(self, block: Block, site: SiteFacts) -> tuple[Floats, Floats]:
        rows = self.source.read(block, site)
        predictor, folds = np.zeros(len(block)) + rows.offset, self.folds.of(block) if self.folds else None
        for fold, fit in enumerate(required(self.fits)):
            own = slice(None) if folds is None else folds == fold
            predictor[own] += fit.predictor(np.asarray(rows.x[own]))
        return predictor, rows.y

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        return np.column_stack(self.read(block, site)), None

    def describe(self) -> str:
        return "each row's predicted risk, as a linear predictor, and its outcome"


@frozen
class RiskHistogram(CheckedRows, Tally):
    """Counts the rows without an event in each bin, and then the events."""

    cuts: Cuts | None = fitted()

    @property
    def width(self) -> int:
        return 2 * (len(self.cuts) if self.cuts else HISTOGRAMS * BINS)

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        (predictor, y), cuts = self.read(block, site), required(self.cuts)
        return cuts.of(predictor) + len(cuts) * y.astype(np.int64)

    apply = Tally.apply

    def describe(self) -> str:
        return "the events and the other rows in narrow bins of predicted risk (a bin may hold one person)"


@frozen(kw_only=True)
class RiskSums(CheckedRows):
    """Each row's predicted risk, in the column of its calibration group."""

    family: Family
    groups: Cuts | None = fitted()

    @property
    def width(self) -> int:
        return GROUPS

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        predictor, risks = self.read(block, site)[0], np.zeros((len(block), GROUPS))
        risks[np.arange(len(block)), required(self.groups).of(predictor)] = self.family.mean(predictor)
        return risks, None

    def describe(self) -> str:
        return f"the predicted risk, in up to {GROUPS} groups of about equal size"
