"""The means, covariances and correlations of a result, as tables."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.describe import correlation_intervals
from gramfed_core.analyses.results.bootstrap_intervals import Bootstrap
from gramfed_core.engine import digits
from gramfed_core.engine.display import Table
from gramfed_core.result import Result
from gramfed_core.settings import load_toml

_COMPONENTS = 5


def is_asked(result: Result) -> bool:
    """Tell whether to show the covariance. A plan of models also yields one, which nobody asked for."""
    if not result.matrix_columns or result.plan is None:
        return bool(result.matrix_columns)
    has_others = any(estimate.tables() for table, _, estimate in result.estimates() if table != "survey")
    return not has_others or "columns" in load_toml(result.plan, "The result's plan")


def names(result: Result) -> list[str]:
    """Label the columns. A level's indicator is named as in "Sex: male"."""
    label = result.labels.label
    levels = {name + level: f"{label(name)}: {level}" for name, each in result.levels.items() for level in each}
    return [levels.get(column) or label(column) for column in result.columns]


def _cell(value: float, places: int) -> str:
    """Write a mean or a covariance. These are always defined, so NaN is a hidden one."""
    return digits.HIDDEN if np.isnan(value) else digits.fixed(value, places)


def means(result: Result, most: int) -> Table:
    table = [["Variable", "Mean", "SD"]]
    rows = zip(
        result.columns[:most],
        names(result),
        result.mean,
        result.sd,
        digits.even_decimals(result.sd, least=2),
        strict=False,
    )
    for column, name, mean, sd, places in rows:
        unit = result.labels.unit(column)
        table.append([f"{name} ({unit})" if unit else name, _cell(mean, places), _cell(sd, places)])
    return table


def _strongest_pairs(result: Result, most: int) -> list[tuple[str, tuple[int, int]]]:
    i, j = np.triu_indices(len(result.columns), 1)
    sizes, named = np.nan_to_num(abs(result.correlation[i, j]), nan=-1), names(result)
    top = np.argpartition(-sizes, most)[:most] if len(sizes) > most else np.arange(len(sizes))
    order = sorted(top[sizes[top] >= 0], key=lambda k: (-sizes[k], k))
    return [(f"{named[i[k]]}, {named[j[k]]}", (i[k], j[k])) for k in order]


def strongest(result: Result, most: int) -> Table:
    table = [["strongest correlations", "r", "95% CI"]]
    for name, pair in _strongest_pairs(result, most):
        r = result.correlation[pair]
        known = result.correlation_ci
        low, high = correlation_intervals(r, result.n) if known is None else known[pair]
        table.append([name, digits.fixed(r, 3), digits.interval(low, high, 3)])
    return [line[:2] for line in table] if result.survey else table  # Fisher's intervals need a simple sample


def bootstrap_interval(ends: Sequence[float]) -> str:
    return " to ".join(digits.significant(end, 4) for end in ends)


def bootstrap_pairs(result: Result, resampled: Bootstrap) -> Table:
    """Tabulate the bootstrap intervals of the most correlated pairs; result.json has all."""
    table = [["Pair", "Covariance", "Bootstrap 95% CI", "r", "Bootstrap 95% CI"]]
    for name, pair in _strongest_pairs(result, 15):
        covariance = digits.significant(result.covariance[pair], 4), bootstrap_interval(resampled.covariance_ci[pair])
        low, high = resampled.correlation_ci[pair]
        table.append([name, *covariance, digits.fixed(result.correlation[pair], 3), digits.interval(low, high, 3)])
    return table


def matrix(result: Result, which: str) -> Table:
    """Tabulate the "covariance" or the "correlation"."""
    values, named = getattr(result, which), names(result)
    scales = np.outer(result.sd, result.sd).ravel()
    places = digits.even_decimals(scales, 3, least=2) if which == "covariance" else [3] * len(scales)
    cells = np.reshape(
        list(map(_cell if which == "covariance" else digits.fixed, values.ravel(), places)), values.shape
    ).tolist()
    return [[which, *named], *([name, *row] for name, row in zip(named, cells, strict=True))]


def loadings(result: Result) -> Table:
    """Tabulate the loadings of the first principal components."""
    pca = result.pca_correlation or result.pca
    shares = pca.share[:_COMPONENTS]
    rows = zip(names(result), pca.loadings[:, :_COMPONENTS], strict=True)
    return [
        ["Variable", *(f"PC{i + 1}" for i in range(len(shares)))],
        *([name, *(digits.fixed(value, 3) for value in row)] for name, row in rows),
        ["Share of the variance", *map(digits.percent, shares)],
    ]
