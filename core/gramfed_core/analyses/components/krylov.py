"""Block Krylov iteration for the leading eigenvectors of a matrix A that is known only by its products.

The basis grows by a block in each round: the last block's product with A, made orthogonal to all before. The best
vectors within the whole basis are then found by Rayleigh and Ritz's method (Musco and Musco, 2015).

Every party must derive the same next block from the same totals, and BLAS rounds differently on different machines.
So the basis is kept in multiples of 2⁻²⁵. For columns of length 1, every partial sum in a product of such numbers is
exact, in any order. The basis is then orthogonal to only six digits, which the last step allows for.
"""

from typing import NamedTuple

import numpy as np

from gramfed_core.array_types import Floats

_GRID = 2.0**25
_CACHED = 30_000  # numbers, whose products stay in the cache
_CLEAR_GAP = 0.25  # a ratio of eigenvalues at which each round gains over a digit
_ROUNDING = 1e-11  # the share of an eigenvalue below which its residual, or a later eigenvalue, is rounding error


def _on_grid(values: Floats) -> Floats:
    return np.asarray(np.rint(values * _GRID) / _GRID)


def _lengths(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.square(rows).sum(axis=-1, keepdims=True)))


def _portable_product(left: Floats, basis: Floats) -> Floats:
    """Return left·basis to six digits, with the same bits on every machine. `basis` is on the grid."""
    scale = np.maximum(_lengths(left), np.finfo(float).tiny)
    return np.asarray((_on_grid(left / scale) @ basis) * scale)


def _orthonormal(rows: Floats, least: float) -> Floats:
    """Apply modified Gram–Schmidt, and drop each row of which no more than a length of `least` is left."""
    rows, kept, run = rows.copy(), [], 1 + _CACHED // rows.shape[1]
    for i, row in enumerate(rows):
        if (length := _lengths(row)[0]) > least:
            row /= length
            for start in range(i + 1, len(rows), run):
                later = rows[start : start + run]
                later -= (later * row).sum(axis=1, keepdims=True) * row
            kept.append(i)
    return rows[kept]


def stand_out(products: Floats, count: int) -> bool:
    """Whether the products of random vectors show `count` eigenvalues so far above the rest that they converge fast."""
    squares = np.linalg.eigvalsh(products @ products.T)
    return bool(squares[0] < _CLEAR_GAP**2 * squares[-min(count, len(squares))])


class Eigenpairs(NamedTuple):
    """Approximate eigenvalues and vectors, the largest first."""

    values: Floats
    vectors: Floats  # in rows
    value_errors: Floats  # estimated, as shares of the values
    vector_errors: Floats  # the estimated sine of each vector's angle from the true one


class KrylovBasis:
    """The vectors that have been multiplied by A so far, and their products. Each vector is a row."""

    def __init__(self, size: int) -> None:
        self._vectors, self._products = np.zeros((0, size)), np.zeros((0, size))

    def next_block(self, candidates: Floats) -> Floats:
        """Return what is new in some vectors, as orthonormal rows. There is none once the basis spans everything."""
        block = np.ascontiguousarray(candidates)
        for least in (0.0, 0.5):  # the second pass removes the first's rounding, and a row that was nothing else
            for _ in range(2):
                block = block - _portable_product(_portable_product(block, self._vectors.T), self._vectors)
            block = _orthonormal(block, least)
        return _on_grid(block)

    def add(self, block: Floats, products: Floats) -> None:
        self._vectors, self._products = np.vstack([self._vectors, block]), np.vstack([self._products, products])

    def leading(self, count: int) -> Eigenpairs:
        """Return the best approximations within the basis, with errors from their residuals and their gaps."""
        basis, products = self._vectors, self._products
        whitening = np.linalg.inv(np.linalg.cholesky(basis @ basis.T))
        projected = whitening @ (basis @ products.T) @ whitening.T
        every, rotation = np.linalg.eigh((projected + projected.T) / 2)
        every, weights = every[::-1], rotation.T[::-1] @ whitening
        count = min(count, int((every > _ROUNDING * every[0]).sum()))
        values, vectors = every[:count], weights[:count] @ basis
        residuals = _lengths(weights[:count] @ products - values[:, None] * vectors)[:, 0]
        steps = -np.diff(np.concatenate([[np.inf], every, [0.0]]))
        gaps = np.maximum(np.minimum(steps[:-1], steps[1:])[:count], _ROUNDING * values)
        angles = np.where(residuals > _ROUNDING * values, np.minimum(residuals / gaps, 1), 0)
        return Eigenpairs(values, vectors, residuals * angles / values, angles)
