"""The columns from which gaps are imputed, and the sums of the values that a site has."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.features import Block, Feature
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted
from gramfed_core.frozen import frozen


def lacking_in(block: Block, features: Sequence[Feature]) -> Booleans:
    """Return, for each row and feature, whether the value is to be imputed."""
    lacking = np.zeros((len(block), len(features)), dtype=bool, order="F")
    for place, feature in enumerate(features):
        for variable in {piece.variable for piece in feature.pieces}:
            lacking[:, place] |= block.lacks(variable)
    return lacking


@frozen
class Predictors(Transform):
    """All of a model's columns. A survival time comes with its root, and the two stand for the cumulative hazard."""

    source: Columns
    time: Feature | None

    at_once = True
    bears_rounding = True  # the equations are solved in floats, and then drawn at random

    @property
    def columns(self) -> Columns:
        return self.source

    @property
    def features(self) -> tuple[Feature, ...]:
        """The feature that each derived column reads."""
        return (*self.source.features, *filter(None, [self.time]))

    @property
    def width(self) -> int:
        return len(self.features)

    def describe(self) -> str:
        return f"{self.source.describe()}, in each completed copy at each step of the imputation"

    def column(self, block: Block, place: int) -> Floats:
        values = block.column(self.features[place])
        return values if place < self.source.width else np.sqrt(abs(values))

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows = block.values(self.source.features)
        return (rows if self.time is None else np.column_stack([rows, self.column(block, self.width - 1)])), None


@frozen
class Present(Transform):
    """Some predictors that are missing together, in the rows that have them. They give the imputation its start."""

    predictors: Predictors
    places: tuple[int, ...]

    at_once = True

    @property
    def columns(self) -> Columns:
        return Columns(tuple(dict.fromkeys(self.predictors.features[place] for place in self.places)))

    @property
    def width(self) -> int:
        return len(self.places)

    def describe(self) -> str:
        return f"{self.columns.describe()} where it is not missing, to start the imputation"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        own = np.column_stack([self.predictors.column(block, place) for place in self.places])
        return own[~lacking_in(block, self.columns.features).any(axis=1)], None
