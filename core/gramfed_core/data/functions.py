"""The functions that an expression may call, each with R's parameters, and what to write for those that it may not."""

import datetime
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

from gramfed_core import limits
from gramfed_core.data import categories, lags
from gramfed_core.data.arguments import Arguments, Context
from gramfed_core.data.categories import numbers, truth
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.syntax import FITTED, Call, Literal, Name, Tree
from gramfed_core.data.variable import Variable
from gramfed_core.errors import PlanError
from gramfed_core.names import listed, quoted, suggestion

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
_ELEMENTARY = ("log2", "log10", "log1p", "sqrt", "exp", "expm1", "abs", "sign", "floor", "ceiling", "trunc")


def arithmetic(left: Expression, sign: str, right: Expression, text: str) -> Expression:
    return Expression("arithmetic", (left, right), ((sign,),), text)


def power(base: Expression, exponent: Expression, text: str) -> Expression:
    if exponent.operation == "constant" and exponent.settings[0] in range(1, limits.POWER + 1):
        return Expression("whole power", (base,), (int(exponent.settings[0]),), text)
    is_open = bool(base.columns and exponent.columns) or exponent == constant(0) or base == constant(1)
    return Expression("power of gaps" if is_open else "power", (base, exponent), (), text)


def date_of(text: str) -> Expression | None:
    try:
        day = datetime.datetime.strptime(text.replace("/", "-"), "%Y-%m-%d")
    except ValueError:
        return None
    return Expression("date", (constant((day - datetime.datetime(1970, 1, 1)).days),), (), text)


def _numeric(given: Arguments, operation: str, *settings: object) -> Variable:
    return Variable(given.text, Expression(operation, (numbers(given.variable("x")),), settings, given.text))


def _log(given: Arguments) -> Variable:
    if "base" not in given:
        return _numeric(given, "log")
    base = given.number("base")
    if not 0 < base < math.inf or base == 1:
        raise given.error("needs a positive base other than 1.")
    if base in (2, 10):
        return _numeric(given, f"log{base:g}")
    return Variable(
        given.text, arithmetic(_numeric(given, "log").expression, "/", constant(math.log(base)), given.text)
    )


def _extreme(given: Arguments) -> Variable:
    operands = tuple(numbers(given.context.variable(tree)) for tree in given.rest)
    if len(operands) < 2:
        raise given.error("needs two arguments or more.")
    operation = given.function + (" of those present" if given.flag("na.rm", False) else "")
    return Variable(given.text, Expression(operation, operands, (), given.text))


def _as_numeric(given: Arguments) -> Variable:
    """Build as.numeric() or as.integer(). As in R, a factor gives the positions of its levels."""
    x, inside = given.variable("x"), given.tree("x")
    values = [categories.number_of(level) for level in x.levels]
    is_truth = sorted(map(str.upper, x.levels)) == list(categories.TRUTH)
    if not x.levels or is_truth or (isinstance(inside, Call) and inside.function == "as.character"):
        value = numbers(x)
    elif None in values or values == list(range(1, len(values) + 1)):
        value = arithmetic(x.expression, "+", constant(1), given.text)
    else:
        raise given.error(
            f"of {quoted(x.name)} could mean its levels' values or their positions. "
            f"For the values, write as.numeric(as.character({inside}))."
        )
    return Variable(given.text, Expression("trunc", (value,), (), given.text) if "int" in given.function else value)


def _as_character(given: Arguments) -> Variable:
    x = given.variable("x")
    if not x.levels:
        raise categories.needs_levels(x)
    levels, [codes] = categories.on_common_levels(x)
    return Variable(given.text, codes, levels)


def _as_date(given: Arguments) -> Variable:
    return Variable(given.text, Expression("floor", (given.context.days(given.variable("x")),), (), given.text))


def _difftime(given: Arguments) -> Variable:
    unit = given.constants("units") if "units" in given else ["days"]
    seconds = [count for name, count in _SECONDS.items() if len(unit) == 1 and name.startswith(str(unit[0]))]
    if len(seconds) != 1:
        raise given.error(f"needs one of these units: {listed(_SECONDS)}.")
    later, earlier = (given.context.days(given.variable(name)) for name in ("time1", "time2"))
    span = arithmetic(arithmetic(later, "-", earlier, given.text), "*", constant(_SECONDS["days"]), given.text)
    exact = Expression("round", (span,), (3,), given.text)  # a fraction of a day does not hold its seconds exactly
    return Variable(given.text, arithmetic(exact, "/", constant(seconds[0]), given.text))


def _xor(given: Arguments) -> Variable:
    sides = [truth("not", [numbers(given.variable(name))], (), "!" + str(given.tree(name))) for name in "xy"]
    return truth("compare", [side.expression for side in sides], ("!=",), given.text)


def _fitted(given: Arguments) -> Variable:
    """Return predict() or residuals() of a model of the plan. Both are on the outcome's scale by default."""
    model, kinds = given.tree("object"), ("response", "link") if given.function == "predict" else ("response",)
    if not (isinstance(model, Literal) and isinstance(model.value, str)):
        raise given.error(f"needs the `name` of a model of this plan, as in {given.function}(propensity).")
    kind = given.constants("type") if "type" in given else ["response"]
    if len(kind) != 1 or kind[0] not in kinds:
        raise given.error(f"takes type = {' or '.join(map(quoted, kinds))}.")
    asked = str(kind[0]) if given.function == "predict" else "residual"
    return Variable(given.text, given.context.fitted(model.value, asked, given.text))


def _poly(given: Arguments) -> list[Expression]:
    x = numbers(given.variable("x"))
    degree = given.whole("degree", 1, 1, limits.POWER)
    if not given.flag("raw", False):
        raise given.error(
            "with orthogonal columns is not supported, since they depend on the pooled rows. "
            f"Write poly({given.tree('x')}, {degree}, raw = TRUE), which gives the same fit."
        )
    return [power(x, constant(i), given.text) for i in range(1, degree + 1)]


def _ns(given: Arguments) -> list[Expression]:
    x = numbers(given.variable("x"))
    if "Boundary.knots" not in given or ("df" in given and "knots" not in given):
        raise given.error(
            "cannot place its knots, since no site knows the pooled quantiles or range. Give them all, "
            f"as in ns({given.tree('x')}, knots = c(50, 60), Boundary.knots = c(25, 80))."
        )
    inner, ends = sorted(given.numbers("knots") if "knots" in given else ()), sorted(given.numbers("Boundary.knots"))
    knots = (*ends[:1], *inner, *ends[1:])
    if len(ends) != 2 or list(knots) != sorted(set(knots)) or len(inner) > limits.KNOTS:
        raise given.error(f"needs two boundary knots and, between them, up to {limits.KNOTS} knots that differ.")
    if not all(1e-100 < high - low < 1e100 for low, high in itertools.pairwise(knots)):
        raise given.error("needs knots that are a finite distance apart.")
    intercept = given.flag("intercept", False)
    return [Expression("ns", (x,), (knots, intercept, i), given.text) for i in range(len(inner) + 1 + intercept)]


_FUNCTIONS: dict[str, tuple[str, Callable[[Arguments], Variable]]] = {
    "I": ("x", lambda given: replace(given.variable("x"), name=given.text)),
    "log": ("x base", _log),
    **dict.fromkeys(_ELEMENTARY, ("x", lambda given: _numeric(given, given.function))),
    "round": ("x digits", lambda given: _numeric(given, "round", given.whole("digits", 0, -15, 15))),
    **dict.fromkeys(("pmin", "pmax"), ("... na.rm", _extreme)),
    "is.na": ("x", lambda given: truth("is.na", [given.variable("x").expression], (), given.text)),
    "xor": ("x y", _xor),
    "ifelse": ("test yes no", categories.ifelse),
    "cut": ("x breaks labels include.lowest right dig.lab", categories.cut),
    "factor": ("x levels labels", categories.factor),
    "as.factor": ("x", categories.factor),
    "relevel": ("x ref", categories.relevel),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), ("x", _as_numeric)),
    "as.character": ("x", _as_character),
    "as.Date": ("x", _as_date),
    **dict.fromkeys(("lag", "lead"), ("x k", lags.lag)),
    "diff": ("x lag", lags.diff),
    **dict.fromkeys(FITTED, ("object type", _fitted)),
    "difftime": ("time1 time2 units", _difftime),
}
# Those that give several columns, and so can only be a term or a part of one.
_BASES: dict[str, tuple[str, Callable[[Arguments], list[Expression]]]] = {
    "poly": ("x degree raw", _poly),
    **dict.fromkeys(("ns", "splines::ns"), ("x df knots intercept Boundary.knots", _ns)),
}
_POOLED = "It needs all the pooled rows. Write the number itself, as in I((age - 60)/10)."
_INSTEAD = {
    **dict.fromkeys(("scale", "mean", "median", "sd", "var", "sum", "quantile", "rank"), _POOLED),
    **dict.fromkeys(("min", "max"), "For the least or greatest in each row, write pmin() or pmax()."),
    **dict.fromkeys(("bs", "splines::bs", "s", "rcs", "pspline"), "For a spline, write ns() with its knots."),
    **dict.fromkeys(("C", "ordered", "as.ordered"), "Categories have treatment contrasts, with their [levels]."),
    "fitted": "Write predict(NAME), with the name of a model of this plan.",
    "resid": "Write residuals(NAME), with the name of a model of this plan.",
    "interaction": "Write a:b.",
    "offset": "It can only be added to a formula's terms, as in y ~ x + offset(log(time)).",
    "Surv": "It can only be an outcome, as in Surv(time, status) ~ x.",
    "cluster": 'Write it as a key of the model, as in cluster = "patient".',
    **dict.fromkeys(("frailty", "tt"), "A Cox model can have strata() and a `cluster`."),
    "cbind": "It can only be an outcome, as in cbind(successes, failures) ~ x.",
}


def check_functions(tree: Tree, also: str = "") -> None:
    """Refuse an expression that calls an unknown function. Its outermost call may also be one of `also`."""
    if isinstance(tree, Name | Literal):
        return
    if isinstance(tree, Call) and tree.function not in (*_FUNCTIONS, *_BASES, "c", "seq", *"(!+-", also):
        name, known = tree.function, [*_FUNCTIONS, "poly", "ns"]
        bare = name.rpartition("::")[2]
        hint = f" {_INSTEAD[bare]}" if bare in _INSTEAD else suggestion(name, known)
        if bare in known:
            hint = f" Leave out the package's prefix, if you mean the {bare}() that the manual describes."
        raise PlanError(
            f"{quoted(name)} is not a function that is supported here.{hint or f' There are {listed(known, 40)}.'}"
        )
    for argument in tree.arguments:
        check_functions(argument)


def call(tree: Call, context: Context) -> Variable:
    if tree.function in _BASES:
        raise PlanError(f"{tree.function}() gives several columns, so it can only stand as a term of a formula.")
    if tree.function not in _FUNCTIONS:
        raise PlanError(f"{quoted(str(tree))} is a list, where one value for each row is needed.")
    return _FUNCTIONS[tree.function][1](Arguments(tree, parameters_of(tree.function), context))


def parameters_of(function: str) -> list[str]:
    return _FUNCTIONS[function][0].split()


def basis(tree: Tree, context: Context) -> list[Variable]:
    """Return the columns of poly(), ns() or several lags, under R's names. Empty for any other tree."""
    if isinstance(tree, Call) and tree.function in ("lag", "lead"):
        return lags.several_lags(Arguments(tree, parameters_of(tree.function), context))
    if not (isinstance(tree, Call) and tree.function in _BASES):
        return []
    parameters, build = _BASES[tree.function]
    columns = build(Arguments(tree, parameters.split(), context))
    return [Variable(f"{tree}{i if len(columns) > 1 else ''}", each) for i, each in enumerate(columns, 1)]
