"""Expected values that owe nothing to gramfed."""

from fractions import Fraction

import numpy as np


def whole_numbers(rows):
    """The float64 values, exactly, as integers over one power of two."""
    ratios = [float(value).as_integer_ratio() for value in np.ravel(rows)]
    scale = max(denominator for _, denominator in ratios)
    return np.array([a * (scale // b) for a, b in ratios], dtype=object).reshape(np.shape(rows)), scale


def exact_covariance(rows):
    """By the centred definition, in rational numbers, rounded once."""
    values, scale = whole_numbers(rows)
    n = len(values)
    centred = n * values - values.sum(axis=0)
    return np.array([[float(Fraction(v, n * n * (n - 1) * scale**2)) for v in row] for row in centred.T.dot(centred)])


def exact_least_squares(x, y):
    """By Gauss-Jordan elimination on the normal equations, in rational numbers."""
    both = np.array([[Fraction(float(value)) for value in row] for row in np.column_stack([x, y])])
    system = both[:, :-1].T.dot(both)
    for j in range(len(system)):
        system[j] /= system[j, j]
        for i in set(range(len(system))) - {j}:
            system[i] -= system[i, j] * system[j]
    return system[:, -1].astype(float)


def covariance_digits(found, expected):
    """Of the worst entry, relative to the two standard deviations."""
    sd = np.sqrt(np.diag(expected))
    return -np.log10(max((abs(np.asarray(found) - expected) / np.outer(sd, sd)).max(), 1e-17))


def digits(found, expected):
    """Of the worst entry: relative, or absolute where the expected value is 0."""
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    assert found.shape == expected.shape
    return -np.log10(np.maximum((abs(found - expected) / np.where(expected == 0, 1, abs(expected))).max(), 1e-17))
