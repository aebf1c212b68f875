"""Percentile intervals from resampled Gram matrices.

In a study the rows are dealt into K groups, whose totals are resampled: K − 1 draws a replicate, which
undoes the bootstrap's factor of (K − 1)/K on the variance. On rows that the caller holds, each replicate
is XᵀWX, Xᵀw and Σw for multiplicities w.
"""

import operator
import warnings as python_warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses import groups as grouping
from gramfed_core.analyses.groups import Group
from gramfed_core.analyses.levels import EmptyLevels
from gramfed_core.analyses.linear import LeastSquares
from gramfed_core.analyses.model_keys import read_group
from gramfed_core.analyses.panels.fixed_effects import group_ids
from gramfed_core.analyses.refit import ColumnNames
from gramfed_core.analyses.regression import Regression
from gramfed_core.analyses.results.bootstrap_intervals import Bootstrap
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.arguments import exported
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Schema
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.pooled_moments import PooledMoments
from gramfed_core.engine.query import AtRandom, Query
from gramfed_core.engine.transform import Columns, SiteFacts, Transform
from gramfed_core.errors import DataError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.moments.arrays import as_table, in_memory
from gramfed_core.moments.combine import centred
from gramfed_core.moments.moments import Moments, rounded_gram, select
from gramfed_core.moments.solve import Fit
from gramfed_core.names import fold, quoted
from gramfed_core.settings import Settings

# Given a centre c, every replicate's [1 X−c]ᵀW[1 X−c].
Replicates = Callable[[Floats], Floats]


def check_size(replicates: int, width: int) -> None:
    if replicates * (width + 1) ** 2 > limits.BOOTSTRAP_CELLS:
        raise PlanError(
            f"{replicates:,} bootstrap replicates of {width:,} columns are too many: replicates × (columns + 1)² "
            f"may be {limits.BOOTSTRAP_CELLS:,} at most."
        )


def _tail(groups: int) -> float:
    """The percentile that is as far out as t's 2.5%: K groups give the spread with K − 1 degrees of freedom."""
    from scipy import special

    return float(100 * special.ndtr(special.stdtrit(groups - 1, 0.025)))


def _interval(values: Floats, tail: float) -> Floats:
    with python_warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all undefined is no fault
        percentile = np.nanpercentile if np.isnan(values).any() else np.percentile
        return np.moveaxis(percentile(values, [tail, 100 - tail], axis=0), 0, -1)


@np.errstate(all="ignore")
def _matrix_intervals(grams: Floats, tail: float = 2.5) -> tuple[Floats, Floats]:
    n, s = grams[:, :1, :1], grams[:, :1, 1:]
    covariance = (grams[:, 1:, 1:] - s.transpose(0, 2, 1) * s / n) / (n - 1)
    variance = np.einsum("rii->ri", covariance)
    varies = variance * n[:, 0] > 1e-13 * np.einsum("rii->ri", grams)[:, 1:]
    sd = np.sqrt(np.where(varies, variance, np.nan))
    return _interval(covariance, tail), _interval(np.clip(covariance / (sd[:, :, None] * sd[:, None, :]), -1, 1), tail)


def _coefficient_intervals(
    method: Method, fit: Fit, replicates: Replicates, warnings: list[str], tail: float = 2.5
) -> Floats:
    """For each regressor, after any intercept."""
    grams = replicates(fit.centre)
    z = [0] * fit.intercept + [i + 1 for i in fit.kept]
    intervals = np.full((fit.intercept + len(method.design.terms), 2), np.nan)
    if not z:
        return intervals
    scale = np.sqrt(np.einsum("rii->i", grams)[z] / len(grams))
    normal = grams[:, z][:, :, z] / np.outer(scale, scale)
    solvable = np.linalg.eigvalsh(normal)[:, 0] > 1e-11
    if not solvable.all():
        warnings.append(
            f"Model {quoted(method.stated.name)}: its terms are collinear in {np.sum(~solvable):,} of {len(grams):,} "
            "bootstrap replicates, which its intervals leave out."
        )
    if solvable.any():
        coef = np.linalg.solve(normal[solvable], (grams[solvable][:, z, -1] / scale)[..., None])[..., 0] / scale
        if fit.intercept:
            coef[:, 0] += fit.centre[-1] - coef[:, 1:] @ fit.centre[list(fit.kept)]
        intervals[[i - (not fit.intercept) for i in z]] = _interval(coef, tail)
    return intervals


@frozen
class GroupBootstrap(Analysis):
    """[bootstrap]: intervals for the covariances and the linear models, from the totals of random groups."""

    groups: int
    replicates: int
    seed: int
    cluster: str  # the column whose groups are dealt whole; empty for rows

    table = section = "bootstrap"
    estimate = Bootstrap
    single = True

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        named = {fold(column): column for analysis in earlier for column in analysis.grouped_by if column != SITE}
        if len(named) > 1 and "cluster" not in table.values:
            raise table.error("cluster", "must say which groups to keep whole, since the models name several.")
        cluster = read_group(table, "cluster", next(iter(named.values()), ""))
        if cluster == SITE:
            raise table.error("cluster", "must be a column: a group made of one site would show that site's sums.")
        return cls(
            name,
            groups=table.whole("groups", 50, 2, limits.BOOTSTRAP_GROUPS),
            replicates=table.whole("replicates", 2_000, 20, limits.BOOTSTRAP_REPLICATES),
            seed=table.whole("seed", 1, 0, (1 << 63) - 1),
            cluster=cluster,
        )

    @property
    def grouped_by(self) -> Iterable[str]:
        return filter(None, [self.cluster])

    def assumptions(self, scope: Scope) -> Iterable[str]:
        return grouping.assumptions(self.grouped_by, scope.catalogue)

    def shares_rows_with(self, others: Sequence[Analysis]) -> Iterable[Analysis]:
        """Its groups are dealt once, and must hold the very rows of each estimate."""
        covered = (each for each in others if isinstance(each, Regression) and each.family == "gaussian")
        return [
            *(each for each in covered if not (each.subset or each.pairs_rows)),
            *(each for each in others if isinstance(each, PooledMoments)),
        ]

    def _resampled(self, model: Regression, method: Method) -> Transform | None:
        """The rows on which a model is plain least squares, if the groups can carry them."""
        is_dealt_whole = all(fold(name) == fold(self.cluster) for name in model.grouped_by)
        is_plain = not (model.subset or model.impute) and method.design.instruments is None
        return method.as_least_squares() if is_dealt_whole and is_plain else None

    def run(self, scope: Scope) -> Rounds[Bootstrap]:
        methods = {model: model.fitter(scope) for model in scope.others if isinstance(model, Regression)}
        rows_of = {method: self._resampled(model, method) for model, method in methods.items()}
        needed = [feature for method, rows in rows_of.items() if rows for feature in method.columns.features]
        base = Columns(scope.joint or tuple(dict.fromkeys([*scope.columns, *needed])))
        check_size(self.replicates, base.width)
        # An unweighted model is a slice of the base and needs no query of its own.
        own = [rows for rows in rows_of.values() if rows and not Query(rows).is_plain]
        cluster = Group.named(self.cluster, scope.catalogue)
        parts = cluster.grouping if cluster.is_shared else AtRandom(self.groups, self.seed, cluster.column)
        # The models ask these too, so they cost nothing.
        tallies = [query for method, rows in rows_of.items() if rows for query in _tallies(method)]
        totals = yield [*(Query(rows, parts) for rows in (base, *own)), *tallies]
        tallied = dict(zip(tallies, totals[1 + len(own) :], strict=True))
        filled = [k for k, group in enumerate(totals[0]) if group.n]  # few clusters can leave a group empty
        if len(filled) < 2:
            raise DataError("A bootstrap needs two rows or clusters or more.")
        groups_of = {rows: [total[k] for k in filled] for rows, total in zip((base, *own), totals, strict=False)}

        def sliced(features: Sequence[Feature]) -> list[Moments]:
            return [select(group, [base.features.index(feature) for feature in features]) for group in groups_of[base]]

        count = len(filled)
        draws = _draws(count, self.replicates, self.seed)

        def replicates(groups: Sequence[Moments]) -> Replicates:
            def grams(centre: Floats) -> Floats:
                each = np.array([rounded_gram(group, centre) for group in groups])
                return np.concatenate([np.tensordot(some.astype(float), each, axes=1) for some in draws])

            return grams

        warnings, coef_ci, tail = [], {}, _tail(count)
        if count < 20:
            warnings.append(f"With only {count} bootstrap groups, the intervals tend to be too narrow.")
        for method, rows in rows_of.items():
            if rows is None:
                warnings.append(
                    f"Model {quoted(method.stated.name)} has no bootstrap intervals: they cover least squares and "
                    "fixed effects with no instruments, `impute` or `subset` of their own, and only if the model's "
                    "units and clusters are dealt whole."
                )
                continue
            plain = sliced(method.design.features)
            groups = groups_of.get(rows, plain)
            before = _added(plain) if method.absorbs_intercept and not method.columns.weights else None
            if method.unit.is_shared:  # each group is one unit
                groups = [centred(group) for group in groups]
            if (pooled := _added(groups)).n:
                empty = EmptyLevels()
                if counted := [tallied[query] for query in _tallies(method)]:
                    empty = method.empty_levels(counted[0][0], counted[1:])
                constant = method.design.intercept and not method.absorbs_intercept
                fit = method.solve(pooled, constant, source=before, omit=empty.omitted)
                intervals = _coefficient_intervals(method, fit, replicates(groups), warnings, tail)
                coef_ci[method.stated.name] = np.delete(intervals, [i + constant for i in empty.omitted], axis=0)
        shown = sliced(scope.columns)
        matrices = _matrix_intervals(replicates(shown)(_added(shown).mean()), tail)
        return Bootstrap(
            self.replicates,
            self.seed,
            *matrices,
            coef_ci,
            count,
            self.cluster or None,
            tuple(warnings),
            cluster.is_shared,
        )


def _tallies(method: Method) -> list[Query]:
    """What tells a model's empty levels."""
    if not method.categories.levels:
        return []
    return [Query(method.rows), *method.level_queries()]


def _draws(groups: int, replicates: int, seed: int) -> list[Integers]:
    """How often each replicate draws each group: a byte for each, in blocks of replicates."""
    random, block = np.random.default_rng(seed), 1 + 1_000_000 // groups
    sizes = (min(block, replicates - start) for start in range(0, replicates, block))
    return [random.multinomial(groups - 1, [1 / groups] * groups, size).astype(np.uint8) for size in sizes]


def _added(groups: Sequence[Moments]) -> Moments:
    return sum(groups[1:], groups[0])


@exported
def bootstrap(
    X: object, formula: str | None = None, *, replicates: int = 2_000, seed: int = 1, clusters: object = None
) -> Bootstrap:
    """Resample the rows of an array or data frame, or whole `clusters` (a label for each row).

    With a formula, `coef_ci["main"]` holds the intervals of that model's least-squares coefficients.
    """
    X = in_memory(X)
    moments = Moments.of(X)
    rows = as_table(X)[0].astype(np.float64, copy=False)
    ids = np.arange(len(rows)) if clusters is None else group_ids(clusters, len(rows))
    drawn = int(ids.max(initial=0)) + 1
    if drawn < 2 or operator.index(replicates) < 20 or operator.index(seed) < 0:
        raise DataError("A bootstrap needs two rows or clusters or more, 20 replicates or more, and a seed from 0.")

    def replicates_of(values: Floats) -> Replicates:
        check_size(replicates, values.shape[1])

        def grams(centre: Floats) -> Floats:
            random = np.random.default_rng(seed)
            shifted = np.column_stack([np.ones(len(values)), values - centre])
            draws = (np.bincount(random.integers(drawn, size=drawn), minlength=drawn) for _ in range(replicates))
            return np.array([(shifted.T * w[ids]) @ shifted for w in draws])

        return grams

    warnings: list[str] = []
    coef_ci = {}
    if formula is not None:
        method = LeastSquares(Specification("main", formula), Scope(Catalogue({})))
        if method.is_instrumented:
            raise PlanError("The bootstrap does not cover a model with instruments. Use its robust errors.")
        names = Query(method.columns).columns
        places = [ColumnNames(moments.columns).place(name) for name in names]
        block = Block(Rows(rows[:, places], {}, {}, "row index {}".format), Schema(names))
        values = method.rows.apply(block, SiteFacts())[0]
        fit = method.solve(Moments.of(values), method.design.intercept)
        coef_ci["main"] = _coefficient_intervals(method, fit, replicates_of(values), warnings)
    matrices = _matrix_intervals(replicates_of(rows)(moments.mean()))
    return Bootstrap(replicates, seed, *matrices, coef_ci, warnings=tuple(warnings))
