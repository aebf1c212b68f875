"""Linear hypotheses about a model's coefficients: `wald` tests several at once, and `contrast` estimates each."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gramfed.notebook.fitted import RebuiltModel, require_errors
from gramfed.notebook.frames import data_frame, labels
from gramfed.notebook.intervals import CANCELLED, coefficient_columns, standard_errors
from gramfed_core.analyses.results.model import Model
from gramfed_core.arguments import exported, shown
from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import exact_p, number
from gramfed_core.errors import ArgumentError, ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.arrays import as_numbers, as_table, is_lazy
from gramfed_core.names import fold, listed, printable, quoted, suggestion

_FORMS = 'a term\'s name, a dictionary such as {"armb": 1, "armc": -1}, or a number for each of the terms'


@frozen(repr=False)
class JointTest:
    """A test of several restrictions at once: by F if it has `df_denominator`, and otherwise by χ²."""

    title: str
    chisq: float
    df: int
    df_denominator: int | None = None

    @property
    def statistic(self) -> float:
        """The test statistic: F if there is a `df_denominator`, and otherwise χ²."""
        return self.chisq / self.df if self.df and self.df_denominator else self.chisq

    @property
    def p(self) -> float:
        from scipy import special

        if self.df_denominator is None:
            return float(special.chdtrc(self.df, self.chisq))
        return float(special.fdtrc(self.df, self.df_denominator, self.statistic))

    def __repr__(self) -> str:
        name = f"χ²({self.df})" if self.df_denominator is None else f"F({self.df}, {self.df_denominator})"
        return f"{printable(self.title)}: {name} = {number(self.statistic)}, p = {exact_p(self.p)}".replace("= <", "< ")


def chi_squared(weights: Floats, coef: Floats, vcov: Floats, values: Floats | float = 0.0) -> float:
    """Wald's statistic for `weights @ coef == values`; NaN if the left side's covariance is singular."""
    if not len(weights):
        return 0.0
    sizes = np.sqrt(np.einsum("ij,ij->i", abs(weights) @ abs(vcov), abs(weights)))
    if not (sizes > 0).all():
        return math.nan
    spectrum, vectors = np.linalg.eigh(weights @ vcov @ weights.T / np.outer(sizes, sizes))
    if spectrum[0] < CANCELLED:
        return math.nan
    return float(np.sum((vectors.T @ ((weights @ coef - values) / sizes)) ** 2 / spectrum))


@exported
def wald(self: Model, hypotheses: object, values: object = 0) -> JointTest:
    """Test that some coefficients, or weighted sums of them, all equal `values`, under the model's own errors.

    A hypothesis is a coefficient's name; a term's, such as a category's, for all its coefficients; a dictionary
    of weights by name; or a weight for each of `terms`. Give one, or a list.
    """
    names, weights, coef, vcov = _parsed(self, hypotheses)
    equals = as_numbers(values, "The values").astype(np.float64).reshape(-1)
    if len(equals) not in (1, len(names)) or not np.isfinite(equals).all():
        raise ArgumentError(f"values must be one finite number, or one for each of the {len(names)} hypotheses.")
    chisq = chi_squared(weights, coef, vcov, np.broadcast_to(equals, len(names)))
    if math.isnan(chisq):
        few = f"{self.clusters} clusters can test {self.clusters - 1} at most, " if self.clusters else ""
        raise ModelError(
            f"These {len(names)} hypotheses cannot be tested together: {few}one may follow from the others, or the "
            "terms may be nearly collinear. Test fewer, or centre the columns before taking powers."
        )
    stated = (f"{name} = {value:g}" for name, value in zip(names, np.broadcast_to(equals, len(names)), strict=True))
    return JointTest(f"Wald test of {listed(stated)}", chisq, len(names), self.df)


@exported
def contrast(self: Model, weights: object, *, level: float = 0.95, library: str | None = None) -> Any:
    """Return a data frame as from `tidy`, with a row for each weighted sum of the coefficients.

    The weights are as for `wald`. The intervals and p-values are not adjusted for their number.
    """
    names, matrix, coef, vcov = _parsed(self, weights)
    columns = coefficient_columns(self, matrix @ coef, standard_errors(matrix, vcov), level)
    return data_frame({"term": labels(names), **columns}, library)


def _parsed(model: Model, given: Any) -> tuple[list[str], Floats, Floats, Floats]:
    """Return the hypotheses in words and as weights, then the estimated coefficients and their covariance."""
    require_errors(model)
    if is_lazy(given) or hasattr(given, "columns"):
        table, header = as_table(given)
        given = table if header is None else [dict(zip(header, row, strict=True)) for row in table]
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    several = is_list and not any(isinstance(item, numbers.Real) for item in given)
    items = list(given) if several else [given]
    rows = np.array([row for item in items for row in _rows(model, item)])
    if items and all(isinstance(item, str) for item in items):  # a category, and one of its levels again
        rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    if not len(rows) or not np.isfinite(rows).all() or not rows.any(axis=1).all():
        raise ArgumentError(f"A hypothesis needs finite weights that are not all 0. It is {_FORMS}.")
    estimated = ~np.isnan(model.coef)
    if lacking := [term for term, used in zip(model.terms, rows.any(axis=0) & ~estimated, strict=True) if used]:
        raise ModelError(f"{listed(lacking)} has no estimate, as the model's warnings explain. Leave it out here.")
    names = [_in_words(row, model.terms) for row in rows]
    return names, rows[:, estimated], model.coef[estimated], model.vcov[np.ix_(estimated, estimated)]


def _rows(model: Model, item: Any) -> Iterable[Floats]:
    identity = np.eye(len(model.terms))
    if isinstance(item, str):
        return identity[_places(model, item)]
    if isinstance(item, Mapping) or (hasattr(item, "keys") and all(isinstance(key, str) for key in item.index)):
        row = np.zeros(len(model.terms))
        for name, weight in item.items():
            places = _places(model, str(name))
            if len(places) > 1:
                several = listed(model.terms[i] for i in places)
                raise ArgumentError(f"{quoted(name)} has several coefficients: {several}. Name each.")
            if not isinstance(weight, numbers.Real):
                raise ArgumentError(f"The weight of {quoted(str(name))} must be a number, not {shown(weight)}.")
            row[places] += float(weight)
        return [row]
    row = as_numbers(item, "A hypothesis's weights").astype(np.float64)
    if row.shape != (len(model.terms),):
        raise ArgumentError(f"A hypothesis is {_FORMS}: {listed(model.terms)}.")
    return [row]


def _places(model: Model, name: str) -> list[int]:
    """Find a coefficient, or a term's estimated ones. Case, spaces and the order of a product do not matter."""
    if name in model.terms:
        return [model.terms.index(name)]
    known = {term: [term] for term in model.terms}
    for parts, plain in RebuiltModel(model).terms().items():
        names = [prefix + name for prefix in model.equations() for name in plain]
        known.setdefault(":".join(parts), [each for each in names if each not in model.dropped] or names)

    def form(text: str) -> list[str]:
        return sorted(fold(text).replace(" ", "").replace("`", "").split(":"))

    found = [name] if name in known else [each for each in known if form(each) == form(name)]
    if len(found) != 1:
        hint = suggestion(name, known)
        raise ArgumentError(
            f"{quoted(name)} is not a term of the model.{hint} A hypothesis is {_FORMS}: {listed(model.terms)}. "
            "A reference level has no coefficient, since it counts as 0."
        )
    return [model.terms.index(each) for each in known[found[0]]]


def _in_words(weights: Floats, terms: tuple[str, ...]) -> str:
    parts = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{term}"
        for weight, term in zip(weights, terms, strict=True)
        if weight
    )
    return " ".join(parts).removeprefix("+ ")
