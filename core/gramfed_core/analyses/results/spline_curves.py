"""A spline as a reader wants it: its curve against one reference value, since its basis terms mean nothing alone."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.describe import Z_975, wald_p
from gramfed_core.analyses.results.model_fields import ModelFields
from gramfed_core.analyses.results.model_terms import Factor, Terms
from gramfed_core.analyses.results.model_words import ratio_name
from gramfed_core.array_types import Floats
from gramfed_core.data.splines import natural_spline
from gramfed_core.data.syntax import Call, Name, Parser
from gramfed_core.data.vocabulary import Vocabulary
from gramfed_core.engine import digits
from gramfed_core.engine.display import Axis, Caption, LinePlot, Part, Series, indented, sentence
from gramfed_core.engine.estimate import Estimate
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.frozen import frozen

_BASIS_TERM = re.compile(r"((?:splines::)?ns\(.*\))\d+")
_POINTS = 101


@frozen
class Spline:
    """The basis terms of one spline, alone or all multiplied by the same other factors."""

    call: str
    others: tuple[Factor, ...]
    places: tuple[int, ...]  # among the model's terms

    def _parsed(self) -> tuple[str, Call]:
        """Return the spline's variable, and its call with a plain name in place of that."""
        call = Parser(self.call, "").expression()
        assert isinstance(call, Call)
        place = call.keywords.index("x" if "x" in call.keywords else "")
        arguments = (*call.arguments[:place], Name("x"), *call.arguments[place + 1 :])
        return str(call.arguments[place]).strip("`"), replace(call, arguments=arguments)

    @property
    def variable(self) -> str:
        return self._parsed()[0]

    def basis(self) -> tuple[tuple[float, ...], bool]:
        """Return all knots, and whether the basis has an intercept."""
        first = Vocabulary({}, ("x",), {}, {}, frozenset()).columns(self._parsed()[1])[0]
        knots, intercept, _ = first.expression.settings
        return knots, intercept

    def name(self, terms: Terms) -> str:
        return " × ".join([f"{terms.factor_name((self.variable, None))}, spline", *map(terms.factor_name, self.others)])

    def p(self, model: ModelFields) -> float:
        """Return the p-value of Wald's test that all its terms are 0, or NaN."""
        places, count = list(self.places), len(self.places)
        vcov = model.vcov[np.ix_(places, places)]
        if not np.isfinite(vcov).all() or len((step := NewtonStep.solving(vcov, model.coef[places])).kept) < count:
            return math.nan
        return wald_p(step.gain / count, count, model.df)


def splines_of(terms: Terms) -> list[Spline]:
    found: dict[tuple[str, tuple[Factor, ...]], list[int]] = {}
    for place, factors in enumerate(terms.factors):
        for factor in factors:
            if factor[1] is None and (match := _BASIS_TERM.fullmatch(factor[0])):
                found.setdefault((match[1], tuple(each for each in factors if each != factor)), []).append(place)
                break
    return [Spline(call, others, tuple(places)) for (call, others), places in found.items()]


class SplineCurve(Estimate):
    """A spline's effect against its middle knot: alone, and at each level of a category that it is multiplied by."""

    def __init__(self, model: ModelFields, main: Spline, products: Sequence[Spline], ratio: str, equation: str) -> None:
        """`ratio` names exp(coefficient), and is empty if the model has no ratios. `equation` is one of several."""
        terms, self._model, self._ratio = Terms(model), model, ratio
        self._knots, self._intercept = main.basis()
        self._reference, self._count = self._knots[(len(self._knots) - 1) // 2], len(main.places)
        by_level = [each for each in products if all(level for _, level in each.others) and len(each.others) == 1]
        self._places = {"reference levels" if products else "": main.places}
        self._places |= {terms.factor_name(each.others[0]): main.places + each.places for each in by_level}
        self._variable = model.labels.with_unit(main.variable)
        self._title = (
            f"{sentence(ratio or 'difference')} by “{self._variable}”, against {digits.number(self._reference)}"
        )
        self._title += ", where the other factors are 0 or at their reference" * bool(products)
        self._title += f" ({equation})" * bool(equation)

    def _series(self, x: Floats) -> Iterator[Series]:
        """Yield the curves that have all their coefficients, on the scale of the linear predictor."""
        from scipy import special

        model, at = self._model, np.append(x, self._reference)
        basis = np.column_stack([natural_spline(at, self._knots, self._intercept, i) for i in range(self._count)])
        reach = Z_975 if model.df is None else special.stdtrit(model.df, 0.975)
        for name, places in self._places.items():
            if len(places) % self._count == 0 and np.isfinite(coef := model.coef[list(places)]).all():
                design = np.tile(basis[:-1] - basis[-1], len(places) // self._count)
                se = np.sqrt(np.maximum(((design @ model.vcov[np.ix_(places, places)]) * design).sum(axis=1), 0))
                yield Series(name, x, design @ coef, (design @ coef)[:, None] + se[:, None] * [-reach, reach])

    def _text(self, value: float) -> str:
        return digits.significant(math.exp(min(value, 700)) if self._ratio else value)

    def methods(self) -> str:
        return f"“{self._variable}” enters as a natural cubic spline, with {len(self._knots)} knots."

    def tables(self) -> list[Part]:
        """Return the table of its values at the knots."""
        rows = []
        for each in self._series(np.array(self._knots)):
            rows += [[each.name, "", ""]] if each.name else []
            for x, y, ends in zip(each.x, each.y, np.asarray(each.intervals), strict=True):
                interval = " to ".join(map(self._text, ends)) if np.isfinite(ends).all() else ""
                cells = ["reference", ""] if x == self._reference else [self._text(y), interval]
                rows.append([indented(digits.number(x)) if each.name else digits.number(x), *cells])
        heading = [self._variable, sentence(self._ratio or "difference"), "95% CI"]
        return [Caption(self._title), [heading, *rows]] if rows else []

    def plots(self) -> list[LinePlot]:
        if not (series := list(self._series(np.linspace(self._knots[0], self._knots[-1], _POINTS)))):
            return []
        axis = Axis(self._ratio or "difference", rule=0.0, logarithmic=bool(self._ratio))
        return [LinePlot(f"{self._title}, with a 95% band", Axis(self._variable, rule=self._reference), axis, series)]


def spline_curves(equations: Mapping[str, ModelFields]) -> Iterator[SplineCurve]:
    """Yield a curve for each spline that is a term on its own, given a model's equations by their prefixes."""
    for prefix, model in equations.items():
        splines = splines_of(Terms(model))
        for main in (each for each in splines if not each.others):
            products = [each for each in splines if each.call == main.call and each.others]
            yield SplineCurve(model, main, products, ratio_name(model), prefix.rstrip(":"))
