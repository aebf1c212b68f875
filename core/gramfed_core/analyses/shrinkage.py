"""[shrinkage]: Ledoit and Wolf's covariance, which stays well conditioned where there are many columns."""

import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from gramfed_core.analyses.results.shrunken import Shrinkage
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.settings import Settings


@frozen(eq=False)
class _Spread:
    mean: Floats
    trace: float  # the mean squared distance from it


@frozen
class FourthPowers(Transform):
    """The fourth power of each row's distance from the pooled mean, in units of the typical distance."""

    source: Columns
    spread: _Spread | None = fitted()

    @property
    def columns(self) -> Columns:
        return self.source

    @property
    def width(self) -> int:
        return 1

    def describe(self) -> str:
        return f"the fourth power of each row's distance from the pooled mean of {self.source.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        spread = required(self.spread)
        squares = np.square(block.values(self.source.features) - spread.mean).sum(axis=1)
        return np.square(squares / spread.trace)[:, None], None


@frozen
class LedoitWolf(Analysis):
    """[shrinkage]: shrinks the covariance of the plan's `columns`. It has no keys."""

    table = section = "shrinkage"
    estimate = Shrinkage
    single = True

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        return cls(name)

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return [[Query(FourthPowers(Columns(scope.columns)), shape=Shape.SUMS)]]

    def run(self, scope: Scope) -> Rounds[Shrinkage]:
        source = Columns(scope.columns)
        [[moments]] = yield [Query(source)]
        n, identity = moments.n, np.eye(source.width)
        sample = moments.covariance() * ((n - 1) / n) if n > 1 and source.width else identity * 0
        if not (trace := math.fsum(np.diag(sample))):
            raise ModelError("It needs the covariance of the plan's `columns`, of which some must vary.")
        [[fourth]] = yield [Query(FourthPowers(source, _Spread(moments.mean(), trace)), shape=Shape.SUMS)]
        scaled, target = sample / trace, identity / source.width
        noise = (fourth.mean()[0] - math.fsum(np.square(scaled).flat)) / n
        distance = math.fsum(np.square(scaled - target).flat)
        intensity = float(np.clip(noise / distance, 0, 1)) if distance else 0.0
        return Shrinkage(intensity, (1 - intensity) * sample + intensity * trace * target)
