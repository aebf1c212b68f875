"""Checks that an expression does not mix dates in days with dates in seconds, or with plain years."""

from collections.abc import Iterable, Mapping

from gramfed_core.data.expression import Expression, constant_value
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import DataError
from gramfed_core.names import listed, quoted
from gramfed_core.settings import toml_key

_DATES = (Kind.DAYS, Kind.SECONDS)


def check_date_units(expressions: Iterable[Expression], schema: Schema, kinds: Mapping[str, Kind]) -> None:
    """Refuse expressions that mix days with seconds, or dates with years. `kinds` are what the reader found."""
    for expression in expressions if not set(_DATES).isdisjoint(kinds.values()) else ():
        _unit(expression, schema, kinds)


def _refuse_number_as_date(expression: Expression, kinds: Mapping[str, Kind]) -> None:
    """Refuse a date that meets a number such as 2020 or 20200901, which would count as days since 1970."""
    dates = [x.text for x in expression.operands if x.is_read and kinds.get(x.columns[0]) in _DATES]
    numbers = [constant_value(x) for x in expression.operands if not (x.columns or x.lags or x.operation == "date")]
    if expression.operation in ("cut", "in"):
        numbers = list(expression.settings[0])
    is_subtracted = expression.operation == "arithmetic" and expression.settings[0] == ("-",)
    if dates and (is_subtracted or expression.operation in ("compare", "cut", "in", "pmin", "pmax")):
        for number in numbers:
            if 1900 <= number <= 2100 or 19000101 <= number <= 21001231:
                raise DataError(
                    f"In {quoted(expression.text)}, {quoted(dates[0])} holds dates, and {number:.0f} is a plain "
                    "number. Write a whole date in quotes, as in '2020-09-01'."
                )


def check_durations(times: Iterable[Expression], kinds: Mapping[str, Kind]) -> None:
    """Refuse a date where a length of time is needed: it would count as a follow-up that began in 1970."""
    for name in (time.columns[0] for time in times if time.is_read and kinds.get(time.columns[0]) in _DATES):
        raise DataError(f"{quoted(name)} holds dates, where a length of time is needed. Write {name} - start.")


def _unit(expression: Expression, schema: Schema, kinds: Mapping[str, Kind]) -> Kind | None:
    """Return the unit of an expression that is a date or a span between dates, and refuse a mix of units."""
    if expression.is_read:
        kind = kinds.get(expression.columns[0])
        return kind if kind in _DATES else None
    if expression.operation == "date":
        return Kind.DAYS
    _refuse_number_as_date(expression, kinds)
    units = {_unit(operand, schema, kinds) for operand in expression.operands} - {None}
    if expression.operation == "is.na" or not units:
        return None
    signs = expression.settings[0] if expression.operation == "arithmetic" else ()
    signs = ("-",) if expression.operation == "diff" else signs
    compares = expression.operation in ("compare", "pmin", "pmax") or "-" in signs
    unstated = [name for name in expression.columns if kinds.get(name) is Kind.SECONDS and name not in schema.dates]
    # Two times compare alike in any unit. A span between them is a number whose unit the plan must have meant.
    if (len(units) > 1 and (compares or not signs)) or ("-" in signs and unstated):
        timed = [name for name in expression.columns if kinds.get(name) is Kind.SECONDS]
        raise DataError(
            f"{quoted(expression.text)} would count in seconds, since {listed(map(quoted, timed))} holds times of day. "
            f"To count in days, put {listed(f'{toml_key(name)} = ' + quoted('days') for name in timed)} under [dates] "
            'in the plan. For seconds, put "seconds" there for each of its dates.'
        )
    return None if expression.is_truth or set(signs) - {"+", "-"} else units.pop()
