"""Negative eigenvalues of a covariance, and its repair with the same bits on every machine.

Jacobi's rotations need no BLAS, and find small eigenvalues beside large ones where the columns' scales differ widely.
"""

import numpy as np

from gramfed_core.array_types import Floats, Integers

_SWEEPS = 40  # it converges quadratically, in about ten
_ROUNDING = 1e-10  # of an eigenvalue of the correlations


def is_indefinite(matrix: Floats) -> bool:
    """Say whether a matrix has a negative eigenvalue beyond rounding. A singular matrix has none."""
    sizes = np.sqrt(abs(np.diag(matrix)))
    sizes = np.where(sizes > 0, sizes, 1)
    return bool(np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] < -_ROUNDING)


def _rotate(matrix: Floats, p: Integers, q: Integers, cos: Floats, sin: Floats) -> None:
    matrix[:, p], matrix[:, q] = cos * matrix[:, p] - sin * matrix[:, q], sin * matrix[:, p] + cos * matrix[:, q]


def _eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """Diagonalise by Jacobi rotations. A step rotates all pairs whose places have one sum, which share no column."""
    size = len(matrix)
    matrix, vectors, places = matrix.copy(), np.eye(size), np.arange(size)
    for _ in range(_SWEEPS):
        turned = 0
        for step in range(size):
            p, q, roots = places, (step - places) % size, np.sqrt(abs(np.diag(matrix)))
            chosen = (p < q) & (abs(matrix[p, q]) > 1e-16 * roots[p] * roots[q])
            p, q = p[chosen], q[chosen]
            with np.errstate(over="ignore"):
                cot = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tan = np.copysign(1, cot) / (abs(cot) + np.sqrt(1 + cot * cot))
            cos = 1 / np.sqrt(1 + tan * tan)
            for each in (matrix, matrix.T, vectors):
                _rotate(each, p, q, cos, tan * cos)
            matrix[p, q] = matrix[q, p] = 0
            turned += len(p)
        if not turned:
            break
    return np.diag(matrix), vectors


def semidefinite(matrix: Floats) -> Floats:
    """Return a symmetric matrix with its negative eigenvalues set to 0."""
    values, vectors = _eigen(matrix)
    roots = vectors * np.sqrt(np.maximum(values, 0))
    return sum((np.outer(root, root) for root in roots.T), np.zeros(matrix.shape))
