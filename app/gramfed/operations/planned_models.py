"""A check of `analyze`'s formula against the studies' own models, which least squares on stored sums may not give."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from gramfed_core.analyses.results.model import Model
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.engine.display import with_and
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, quoted
from gramfed_core.result import Result
from gramfed_core.settings import load_toml, toml_value

_PLAIN = {"family": "gaussian", "errors": "classical"}
_KEYS = ("name", "formula", "family", "errors", "effects", "weights")


@frozen
class _PlannedModel:
    """A model in a finished study's plan."""

    name: str
    formula: Formula
    special: list[str]  # what it has beyond least squares on the result's rows
    model: Model | None  # None if it has no estimate


def _planned(result: Result) -> Iterator[_PlannedModel]:
    if result.plan is None:
        tables = [{key: getattr(model, key) for key in _KEYS} for model in result.models.values()]
    else:
        tables = load_toml(result.plan, "The result's plan").get("model", [])
    for table in tables:
        name, formula = table.pop("name"), parse_formula(table.pop("formula"))
        special = [
            f"{key} = {toml_value(value)}" for key, value in table.items() if value not in (None, _PLAIN.get(key))
        ]
        if formula.random:
            special.append("a random intercept")
        if formula.time is not None:
            special.insert(0, "a partial likelihood")
        model = result.models.get(name)
        if model and model.n != result.n and not special:
            special = ["rows of its own"]
        yield _PlannedModel(name, formula, special, model)


def _outcome(formula: Formula) -> str:
    return fold(f"{formula.response} {formula.start} {formula.time}")


def _terms(formula: Formula) -> list[set[frozenset[str]]]:
    """Return a formula's terms in a form that ignores their order, spacing and case."""
    sides = (formula.terms, formula.instruments or ())
    terms = [{frozenset(fold(str(part)) for part in term) for term in terms} for terms in sides]
    return [*terms, {frozenset([fold(formula.random), fold(formula.slopes)])}]


def _rest(formula: Formula) -> object:
    return formula.intercept, formula.offsets, formula.failures, formula.strata


def own_model(results: Sequence[Result], text: str) -> tuple[Model | None, list[str]]:
    """Return the study's own fit of a formula if least squares would not give it, or else None and any warnings.

    Raise `PlanError` if the studies' model is more than least squares and its fit cannot be reused.
    """
    formula, warnings = parse_formula(text), []
    for result in results:
        related = [each for each in _planned(result) if _outcome(each.formula) == _outcome(formula)]
        same = [each for each in related if _terms(each.formula) == _terms(formula)]
        if not related or not all(each.special for each in same or related):
            continue
        first = (same or related)[0]
        stated = f"study's model {quoted(first.name)} has {with_and(first.special)}"
        if not same:
            kind = "plain" if formula.instruments is None else "two-stage"
            warnings = [f"This is {kind} least squares with classical errors, whereas the {stated}."]
        elif len(results) == len(same) == 1 and first.model and _rest(first.formula) == _rest(formula):
            return replace(first.model, name="main"), []
        else:
            remedy = "Run one study on all the rows" if len(results) > 1 else "See the study's result for that model"
            raise PlanError(
                f"The {stated}, which cannot be worked out from stored sums. {remedy}, or pass --plain for least "
                "squares with classical errors and nothing else."
            )
    return None, warnings
