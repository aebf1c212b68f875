"""The rows of each level of a category, which a weighted model's own sums do not give."""

from typing import Any

import numpy as np

from gramfed_core.array_types import Integers
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds, Scope, Subanalysis
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Tally
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted


@frozen
class LevelSizes(Tally):
    """Counts the rows of each level whose weight is not 0."""

    category: Variable
    weights: Feature | None

    @property
    def columns(self) -> Columns:
        return Columns((Feature((Piece(self.category, name=self.category.name),)),), self.weights)

    @property
    def width(self) -> int:
        return len(self.category.levels)

    @property
    def query(self) -> Query:
        return Query(self, shape=Shape.COUNTS)

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        codes, weights = self.columns.apply(block, site)
        return codes[:, 0].astype(np.int64)[slice(None) if weights is None else weights > 0]

    def describe(self) -> str:
        return f"the rows of each level of {quoted(self.category.name)}"


@frozen
class SiteSizes(Subanalysis):
    """Counts the rows behind the coefficients of "@site", or of a category made from it, so a small site is hidden."""

    sizes: LevelSizes

    def run(self, scope: Scope) -> Rounds[Any]:
        [[counts]] = yield [self.sizes.query]
        return dict(zip(self.sizes.category.levels, counts.tolist(), strict=True))
