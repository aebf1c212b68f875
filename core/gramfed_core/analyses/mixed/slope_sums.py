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
    return np.array([[np.bincount(units, a * b) for b in right.T] for a in left.T]).transpose(2, 0, 1).copy()


def _sums(zz: Floats, zw: Floats, ww: Floats, factor: Floats) -> Floats:
    """Return lines of L, tr(RERF) and the upper triangle of A: their values, and then each derivative.

    `zz` and `zw` are ZᵀZ and ZᵀW for each unit, and `ww` is WᵀW over all. The units are first added up into a few small
    arrays of products of U and R, from which every derivative follows.
    """
    (units, effects, width), psi = zw.shape, factor @ factor.T
    inner = np.eye(effects) + (zz.reshape(-1, effects) @ psi).reshape(zz.shape)
    solved = np.linalg.solve(inner, np.concatenate([zw, zz], axis=2)).transpose(1, 2, 0)
    u, r = solved[:, :width].reshape(-1, units), solved[:, width:].reshape(-1, units)
    products = (effects, width, effects, width)
    uu, uzw = (u @ u.T).reshape(products), (u @ zw.reshape(units, -1)).reshape(products)
    uru = np.reshape([(u * each) @ u.T for each in r], (effects, effects, *products))
    r_sum, rr, upper = r.sum(axis=1), (r @ r.T).reshape([effects] * 4), np.triu_indices(width)

    def line(log_det: float, products: Floats, overlap: float = 0.0) -> Floats:
        return np.append([log_det, overlap], products[upper])

    def along(change: Floats) -> Floats:
        return line(r_sum @ change.ravel(), -np.einsum("aibj,ab->ij", uu, change))

    places = zip(*np.tril_indices(effects), strict=True)
    moves = [np.outer(np.eye(effects)[i], np.eye(effects)[j]) for i, j in places]  # of Λ
    changes = [move @ factor.T + factor @ move.T for move in moves]
    value = line(np.linalg.slogdet(inner)[1].sum(), ww - np.einsum("aibj,ab->ij", uzw, psi))
    lines = [value, *map(along, changes)]
    for a, b in parameter_pairs(len(moves)):
        overlap = np.einsum("adbc,ab,cd", rr, changes[a], changes[b])
        half = np.einsum("bcaidj,ab,cd->ij", uru, changes[a], changes[b])
        lines.append(line(-overlap, half + half.T, overlap) + along(moves[a] @ moves[b].T + moves[b] @ moves[a].T))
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
        at = required(self.at)
        keys = [(self.outline(), at.first, part) for part in range(3)]  # the same for all values of Λ in a round
        if keys[0] not in block.shared:
            block.shared.update(zip(keys, self._products(block, site), strict=True))
        zz, zw, ww = (block.shared[key] for key in keys)
        return _sums(zz, zw, ww, at.factor).reshape(1, -1), None

    def _products(self, block: Block, site: SiteFacts) -> tuple[Floats, Floats, Floats]:
        """Return ZᵀZ and ZᵀW for each unit, and WᵀW over all units."""
        at, rows = required(self.at), self.rows.apply(block, site)[0]
        x = at.first.regressors(rows)
        w = np.column_stack([x, rows[:, -1] - at.first.centre[-1] - x @ at.first.centred_coef])
        z = np.column_stack([np.ones((len(block), int(self.has_intercept))), block.values(self.slopes.features)])
        z = (z - at.centre) @ at.whitening
        units = np.unique(block.groups(self.unit), return_inverse=True)[1]
        return _by_unit(units, z, z), _by_unit(units, z, w), w.T @ w
