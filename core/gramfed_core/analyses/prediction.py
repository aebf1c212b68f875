"""A model's prediction for a row: one arithmetic, for `Model.predict` and for predict() and residuals() in a plan."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from gramfed_core.analyses.families import Family
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.analyses.specification import Method
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.features import Feature
from gramfed_core.data.functions import arithmetic
from gramfed_core.data.variable import Variable
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_TOLERANCE = 1e-6  # within which a new row must keep the relation that made a term collinear

# By link, the derivative of the mean in the linear predictor.
_SLOPES: dict[str, Callable[[Floats], Floats]] = {
    "identity": np.ones_like,
    "logit": lambda eta: np.exp(-abs(eta)) / (1 + np.exp(-abs(eta))) ** 2,
    "probit": lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
    "log": np.exp,
}
_STEP = 1e-5  # of the central difference that gives that derivative for any other link

Aliases = Mapping[str, Mapping[str, float]]  # each dropped term, in multiples of the estimated ones
# A term's factors: each a variable's place and, for a category, one of its levels. The intercept has none.
_Product = tuple[tuple[int, int | None], ...]
_Sum = tuple[tuple[float, _Product], ...]  # of multiples of terms


def _column(product: _Product, values: Sequence[Floats], rows: int) -> Floats:
    factors = (values[place] if level is None else values[place] == level for place, level in product)
    return np.asarray(math.prod(factors, start=np.ones(rows)))


@frozen
class LinearPredictor:
    """x·β plus any offset, from the values of a model's variables, in the order of `variables_of`."""

    terms: _Sum  # those that have an estimate, in the model's order
    offset: _Sum
    # What must be 0 in a row for the model to say anything of it, each with the term at fault in words.
    conditions: tuple[tuple[str, _Sum], ...]

    def design(self, values: Sequence[Floats], rows: int) -> Floats:
        """Return a column for each term that has an estimate."""
        return np.column_stack([np.empty((rows, 0)), *(_column(product, values, rows) for _, product in self.terms)])

    def link(self, values: Sequence[Floats], rows: int) -> Floats:
        """Return the linear predictor. It adds a term at a time, so equal rows get equal bits on every processor."""
        parts = (coef * _column(product, values, rows) for coef, product in (*self.terms, *self.offset))
        return sum(parts, start=np.zeros(rows))

    def violations(self, values: Sequence[Floats], rows: int) -> Iterator[tuple[str, Booleans]]:
        """Yield each term that could not be estimated, in words, with the rows whose prediction depends on it."""
        zeros = np.zeros(rows)
        for words, condition in self.conditions:
            parts = [multiple * _column(product, values, rows) for multiple, product in condition]
            yield words, abs(sum(parts, start=zeros)) > _TOLERANCE * sum((abs(part) for part in parts[1:]), start=zeros)

    def __call__(self, values: Sequence[Floats]) -> Floats:
        """Return the linear predictor, or infinity in a row that the model cannot predict."""
        link = self.link(values, len(values[0]))
        for _, is_unknown in self.violations(values, len(link)):
            link[is_unknown] = np.inf
        return link


def mean_slope(family: Family, eta: Floats) -> Floats:
    """Return the derivative of the expected outcome in the linear predictor."""
    if family.link in _SLOPES:
        return _SLOPES[family.link](eta)
    return abs(family.mean(eta + _STEP) - family.mean(eta - _STEP)) / (2 * _STEP)


def variables_of(method: Method) -> list[Variable]:
    """Return the variables that a model's terms and offset read."""
    features = filter(None, (*method.design.regressors, method.design.offset))
    return list(dict.fromkeys(piece.variable for feature in features for piece in feature.pieces))


def linear_predictor(method: Method, model: Model, aliases: Aliases) -> LinearPredictor:
    design, places = method.design, {variable: place for place, variable in enumerate(variables_of(method))}

    def product(feature: Feature) -> _Product:
        return tuple((places[piece.variable], piece.level) for piece in feature.pieces)

    products = {INTERCEPT: (), **dict(zip(design.terms, map(product, design.regressors), strict=True))}
    named = Terms(model).in_prose
    conditions: list[tuple[str, _Sum]] = [
        (f"level {quoted(level)} of {quoted(category.name)}, which no row of the study had", ((1, ((place, i),)),))
        for category, place in places.items()
        for i, level in enumerate(category.levels)
        if level in model.empty_levels.get(category.name, ())
    ]
    for term in model.dropped:
        others = ((-multiple, products[name]) for name, multiple in aliases[term].items())
        words = f"{named(term)}, which the model dropped, and the study had no row like this one"
        conditions.append((words, ((1, products[term]), *others)))
    for term in model.separated:
        conditions.append((f"{named(term)}, which separation left with no estimate", ((1, products[term]),)))
    estimates = zip(model.coef.tolist(), model.terms, strict=True)
    return LinearPredictor(
        tuple((coef, products[term]) for coef, term in estimates if not math.isnan(coef)),
        ((1, product(design.offset)),) if design.offset else (),
        tuple(conditions),
    )


def why_no_prediction(method: Method, *, takes_levels: bool = False) -> str:
    """Say why a kind of model cannot predict a single row, to follow its name. Empty if it can.

    With `takes_levels`, a probability for each level of the outcome counts as a prediction.
    """
    if method.stated.family == "cox":
        return "is a Cox model, which has no prediction but the risk by a time, from predict(rows, time=365) in Python"
    if method.family.predicts_levels and not takes_levels:
        return "predicts a probability for each level of its outcome, and so no one number"
    if any(variable.expression.lags for variable in variables_of(method)) or method.stated.effects == "differences":
        return "has lags or differences, so it cannot predict from single rows"
    if method.absorbs_intercept and not method.family.has_thresholds:
        return "has fixed effects, so it cannot predict: the units' own effects stay at the sites"
    return ""


def _outcome(feature: Feature) -> Expression:
    [piece] = feature.pieces
    value = piece.variable.expression
    return value if piece.level is None else Expression("compare", (value, constant(piece.level)), ("==",), piece.name)


def fitted_values(method: Method, model: Model | None, kind: str) -> Expression:
    """Return a model's "response", "link" or "residual" as an expression.

    Until the model is fitted, the expression says which columns it reads, and cannot be worked out.
    """
    name, design, variables = method.stated.name, method.design, variables_of(method)
    if obstacle := why_no_prediction(method) or ("" if variables else "has no terms, so its prediction is one number"):
        raise PlanError(f"model {quoted(name)} {obstacle}.")
    predictor = model and linear_predictor(method, model, model.aliases)
    text, operands = f"predict({name})", tuple(variable.expression for variable in variables)
    link = Expression("linear predictor", operands, (name, predictor), text)
    fitted = Expression("fitted", (link,), (np.positive if kind == "link" else method.family.mean,), text)
    if kind != "residual":
        return fitted
    outcome = _outcome(design.response)
    if design.failures:
        outcome = arithmetic(outcome, "/", arithmetic(outcome, "+", _outcome(design.failures), text), text)
    return arithmetic(outcome, "-", fitted, text)
