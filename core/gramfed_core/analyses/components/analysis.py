"""`LeadingComponents`: the plan's keys and the rounds, in each of which the sites multiply some vectors by XᵀX."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.components.krylov import Eigenpairs, KrylovBasis, stand_out
from gramfed_core.analyses.components.result import Components
from gramfed_core.analyses.components.sums import ColumnSquares, CovarianceProducts, VectorBlock
from gramfed_core.analyses.describe import PCA, pca, with_positive_lead
from gramfed_core.data.selection import Selection, read_selection
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns
from gramfed_core.engine.wide import ColumnSums, left_out_warnings
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed
from gramfed_core.settings import Settings

_STEPS = 7  # with the means, the start and perhaps a count round, a study has ten rounds at most
_TOLERANCE = 5e-4  # of the loadings' error
_SPARE, _MOST_SPARE = 10, 100  # vectors in a block beyond the components; more of them need fewer rounds
_NUMBERS = 600_000  # in a round, up to which a block gets further vectors
_FEWER_NUMBERS = 150_000  # the same, once the components are seen to stand out
_MOST_MISSING = 0.1  # of a column's values
_LEAST_SD = 1e-32  # below which a total of squares has too few digits
_CONSTANT = 1e-13  # a standard deviation below this share of the mean is the mean's rounding


@frozen
class LeadingComponents(Analysis):
    """`components = 10` at the top of a plan, with its `columns`. `pca_correlation` standardises them."""

    columns: tuple[str, ...]
    components: int
    scaled: bool = False

    table = section = "components"
    estimate = Components
    single = at_top = stands_apart = True

    @classmethod
    def plan_keys(cls) -> tuple[str, ...]:
        return "columns", "components"

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        for other in (each for each in earlier if each.single and each.table in ("bootstrap", "shrinkage")):
            raise table.error("components", f"gives no covariance matrix, and [{other.table}] needs one.")
        columns = read_selection(table, "columns") if "columns" in table.values else ("*",)
        count = table.whole("components", 1, 1, limits.COMPONENTS)
        return cls(name, columns, count, table.flag("pca_correlation", False))

    @cached_property
    def selection(self) -> Selection:
        return Selection(self.columns)

    def _products(self, scope: Scope) -> CovarianceProducts:
        names = tuple(name for name in scope.selected if name not in scope.withheld)
        spare = min(max(_NUMBERS // max(len(names), 1) - self.components, _SPARE), _MOST_SPARE)
        return CovarianceProducts(names, Columns(()), min(self.components + spare, len(names) or limits.COLUMNS))

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        summed = self._products(scope)
        return [[summed.query, ColumnSquares(summed.names, summed.source).query], *[[summed.query]] * _STEPS]

    def run(self, scope: Scope) -> Rounds[Components]:
        summed = self._products(scope)
        first, squares = ColumnSums(summed.names, summed.source), ColumnSquares(summed.names, summed.source)
        [[total], [about_zero]] = yield [first.query, squares.query]
        means, width = first.means(total), len(summed.names)
        is_used = means.counts >= (1 - _MOST_MISSING) * means.n
        lacks_many = f"more than {_MOST_MISSING:.0%} of its values are missing"
        left_out = {**scope.withheld, **{summed.names[j]: lacks_many for j in np.flatnonzero(~is_used)}}
        if means.n < 2 or not is_used.any():
            raise ModelError(" ".join(["It needs two rows and a column.", *left_out_warnings(left_out)]))

        # The raw output of PCG64 is the same in every release of NumPy.
        random = (np.random.PCG64(0).random_raw((summed.most_vectors, width)) >> np.uint64(40)) / 2.0**24 - 0.5
        bounds = squares.lengths(about_zero, means)
        start = replace(summed, step=VectorBlock(means.many, bounds, random * is_used / bounds))
        squares = replace(squares, means=means)
        [[products], [about_means]] = yield [start.query, squares.query]
        sd, lengths = np.sqrt(about_means.total() / (means.n - 1)), squares.lengths(about_means, means)
        varies = is_used & (sd > np.maximum(_CONSTANT * abs(means.many), _LEAST_SD))
        if not varies.any():
            raise ModelError(f"Every column is constant, or varies by less than {_LEAST_SD:g} and must be rescaled.")
        if self.scaled:
            left_out |= {summed.names[j]: "it is constant" for j in np.flatnonzero(is_used & ~varies)}
            is_used = varies
        scale = np.divide(1, sd if self.scaled else 1, out=np.zeros(width), where=varies)

        basis = KrylovBasis(width)
        block = start.products(products) * scale
        narrow = block[: max(self.components + _SPARE, _FEWER_NUMBERS // width)]
        block = basis.next_block(narrow if stand_out(narrow, self.components) else block)
        for _ in range(_STEPS):
            summed = replace(summed, step=VectorBlock(means.many, lengths, block * scale))
            [[total]] = yield [summed.query]
            basis.add(block, products := summed.products(total) * scale)
            found = basis.leading(self.components)
            if found.vector_errors.max() <= _TOLERANCE or not len(block := basis.next_block(products)):
                break

        loadings, share = with_positive_lead(found.vectors.T[is_used]), found.values / np.square(sd * scale).sum()
        leading, nothing = PCA(np.sqrt(found.values), loadings, share), pca(np.zeros((0, 0)))
        return Components(
            means.n,
            int(is_used.sum()),
            self.scaled,
            leading.sdev,
            share,
            bool(found.vector_errors.max() <= _TOLERANCE),
            np.round(found.value_errors / 2, 6),
            np.round(found.vector_errors, 6),
            left_out,
            (*left_out_warnings(left_out), *self._warnings(found, int((is_used & (means.counts < means.n)).sum()))),
            {
                "columns": tuple(summed.names[j] for j in np.flatnonzero(is_used)),
                "mean": means.many[is_used],
                "precision": "fast",
                "sd": sd[is_used],
                "pca": nothing if self.scaled else leading,
                "pca_correlation": leading if self.scaled else None,
                **dict.fromkeys(("covariance", "correlation"), np.zeros((0, 0))),
                **dict.fromkeys(("correlation_ci", "partial_correlation")),
            },
        )

    def _warnings(self, found: Eigenpairs, with_gaps: int) -> Iterator[str]:
        if with_gaps:
            yield f"For the components, a missing value counts as its column's mean, in {with_gaps:,} of the columns."
        if len(found.values) < self.components:
            remedy = "" if self.scaled else " If one column's scale is far above the others', set `pca_correlation`."
            yield (
                f"The columns have only {len(found.values)} components whose variance is more than rounding error "
                f"beside the first's.{remedy}"
            )
        if len(rough := np.flatnonzero(found.vector_errors > _TOLERANCE)):
            yield (
                f"These components did not converge to three digits: {listed(f'PC{i + 1}' for i in rough)}. Their "
                f"standard deviations may be about {found.value_errors.max() / 2:.2%} too small, and their loadings "
                f"off by up to {found.vector_errors.max():.2g} of their length. Their variances are close to their "
                "neighbours', as those of noise are. Use only the others."
            )
