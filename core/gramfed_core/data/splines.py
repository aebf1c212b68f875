"""Natural cubic splines, in the basis that R's `ns` gives.

The basis is the cubic B-splines on the knots, turned by the two Householder reflections that set the second
derivative at both boundary knots to 0. Beyond the boundary each column goes on as a straight line.
"""

import functools
import math
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats


def natural_spline(x: Floats, knots: tuple[float, ...], intercept: bool, column: int) -> Floats:
    """Evaluate one column of a natural spline's basis. `knots` ascend, and the first and last are the boundary."""
    spline = _columns(knots, intercept)[column]
    inside = np.clip(x, knots[0], knots[-1])
    slope = np.where(x < inside, spline(knots[0], 1), spline(knots[-1], 1))
    return np.asarray(spline(inside) + slope * (x - inside))


@functools.lru_cache(maxsize=64)
def _columns(knots: tuple[float, ...], intercept: bool) -> list[Any]:
    from scipy.interpolate import BSpline

    padded = np.array([knots[0]] * 3 + list(knots) + [knots[-1]] * 3)
    basis = np.eye(len(knots) + 2)[:, 0 if intercept else 1 :]
    curvature = BSpline(padded, basis, 3)([knots[0], knots[-1]], 2)
    for step in range(2):
        mirror = curvature[step].copy()
        mirror[:step] = 0
        mirror[step] += math.hypot(*mirror) * (-1 if mirror[step] < 0 else 1)
        mirror /= math.hypot(*mirror)
        basis, curvature = (each - 2 * np.outer((each * mirror).sum(axis=1), mirror) for each in (basis, curvature))
    return [BSpline(padded, np.ascontiguousarray(weights), 3) for weights in basis.T[2:]]
