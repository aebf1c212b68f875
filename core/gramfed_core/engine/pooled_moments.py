"""The analysis that needs no table in a plan: the moments of some features, and so their covariance."""

from collections.abc import Sequence
from dataclasses import field
from typing import Self

from gramfed_core.data.features import Feature
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import DataError, ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments, with_mean_weight_one
from gramfed_core.settings import Settings


@frozen
class PooledMoments(Analysis):
    """The moments of the reported columns, or of all the features of a plan."""

    features: tuple[Feature, ...] = field(compare=False)  # the name tells the two apart, and hashes quickly
    is_asked: bool = True
    weights: Feature | None = field(default=None, compare=False)  # a survey's; they are scaled to add up to n

    table = section = "covariance"
    single = True

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        raise PlanError("The covariance has no table: `columns` asks for it.")

    @property
    def label(self) -> str:
        return f"the {self.name}"

    def run(self, scope: Scope) -> Rounds[Moments]:
        totals = yield [Query(Columns(self.features, self.weights))]
        moments: Moments = totals[0][0]
        if moments.n < 2:
            # With common rows, nothing else can be estimated either.
            raise (DataError if scope.joint else ModelError)(
                f"A covariance needs two complete rows or more; there are {moments.n}."
            )
        return with_mean_weight_one(moments, [each.name for each in self.features]) if self.weights else moments
