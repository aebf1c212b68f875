"""`Vocabulary`: what each name in a plan means, and so what each expression does."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from gramfed_core import limits
from gramfed_core.data import categories, functions
from gramfed_core.data.arguments import constants
from gramfed_core.data.categories import TRUTH, has_numbers, numbers, truth, value_for
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.features import SITE
from gramfed_core.data.schema import NO_PANEL, Kind, Panel
from gramfed_core.data.syntax import (
    COMPARISONS,
    FITTED,
    Call,
    Chain,
    Literal,
    Name,
    Tree,
    names_in,
    parse_expression,
    renamed,
)
from gramfed_core.data.variable import Variable
from gramfed_core.errors import PlanError
from gramfed_core.names import fold, name_key, quoted
from gramfed_core.settings import Settings

_DAY = 86_400


def read_expression(table: Settings, key: str) -> str:
    """Return the expression under a plan's key, with its syntax and functions checked, or "" if the key is absent."""
    text = table.text(key, most=limits.FORMULA_LENGTH)
    try:
        if text:
            _tree(text)
    except PlanError as error:
        raise table.error(key, f"= {quoted(text, 100)}: {error}") from None
    return text


def _tree(text: str) -> Tree:
    tree = parse_expression(text)
    functions.check_functions(tree)
    return tree


def own_fitted_values(models: Iterable[str]) -> PlanError:
    """Return the error for a cycle of models, each of which reads the fitted values of the next."""
    first, *others = map(quoted, models)
    through = f", through {' and '.join(others)}" if others else ""
    return PlanError(
        f"Model {first} depends on its own fitted values{through}. Take them out of its formula, weights and subset, "
        "and out of the plan's own `subset` and `require`, which hold for every model."
    )


def is_fitted(name: str, derive: Mapping[str, str]) -> bool:
    """Tell whether a name is that of a derived variable that reads a fitted value, however indirectly."""
    unseen = {fold(key): text for key, text in derive.items()}
    trees: list[Tree] = [Name(name)]
    while trees:
        match trees.pop():
            case Call(function) if function in FITTED:
                return True
            case Name(used) if text := unseen.pop(fold(used), ""):
                trees.append(parse_expression(text))
            case Call(_, arguments) | Chain(arguments):
                trees += arguments
    return False


class Vocabulary:
    """The meaning of each name in a plan: a derived variable if there is one, and otherwise a column.

    Letter case does not matter, except in `twins`: the names that the plan spells in two ways, as in y ~ t + T.
    """

    def __init__(
        self,
        levels: Mapping[str, tuple[str, ...]],
        names: Iterable[str],
        derive: Mapping[str, str],
        dates: Mapping[str, Kind],
        twins: frozenset[str],
    ) -> None:
        """Index the plan's names. `names` give the spellings to prefer."""
        self._twins = twins
        self._spelling = {name_key(name, self._twins): name for name in (*levels, *dates, *names, *derive)}
        self.respelled: set[str] = set()  # the columns that the plan also spells in another way
        self._levels = {self.spelled(name): labels for name, labels in levels.items()}
        self.dates = {self.spelled(name): unit for name, unit in dates.items()}  # with those that an expression needs
        self._definitions = {self.spelled(name): text for name, text in derive.items()}
        self._derived: dict[str, Variable] = {}
        self._open: list[str] = []  # the derived variables that are being worked out
        # Gives a model's fitted values, from the model's name and their kind. The plan's question sets it.
        self.fitted_by: Callable[[str, str], Expression] | None = None
        self._fitted: dict[tuple[str, str], Expression] = {}
        self._open_models: list[str] = []
        self.panel = NO_PANEL

    def take_lags_within(self, panels: Iterable[Panel]) -> None:
        """Set the panel within which all lags are taken. There is none unless the plan's models share one."""
        distinct = {Panel(*map(self.spelled, panel)) for panel in panels}
        self.panel = distinct.pop() if len(distinct) == 1 else NO_PANEL

    def spelled(self, name: str) -> str:
        """Return the one spelling under which the schema knows a column."""
        if name.lower() in ("", SITE):
            return name.lower()
        spelling = self._spelling.setdefault(name_key(name, self._twins), name)
        if spelling != name:
            self.respelled.add(spelling)
        return spelling

    def known_as(self, name: str) -> str:
        """Return the schema's spelling of a name, without recording this spelling as a use of the column."""
        return self._spelling.get(name_key(name, self._twins), name)

    def is_derived(self, name: str) -> bool:
        return self.spelled(name) in self._definitions

    def may_read_site(self, text: str) -> bool:
        """Tell, without working anything out, whether a text or any derived variable mentions the site."""
        return any(SITE in each.lower() for each in (text, *self._definitions.values()))

    @property
    def derived(self) -> Mapping[str, Variable]:
        """Return the derived variables that have been used, each after those that it builds on."""
        return self._derived

    def named(self, name: str) -> Variable:
        name = self.spelled(name)
        if name not in self._definitions:
            return Variable.of_column(name, self._levels.get(name, ()))
        if name not in self._derived:
            self._derived[name] = self._derive(name)
        return self._derived[name]

    def _derive(self, name: str) -> Variable:
        if name in self._open and self._open_models:
            raise own_fitted_values(self._open_models)
        if name in self._open:
            raise PlanError(f"{quoted(name)} is defined by itself. Give the derived variable a name of its own.")
        if len(self._open) >= limits.FORMULA_DEPTH:
            raise PlanError(f"derived variables may build on each other {limits.FORMULA_DEPTH} deep at most.")
        self._open.append(name)
        try:
            tree = _tree(self._definitions[name])
            for used in names_in(tree):  # first, so that the two kinds of nesting do not add up
                self.named(used)
            found = self.variable(renamed(tree, self.spelled))
            value = found.expression.shown_as(name)
            if name in self._levels:
                return categories.with_levels(Variable(name, value, found.levels), self._levels[name])
            return Variable(name, value, () if found.levels == TRUTH else found.levels)
        except PlanError as error:
            if str(error).startswith("[derive]"):  # it names the variable at fault
                raise
            raise PlanError(f"[derive] {quoted(name)}: {error}") from None
        finally:
            self._open.pop()

    def fitted(self, model: str, kind: str, text: str) -> Expression:
        """Return a model's fitted values of a kind: "response", "link" or "residual"."""
        if self.fitted_by is None:
            raise PlanError(f"{quoted(text)} needs a study whose plan has that model.")
        if model in self._open_models:
            raise own_fitted_values(self._open_models[self._open_models.index(model) :])
        if len(self._open_models) >= limits.FITTED_DEPTH:
            raise PlanError(f"models may build on each other {limits.FITTED_DEPTH} deep at most.")
        if (model, kind) not in self._fitted:
            self._open_models.append(model)
            try:
                self._fitted[model, kind] = self.fitted_by(model, kind)
            finally:
                self._open_models.pop()
        return self._fitted[model, kind].shown_as(text)

    def condition(self, text: str) -> Variable:
        """Return the test that a `subset` states."""
        try:
            found = self.variable(renamed(_tree(text), self.spelled))
            test = numbers(found)
        except PlanError as error:
            raise PlanError(f"The subset {quoted(text, 100)}: {error}") from None
        if not test.columns or not (found.levels == TRUTH or test.is_truth or test.operation == "column"):
            raise PlanError(f"The subset {quoted(text, 100)} must be a condition on the data, such as age >= 18.")
        return Variable(found.name, test.shown_as(found.name))

    def columns(self, tree: Tree) -> list[Variable]:
        """Return the variables that a part of a term gives: one, or the several of a basis such as ns()."""
        return functions.basis(tree, self) or [self.variable(tree)]

    def variable(self, tree: Tree) -> Variable:
        variable = self._variable(tree, str(tree))
        variable.expression.check_size()
        return variable

    def _variable(self, tree: Tree, text: str) -> Variable:
        match tree:
            case Name(name):
                return self.named(name)
            case Literal(float(value)):
                return Variable(text, constant(value, text))
            case Literal(str(level)):
                return Variable(level, constant(0, text), (level,))
            case Literal(_, "TRUE" | "FALSE"):
                return Variable(text, constant(TRUTH.index(text), text), TRUTH)
            case Literal(_, "."):
                raise PlanError('"." can only stand among the terms of a formula.')
            case Literal(_, "@site"):
                if SITE not in self._levels:
                    raise PlanError(f"{SITE} needs the sites' own rows. Put it in the plan of a study.")
                return self.named(SITE)
            case Literal():
                return Variable(text, constant(math.inf if text == "Inf" else math.nan, text))
            case Call("(", (inside,)):
                found = self.variable(inside)
                return replace(found, expression=found.expression.shown_as(text))
            case Call("+", (inside,)):
                return Variable(text, numbers(self.variable(inside)))
            case Call("-", (inside,)):
                return Variable(text, Expression("negative", (numbers(self.variable(inside)),), (), text))
            case Call("!", (inside,)):
                return truth("not", [numbers(self.variable(inside))], (), text)
            case Call():
                return functions.call(tree, self)
            case Chain((left, right), ("%in%",)):
                return self._among(self.variable(left), right, text)
            case Chain((left, right), (sign,)) if sign in COMPARISONS:
                return self._compared(self.variable(left), sign, self.variable(right), text)
        return self._chain(tree, text)

    def _chain(self, tree: Chain, text: str) -> Variable:
        sign = tree.operators[0]
        if tree.operators[-1] == "%in%":
            left = Call("(", (Chain(tree.arguments[:-1], tree.operators[:-1]),))
            if "%in%" not in tree.operators[:-1]:
                return self._among(self.variable(left), tree.arguments[-1], text)
        if sign == ":" or "%in%" in tree.operators:
            raise PlanError(f"{quoted(text)} does not give one value for each row. For a product, write *.")
        operands = tuple(numbers(self.variable(operand)) for operand in tree.arguments)
        if sign in ("&", "|"):
            return truth("and" if sign == "&" else "or", operands, (), text)
        if sign == "^":
            return Variable(text, functions.power(operands[0], operands[1], text))
        return Variable(text, Expression("arithmetic", operands, (tree.operators,), text))

    def _among(self, x: Variable, listing: Tree, text: str) -> Variable:
        given = constants(listing, self)
        known = [value for value in given if isinstance(value, str) or not math.isnan(value)]
        if x.levels and has_numbers(x) and not any(isinstance(value, str) for value in known):
            x = Variable(x.name, numbers(x))
        values = tuple(sorted({value_for(x, value) for value in known}))
        return truth("in", [x.expression], (values, len(known) < len(given)), text)

    def _compared(self, left: Variable, sign: str, right: Variable, text: str) -> Variable:
        if constant(math.nan) in (left.expression, right.expression):
            raise PlanError(f"{quoted(text)} compares with NA, so it is missing in every row. Write is.na(x).")
        is_equality = sign in ("==", "!=")
        if (not left.levels or not right.levels) and any(map(_is_date, (left, right))):
            sides = [self.days(left), self.days(right)]
        elif is_equality and (given := _constant(right)) is not None and _is_text(left, right):
            sides = [left.expression, constant(value_for(left, given), right.expression.text)]
        elif is_equality and (given := _constant(left)) is not None and _is_text(left, right):
            sides = [constant(value_for(right, given), left.expression.text), right.expression]
        elif is_equality and not (has_numbers(left) and has_numbers(right)):
            for side in (side for side in (left, right) if not side.levels):
                raise categories.needs_levels(side)
            sides = categories.on_common_levels(left, right)[1]
        else:
            sides = [numbers(left), numbers(right)]
        return truth("compare", sides, (sign,), text)

    def days(self, variable: Variable) -> Expression:
        if variable.levels:
            day = functions.date_of(variable.levels[0]) if len(variable.levels) == 1 else None
            if day is None:
                raise PlanError(f"{quoted(variable.name)} is not a date such as 2024-01-31.")
            return day
        value = variable.expression
        if variable.plain and self.dates.setdefault(variable.columns[0], Kind.DAYS) is Kind.SECONDS:
            value = functions.arithmetic(value, "/", constant(_DAY), value.text)
        return Expression("date", (value,), (), value.text)


def _constant(variable: Variable) -> float | str | None:
    if variable.expression.operation != "constant":
        return None
    value: float = variable.expression.settings[0]
    return variable.levels[int(value)] if variable.levels else value


def _is_text(*sides: Variable) -> bool:
    """Return whether a side of a comparison is text in quotes, or a category whose levels are not numbers."""
    return any(len(side.levels) == 1 or not has_numbers(side) for side in sides)


def _is_date(variable: Variable) -> bool:
    if len(variable.levels) == 1:
        return functions.date_of(variable.levels[0]) is not None
    expression = variable.expression
    return expression.operation == "floor" and expression.operands[0].operation == "date"
