"""Design-based tests between a table's groups, from the means of `ByGroup`. Empty groups and levels take no part."""

import numpy as np

from gramfed_core.analyses.inference import wald
from gramfed_core.analyses.survey.means import EstimatedMeans
from gramfed_core.analyses.tables.summary import GroupTest
from gramfed_core.array_types import Floats

_NOTHING = 1e-12  # a share or a design effect that is 0 but for rounding


def _f_test(name: str, f: float, df: float, df_denominator: float) -> GroupTest:
    from scipy import special

    return GroupTest(name, float(special.fdtrc(df, df_denominator, f)), f, df, df_denominator)


def compare_means(joint: EstimatedMeans) -> GroupTest | None:
    """Test a number as R's regTermTest does for svyglm(x ~ by). With two groups, F is the square of svyttest's t."""
    shares, sums = joint.mean.reshape(-1, 2).T
    groups = np.flatnonzero(shares > 0)
    means, gradient = sums[groups] / shares[groups], np.zeros((len(groups), len(shares), 2))
    gradient[np.arange(len(groups)), groups] = np.column_stack([-means, np.ones(len(groups))]) / shares[groups, None]
    contrasts = (gradient[1:] - gradient[:1]).reshape(-1, len(joint.mean))
    vcov, df = contrasts @ joint.vcov @ contrasts.T, joint.df + 1 - len(groups)
    rounding = _NOTHING * np.square(contrasts) @ np.diag(joint.vcov)
    f = wald(means[1:] - means[:1], vcov) if df > 0 and (np.diag(vcov) > rounding).all() else None
    return None if f is None else _f_test("the design-based Wald test", f, len(groups) - 1, df)


def compare_shares(joint: EstimatedMeans, levels: Floats) -> GroupTest | None:
    """Test a category as R's svychisq does: Pearson's χ² with Rao and Scott's second-order correction.

    Each line of `levels` turns a group's columns of `ByGroup` into the indicator of one level.
    """
    to_cells = np.kron(np.eye(len(joint.mean) // levels.shape[1]), levels)
    table = (to_cells @ joint.mean).reshape(-1, len(levels))
    filled = np.outer(table.sum(axis=1) > _NOTHING, table.sum(axis=0) > _NOTHING)
    shape = int(filled.any(axis=1).sum()), int(filled.any(axis=0).sum())
    if min(shape) < 2 or joint.df < 1:
        return None
    shares, to_cells = table[filled].reshape(shape), to_cells[filled.ravel()]
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    interactions = np.kron(*(np.diff(np.eye(size)) for size in shape))
    scaled = interactions * np.divide(1, shares, out=np.zeros(shape), where=shares > _NOTHING).reshape(-1, 1)
    simple = interactions.T @ scaled
    if np.linalg.matrix_rank(simple) < len(simple):
        return None
    effects = np.linalg.solve(simple, scaled.T @ to_cells @ joint.vcov @ to_cells.T @ scaled)
    if (trace := float(np.trace(effects))) * joint.n < _NOTHING:
        return None
    df, pearson = trace**2 / float(np.trace(effects @ effects)), float(np.sum((shares - expected) ** 2 / expected))
    return _f_test("the Rao–Scott χ² test", pearson / trace, df, df * joint.df)
