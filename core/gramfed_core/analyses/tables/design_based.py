"""The lines in which a survey's means, shares and totals are shown with their design-based errors."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from gramfed_core.engine import digits

HEADING = ("Estimate (95% CI)", "SE", "Design effect", "Total", "SE of total")
_OF_NUMBER = ("mean", "se", "deff", "total", "total_se")
_OF_LEVEL = ("shares", "shares_se", "shares_deff", "totals", "totals_se")


def _places(estimate: float, se: float) -> int:
    """Return the decimals that an error calls for, unless it is 0 but for rounding."""
    return digits.decimals(se if se > 1e-9 * abs(estimate) else None)


def cells(mean: float, se: float, deff: float, total: float, total_se: float, *, df: int | None) -> list[str]:
    """Write the cells under `HEADING`."""
    from scipy import special

    places, of_total, reach = _places(mean, se), _places(total, total_se), se * special.stdtrit(df or 0, 0.975)
    estimate = digits.with_interval(mean, mean - reach, mean + reach, places)
    totals = (digits.fixed(each, of_total) for each in (total, total_se))
    return [estimate, digits.fixed(se, places), digits.fixed(deff, 2), *totals]


def column_lines(column: Mapping[str, Any], group: int, is_hidden: Callable[..., bool]) -> Iterator[list[str]]:
    """Yield one group's lines from a `ColumnSummary`'s fields: a number's mean and median, or each level's share."""
    hidden = [digits.HIDDEN] * len(HEADING)
    if column["se"] is None:
        for level in column["totals"] or ():
            shown = cells(*(column[key][level][group] for key in _OF_LEVEL), df=column["df"][group])
            yield [level, *(hidden if is_hidden("shares", level, group) else shown)]
        return
    shown = cells(*(column[key][group] for key in _OF_NUMBER), df=column["df"][group])
    yield ["mean", *(hidden if is_hidden("mean", group) else shown)]
    if not column["counts"] and column["median_ci"] is not None and not math.isnan(column["median"][group]):
        median, (low, high), se = (column[key][group] for key in ("median", "median_ci", "median_se"))
        places = _places(median, se)
        yield ["median", digits.with_interval(median, low, high, places), digits.fixed(se, places), "", "", ""]
