"""Finding the term or the coefficient that a key of a [[model]] names."""

from gramfed_core.analyses.specification import Method
from gramfed_core.data.features import Feature
from gramfed_core.data.variable import Variable
from gramfed_core.errors import PlanError
from gramfed_core.names import fold, listed, quoted


def refusal(method: Method, problem: str) -> PlanError:
    return PlanError(f"Model {quoted(method.stated.name)}: {problem}")


def _form(name: str) -> list[str]:
    return sorted(fold(name.replace("`", "").replace(" ", "")).split(":"))


def _coefficients(method: Method, key: str) -> dict[str, Feature]:
    """Return the coefficient that a key names, or all those of the term that it names, each with its column."""
    design, named = method.design, getattr(method.stated, key)
    columns = dict(zip(design.terms, design.regressors, strict=True))
    if named in columns:
        return {named: columns[named]}
    for wanted in (_form(named), _form(f"factor({named})")):
        pairs = zip(design.terms, design.parts, strict=True)
        if found := [name for name, parts in pairs if wanted in (_form(name), _form(":".join(parts)))]:
            return {name: columns[name] for name in found}
    choices = listed(map(quoted, design.terms)) or "its terms"
    raise refusal(method, f"`{key}` names {quoted(named)}, which is no term of the formula. Name one of {choices}.")


def named_coefficient(method: Method, key: str) -> str:
    """Return the coefficient that a key names, itself or as a term that has only one."""
    if method.family.has_several_equations:
        raise refusal(
            method,
            f"a {method.family.adjective} model has a coefficient of `{key}` for each outcome, and only one can be "
            'compared. Take two outcomes at a time, with `subset` and family = "binomial".',
        )
    if len(found := _coefficients(method, key)) > 1:
        raise refusal(
            method,
            f"`{key}` names {quoted(getattr(method.stated, key))}, which has several coefficients. "
            f"Name one of {listed(map(quoted, found))}.",
        )
    return next(iter(found))


def exposure_variable(method: Method) -> Variable:
    """Return the one variable that `exposure` stands for. No other variable of the model may be made from it."""
    exposure, *others = {piece.variable for each in _coefficients(method, "exposure").values() for piece in each.pieces}
    if others:
        raise refusal(method, "`exposure` must be one variable here, and not an interaction or a spline.")
    features = filter(None, (*method.design.regressors, method.design.offset))
    for other in dict.fromkeys(piece.variable for feature in features for piece in feature.pieces):
        if other != exposure and set(exposure.columns) <= set(other.columns):
            raise refusal(
                method,
                f"{quoted(other.name)} would change with the exposure {quoted(exposure.name)}, since it reads the "
                "same column. Drop it or, if it is a product, write it as an interaction, with a colon.",
            )
    return exposure
