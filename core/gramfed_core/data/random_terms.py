"""The term (1 | unit) or (1 + t | unit) of a formula, as lme4 writes a random intercept and random slopes."""

from gramfed_core.data.features import SITE
from gramfed_core.data.syntax import THE_SITE, Call, Chain, Literal, Name, Tree, unbracketed
from gramfed_core.errors import PlanError
from gramfed_core.names import quoted

_ONE = Literal(1.0, "1")


def _bar(tree: Tree) -> Chain | None:
    inside = unbracketed(tree)
    return inside if isinstance(tree, Call) and isinstance(inside, Chain) and inside.operators == ("|",) else None


def _unit(bar: Chain) -> str:
    unit = unbracketed(bar.arguments[1])
    if unit == Literal.of(SITE):  # as R, which cannot read the bare word, may write it
        unit = THE_SITE
    if isinstance(unit, Chain) and unit.operators == (":",) and unit.arguments[0] == THE_SITE:
        raise PlanError(f"units lie within their site unless [levels] lists them. Write (1 | {unit.arguments[1]}).")
    if isinstance(unit, Chain) and "/" in unit.operators:
        raise PlanError(f"nested random effects, as in {quoted(f'({bar})')}, are not supported. Keep one level.")
    if unit != THE_SITE and not isinstance(unit, Name):
        raise PlanError(f"the unit of {quoted(f'({bar})')} must be one column, or {SITE}.")
    return unit.name if isinstance(unit, Name) else SITE


def split_random(right: Tree) -> tuple[Tree, str, Tree | None]:
    """Return a right side without its random term, that term's column of units, and its effects if it has slopes."""
    is_sum = isinstance(right, Chain) and right.operators[0] in ("+", "-")
    operands, signs = (right.arguments, right.operators) if isinstance(right, Chain) and is_sum else ((right,), ())
    rest: list[tuple[str, Tree]] = []
    bars = []
    for sign, operand in zip(("+", *signs), operands, strict=True):
        if sign == "+" and (bar := _bar(operand)):
            bars.append(bar)
        else:
            rest.append((sign, operand))
    if len(bars) > 1:
        raise PlanError(
            "crossed or nested random effects are not supported: a model has one random term, such as "
            "(1 + t | unit). Keep the finest units, and write the others as ordinary terms."
        )
    if not bars:
        return right, "", None
    fixed = Chain((_ONE, *(tree for _, tree in rest)), tuple(sign for sign, _ in rest)) if rest else _ONE
    varying = unbracketed(bars[0].arguments[0])
    return fixed, _unit(bars[0]), None if varying == _ONE else varying
