"""The lines in which a survey's means, shares and totals are shown with their design-based errors."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from gramfed_core.engine import digits

HEADING = ("Estimate (95% CI)", "SE", "Design effect", "Total", "SE of total")
_OF_NUMBER = ("mean", "se", "deff", "total", "total_se")
_OF_QUANTILE = ("", "_ci", "_se")  # the ends of the fields' names
_OF_LEVEL = ("shares", "shares_se", "shares_deff", "totals", "totals_se")


def _places(estimate: float, se: float) -> int:
    """Return the decimals that an error calls for, unless it is 0 but for rounding."""
    return digits.decimals(se if se > 1e-9 * abs(estimate) else None)


def cells(figures: Sequence[float], df: int | None, like: Sequence[float] = ()) -> list[str]:
    """Write the cells under `HEADING`, from figures in that order. They get the decimals of those in `like`, if any."""
    from scipy import special

    (mean, se, deff, total, total_se), like = figures, like or figures
    places, of_total, reach = _places(*like[:2]), _places(*like[3:]), se * special.stdtrit(df or 0, 0.975)
    estimate = digits.with_interval(mean, mean - reach, mean + reach, places)
    totals = (digits.fixed(each, of_total) for each in (total, total_se))
    return [estimate, digits.fixed(se, places), digits.fixed(deff, 2), *totals]


def column_lines(
    column: Mapping[str, Any], groups: Sequence[str], is_hidden: Callable[..., bool]
) -> Iterator[list[str]]:
    """Yield each group's lines from a `ColumnSummary`'s fields: a number's mean and quantiles, or each level's share.

    All of a number's lines, and all of a level's, have the decimals of the last group, which is all rows.
    """

    def line(keys: Sequence[str], group: int, *level: str) -> list[str]:
        lists = [column[key][level[0]] if level else column[key] for key in keys]
        shown = cells([each[group] for each in lists], column["df"][group], [each[-1] for each in lists])
        if is_hidden(keys[1], *level, group):  # the error, and so the interval
            shown[0] = shown[0].replace(digits.UNDEFINED, digits.HIDDEN)
        return [digits.HIDDEN if is_hidden(key, *level, group) else cell for key, cell in zip(keys, shown, strict=True)]

    has_median = not column["counts"] and column["median_ci"] is not None
    quantiles = {"median": [column[f"median{key}"] for key in _OF_QUANTILE]} if has_median else {}
    for share in column["quantiles_ci"] or ():
        quantiles[f"{share} quantile"] = [column[f"quantiles{key}"][share] for key in _OF_QUANTILE]

    for group, name in enumerate(groups):
        if column["se"] is None:
            yield from ([level, name, *line(_OF_LEVEL, group, level)] for level in column["totals"] or ())
            continue
        yield ["mean", name, *line(_OF_NUMBER, group)]
        places = _places(column["mean"][-1], column["se"][-1])
        for label, (values, ci, se) in quantiles.items():
            if not math.isnan(values[group]):
                low, high = ci[group]
                shown = digits.with_interval(values[group], low, high, places), digits.fixed(se[group], places)
                yield [label, name, *shown, "", "", ""]
