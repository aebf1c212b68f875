"""The term (1 | unit) of a formula, as lme4 writes a random intercept."""

from gramfed_core.data.features import SITE
from gramfed_core.data.syntax import THE_SITE, Call, Chain, Literal, Name, Tree, unbracketed
from gramfed_core.errors import PlanError
from gramfed_core.names import quoted

_ONE = Literal(1.0, "1")


def _bar(tree: Tree) -> Chain | None:
    inside = unbracketed(tree)
    return inside if isinstance(tree, Call) and isinstance(inside, Chain) and inside.operators == ("|",) else None


def _unit(bar: Chain) -> str:
    varying, unit = map(unbracketed, bar.arguments)
    if unit == Literal.of(SITE):  # as R, which cannot read the bare word, may write it
        unit = THE_SITE
    if varying != _ONE:
        raise PlanError(
            f"random slopes, as in {quoted(f'({bar})')}, are not supported. Write (1 | {unit}) for a random "
            'intercept, or use errors clustered by the unit. For "or", write I(a | b).'
        )
    if isinstance(unit, Chain) and unit.operators == (":",) and unit.arguments[0] == THE_SITE:
        raise PlanError(f"units lie within their site unless [levels] lists them. Write (1 | {unit.arguments[1]}).")
    if isinstance(unit, Chain) and "/" in unit.operators:
        raise PlanError(f"nested random effects, as in {quoted(f'({bar})')}, are not supported. Keep one level.")
    if unit != THE_SITE and not isinstance(unit, Name):
        raise PlanError(f"the unit of {quoted(f'({bar})')} must be one column, or {SITE}.")
    return unit.name if isinstance(unit, Name) else SITE


def split_random(right: Tree) -> tuple[Tree, str]:
    """Return a right side without its random intercept, and the column of that one's units, if it has one."""
    is_sum = isinstance(right, Chain) and right.operators[0] in ("+", "-")
    operands, signs = (right.arguments, right.operators) if isinstance(right, Chain) and is_sum else ((right,), ())
    rest: list[tuple[str, Tree]] = []
    units = []
    for sign, operand in zip(("+", *signs), operands, strict=True):
        if sign == "+" and (bar := _bar(operand)):
            units.append(_unit(bar))
        else:
            rest.append((sign, operand))
    if len(units) > 1:
        raise PlanError(
            "crossed or nested random effects are not supported: a model has one random intercept. "
            "Keep the finest, and write the others as ordinary terms."
        )
    if not units:
        return right, ""
    return Chain((_ONE, *(tree for _, tree in rest)), tuple(sign for sign, _ in rest)) if rest else _ONE, units[0]
