"""Estimates of one effect in several sets of rows, as lines of a table and of a forest plot."""

import math
from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import IntervalPlot
from gramfed_core.frozen import frozen


@frozen
class EffectLine:
    """An estimate with its 95% interval, on the scale of the coefficients. With no `rows`, it is a heading."""

    name: str
    rows: str = ""
    coef: float = math.nan
    ci: Floats | tuple[float, ...] = (math.nan, math.nan)
    is_hidden: bool = False

    def in_words(self, *, is_ratio: bool) -> str:
        """Write the estimate or its ratio, with the interval: 0.49 (0.31 to 0.80)."""
        if math.isnan(self.coef):
            return digits.HIDDEN if self.is_hidden else "not estimable" if self.rows else ""
        low, high = self.ci
        se = (high - low) / 4
        if not is_ratio:
            return digits.with_interval(self.coef, low, high, digits.decimals(se, 2))
        value, low, high = (math.exp(min(each, 700)) for each in (self.coef, low, high))
        return digits.with_interval(value, low, high, max(digits.decimals(value * se, 1), 2))


def forest(title: str, ratio_name: str, lines: Sequence[EffectLine]) -> list[IntervalPlot]:
    """Return the forest plot of some lines, unless none has an estimate."""
    points, ends = np.array([line.coef for line in lines]), np.array([line.ci for line in lines])
    if np.isnan(points).all():
        return []
    names, figures = [line.name for line in lines], [line.in_words(is_ratio=bool(ratio_name)) for line in lines]
    title, axis = f"{title}, with 95% intervals", ratio_name or "coefficient"
    return [IntervalPlot(title, axis, names, points, ends, bool(ratio_name), figures)]
