"""Categories in expressions: how they are compared, read as numbers, and made by cut(), factor() and ifelse().

A truth value is the category FALSE, TRUE, as in R's models. Text in quotes is a category of one level.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal

from gramfed_core import limits
from gramfed_core.data.arguments import Arguments, Constant, label
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.syntax import Literal
from gramfed_core.data.variable import Variable
from gramfed_core.errors import PlanError
from gramfed_core.names import fold, level_key, listed, name_key, quoted, suggestion, twins_among
from gramfed_core.settings import toml_key, toml_list

TRUTH = ("FALSE", "TRUE")


def truth(operation: str, operands: Sequence[Expression], settings: tuple[object, ...], text: str) -> Variable:
    return Variable(text, Expression(operation, tuple(operands), settings, text), TRUTH)


def number_of(level: str) -> float | None:
    key = level_key(level)
    return float(key) if isinstance(key, Decimal) else {"false": 0.0, "true": 1.0}.get(key)


def has_numbers(variable: Variable) -> bool:
    return None not in map(number_of, variable.levels)


def numbers(variable: Variable) -> Expression:
    """Return a variable as numbers. A category can be one only if its levels are numbers or truth values."""
    values = [number_of(level) for level in variable.levels]
    if None in values:
        kind = "a category" if variable.expression.columns else "text"
        hint = f" Compare it with a level, as in {variable} == {Literal.of(variable.levels[-1])}."
        raise PlanError(
            f"{quoted(variable.name)} is {kind}, so it makes no sense as a number.{hint if kind != 'text' else ''}"
        )
    return _relabelled(variable, [value or 0.0 for value in values])


def _relabelled(variable: Variable, values: Sequence[float]) -> Expression:
    """Return an expression that maps each of a category's levels to its entry in `values`."""
    if list(values) == list(range(len(values))):
        return variable.expression
    operation = "lookup" if any(map(math.isnan, values)) else "relabel"
    return _looked_up(operation, variable.expression, dict(enumerate(values)), variable.name)


def _looked_up(
    operation: str, x: Expression, table: Mapping[float, float] | Mapping[int, float], text: str
) -> Expression:
    keys, values = zip(*sorted((float(key), float(value)) for key, value in table.items()), strict=True)
    return Expression(operation, (x,), (keys, values), text)


def _find(value: Constant, levels: Sequence[str]) -> int | None:
    text = label(value)
    if text in levels:
        return levels.index(text)
    wanted = number_of(text)
    alike = (fold(level) == fold(text) or (wanted is not None and number_of(level) == wanted) for level in levels)
    places = [place for place, is_alike in enumerate(alike) if is_alike]
    return places[0] if len(places) == 1 else None


def value_for(variable: Variable, value: Constant) -> float:
    """Return the number that stands for a value of the variable: a level's position, or the number itself."""
    if not variable.levels:
        number = number_of(value) if isinstance(value, str) else value
        if number is None:
            raise needs_levels(variable, [label(value)])
        return number
    place = _find(value, variable.levels)
    if place is None:
        raise PlanError(
            f"{quoted(label(value))} is not a level of {quoted(variable.name)} ({listed(variable.levels)})."
            + suggestion(label(value), variable.levels)
        )
    return float(place)


def needs_levels(variable: Variable, known: Sequence[str] = ()) -> PlanError:
    if not variable.plain:
        return PlanError(f"{quoted(variable.name)} gives numbers. For a category, use cut() or factor(x, levels = …).")
    line = f"{toml_key(variable.columns[0])} = {toml_list([*known, '…'] if known else ['first', 'second'])}"
    return PlanError(f"to use {quoted(variable.name)} as a category, list all its values under [levels]: {line}")


def on_common_levels(*variables: Variable) -> tuple[tuple[str, ...], list[Expression]]:
    """Return the union of some categories' levels, sorted as R sorts text, and each category coded by it."""
    twins = twins_among(variable.levels for variable in variables)
    spelling = {
        name_key(level, twins): level
        for variable in reversed(variables)
        if variable.expression.columns
        for level in variable.levels
    }
    spelled = [[spelling.get(name_key(level, twins), level) for level in variable.levels] for variable in variables]
    levels = tuple(
        sorted({level for each in spelled for level in each}, key=lambda text: (fold(text), text.swapcase()))
    )
    places = {level: place for place, level in enumerate(levels)}
    return levels, [
        _relabelled(v, [places[level] for level in each]) for v, each in zip(variables, spelled, strict=True)
    ]


def with_levels(variable: Variable, levels: tuple[str, ...]) -> Variable:
    """Recode a derived variable to the levels that the plan declares for it.

    Any other value is an error at the site.
    """
    if variable.levels:
        places = {float(i): _find(level, levels) for i, level in enumerate(variable.levels)}
        table = {code: float(place) for code, place in places.items() if place is not None}
    else:
        values = {number_of(level): float(place) for place, level in enumerate(levels)}
        table = {value: place for value, place in values.items() if value is not None}
    if len(table) < len(levels):
        gives = listed(variable.levels) if variable.levels else "numbers"
        raise PlanError(f"it gives {gives}, but [levels] lists {listed(levels)}.")
    shown = variable.expression.shown_as(variable.name)
    return Variable(variable.name, _looked_up("declared", shown, table, variable.name), levels)


def ifelse(given: Arguments) -> Variable:
    test = numbers(given.variable("test"))
    branches = [given.variable("yes"), given.variable("no")]
    levels: tuple[str, ...] = ()
    known = [branch for branch in branches if branch.expression != constant(math.nan)]
    if known and all(branch.levels for branch in known):
        if len({branch.levels for branch in known}) == 1:
            levels, values = known[0].levels, [branch.expression for branch in branches]
        else:
            levels, values = on_common_levels(*branches)
    elif all(map(has_numbers, branches)):
        values = [numbers(branch) for branch in branches]
    else:
        column = next(branch for branch in known if not branch.levels)
        if column.plain:
            raise needs_levels(column)
        raise given.error("needs text in both branches, or numbers in both.")
    return Variable(given.text, Expression("ifelse", (test, *values), (), given.text), levels)


def factor(given: Arguments) -> Variable:
    x = given.variable("x")
    if "levels" in given:
        stated = given.constants("levels")
        if not x.levels and not all(number_of(label(value)) is not None for value in stated):
            raise needs_levels(x, [label(value) for value in stated])
        keys, levels = [value_for(x, value) for value in stated], [label(value) for value in stated]
    elif x.levels:
        keys, levels = list(map(float, range(len(x.levels)))), list(x.levels)
    elif x.expression.is_truth:
        keys, levels = [0.0, 1.0], ["0", "1"]
    else:
        raise needs_levels(x)
    if not keys or len(set(keys)) < len(keys) or any(map(math.isnan, keys)):
        raise given.error("needs levels that differ, and none of them NA.")
    merged, places = _labels(given, levels)
    if "levels" in given or places != keys:
        operation = "lookup" if "levels" in given and len(keys) != len(x.levels) else "relabel"
        return Variable(
            given.text, _looked_up(operation, x.expression, dict(zip(keys, places, strict=True)), given.text), merged
        )
    return Variable(given.text, x.expression, merged)


def _labels(given: Arguments, default: Sequence[str]) -> tuple[tuple[str, ...], list[float]]:
    """Return the levels, and the place of each label among them. Equal labels become one level."""
    labels = [label(value) for value in given.constants("labels")] if "labels" in given else default
    if len(labels) != len(default):
        raise given.error(f"needs {len(default)} labels, and has {len(labels)}.")
    levels = tuple(dict.fromkeys(labels))
    return levels, [float(levels.index(text)) for text in labels]


def relevel(given: Arguments) -> Variable:
    x, reference = given.variable("x"), given.constants("ref")
    if not x.levels:
        raise needs_levels(x)
    if len(reference) != 1:
        raise given.error('needs one level for "ref".')
    is_position = isinstance(reference[0], float)
    first = given.whole("ref", 1, 1, len(x.levels)) - 1 if is_position else int(value_for(x, reference[0]))
    levels = (x.levels[first], *x.levels[:first], *x.levels[first + 1 :])
    return Variable(given.text, _relabelled(x, [levels.index(level) for level in x.levels]), levels)


def cut(given: Arguments) -> Variable:
    x, breaks = numbers(given.variable("x")), sorted(given.numbers("breaks"))
    if len(breaks) < 2:
        raise given.error("needs its breaks written out, as in c(0, 50, 65, Inf): no site knows the pooled range.")
    if len(set(breaks)) < len(breaks):
        raise given.error("needs breaks that differ.")
    right, closed = given.flag("right", True), given.flag("include.lowest", False)
    bands = Expression("cut", (x,), (tuple(breaks), right, closed), given.text)
    if "labels" in given and str(given.tree("labels")) in ("FALSE", "F"):
        return Variable(given.text, Expression("arithmetic", (bands, constant(1)), (("+",),), given.text))
    intervals = _intervals(breaks, right, closed, given.whole("dig.lab", 3, 1, limits.POWER))
    levels, places = _labels(given, intervals)
    return Variable(given.text, _relabelled(Variable(given.text, bands), places), levels)


def _intervals(breaks: Sequence[float], right: bool, closed: bool, digits: int) -> list[str]:
    """Return the labels that R's cut() gives its intervals, with the fewest digits that tell the breaks apart."""
    for shown in range(digits, max(12, digits) + 1):
        ends = [f"{end + 0.0:.{shown}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{i}" for i in range(1, len(breaks))]
    if ends[0] == "-Inf" and ends[-1] == "Inf":
        ends[-1] = " Inf"
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if closed and right:
        labels[0] = "[" + labels[0][1:]
    elif closed:
        labels[-1] = labels[-1][:-1] + "]"
    return labels
