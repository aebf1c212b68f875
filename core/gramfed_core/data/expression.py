"""`Expression`: a value for each row, made from the table's columns by `OPERATIONS`."""

import functools
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import field
from typing import Any, Self, TypeVar

import numpy as np

from gramfed_core import limits
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.operations import OPERATIONS, Gaps
from gramfed_core.data.rows import MISSING, Rows
from gramfed_core.data.schema import SITE, Lag, Schema
from gramfed_core.errors import Advice, DataError, PlanError, Remedy
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_T = TypeVar("_T")


def _joined(groups: Iterable[Iterable[_T]]) -> tuple[_T, ...]:
    return tuple(dict.fromkeys(item for group in groups for item in group))


class Expression:
    """An immutable computation on columns. Two are equal if they do the same, however they were written.

    Beside `OPERATIONS` there are "column", "lag" and "constant", whose one setting is the name, the `Lag` or the
    number.
    """

    def __init__(self, operation: str, operands: tuple["Expression", ...], settings: tuple[Any, ...], text: str):
        self.operation, self.operands, self.settings, self.text = operation, operands, settings, text
        self._key: bytes = hashlib.sha256(repr((operation, settings, [x._key for x in operands])).encode()).digest()
        self.size: int = 1 + sum(operand.size for operand in operands)
        self.depth: int = 1 + max((operand.depth for operand in operands), default=0)
        own = settings if operation == "column" else ()
        self.lags: tuple[Lag, ...] = settings if operation == "lag" else _joined(x.lags for x in operands)
        # The models whose fitted values it reads.
        self.fits: tuple[str, ...] = _joined(x.fits for x in operands)
        if operation == "linear predictor":
            self.fits = _joined([self.fits, settings[:1]])
        # The table's columns that it reads, in any period, and those of them without which it has no value.
        self.columns: tuple[str, ...] = own or _joined(x.columns for x in operands)
        if operation == "lag" and settings[0].column:
            self.columns = (settings[0].column,)
        self.required: frozenset[str] = frozenset(own) or self._required()
        self.can_be_missing: bool = self._can_be_missing()  # in a row that has those

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def gaps(self) -> Gaps:
        return OPERATIONS[self.operation].gaps if self.operation in OPERATIONS else Gaps.NEVER

    @property
    def is_truth(self) -> bool:
        return self.operation in OPERATIONS and OPERATIONS[self.operation].is_truth

    @property
    def is_read(self) -> bool:
        """Return whether the expression is read from the table and not computed: a column, or a lag of one."""
        return self.operation in ("column", "lag") and bool(self.columns)

    def _required(self) -> frozenset[str]:
        each = [operand.required for operand in self.operands]
        if self.gaps is Gaps.ANY:
            return frozenset().union(*each)
        if self.gaps is Gaps.CHOSEN:
            return each[0] | (each[1] & each[2])
        return frozenset.intersection(*each) if self.gaps is Gaps.UNDECIDED else frozenset()

    def _can_be_missing(self) -> bool:
        if self.gaps is Gaps.NEVER:
            return self.operation == "lag" or (self.operation == "constant" and bool(np.isnan(self.settings[0])))
        if self.operation == "arithmetic":  # 0/0
            pairs = zip(self.settings[0], self.operands[1:], strict=True)
            if any(sign not in "+-*" and (x.operation != "constant" or not x.settings[0]) for sign, x in pairs):
                return True
        inherits = any(x.can_be_missing or x.required - self.required for x in self.operands)
        return inherits or OPERATIONS[self.operation].makes_gaps

    def shown_as(self, text: str) -> "Expression":
        return self if self.operation == "column" else Expression(self.operation, self.operands, self.settings, text)

    def check_size(self) -> None:
        if self.size > limits.EXPRESSION_SIZE or self.depth > limits.EXPRESSION_DEPTH:
            raise PlanError(
                f"an expression may have {limits.EXPRESSION_SIZE:,} parts, nested {limits.EXPRESSION_DEPTH} deep, "
                "with the derived variables in it written out."
            )

    def parts(self) -> Iterator["Expression"]:
        """Yield the expression and all its subexpressions, the innermost first."""
        for operand in self.operands:
            yield from operand.parts()
        yield self


def column(name: str) -> Expression:
    return Expression("column", (), (name,), name)


def lagged(lag: Lag, text: str) -> Expression:
    return Expression("lag", (), (lag,), text)


def constant(value: float, text: str = "") -> Expression:
    return Expression("constant", (), (float(value),), text or f"{value:g}")


@frozen
class Values:
    """An expression's value in each row.

    A row that an operation cannot take, as log cannot take 0, holds NaN but is not missing. It is an error only if
    the row is used, so it is carried along until then.
    """

    numbers: Floats
    faults: Mapping[Expression, Booleans] = field(default_factory=dict)  # the rows at which each operation failed

    @property
    def faulty(self) -> Booleans:
        return functools.reduce(np.logical_or, self.faults.values(), np.zeros(len(self.numbers), dtype=bool))

    @property
    def missing(self) -> Booleans:
        return np.isnan(self.numbers) & ~self.faulty

    def check(self, rows: Rows, used: Booleans | bool = True) -> None:
        for failed, faulty in self.faults.items():
            if (faulty & used).any():
                operand, problem = failed.operands[0], OPERATIONS[failed.operation].problem
                advice: Advice = ()
                if operand.operation != "column":
                    advice = ("Keep such rows away with ifelse() or `subset`.",)
                elif failed.operation.startswith("log"):
                    advice = (Remedy("If it marks a missing value", "missing", "VALUE", is_complete=False),)
                where = rows.where(int(np.argmax(faulty & used)))
                raise DataError(f"{where}, column {quoted(operand.text)}: the value {problem}", *advice)


class Calculator:
    """An evaluator of expressions over one block of rows."""

    def __init__(self, rows: Rows, schema: Schema) -> None:
        self._rows, self._site = rows, schema.site
        self._numbers = dict(zip(schema.numbers, rows.numbers.T, strict=True))

    def values(self, expression: Expression) -> Values:
        if expression.operation == "constant":
            return Values(np.full(len(self._rows.numbers), expression.settings[0]))
        if expression.operation == "column":
            [name] = expression.settings
            if name in self._numbers:
                return Values(self._numbers[name])
            if name == SITE:
                if self._site is None:
                    raise PlanError(f"{SITE} has no value here, since these rows' site is not known.")
                return Values(np.full(len(self._rows.numbers), float(self._site)))
            return Values(np.where(self._rows.codes[name] == MISSING, np.nan, self._rows.codes[name]))
        if expression.operation == "lag":
            if expression.lags[0] not in self._rows.lagged:
                raise PlanError(f"{quoted(expression.text)} needs a plan whose model has `unit` and `time`.")
            return Values(self._rows.lagged[expression.lags[0]])
        operands = [self.values(operand) for operand in expression.operands]
        with np.errstate(all="ignore"):
            return _applied(expression, operands)


def constant_value(expression: Expression) -> float:
    """Return the value of an expression that reads no column."""
    return float(Calculator(Rows(np.empty((1, 0)), {}, {}, str), Schema()).values(expression).numbers[0])


def _applied(expression: Expression, operands: list[Values]) -> Values:
    operation = OPERATIONS[expression.operation]
    given = (*(operand.numbers for operand in operands), *expression.settings)
    numbers = np.asarray(operation.compute(*given), dtype=np.float64)
    if operation.gaps is Gaps.ANY:
        for operand in operands:
            if (gaps := np.isnan(operand.numbers)).any():
                numbers = np.where(gaps, np.nan, numbers)
    faults: dict[Expression, Booleans] = {}
    for place, operand in enumerate(operands):
        for failed, faulty in operand.faults.items():
            faults[failed] = faults.get(failed, False) | (faulty & _matters(expression, operands, place, numbers))
    if operation.outside and (outside := operation.outside(*given)).any():
        faults[expression] = outside
    if not faults:
        return Values(numbers)
    return Values(np.where(Values(numbers, faults).faulty, np.nan, numbers), faults)


def _matters(expression: Expression, operands: list[Values], place: int, result: Floats) -> Booleans | bool:
    """Return the rows in which the operand at `place` affects the result, so that a fault in it is an error."""
    if expression.gaps is Gaps.ANY:
        return ~functools.reduce(np.logical_or, (operand.missing for operand in operands))
    if expression.gaps is Gaps.CHOSEN and place:
        test = operands[0].numbers
        return abs(test) > 0 if place == 1 else np.equal(test, 0)
    return np.isnan(result) if expression.operation in ("and", "or") else True
