"""Errors, intervals and p-values of sums of a model's coefficients."""

import numbers

import numpy as np

from gramfed_core.analyses.results.model import Model
from gramfed_core.arguments import shown
from gramfed_core.array_types import Floats
from gramfed_core.errors import ArgumentError, ModelError

# A variance this small beside the entries that were added up for it keeps fewer than 4 digits.
CANCELLED = 1e-12
LOST = "Centre the columns before taking powers or products, and fit the model again."


def reach(model: Model, level: float) -> float:
    """Return the critical value: the half-width of a confidence interval, in standard errors."""
    from scipy import special

    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ArgumentError(f"level must be a number between 0 and 1, such as 0.95, not {shown(level)}.")
    upper = (1 + float(level)) / 2
    return float(special.ndtri(upper) if model.df is None else special.stdtrit(model.df, upper))


def standard_errors(weights: Floats, vcov: Floats) -> Floats:
    """Return the standard errors of `weights @ coef`."""
    variance = np.einsum("ij,ij->i", weights @ vcov, weights)
    if (variance < CANCELLED * np.einsum("ij,ij->i", abs(weights) @ abs(vcov), abs(weights))).any():
        raise ModelError(f"The coefficients' errors cancel here, so rounding would decide this standard error. {LOST}")
    return np.asarray(np.sqrt(variance))


def coefficient_columns(
    model: Model, estimate: Floats, se: Floats, level: float, dfs: Floats | None = None
) -> dict[str, Floats]:
    """Return estimates, tests and intervals under the names of models.csv. `dfs` are degrees of freedom by row."""
    from scipy import special

    df, width = model.df if dfs is None else dfs, reach(model, level)
    width = width if dfs is None else special.stdtrit(dfs, (1 + level) / 2)
    low, high = estimate - width * se, estimate + width * se
    with np.errstate(all="ignore"):
        statistic = estimate / se
        tail = special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic))
        columns = {"estimate": estimate, "std_error": se, "statistic": statistic, "p_value": 2 * tail}
        columns |= {"conf_low": low, "conf_high": high}
        if model.ratio is not None:
            columns |= {"ratio": np.exp(estimate), "ratio_low": np.exp(low), "ratio_high": np.exp(high)}
    return columns
