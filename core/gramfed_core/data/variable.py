"""`Variable`: an expression under a name, and the conditions at which it switches."""

import enum
import functools
import itertools
from collections.abc import Iterator
from dataclasses import field
from functools import cached_property

from gramfed_core import limits
from gramfed_core.data.expression import Expression, column, constant
from gramfed_core.data.syntax import number_text
from gramfed_core.frozen import frozen

# The operations whose result has no more digits than their operands have together.
_EXACT = ("arithmetic", "negative", "whole power", "date", "abs", "pmin", "pmax", "ifelse", "diff", "with row")


class Switch(enum.Enum):
    """What a variable does at one of its conditions, and so what a total can show of the condition's two sides."""

    STEP = "It jumps, so any value can be summed over just one side."
    BEND = "It can be made to vanish on one side, and fades towards that."
    KNOTS = "It has a cubic of its own between two knots."


@frozen
class Variable:
    """A column of the table, a derived variable, or a part of a model's term."""

    name: str
    expression: Expression
    levels: tuple[str, ...] = field(default=(), compare=False)  # if it is a category, whose value is a position in them

    @classmethod
    @functools.lru_cache(2 * limits.COLUMNS)  # a wide plan asks for each many times
    def of_column(cls, name: str, levels: tuple[str, ...] = ()) -> "Variable":
        return cls(name, column(name), levels)

    def __str__(self) -> str:
        return self.name

    @property
    def plain(self) -> bool:
        """Whether it is one of the table's columns, as it is read."""
        return self.expression.operation == "column"

    @property
    def is_computed(self) -> bool:
        """Whether it is a number that is more than a column, or a column's power, log or root, or a lag or a
        difference of one of those."""
        expression = self.expression
        while expression.operation in ("diff", "with row"):
            expression = expression.operands[0]
        if expression.operation in ("whole power", "log", "sqrt"):
            expression = expression.operands[0]
        return not (expression.is_read or self.levels or self.expression.is_truth)

    @property
    def switch(self) -> Switch | None:
        """If it is one of another variable's `conditions`."""
        return Switch[self.expression.settings[0]] if self.expression.operation == "holds" else None

    @property
    def columns(self) -> tuple[str, ...]:
        """The table's columns that it reads."""
        return self.expression.columns

    @cached_property
    def conditions(self) -> tuple["Variable", ...]:
        """Each test at which its value switches, as a category of "no" and "yes" that is never missing.

        A test within a branch of an ifelse is given for the rows that take that branch. A category or a truth value
        has none: all that it can show is its own levels.
        """
        if self.levels or self.expression.is_truth:
            return ()
        tests = dict.fromkeys(test for test in _tests(self.expression, ()) if test.columns)
        return tuple(Variable(f"whether {test.text}", test, ("no", "yes")) for test in tests)

    @property
    def digits_of(self) -> tuple[Expression, ...]:
        """The columns whose last digits it passes on. A log or a ratio has all its digits, and a test has none."""
        return () if self.levels else tuple(dict.fromkeys(_digits_of(self.expression)))


def _digits_of(expression: Expression) -> Iterator[Expression]:
    operands = expression.operands
    if expression.is_read:
        yield expression
    elif expression.operation == "arithmetic" and any(
        sign == "/" and divisor.columns for sign, divisor in zip(expression.settings[0], operands[1:], strict=True)
    ):
        return
    elif expression.operation.startswith(_EXACT):
        for operand in operands[1:] if expression.operation == "ifelse" else operands:
            yield from _digits_of(operand)


def _tests(expression: Expression, path: tuple[Expression, ...]) -> Iterator[Expression]:
    """`path` holds the tests that lead to it."""
    for switch, test in _switches(expression):
        for side in (_all_of(*path, test), _all_of(*path, _negated(test))) if path else (test,):
            yield Expression("holds", (side,), (switch.name,), side.text)
    if expression.operation == "ifelse":
        test, yes, no = expression.operands
        yield from _tests(yes, (*path, test))
        yield from _tests(no, (*path, _negated(test)))
    elif not expression.is_truth and expression.operation != "cut":
        for operand in expression.operands:
            yield from _tests(operand, path)


def _switches(expression: Expression) -> Iterator[tuple[Switch, Expression]]:
    """The tests of this operation itself."""
    operands, settings = expression.operands, expression.settings
    match expression.operation.split()[0]:
        case _ if expression.is_truth:
            yield Switch.STEP, expression
        case "ifelse":
            yield Switch.STEP, operands[0]
        case "cut":
            for band, (low, high) in enumerate(itertools.pairwise(settings[0])):
                text = f"{operands[0].text} is between {number_text(low)} and {number_text(high)}"
                yield Switch.STEP, Expression("in", (expression,), ((float(band),), False), text)
        case "sign":
            yield from ((Switch.STEP, _compared(operands[0], sign, constant(0))) for sign in "<>")
        case "abs":
            yield from ((Switch.BEND, _compared(operands[0], sign, constant(0))) for sign in "<>")
        case "pmin" | "pmax":
            yield from ((Switch.BEND, _compared(operand, "!=", expression)) for operand in operands)
        case "ns":
            knots = [constant(knot, number_text(knot)) for knot in settings[0][1:-1]]
            above = [_compared(operands[0], ">", knot) for knot in knots]
            below = [_compared(operands[0], "<=", knot) for knot in knots]
            # A natural spline can vanish outside four intervals, or outside the two at either end.
            for switch, tail, span in ((Switch.KNOTS, 0, 1), (Switch.BEND, 1, 4)):
                windows = map(_all_of, above, below[span:])
                yield from ((switch, test) for test in (*below[tail:][:1], *windows, *above[::-1][tail:][:1]))


def _compared(left: Expression, sign: str, right: Expression) -> Expression:
    return Expression("compare", (left, right), (sign,), f"{left.text} {sign} {right.text}")


def _negated(test: Expression) -> Expression:
    return Expression("not", (test,), (), f"!({test.text})")


def _all_of(*tests: Expression) -> Expression:
    texts = (f"({test.text})" if test.operation == "or" else test.text for test in tests)
    return Expression("and", tests, (), " & ".join(texts))
