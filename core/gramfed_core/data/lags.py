"""lag(), lead() and diff(): an expression's value in another period of the same unit.

A lag is carried down to the columns, so lag(log(x)) is the log of x's lag. Only whole columns are then looked up, and
every test within a lagged expression is a test like any other.
"""

from dataclasses import replace

from gramfed_core import limits
from gramfed_core.data.arguments import Arguments
from gramfed_core.data.categories import numbers
from gramfed_core.data.expression import Expression, column, constant, lagged
from gramfed_core.data.features import Feature
from gramfed_core.data.schema import Lag, Panel
from gramfed_core.data.variable import Variable


def _named(text: str, periods: int) -> str:
    return f"{'lag' if periods > 0 else 'lead'}({text}{'' if abs(periods) == 1 else f', {abs(periods)}'})"


def _carried_down(expression: Expression, periods: int, panel: Panel) -> Expression:
    text = _named(expression.text, periods)
    if expression.operation == "column":
        return lagged(Lag(expression.columns[0], periods, panel), text)
    if expression.operation == "lag":
        [lag] = expression.lags
        if total := lag.periods + periods:
            return lagged(lag._replace(periods=total), text)
        return column(lag.column) if lag.column else constant(0)
    if not (expression.columns or expression.lags):
        return expression
    operands = tuple(_carried_down(operand, periods, panel) for operand in expression.operands)
    return Expression(expression.operation, operands, expression.settings, text)


def shifted(expression: Expression, periods: int, panel: Panel) -> Expression:
    """Return an expression's value some periods earlier. It is missing where the unit has no row then."""
    if not periods:
        return expression
    moved = _carried_down(expression, periods, panel)
    if expression.required:
        return moved
    return Expression("with row", (moved, lagged(Lag("", periods, panel), "")), (), moved.text)


def difference(expression: Expression, periods: int, panel: Panel, text: str) -> Expression:
    return Expression("diff", (expression, shifted(expression, periods, panel)), (), text)


def earlier(feature: Feature, panel: Panel) -> Feature:
    """Return a feature's value in the period before."""

    def of(variable: Variable) -> Variable:
        return Variable(_named(variable.name, 1), shifted(variable.expression, 1, panel), variable.levels)

    return Feature(tuple(replace(p, variable=of(p.variable), name=_named(p.name, 1)) for p in feature.pieces))


def _operand(given: Arguments) -> Variable:
    x = given.variable("x")
    if not x.columns:
        raise given.error("needs a column to read.")
    return x


def _shift(given: Arguments, x: Variable, periods: float, name: str) -> Variable:
    if periods not in range(-limits.LEVELS, limits.LEVELS + 1):
        raise given.error(f'needs a whole number of periods for "k", of {limits.LEVELS:,} at most.')
    moved = shifted(x.expression, int(-periods if given.function == "lead" else periods), given.context.panel)
    return Variable(name, moved.shown_as(name), x.levels)


def lag(given: Arguments) -> Variable:
    """Build lag() or lead() for one number of periods."""
    if "k" in given and len(given.numbers("k")) > 1:
        raise given.error("with several periods gives several columns, so it can only stand as a term of a formula.")
    return _shift(given, _operand(given), given.number("k") if "k" in given else 1, given.text)


def several_lags(given: Arguments) -> list[Variable]:
    """Return the columns of lag(x, 1:2), under plm's names. Empty for a single lag."""
    periods = given.numbers("k") if "k" in given else []
    if len(periods) < 2:
        return []
    x = _operand(given)
    if x.levels:
        raise given.error("of a category takes one number of periods. Write a term for each.")
    return [_shift(given, x, each, f"{given.text}{each:g}") for each in dict.fromkeys(periods)]


def diff(given: Arguments) -> Variable:
    x, periods = numbers(_operand(given)), given.whole("lag", 1, 1, limits.LEVELS)
    return Variable(given.text, difference(x, periods, given.context.panel, given.text))
