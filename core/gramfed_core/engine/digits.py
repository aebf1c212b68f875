"""Numbers as a journal prints them: even digits, "18 (3.1%)", "0.31 to 0.80", "< 0.001"."""

import math
from collections.abc import Iterable

HIDDEN = "hidden"  # in place of a number that may not be published
UNDEFINED = "NA"

_MOST_DECIMALS = 6
_SMALLEST, _LARGEST = 1e-3, 1e13
_EVEN_DECIMALS = 4


def number(value: float | None, digits: int = 6) -> str:
    """Write a number as a statistical package does: without trailing zeros, and with an exponent if that is shorter."""
    return UNDEFINED if value is None or math.isnan(value) else f"{value:.{digits}g}"


def decimals(scale: float | None, digits: int = 3) -> int:
    """Return the decimals that show that many digits of a spread or an error: 1 for 12.34, and 3 for 0.1234."""
    if not scale or not math.isfinite(scale):
        return digits - 1
    return max(digits - 1 - int(f"{scale:.{digits - 1}e}".partition("e")[2]), 0)


def even_decimals(scales: Iterable[float], digits: int = 2, least: int = 0) -> list[int]:
    """Return the decimals of a column's rows: the same for all, but for a row that needs more than four."""
    own = [decimals(scale, digits) if scale and math.isfinite(scale) else least for scale in scales]
    common = max([least, *(places for places in own if places <= _EVEN_DECIMALS)])
    return [max(places, common) for places in own]


def fixed(value: float | None, places: int = 2) -> str:
    """Write a number with that many decimals, as in 1,234.50. Only what is too long to read gets an exponent."""
    if value is None or math.isnan(value):
        return UNDEFINED
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if abs(value) >= _LARGEST:
        return f"{value:.3e}"
    if places > _MOST_DECIMALS and abs(value) < _SMALLEST:
        return f"{value:.{min(max(places - decimals(value, 1), 1), _MOST_DECIMALS)}e}" if value else "0"
    return f"{value:z,.{min(places, 2 * _MOST_DECIMALS)}f}"


def significant(value: float | None, digits: int = 3) -> str:
    """Write a number with at least that many digits, trailing zeros too: 0.500, 12.3, 12,345."""
    return fixed(value, decimals(value, digits))


def interval(low: float, high: float, places: int = 2) -> str:
    if math.isnan(low) and math.isnan(high):
        return UNDEFINED
    return f"{fixed(low, places)} to {fixed(high, places)}"


def with_interval(value: float, low: float, high: float, places: int = 2) -> str:
    """Write an estimate with its interval: 0.49 (0.31 to 0.80)."""
    return UNDEFINED if math.isnan(value) else f"{fixed(value, places)} ({interval(low, high, places)})"


def percent(share: float | None, places: int = 1) -> str:
    return UNDEFINED if share is None or math.isnan(share) else f"{fixed(100 * share, places)}%"


def count(value: float | None) -> str:
    """Write a count. None and NaN stand for a hidden one."""
    return HIDDEN if value is None or math.isnan(value) else f"{value:,.0f}"


def count_share(part: float | None, whole: float | None) -> str:
    """Write a count with its share, as in 18 (3.1%). If the whole is hidden, there is no share."""
    if part is None or not whole or math.isnan(part / whole):
        return count(part)
    return f"{count(part)} ({percent(part / whole)})"


def p_value(value: float | None) -> str:
    """Write a p-value for a cell: three decimals, or "< 0.001"."""
    if value is None or math.isnan(value):
        return UNDEFINED
    return "< 0.001" if value < 0.001 else "> 0.999" if value > 0.999 else f"{value:.3f}"


def p_clause(value: float | None) -> str:
    """Write a p-value for a sentence: "p = 0.031" or "p < 0.001"."""
    shown = p_value(value)
    return f"p {shown}" if shown[0] in "<>" else f"p = {shown}"


def exact_p(value: float) -> str:
    """Write a p-value to three digits, however small, for a statistician at a prompt."""
    return "<1e-300" if value < 1e-300 else number(value, 3)
