"""Regressions among linear functions of some columns, such as fitted values and residuals, from their moments alone.

A function's float64 multiples are taken as exact, and its moments follow in integers. So they are the moments of the
very function that a site later applies to its rows, and every party gets the same bits.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.residuals import RegressionSolution
from gramfed_core.array_types import Floats
from gramfed_core.estimation.step import times
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.arrays import default_names
from gramfed_core.moments.coded import Regressors
from gramfed_core.moments.moments import Moments, gram_about, norms, select
from gramfed_core.moments.solve import Fit, solve


@frozen(eq=False)
class Equation:
    """A regression of one form on others. Its matrices have a row for each column of [1, rows − centre]."""

    fit: Fit
    terms: Floats  # gives the fit's centred regressors
    residual: Floats

    @property
    def effects(self) -> Floats:
        """The forms that give a row's effect on the coefficients, once multiplied by its residual and weight."""
        return self.terms @ self.fit.influence.T


class Forms:
    """Columns by their place: first those that were summed, and then each function of them that is added."""

    def __init__(self, moments: Moments, source: Moments | None, intercept: bool) -> None:
        """`source` holds the columns before any demeaning."""
        width = len(moments.columns)
        self.moments, self.intercept = moments, intercept
        self.centre = moments.mean() if intercept else np.zeros(width)
        self._source = moments if source is None else source
        self._gram = gram_about(moments, np.zeros(width))
        # Each column is its origin plus its form times [1, rows − centre], and is as noisy as its parent.
        self._origins, self._forms = self.centre.tolist(), list(np.eye(1 + width)[1:])
        self._parents = list(range(width))

    def add(self, form: Floats, parent: int, *, is_residual: bool = False) -> int:
        """Add a linear form as a column, and return its place.

        Fitted values are about their parent's centre, and residuals about 0.
        """
        origin = 0.0 if is_residual else self._origins[parent]
        times = fixed.lift(form)
        shift = times[1:].dot(fixed.lift(self.centre)) >> fixed.FRACTION_BITS
        times[0] += fixed.lift(np.array([origin]))[0] - shift
        products = self._gram[:, : len(times)].dot(times) >> fixed.FRACTION_BITS
        own = np.append(products, np.array([times.dot(products[: len(times)]) >> fixed.FRACTION_BITS], dtype=object))
        self._gram = np.column_stack([np.vstack([self._gram, products]), own])
        self._origins.append(origin)
        self._forms.append(form)
        self._parents.append(parent)
        return len(self._forms) - 1

    def _moments(self, places: Sequence[int]) -> Moments:
        chosen = [0, *(place + 1 for place in places)]
        cells = self._gram[np.ix_(chosen, chosen)][fixed.triangle(len(chosen))]
        return replace(self.moments, columns=default_names(len(places)), _cells=cells)

    def squares(self, place: int) -> float:
        return float(norms(self._moments([place]))[0][0] ** 2)

    def about(self, place: int, centre: float) -> Floats:
        """Return the linear form of a column less some number."""
        form: Floats = self._forms[place].copy()
        form[0] += self._origins[place] - centre
        return form

    def terms(self, places: Sequence[int], fit: Fit) -> Floats:
        """The forms of a fit's centred regressors, if those were the columns at `places`."""
        forms = [np.eye(1, 1 + len(self.centre))[0]] * fit.intercept
        forms += [self.about(places[i], fit.centre[i]) for i in fit.kept]
        return np.array(forms).reshape(-1, 1 + len(self.centre)).T

    def regress(self, response: int, places: Sequence[int], omit: Collection[int] = ()) -> Equation:
        chosen = [*places, response]
        source = select(self._source, [self._parents[place] for place in chosen])
        fit = solve(self._moments(chosen), self.intercept, source=source, omit=omit)
        terms = self.terms(places, fit)
        return Equation(fit, terms, self.about(response, fit.centre[-1]) - times(terms, fit.centred_coef))


@frozen(eq=False, kw_only=True)
class FormSolution(RegressionSolution):
    """A fit whose scores are forms of the rows, and need not be those of its own coefficients."""

    centre: Floats
    residual: Floats
    effects: Floats
    hat: Floats  # a row's leverage is this quadratic form, times its weight
    sizes: Floats  # about the standard error that goes with each column of `effects`

    @property
    def rough_errors(self) -> Floats:
        return self.sizes

    @property
    def influence(self) -> Floats:
        return self.effects

    def split(self, rows: Regressors) -> tuple[Floats, Floats]:
        z = np.column_stack([np.ones(len(rows)), np.asarray(rows) - self.centre])
        return z, z @ self.residual

    def leverage(self, z: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", z @ self.hat, z))

    def moved(self, change: Floats) -> Floats:
        return np.append(0.0, change)
