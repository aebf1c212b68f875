"""Percentile intervals from resampled Gram matrices.

In a study the rows are dealt into K groups, whose totals are resampled: K − 1 draws a replicate, which
undoes the bootstrap's factor of (K − 1)/K on the variance. On rows that the caller holds, each replicate
is XᵀWX, Xᵀw and Σw for multiplicities w.
"""

import operator
import warnings as python_warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses import groups as grouping
from gramfed_core.analyses.groups import read_group
from gramfed_core.analyses.linear import LeastSquares
from gramfed_core.analyses.panels.fixed_effects import group_ids
from gramfed_core.analyses.refit import ColumnNames
from gramfed_core.analyses.regression import Regression
from gramfed_core.analyses.results.bootstrap_intervals import Bootstrap
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.arguments import exported
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Schema
from gramfed_core.engine.analysis import Analysis, Rounds, Scope, Subanalysis
from gramfed_core.engine.query import AtRandom, ByLevel, ByUnit, Query
from gramfed_core.engine.transform import Columns, SiteFacts, required
from gramfed_core.errors import DataError, ModelError, PlanError
from gramfed_core.estimation.group import Group
from gramfed_core.frozen import frozen
from gramfed_core.moments.arrays import as_table, in_memory
from gramfed_core.moments.combine import centred
from gramfed_core.moments.moments import Moments, rounded_gram, select
from gramfed_core.moments.solve import Fit
from gramfed_core.names import fold, quoted
from gramfed_core.settings import Settings

_TOO_FEW = "A bootstrap needs two rows or clusters or more."

# Given a centre c, every replicate's [1 X−c]ᵀW[1 X−c].
Replicates = Callable[[Floats], Floats]


def check_size(replicates: int, width: int) -> None:
    if replicates * (width + 1) ** 2 > limits.BOOTSTRAP_CELLS:
        raise PlanError(
            f"{replicates:,} bootstrap replicates of {width:,} columns are too many: replicates × (columns + 1)² "
            f"may be {limits.BOOTSTRAP_CELLS:,} at most."
        )


def _tail(groups: int) -> float:
    """Return the percentile that is as far out as t's 2.5%, since K groups give the spread with K − 1 degrees of
    freedom."""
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
    """Return the percentile interval of any intercept and of each regressor."""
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
    models: tuple[Regression, ...] = ()  # the plan's

    table = section = "bootstrap"
    estimate = Bootstrap
    single = True

    @classmethod
    def plan_keys(cls) -> tuple[str, ...]:
        return tuple(key for key in super().plan_keys() if key != "models")

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        named = {fold(column): column for analysis in earlier for column in analysis.grouped_by if column != SITE}
        if len(named) > 1 and "cluster" not in table.values:
            raise table.error("cluster", "must say which groups to keep whole, since the models name several.")
        cluster = read_group(table, "cluster", next(iter(named.values()), ""))
        if cluster == SITE:
            raise table.error("cluster", "must be a column of the data: whole sites cannot be resampled.")
        return cls(
            name,
            groups=table.whole("groups", 50, 2, limits.BOOTSTRAP_GROUPS),
            replicates=table.whole("replicates", 2_000, 20, limits.BOOTSTRAP_REPLICATES),
            seed=table.whole("seed", 1, 0, (1 << 63) - 1),
            cluster=cluster,
            models=tuple(each for each in earlier if isinstance(each, Regression)),
        )

    @property
    def grouped_by(self) -> Iterable[str]:
        return filter(None, [self.cluster])

    def assumptions(self, scope: Scope) -> Iterable[str]:
        return grouping.assumptions(self.grouped_by, scope.catalogue)

    def parts(self, catalogue: Catalogue) -> AtRandom | ByLevel | ByUnit:
        """Return the groups to resample: the clusters themselves if the sites share them, or else random ones."""
        cluster = Group.named(self.cluster, catalogue)
        return cluster.grouping if cluster.is_shared else AtRandom(self.groups, self.seed, cluster.column)

    def resampling(self, groups: Sequence[Moments]) -> Replicates:
        """Return the replicates of some groups' totals. The same number of groups gives the same draws."""

        def grams(centre: Floats) -> Floats:
            each = np.array([rounded_gram(group, centre) for group in groups])
            draws = _draws(len(groups), self.replicates, self.seed)
            return np.concatenate([np.tensordot(some.astype(float), each, axes=1) for some in draws])

        return grams

    def _covers(self, model: Regression, catalogue: Catalogue) -> bool:
        """Whether a model is plain least squares on rows that the groups can carry."""
        is_dealt_whole = all(fold(name) == fold(self.cluster) for name in model.grouped_by)
        if model.subset or model.impute or model.has_instruments or not is_dealt_whole:
            return False
        method = model.fitter(Scope(catalogue))
        # The intervals of a site's own coefficient would show what the model hides of a small site.
        goes_by_site = any(SITE in category.columns for category in method.categories.levels)
        return method.as_least_squares() is not None and not goes_by_site

    def subanalyses(self, catalogue: Catalogue) -> Iterable[Subanalysis]:
        return [ModelBootstrap(each.name, self, each) for each in self.models if self._covers(each, catalogue)]

    def run(self, scope: Scope) -> Rounds[Bootstrap]:
        """Find the intervals of the covariances, on their rows. `assemble` adds those of the models."""
        base, parts = Columns(scope.joint or scope.columns), self.parts(scope.catalogue)
        check_size(self.replicates, base.width)
        [totals] = yield [Query(base, parts)]
        groups = [_slice(group, base, scope.columns) for group in totals if group.n]
        if (count := len(groups)) < 2:
            raise DataError(_TOO_FEW)
        matrices = _matrix_intervals(self.resampling(groups)(_added(groups).mean()), _tail(count))
        warnings = [f"With only {count} bootstrap groups, the intervals tend to be too narrow."] if count < 20 else []
        warnings += [
            f"Model {quoted(model.name)} has no bootstrap intervals: they cover least squares and fixed effects with "
            "no instruments, `impute` or `subset` of their own, and only if the model's units and clusters are dealt "
            "whole."
            for model in self.models
            if not self._covers(model, scope.catalogue)
        ]
        is_shared = isinstance(parts, ByLevel)
        return Bootstrap(
            self.replicates, self.seed, *matrices, {}, count, self.cluster or None, tuple(warnings), is_shared
        )

    def assemble(self, own: Bootstrap, found: Mapping[Any, "_Intervals"], failed: Mapping[Any, str]) -> Bootstrap:
        warnings = [*own.warnings, *(warning for each in found.values() for warning in each.warnings)]
        warnings += [f"Model {quoted(part.name)} has no bootstrap intervals. {why}" for part, why in failed.items()]
        coef_ci = {part.name: found[part].bounds for part in sorted(found, key=lambda p: self.models.index(p.model))}
        return replace(own, coef_ci=coef_ci, warnings=tuple(warnings))


class _Intervals(NamedTuple):
    """The intervals of one model's coefficients."""

    bounds: Floats
    warnings: list[str]


@frozen
class ModelBootstrap(Subanalysis):
    """The bootstrap of one model, on that model's rows."""

    whole: GroupBootstrap
    model: Regression

    stands_apart = False  # where the plan's rows are common, so are its model's

    @property
    def label(self) -> str:
        return f"the bootstrap of {self.model.label}"

    def run(self, scope: Scope) -> Rounds[_Intervals]:
        method, parts = self.model.fitter(scope), self.whole.parts(scope.catalogue)
        rows = required(method.as_least_squares())
        # With common rows, the groups of all terms are summed anyway, and an unweighted model is a slice of those.
        base = Columns(scope.joint or tuple(dict.fromkeys(method.columns.features)))
        check_size(self.whole.replicates, base.width)
        asked = [Query(base, parts), Query(base if Query(rows).is_plain else rows, parts)]
        asked += [Query(method.rows), *method.level_queries()]
        dated = RowSet(frozenset(filter(None, [method.time.column])))  # a panel has no row without a period
        bases, totals, [whole], *levels = yield [replace(query, rows=dated) for query in asked]
        filled = [k for k, group in enumerate(bases) if group.n]  # few clusters can leave a group empty
        if len(filled) < 2:
            raise ModelError(_TOO_FEW)
        plain = [_slice(bases[k], base, method.design.features) for k in filled]
        groups = plain if Query(rows).is_plain else [totals[k] for k in filled]
        before = _added(plain) if method.absorbs_intercept and not method.columns.weights else None
        if method.unit.is_shared and method.absorbs_intercept:  # each group is one unit
            groups = [centred(group) for group in groups]
        empty, constant = method.empty_levels(whole, levels), method.design.intercept and not method.absorbs_intercept
        fit, warnings = method.solve(_added(groups), constant, source=before, omit=empty.omitted), list[str]()
        bounds = _coefficient_intervals(method, fit, self.whole.resampling(groups), warnings, _tail(len(groups)))
        return _Intervals(np.delete(bounds, [i + constant for i in empty.omitted], axis=0), warnings)


def _slice(total: Moments, of: Columns, features: Sequence[Feature]) -> Moments:
    return select(total, [of.features.index(feature) for feature in features])


def _draws(groups: int, replicates: int, seed: int) -> list[Integers]:
    """Count how often each replicate draws each group, in blocks of replicates."""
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
