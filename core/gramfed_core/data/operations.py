"""What each operation does to whole columns of floats.

A truth value is 0 or 1, a level is its position, and NaN is a missing value.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.splines import natural_spline
from gramfed_core.frozen import frozen

_SIGNS = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


class Gaps(enum.Enum):
    """The rule for when an operation's value is missing."""

    ANY = "whenever an operand's is"
    UNDECIDED = "unless the operands that have a value settle it"
    CHOSEN = "when that of the test, or of the branch that it chooses, is"
    NEVER = "never"


@frozen
class Operation:
    """One operation on columns. Its functions take the operands' columns and then the expression's settings."""

    compute: Callable[..., Any]
    gaps: Gaps = Gaps.ANY
    makes_gaps: bool = False  # whether it can give a missing value for operands that have none
    is_truth: bool = False
    outside: Callable[..., Booleans] | None = None  # the rows outside its domain
    problem: str = ""  # with those, after "the value"


def _arithmetic(*given: Any) -> Floats:
    first, *others, signs = given
    total: Floats = first
    for sign, other in zip(signs, others, strict=True):
        total = _SIGNS[sign](total, other)
    return total


def _whole_power(x: Floats, power: int) -> Floats:
    # Multiplying gives the same bits on every processor, and whole powers exactly; pow() promises neither.
    return np.asarray(math.prod([x] * (power - 1), start=x))


def _settled_by(decisive: bool, *operands: Floats) -> Floats:
    """Compute R's `|` if `decisive` is True, and its `&` otherwise. One decisive operand settles it despite an NA."""
    settled = np.any([~np.isnan(x) & ((x != 0) == decisive) for x in operands], axis=0)
    return np.where(settled, decisive, np.where(np.isnan(operands).any(axis=0), np.nan, not decisive))


def _lookup(x: Floats, keys: tuple[float, ...], values: tuple[float, ...]) -> Floats:
    """Map each number to the value of its key, or to NaN if it has none. `keys` must ascend."""
    places = np.minimum(np.searchsorted(keys, x), len(keys) - 1)
    return np.where(np.array(keys)[places] == x, np.array(values)[places], np.nan)


def _cut(x: Floats, breaks: tuple[float, ...], right: bool, closed: bool) -> Floats:
    band = np.searchsorted(breaks, x, side="left" if right else "right") - 1.0
    if closed:
        band[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    return np.where((band >= 0) & (band < len(breaks) - 1), band, np.nan)


def _round(x: Floats, digits: int) -> Floats:
    """Round as R does: to the nearer of the two candidates as they are stored, and to the even one in a tie."""
    scale = 10.0**digits
    steps = np.floor(x * scale)
    down, up = steps / scale, np.ceil(x * scale) / scale
    nearer = np.where((x - down < up - x) | ((x - down == up - x) & (steps % 2 == 0)), down, up)
    return np.where(abs(steps) < 1e15, nearer, x)


def _logarithm(compute: Callable[[Floats], Floats], floor: float = 0) -> Operation:
    problem = f"is not {'above -1' if floor else 'positive'}, so it has no log."
    return Operation(compute, outside=lambda x: x <= floor, problem=problem)


def _power(gaps: Gaps) -> Operation:
    problem = "is negative, so it has no such power."
    return Operation(np.power, gaps, outside=lambda x, power: (x < 0) & (power % 1 > 0), problem=problem)


def _extreme(pick: Any, gaps: Gaps) -> Operation:
    return Operation(lambda *operands: functools.reduce(pick, operands), gaps)


OPERATIONS = {
    "arithmetic": Operation(_arithmetic),
    "date": Operation(np.positive),  # marks a value as days since 1970
    "diff": Operation(np.subtract),  # of a value and its lag
    "with row": Operation(lambda x, _: x),  # a lag, and whether the unit has a row in that period
    "negative": Operation(np.negative),
    "whole power": Operation(_whole_power),
    "power": _power(Gaps.ANY),
    "power of gaps": _power(Gaps.UNDECIDED),  # as in R, NA^0 and 1^NA are 1
    "log": _logarithm(np.log),
    "log2": _logarithm(np.log2),
    "log10": _logarithm(np.log10),
    "log1p": _logarithm(np.log1p, -1),
    "sqrt": Operation(np.sqrt, outside=lambda x: x < 0, problem="is negative, so it has no sqrt."),
    "exp": Operation(np.exp),
    "expm1": Operation(np.expm1),
    "abs": Operation(np.abs),
    "sign": Operation(np.sign),
    "floor": Operation(np.floor),
    "ceiling": Operation(np.ceil),
    "trunc": Operation(np.trunc),
    "round": Operation(_round),
    "pmin": _extreme(np.minimum, Gaps.ANY),
    "pmax": _extreme(np.maximum, Gaps.ANY),
    "pmin of those present": _extreme(np.fmin, Gaps.UNDECIDED),
    "pmax of those present": _extreme(np.fmax, Gaps.UNDECIDED),
    "compare": Operation(lambda a, b, sign: _SIGNS[sign](a, b), is_truth=True),
    "not": Operation(lambda x: x == 0, is_truth=True),
    "and": Operation(functools.partial(_settled_by, False), Gaps.UNDECIDED, is_truth=True),
    "or": Operation(functools.partial(_settled_by, True), Gaps.UNDECIDED, is_truth=True),
    "in": Operation(lambda x, values, with_na: np.isin(x, values) | (np.isnan(x) & with_na), Gaps.NEVER, is_truth=True),
    "is.na": Operation(np.isnan, Gaps.NEVER, is_truth=True),
    "ifelse": Operation(lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)), Gaps.CHOSEN),
    "relabel": Operation(_lookup),  # every value has a key
    "lookup": Operation(_lookup, makes_gaps=True),
    "declared": Operation(
        _lookup, outside=lambda x, keys, _: ~np.isin(x, keys) & ~np.isnan(x), problem="is not among the plan's levels."
    ),
    "cut": Operation(_cut, makes_gaps=True),
    "ns": Operation(natural_spline),
    # Its settings are a model's name and its linear predictor, which is infinite in a row that it cannot predict.
    "linear predictor": Operation(lambda *given: given[-1](given[:-2])),
    "fitted": Operation(
        lambda eta, inverse_link: inverse_link(eta),
        outside=lambda eta, _: np.isinf(eta),
        problem="depends on a term or a level that the model could not estimate.",
    ),
}
