"""What a site does to impute: it sums the values that it has, and completes copies of its rows."""

import hashlib
from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.imputation.equations import Equations
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.features import Block, Feature
from gramfed_core.engine.transform import Columns, Completion, SiteFacts, Transform, Weighted
from gramfed_core.frozen import frozen


def _lacking(block: Block, features: Sequence[Feature]) -> Booleans:
    """Return, for each row and feature, whether the value is to be imputed."""
    lacking = np.zeros((len(block), len(features)), dtype=bool)
    for place, feature in enumerate(features):
        for variable in {piece.variable for piece in feature.pieces}:
            lacking[:, place] |= block.lacks(variable)
    return lacking


def _seeded_by(values: Floats, key: object) -> np.random.Generator:
    """Return a generator that repeats for the same values and key, and so differs between sites."""
    digest = hashlib.sha256(repr(key).encode() + np.ascontiguousarray(values).tobytes()).digest()
    return np.random.default_rng(np.frombuffer(digest, "<u4"))


@frozen
class Predictors(Transform):
    """All of a model's columns. A survival time comes with its root, and the two stand for the cumulative hazard."""

    source: Columns
    time: Feature | None

    at_once = True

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

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows = block.values(self.source.features)
        return (rows if self.time is None else np.column_stack([rows, np.sqrt(abs(block.column(self.time)))])), None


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
        every = self.predictors.apply(block, site)[0]
        return every[~_lacking(block, self.columns.features).any(axis=1)][:, self.places], None


@frozen(eq=False)
class Copy(Completion):
    """One completed copy of the rows, at one step."""

    predictors: Predictors
    order: Sequence[int]  # of the predictors in the equations
    centre: Floats  # of the predictors
    equations: Equations
    key: tuple[int, ...]  # the seed, the copy and the step

    def complete(self, block: Block, site: SiteFacts) -> Block:
        known, drawn = np.split(self.order, [len(self.order) - len(self.equations.sigma)])
        features = [self.predictors.features[place] for place in drawn]
        lacking = _lacking(block, features)
        if not (rows := lacking.any(axis=1)).any():
            return block
        every = self.predictors.apply(block, site)[0]
        random = _seeded_by(every, self.key)
        centred, values = every[rows] - self.centre, every[:, drawn]
        given = np.column_stack([np.ones(len(centred)), centred[:, known]])
        draws = self.equations.completed(given, centred[:, drawn], lacking[rows], random) + self.centre[drawn]
        values[rows] = np.where(lacking[rows], draws, values[rows])
        return block.with_columns(dict(zip(features, values.T, strict=True)))
