"""What a site sums at each step of a logistic model with a random intercept.

Only the likelihood and its two derivatives leave, each added up over all units. Nothing goes by a unit's size, and
neither a unit's mode nor the two terms whose difference is the information are sent.
"""

import weakref

import numpy as np

from gramfed_core.analyses.glm.rows import Observations
from gramfed_core.analyses.mixed.quadrature import Integrals, integrate
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.engine.transform import (
    Columns,
    Contrast,
    Guarded,
    SiteFacts,
    Transform,
    Weighted,
    fitted,
    group_name,
    required,
)
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit
from gramfed_core.names import quoted

_AMPLE = 1_000  # units, beyond which a cell's are not counted


@frozen(eq=False)
class Point:
    """Where a fit stands."""

    first: Fit  # which fixes the columns, and their centre
    centred: Floats
    sigma: float
    mean_weight: float  # a row's net weight in the step before


# The two queries of a step see one block, so they share its quadrature.
_INTEGRALS: weakref.WeakKeyDictionary[Block, dict[Point, tuple[Floats, Integrals]]] = weakref.WeakKeyDictionary()


@frozen
class _AtPoint(Transform):
    source: Observations
    unit: str
    at: Point | None = fitted()

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def labels(self) -> tuple[str, ...]:
        return (self.unit,)

    @property
    def point(self) -> Point:
        return required(self.at)

    @property
    def terms(self) -> int:
        return self.source.terms + 1 if self.at is None else len(self.at.centred)

    def integrals(self, block: Block, site: SiteFacts) -> tuple[Floats, Integrals]:
        """With the regressors."""
        at, known = self.point, _INTEGRALS.setdefault(block, {})
        if at not in known:
            rows = self.source.read(block, site)
            x = at.first.regressors(rows.x)
            known[at] = x, integrate(rows, block.groups(self.unit), x, at.centred, at.sigma)
        return known[at]


class Slopes(_AtPoint):
    """The log-likelihood, the score and the information in σ, and last the net weight. Each is over the IRLS
    weight of one trial and then weighted by it, so that the policy can refuse a step that rests on few rows."""

    @property
    def width(self) -> int:
        return 2 * self.terms + 4

    def describe(self) -> str:
        return (
            f"each row's part of the likelihood and its slopes, in a logistic model of {self.columns.describe()} "
            f"with a random intercept by {group_name(self.unit)}"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        x, found = self.integrals(block, site)
        score = [x * found.residuals[:, None], found.sigma_score]
        information = [x * found.shared[:, None], found.sigma_information]
        rows = np.column_stack([found.loglik, *score, *information, found.net_weights])
        read = self.source.read(block, site)
        weights = np.maximum(found.weights / (1 if read.trials is None else np.maximum(read.trials, 1)), 1e-12)
        return rows / weights[:, None], weights * (read.weights > 0)


@frozen
class ChangingUnits(Guarded):
    """For each two levels or flags, the units within which both change. An intercept ties a unit's rows together, so
    their entry in the information holds those units' predictors even if no row has both. With no value among the
    terms, that is a bare count."""

    source: Observations
    features: tuple[Feature, ...]
    unit: str

    at_once = True
    noun = "unit"

    @property
    def columns(self) -> Columns:
        return self.source.columns

    @property
    def width(self) -> int:
        return len(self.features) ** 2

    @property
    def labels(self) -> tuple[str, ...]:
        return (self.unit,)

    @property
    def advice(self) -> str:
        return "Merge levels, or drop one of those terms."

    def describe(self) -> str:
        return f"the units of {group_name(self.unit)} within which two levels or flags change"

    def describe_cell(self, cell: int) -> str:
        first, second = (quoted(self.features[place].name) for place in divmod(cell, len(self.features)))
        return f"the units of {group_name(self.unit)} with a change in both {first} and {second}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        x, ids, sums = block.values(self.features), block.groups(self.unit), GroupSums(len(self.features))
        is_flag = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
        if is_flag.all() and not self.source.has_offset:
            return np.zeros(0, dtype=np.int64)
        sums.add(ids, x, None)
        changes = ((sums.offsets(np.unique(ids)) != 0) & is_flag).astype(np.float64)
        both = np.tril(changes.T @ changes, -1).astype(np.int64)
        return np.repeat(np.arange(self.width), np.minimum(both, _AMPLE).ravel())


@frozen
class Information(_AtPoint):
    """Rows whose cross-products are the site's information in the coefficients, and whose sums are 0."""

    references: tuple[Feature, ...] = ()  # the levels that have no column

    weighs_rows = True

    @property
    def guarded(self) -> tuple[Guarded, ...]:
        features = (*self.weighed, *self.references)
        return (ChangingUnits(self.source, features, self.unit),) if len(features) > 1 and self.unit != SITE else ()

    @property
    def width(self) -> int:
        return self.terms

    @property
    def weighed(self) -> tuple[Feature, ...]:
        return self.columns.features[: self.source.terms]

    def describe(self) -> str:
        return (
            f"{self.columns.describe()}, under the weights of each logistic step, less what a random intercept by "
            f"{group_name(self.unit)} accounts for"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        information = self.integrals(block, site)[1].information
        scales = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
        values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
        root = (vectors * np.sqrt(np.maximum(values, 0) / 2)).T * scales
        return np.vstack([root, -root]), None

    def shortfall(self, block: Block, site: SiteFacts) -> Floats:
        found = self.integrals(block, site)[1]
        return np.asarray(self.point.mean_weight * (found.weights > 0) - found.net_weights)

    def direction(self, contrast: Contrast) -> Floats:
        first = self.point.first
        return np.array([0.0] * first.intercept + [contrast.get(self.weighed[i], 0.0) for i in first.kept])
