"""The design-based errors of the means, totals and covariances of a plan's `columns`."""

from collections.abc import Iterable, Sequence
from dataclasses import field
from itertools import chain
from typing import Any

import numpy as np

from gramfed_core.analyses.survey.means import Derived, estimate_means, rounds_of_means
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds, Scope, Subanalysis
from gramfed_core.engine.query import Query
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.engine.transform import Columns, SiteFacts, Weighted, fitted
from gramfed_core.estimation.sampling import Sampling
from gramfed_core.frozen import frozen


@frozen
class CentredProducts(Derived):
    """One column times itself and each earlier column, all about their means: a line of the covariance matrix."""

    line: int
    mean: tuple[float, ...] | None = fitted()

    @property
    def width(self) -> int:
        return self.line + 1

    def describe(self) -> str:
        return f"the centred products of column {self.line + 1} with the others among {self.source.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        values, weights = self.source.apply(block, site)
        centred = (values - np.array(self.mean))[:, : self.width]
        return centred * centred[:, -1:], weights


@frozen
class ColumnErrors(Subanalysis):
    """The part of [survey] that goes with the covariance, on the same rows. It returns fields of `SurveySummary`."""

    sampling: Sampling = field(compare=False)

    stands_apart = False

    @property
    def label(self) -> str:
        return "the errors of the covariance"

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        rows = Columns(scope.columns, self.sampling.weights)
        lines = (rounds_of_means(self.sampling, CentredProducts(rows, line)) for line in range(rows.width))
        of_products = [list(dict.fromkeys(chain(*each))) for each in zip(*lines, strict=True)]
        return [rounds_of_means(self.sampling, rows)[1], *of_products]

    def run(self, scope: Scope) -> Rounds[dict[str, Any]]:
        rows = Columns(scope.columns, self.sampling.weights)
        means = yield from estimate_means(self.sampling, rows)
        if means.n < 2:
            return {}
        products = (CentredProducts(rows, line, tuple(means.mean.tolist())) for line in range(rows.width))
        lines = yield from in_shared_rounds(estimate_means(self.sampling, each) for each in products)
        errors = np.zeros((rows.width, rows.width))
        for i, line in enumerate(lines):
            errors[i, : i + 1] = errors[: i + 1, i] = line.se * means.n / (means.n - 1)
        return {
            "columns": tuple(feature.name for feature in scope.columns),
            "column_rows": means.n,
            "column_df": means.df,
            "covariance_se": errors,
            **{key: getattr(means, key) for key in ("mean", "se", "deff", "total", "total_se", "total_deff")},
        }
