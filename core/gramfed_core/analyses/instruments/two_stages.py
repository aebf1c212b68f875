"""Two-stage least squares, and its classical tests, from the Gram matrix of regressors, instruments and outcome.

The first stage regresses each endogenous term on all instruments. The second regresses the outcome on the fitted
values X̂. The residuals e are those of the terms themselves, and a row's score is x̂ᵢwᵢeᵢ.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np

from gramfed_core.analyses.instruments.linear_forms import Equation, Forms
from gramfed_core.analyses.results.instrument_tests import Diagnostic
from gramfed_core.array_types import Floats
from gramfed_core.errors import ModelError
from gramfed_core.estimation.step import times
from gramfed_core.frozen import frozen
from gramfed_core.moments.solve import Fit
from gramfed_core.names import listed


@frozen
class Added:
    """An equation whose last `count` coefficients are tested, and the residual squares of the one without them."""

    equation: Equation
    count: int
    restricted: Decimal

    def f_test(self, n: int) -> Diagnostic:
        """Test the added coefficients. `n` is the number of rows less any absorbed effects."""
        fit = self.equation.fit
        df_resid = n - len(fit.coef)
        gain = max(self.restricted - fit.rss, Decimal(0))
        f = float(gain * df_resid / (fit.rss * self.count)) if fit.rss and df_resid > 0 else math.nan
        return Diagnostic.of(f, self.count, df_resid)


class TwoStages:
    """The columns are the regressors, then the excluded instruments, then the outcome.

    `titles` has the name of each but the outcome, with its title for messages.
    """

    def __init__(
        self, forms: Forms, titles: Mapping[str, str], regressors: int, suspect: Collection[int], omit: Collection[int]
    ) -> None:
        """`suspect` are the regressors that are not among the instruments, and `omit` those of empty levels."""
        self.forms, self.titles, self.names, self._places = forms, titles, list(titles), range(regressors)
        self._outcome = outcome = len(forms.centre) - 1
        self._plain = plain = forms.regress(outcome, self._places, omit).fit
        instruments = [place for place in range(outcome) if place not in suspect]
        self.endogenous, independent = self._endogenous(instruments, [p for p in plain.kept if p in suspect])
        exogenous = [place for place in plain.kept if place not in self.endogenous]

        others = [place for place in instruments if place not in exogenous]
        reduced = forms.regress(outcome, [*exogenous, *others]).fit
        self.excluded = [others[i - len(exogenous)] for i in reduced.kept if i >= len(exogenous)]
        self.dropped = [place for place in others if place >= regressors and place not in self.excluded]
        self._inflation = reduced.inflation
        if len(self.excluded) < len(self.endogenous):
            useless = f" These add nothing to the other instruments: {self.listed(self.dropped)}." * bool(self.dropped)
            raise ModelError(
                f"The model is not identified: it has fewer excluded instruments ({len(self.excluded)}) than "
                f"endogenous terms ({self.listed(self.endogenous)}).{useless} Add an instrument, or drop a term."
            )
        self.first = {place: self._added(place, exogenous, self.excluded) for place in self.endogenous}
        self._left = {p: forms.add(each.equation.residual, p, is_residual=True) for p, each in self.first.items()}
        projected = list(self._places)
        for place, each in self.first.items():
            projected[place] = forms.add(times(each.equation.terms, each.equation.fit.centred_coef), place)
        self.second = forms.regress(outcome, projected, set(self._places) - set(plain.kept))
        if self.second.fit.kept != plain.kept:
            raise ModelError(
                f"The model is not identified: the instruments do not move {self.listed(self.endogenous)} apart "
                "from each other and from the other terms. Use other instruments, or drop a term."
            )
        self.regressors = forms.terms(self._places, self.second.fit)
        self.fit, self.residual, errors = self.at(self.second.fit.coef, self.second.fit.centred_coef)
        self.control = self._added(outcome, plain.kept, [self._left[place] for place in independent])
        # The instruments that are left beside X̂ give the restrictions that the model does not need.
        spare = forms.regress(errors, [*(projected[place] for place in plain.kept), *self.excluded])
        self.spare = Added(spare, len(self.excluded) - len(self.endogenous), self.fit.rss)
        if len(spare.fit.kept) != len(plain.kept) + self.spare.count:
            raise ModelError('The instruments are too nearly collinear. Drop one, or set precision = "exact".')

    def listed(self, places: Sequence[int]) -> str:
        return listed(self.titles[self.names[place]] for place in places)

    def _endogenous(self, instruments: list[int], suspect: list[int]) -> tuple[list[int], list[int]]:
        """Return the regressors that do not follow from the instruments, and those with independent residuals."""
        fit = self.forms.regress(self._outcome, [*instruments, *suspect]).fit
        independent = [suspect[i - len(instruments)] for i in fit.kept if i >= len(instruments)]
        first = len(fit.coef) - len(independent)
        aliases = {suspect[i - len(instruments)]: each for i, each in fit.aliases.items() if i >= len(instruments)}
        return [place for place in suspect if place in independent or aliases[place][first:].any()], independent

    def _added(self, response: int, places: Sequence[int], more: Sequence[int]) -> Added:
        without, equation = (self.forms.regress(response, each) for each in (places, [*places, *more]))
        return Added(equation, len(equation.fit.kept) - len(without.fit.kept), without.fit.rss)

    def at(self, coef: Floats, centred_coef: Floats) -> tuple[Fit, Floats, int]:
        """The model's fit with these coefficients, and the form and place of its residuals."""
        second, plain = self.second.fit, self._plain
        residual = self.forms.about(self._outcome, second.centre[-1]) - times(self.regressors, centred_coef)
        place = self.forms.add(residual, self._outcome, is_residual=True)
        fit = replace(
            plain,
            coef=coef,
            unscaled=second.unscaled,
            rss=Decimal(self.forms.squares(place) if plain.rss else 0),
            inflation=max(plain.inflation, second.inflation, self._inflation),
        )
        return fit, residual, place

    def sargan(self, n: int) -> Diagnostic | None:
        """Return Sargan's test: n times the share of the residuals that the instruments explain."""
        share = float(1 - self.spare.equation.fit.rss / self.fit.rss) if self.fit.rss else math.nan
        return Diagnostic.of(max(n * share, 0.0), self.spare.count) if self.spare.count else None

    def conditional_f(self, place: int, n: int) -> Diagnostic:
        """Return the F test of whether the instruments move a term beyond what they do to the other endogenous ones."""
        second, first = self.second.fit, self.first[place].equation.fit
        at = {each: second.intercept + second.kept.index(each) for each in self.endogenous}
        column = second.unscaled[at[place]]
        residuals = np.column_stack([self.first[each].equation.residual for each in at])
        form = times(residuals, column[list(at.values())] / column[at[place]])
        unexplained = self.forms.squares(self.forms.add(form, place, is_residual=True))
        df, df_resid = self.spare.count + 1, n - len(first.coef)
        is_defined = df_resid > 0 and unexplained > 1e-20 * float(first.rss)
        f = df_resid / (column[at[place]] * df * unexplained) if is_defined else math.nan
        return Diagnostic.of(float(f), df, df_resid)
