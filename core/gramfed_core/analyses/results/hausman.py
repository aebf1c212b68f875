"""Hausman's test of random effects against fixed effects."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import p_value, significant
from gramfed_core.engine.display import Part
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen

_NOTHING = 1e-10  # of a fixed effects variance: a smaller difference is rounding


@frozen(eq=False, repr=False)
class Hausman(Estimate):
    """Hausman's test, over the terms that vary within units, with both models' classical errors."""

    chisq: float
    df: int
    p: float
    definite: bool  # whether the fixed effects covariance exceeds the other in every direction, as the test expects

    def tables(self) -> Sequence[Part]:
        doubt = "" if self.definite else " Here some fixed effects estimate has the smaller error, so it is unreliable."
        return [
            f"Hausman test against fixed effects: χ²({self.df}) {significant(self.chisq, 4)}, p {p_value(self.p)}. "
            f"A small p speaks for fixed effects. The test assumes classical errors.{doubt}"
        ]

    def methods(self) -> str:
        return "Hausman’s test, with classical errors, compares its slopes with those of fixed effects."


def hausman(gap: Floats, fixed: Floats, random: Floats) -> Hausman | None:
    """Test the difference of two fits' coefficients. Like plm, it takes the statistic's absolute value."""
    from scipy import special

    se = np.sqrt(np.diag(fixed))
    values, vectors = np.linalg.eigh((fixed - random) / np.outer(se, se))
    used = abs(values) > _NOTHING
    if not used.any():
        return None
    chisq, df = abs(float(np.sum((vectors.T @ (gap / se))[used] ** 2 / values[used]))), int(used.sum())
    return Hausman(chisq, df, float(special.chdtrc(df, chisq)), bool(values[used].min() > 0))
