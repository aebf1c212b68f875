"""`Arguments`: the arguments of a function call in a plan, matched to its parameters as R matches them."""

import math
from collections.abc import Sequence
from typing import Protocol

from gramfed_core import limits
from gramfed_core.data.expression import Expression, constant_value
from gramfed_core.data.schema import Panel
from gramfed_core.data.syntax import Call, Chain, Literal, Name, Tree, number_text, unbracketed
from gramfed_core.data.variable import Variable
from gramfed_core.errors import PlanError
from gramfed_core.names import listed, quoted

Constant = float | str  # NA is NaN


class Context(Protocol):
    """The part of a plan's `Vocabulary` that a function needs in order to read its arguments."""

    panel: Panel  # within which lags are taken

    def variable(self, tree: Tree) -> Variable: ...

    def fitted(self, model: str, kind: str, text: str) -> Expression:
        """Return a model's fitted values of a kind: "response", "link" or "residual"."""

    def days(self, variable: Variable) -> Expression:
        """Return a date as days since 1970."""


def matched(call: Call, parameters: Sequence[str]) -> tuple[dict[str, Tree], list[Tree]]:
    """Match a call's arguments to parameters as R does. Return them by name, and then those that fall to "..."."""
    trees: dict[str, Tree] = {}
    rest: list[Tree] = []
    pairs, takes = list(zip(call.keywords, call.arguments, strict=True)), f"It takes {listed(parameters)}."
    for keyword, tree in (pair for pair in pairs if pair[0]):
        meant = [keyword] if keyword in parameters else [name for name in parameters if name.startswith(keyword)]
        if len(meant) != 1:
            raise PlanError(f"{call.function}() does not support the argument {quoted(keyword)}. {takes}")
        if trees.setdefault(meant[0], tree) is not tree:
            raise PlanError(f"{call.function}() is given {quoted(meant[0])} twice.")
    free = [name for name in parameters if name not in trees]
    for tree in (tree for keyword, tree in pairs if not keyword):
        if not free:
            raise PlanError(f"{call.function}() has too many arguments. {takes}")
        if free[0] == "...":
            rest.append(tree)
        else:
            trees[free.pop(0)] = tree
    return trees, rest


class Arguments:
    """The arguments of one call. Each getter checks that its argument is of the kind asked for."""

    def __init__(self, call: Call, parameters: Sequence[str], context: Context) -> None:
        self.function, self.text, self.context = call.function, str(call), context
        self.trees, self.rest = matched(call, parameters)

    def __contains__(self, name: str) -> bool:
        return name in self.trees

    def error(self, problem: str) -> PlanError:
        return PlanError(f"{self.function}() {problem}")

    def tree(self, name: str) -> Tree:
        if name not in self.trees:
            raise self.error(f"needs its argument {quoted(name)}.")
        return self.trees[name]

    def variable(self, name: str) -> Variable:
        return self.context.variable(self.tree(name))

    def flag(self, name: str, default: bool) -> bool:
        if name not in self.trees:
            return default
        given = str(self.trees[name]).upper()
        if given not in ("TRUE", "T", "FALSE", "F"):
            raise self.error(f"needs TRUE or FALSE for {quoted(name)}.")
        return given.startswith("T")

    def constants(self, name: str) -> list[Constant]:
        return constants(self.tree(name), self.context)

    def numbers(self, name: str) -> list[float]:
        given = self.constants(name)
        numbers = [value for value in given if isinstance(value, float) and not math.isnan(value)]
        if len(numbers) != len(given):
            raise self.error(f"needs numbers for {quoted(name)}.")
        return numbers

    def number(self, name: str) -> float:
        numbers = self.numbers(name)
        if len(numbers) != 1:
            raise self.error(f"needs one number for {quoted(name)}.")
        return numbers[0]

    def whole(self, name: str, default: int, low: int, high: int) -> int:
        value = self.number(name) if name in self.trees else default
        if value not in range(low, high + 1):
            raise self.error(f"needs a whole number from {low} to {high} for {quoted(name)}.")
        return int(value)


def label(value: Constant) -> str:
    return value if isinstance(value, str) else number_text(value)


def constants(tree: Tree, context: Context) -> list[Constant]:
    """Return the values of c(), seq(), a:b, or of one expression that reads no column."""
    match tree := unbracketed(tree):
        case Literal(str(text)):
            return [text]
        case Call("c", items):
            values: list[Constant] = []
            for item in items:
                values += constants(item, context)
                _within_limit(len(values))
            return values
        case Chain(ends, (":",)):
            return _sequence(Arguments(Call("seq", ends, ("", "")), ("from", "to"), context))
        case Call("seq"):
            return _sequence(Arguments(tree, ("from", "to", "by"), context))
    expression = None if isinstance(tree, Name) and tree.name == "NULL" else context.variable(tree).expression
    if expression is None:
        return []
    if expression.columns:
        raise PlanError(f"{quoted(str(tree))} must be written out, as in c(1, 2, 3): it cannot depend on the data.")
    return [constant_value(expression)]


def _sequence(given: Arguments) -> list[Constant]:
    first, last = given.number("from"), given.number("to")
    step = given.number("by") if "by" in given else math.copysign(1, last - first)
    if not step or not 0 <= (last - first) / step < math.inf:
        raise given.error("never reaches its end.")
    count = _within_limit(int((last - first) / step + 1e-10) + 1)
    return [(min if step > 0 else max)(first + i * step, last) for i in range(count)]


def _within_limit(count: int) -> int:
    if count > limits.LEVELS:
        raise PlanError(f"a list may have {limits.LEVELS:,} values at most.")
    return count
