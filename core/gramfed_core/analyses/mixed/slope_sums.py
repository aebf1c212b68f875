"""What a site sums for a linear model with random slopes.

Ψ = ΛΛᵀ is the covariance of a unit's random effects over the residual variance. With Z the unit's random-effect
columns and W its terms and outcome, let V = I + ZΨZᵀ, U = ZᵀV⁻¹W and R = ZᵀV⁻¹Z. The restricted likelihood needs

    A = WᵀV⁻¹W    and    L = log det V,

added up over the units. Along changes E and F of Ψ, their first derivatives are −UᵀEU and tr(RE), and their second
ones Uᵀ(ERF + FRE)U and −tr(RERF). The parameters are the entries of the lower triangle of Λ.
"""

import itertools

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, group_name, required
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit


@frozen(eq=False)
class SlopePoint:
    """One value of Λ, with the scales on which it is meant."""

    first: Fit  # of least squares. The terms are centred as there, and the outcome is its residual
    centre: Floats  # of the constant and the slopes' columns
    whitening: Floats  # Z is those columns less `centre`, times this. Its columns are then orthonormal on average
    factor: Floats  # Λ


def parameter_pairs(count: int) -> list[tuple[int, int]]:
    """Return the pairs of parameters, in the order of their second derivatives."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def _by_unit(units: Integers, left: Floats, right: Floats) -> Floats:
    """Return leftᵀ·right for each unit."""
    return np.array([[np.bincount(units, a * b) for b in right.T] for a in left.T]).transpose(2, 0, 1)


def _sums(units: Integers, z: Floats, w: Floats, factor: Floats) -> Floats:
    """Return lines of L, tr(RERF) and the upper triangle of A: their values, and then each derivative."""
    zz, zw, psi = _by_unit(units, z, z), _by_unit(units, z, w), factor @ factor.T
    inner = np.eye(len(psi)) + zz @ psi
    u, r, upper = np.linalg.solve(inner, zw), np.linalg.solve(inner, zz), np.triu_indices(w.shape[1])
    across = u.reshape(-1, w.shape[1]).T

    def line(log_det: float, products: Floats, overlap: float = 0.0) -> Floats:
        return np.append([log_det, overlap], products[upper])

    def along(change: Floats) -> Floats:
        return line((r * change).sum(), -across @ (change @ u).reshape(-1, w.shape[1]))

    places = zip(*np.tril_indices(len(psi)), strict=True)
    moves = [np.outer(np.eye(len(psi))[i], np.eye(len(psi))[j]) for i, j in places]  # of Λ
    changes = [move @ factor.T + factor @ move.T for move in moves]
    value = line(np.linalg.slogdet(inner)[1].sum(), w.T @ w - across @ (psi @ zw).reshape(-1, w.shape[1]))
    lines = [value, *map(along, changes)]
    for a, b in parameter_pairs(len(moves)):
        both = changes[a] @ r @ changes[b]
        overlap, products = (r * both).sum(), across @ (both @ u).reshape(-1, w.shape[1])
        lines.append(
            line(-overlap, products + products.T, overlap) + along(moves[a] @ moves[b].T + moves[b] @ moves[a].T)
        )
    return np.array(lines)


@frozen
class SlopeSums(Transform):
    """One row for a site, with A, L and their derivatives."""

    rows: Transform  # the terms, and then the outcome
    slopes: Columns
    has_intercept: bool  # among the random effects
    unit: str
    at: SlopePoint | None = fitted()

    at_once = True

    @property
    def columns(self) -> Columns:
        return Columns(tuple(dict.fromkeys([*self.rows.columns.features, *self.slopes.features])))

    @property
    def labels(self) -> tuple[str, ...]:
        return (self.unit,)

    @property
    def width(self) -> int:
        effects = self.has_intercept + self.slopes.width
        count, columns = effects * (effects + 1) // 2, 1 + (len(self.at.first.coef) if self.at else self.rows.width)
        return (1 + count + len(parameter_pairs(count))) * (2 + columns * (columns + 1) // 2)

    def describe(self) -> str:
        return (
            f"the products of {self.rows.describe()} and their derivatives, under random slopes of "
            f"{self.slopes.describe()} by {group_name(self.unit)}"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at, rows = required(self.at), self.rows.apply(block, site)[0]
        x = at.first.regressors(rows)
        residuals = rows[:, -1] - at.first.centre[-1] - x @ at.first.centred_coef
        z = np.column_stack([np.ones((len(block), int(self.has_intercept))), block.values(self.slopes.features)])
        units = np.unique(block.groups(self.unit), return_inverse=True)[1]
        return _sums(units, (z - at.centre) @ at.whitening, np.column_stack([x, residuals]), at.factor).reshape(
            1, -1
        ), None
