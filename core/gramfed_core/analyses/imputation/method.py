"""Multiple imputation: a model, fitted to m completed copies of the rows in shared rounds.

A first round gives rough means. Each step then sums every copy's Gram matrix, from which all parties draw that
copy's next equations, and from those the sites draw its gaps. When the copies have settled, the model is fitted.

The equations are fitted to all rows, as completed, so that one Gram matrix gives all of a copy's equations. Each flag
or category has a logistic model of its own beside them, which is refitted in the same rounds.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gramfed_core.analyses.imputation.categories import (
    MOST_COEFFICIENTS,
    Category,
    Logit,
    LogitDerivatives,
    LogitPosterior,
)
from gramfed_core.analyses.imputation.copies import Copy
from gramfed_core.analyses.imputation.equations import Equations
from gramfed_core.analyses.imputation.pooling import pooled
from gramfed_core.analyses.imputation.predictors import Predictors, Present
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Fitter, Method, Specification, Wrapper
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Feature
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError
from gramfed_core.estimation.newton import Optimum, newton
from gramfed_core.estimation.objective import Quadratic
from gramfed_core.estimation.step import cholesky
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.names import listed, quoted
from gramfed_core.settings import Settings

_Fits = list[list[Optimum[Quadratic]]]  # for each copy, those of its categories' models
_Starts = dict[tuple[int, ...], Moments]  # by the places of predictors that are missing together, their moments

STEPS = 40
_FEWEST_STEPS = 4
_MOST_ROUNDS = 46  # of all steps, which leaves the model enough of a study's
_MOST_MIRRORED = 0.8
_LEAST_OBSERVED = 0.1  # of a column's rows. With fewer, the copies would not settle in `STEPS`.
_DRIFT = 3.0  # the F statistic above which the copies are still moving together
_FADING = 0.85  # the share of its residuals, after two steps, below which an equation is still closing in
_KEYS = ("name", "formula", "family", "link", "errors", "subset", "times", "ties", "cause", "impute", "seed")


def _gap_name(variable: Variable) -> str:
    """Return the name under which a variable's gaps are reported: for a spline or a log, the column that it reads."""
    return variable.columns[0] if len(variable.columns) == 1 else variable.name


def _is_drifting(now: Floats, before: Floats) -> bool:
    """Say whether an equation has moved the same way in the imputed copies.

    Each array holds the copies' rows of the Cholesky factor.
    """
    residuals = [np.diagonal(each[:, :, -now.shape[1] :], axis1=1, axis2=2) for each in (now, before)]
    if (residuals[0] < _FADING * residuals[1]).all(axis=0).any():
        return True
    moves = now - before
    shift = moves.sum(axis=0) / len(moves)
    for equation, (common, own) in enumerate(zip(shift, (moves - shift).transpose(1, 0, 2), strict=True)):
        noise = math.fsum(own.ravel() ** 2) / (len(moves) - 1) + 1e-20 * math.fsum(now[0, equation] ** 2)
        if len(moves) * math.fsum(common**2) > _DRIFT * noise:
            return True
    return False


def _curve_warnings(drawn: Sequence[Feature], scope: Scope) -> list[str]:
    """Warn of imputed interactions, and of several imputed terms of one number, as a spline's are."""
    numbers = [each.pieces[0].variable.columns for each in drawn if each.pieces[0].level is None]
    curved = [each for each in drawn if len(each.pieces) > 1 or numbers.count(each.pieces[0].variable.columns) > 1]
    if not curved:
        return []
    return [
        f"Each of {listed(scope.titles(curved))} was imputed as a column of its own. That is biased if the chance of a "
        "gap depends much on the outcome, so compare the model of the complete rows."
    ]


def _first_moments(starts: _Starts, n: int, width: int) -> tuple[Floats, Floats, Floats]:
    """Return the predictors' means, the share of rows that have each, and a first Gram matrix about those means."""
    centre, shares, gram = np.zeros(width), np.ones(width), np.diag([float(n), *[0.0] * width])
    for places, moments in starts.items():
        centre[list(places)], shares[list(places)] = moments.mean(), moments.n / n
        inner = np.add(places, 1)
        gram[np.ix_(inner, inner)] = rounded_gram(moments, moments.mean())[1:, 1:] * (n / moments.n)
    return centre, shares, gram


def _least_steps(observed: float, mirror: float, n: int) -> int:
    """Return the steps in which the equation of a number forgets its start, some √n standard errors away."""
    rate = max(1 - observed * (1 + mirror) * 0.75, 0.3)
    return next(step for step in range(_FEWEST_STEPS, 1_000) if rate**step * math.sqrt(n) * (1 - observed) < 0.1)


class Imputed(Wrapper):
    """The rounds of one model with `impute`."""

    @classmethod
    def check_keys(cls, table: Settings, stated: Specification, method: type[Method]) -> None:
        """Refuse what cannot go with `impute`, whose equations know nothing of weights or groups."""
        if "impute" not in method.keys or stated.has_instruments:
            raise table.error("impute", "is for linear, logistic, probit, Poisson and Cox models of independent rows.")
        for key, value in vars(Specification(stated.name, stated.formula)).items():
            if key not in _KEYS and getattr(stated, key) != value:
                raise table.error(key, "cannot be combined with `impute`.")

    def __init__(self, new_inner: Callable[[], Fitter]) -> None:
        super().__init__(new_inner)
        method = self.method
        self.m, self.seed = method.stated.impute or 0, method.stated.seed or 0
        first = [query.outline() for query in next(self.inner.run())]
        self._fitting = [first, *self.inner.later()]
        features = tuple(dict.fromkeys([*method.columns.features, *method.outcomes, *filter(None, [method.duration])]))
        self.predictors = Predictors(Columns(features), method.duration)
        regressors = method.design.regressors
        needed = {piece.variable for each in features if each not in regressors for piece in each.pieces}
        needed.update(variable for query in first for variable in query.transform.unsummed)
        self.rows = RowSet(gaps=frozenset(piece.variable for each in regressors for piece in each.pieces) - needed)
        # The places of the predictors that are missing in the same rows.
        self._groups: dict[object, list[int]] = {}
        for place, feature in enumerate(self.predictors.features):
            gaps = self.rows.gaps.intersection(piece.variable for piece in feature.pieces)
            self._groups.setdefault(RowSet.having(gaps), []).append(place)

    def _on(self, query: Query, copy: Copy | None) -> Query:
        """Return a query on one completed copy. If it reads no gap, it is the same for all and is summed once."""
        if self.rows.gaps.isdisjoint(query.variables):
            return query
        return replace(query, rows=query.rows & self.rows, completion=copy)

    def later(self) -> Iterable[Sequence[Query]]:
        step = [Query(self.predictors), Query(LogitDerivatives(self.predictors), shape=Shape.SUMS)]
        each_copy = {
            query: [self._on(query, None)] * (1 if self.rows.gaps.isdisjoint(query.variables) else self.m)
            for query in set(step).union(*self._fitting)
        }
        rounds = [step] * _MOST_ROUNDS + self._fitting
        return [[each for query in queries for each in each_copy[query]] for queries in rounds]

    def run(self) -> Rounds[Model]:
        groups = [tuple(places) for places in self._groups.values()]
        totals = yield [Query(Present(self.predictors, places), rows=self.rows) for places in groups]
        starts = {places: moments for places, [moments] in zip(groups, totals, strict=True)}
        n = max(moments.n for moments in starts.values())
        gaps = {self._name(places): n - moments.n for places, moments in starts.items() if moments.n < n}
        self._check_observed(gaps, n)
        copies, steps = (yield from self._settled(starts, n)) if gaps else ([], 0)
        running = [self.new_inner().run() for _ in range(len(copies) or 1)]
        fits = yield from in_shared_rounds(running, lambda i, query: self._on(query, copies[i] if copies else None))
        logistic = tuple(self._name(each.category.places) for copy in copies[:1] for each in copy.logits)
        fits = fits if gaps else fits * self.m
        model = pooled(fits, self.method.title_of, seed=self.seed, steps=steps, imputed=gaps, logistic=logistic)
        drawn = [self.predictors.features[at] for places in groups if starts[places].n < n for at in places]
        return replace(model, warnings=(*model.warnings, *_curve_warnings(drawn, self.method.scope)))

    def _name(self, places: Sequence[int]) -> str:
        variables = (piece.variable for piece in self.predictors.features[places[0]].pieces)
        return ":".join(dict.fromkeys(map(_gap_name, variables)))

    def _check_observed(self, gaps: dict[str, int], n: int) -> None:
        least = max(_LEAST_OBSERVED * n, self.predictors.width + 3)
        if scarce := [quoted(name) for name, count in gaps.items() if n - count < least]:
            raise ModelError(
                f"Too few rows have {listed(scarce)} to impute the rest from: it takes {_LEAST_OBSERVED:.0%} of them, "
                "and more than the model has columns. Drop the term, or fit the complete rows without `impute`."
            )

    def _categories(self, starts: _Starts, n: int, centre: Floats, is_flag: Booleans) -> list[Category]:
        """Return the incomplete flags and categories that get a model of their own.

        One that another term reads too, as an interaction does, cannot be drawn apart from it, and stays linear.
        """
        features, found = self.predictors.features, []
        of_variable: dict[Variable, list[int]] = {}
        for place in (place for places, moments in starts.items() if moments.n < n for place in places):
            of_variable.setdefault(features[place].pieces[0].variable, []).append(place)
        for variable, places in of_variable.items():
            others = (piece for at, each in enumerate(features) for piece in each.pieces[at in places :])
            if any(set(piece.variable.columns) & set(variable.columns) for piece in others):
                continue
            if variable.levels:
                shares = np.append(1 - math.fsum(centre[places]), centre[places])
                values = np.eye(len(places) + 1)[shares > 0.5 / n, 1:]
            else:
                values = np.floor(centre[places]) + np.arange(2 * is_flag[places].all())[:, None]
            if len(values) == 2 or 0 < (len(values) - 1) * (len(features) - len(places) + 1) <= MOST_COEFFICIENTS:
                found.append(Category(places, values, centre))
        return found

    def _settled(self, starts: _Starts, n: int) -> Rounds[tuple[list[Copy], int]]:
        """Return the copies to fit, and the number of steps."""
        centre, shares, gram = _first_moments(starts, n, self.predictors.width)
        variances, above = np.diag(gram)[1:] / n, centre - np.floor(centre)
        # Of whole numbers with this mean, only those that take two adjacent values have so small a variance.
        is_flag = (variances > 0) & (abs(variances - above * (1 - above)) < 1e-12)
        categories, scales = self._categories(starts, n, centre, is_flag), np.where(is_flag, 1, np.sqrt(variances))
        is_number = shares < 1
        is_number[[place for each in categories for place in each.places]] = False
        order = np.lexsort((-shares, is_number))  # the numbers come last, so their equations read the categories
        drawn, ordered = order[shares[order] < 1], np.ix_(*[np.append(0, order + 1)] * 2)
        mirrors = np.minimum(1 / shares[drawn] - 1, _MOST_MIRRORED) * is_number[drawn]
        least = _least_steps(shares[drawn[-1]], mirrors[-1], n) if is_number.any() else _FEWEST_STEPS
        factors, history = [cholesky(gram[ordered])] * self.m, list[Floats]()
        equations: Sequence[Equations | None] = [None] * self.m
        rounds = 0
        fits: _Fits = [[]] * self.m
        last: int | None = None
        for step in range(STEPS + 1):
            copies = []
            for copy, (factor, before) in enumerate(zip(factors, equations, strict=True)):
                key = self.seed, copy, step
                logits = [Logit.drawn(categories[i], fit, *key, i) for i, fit in enumerate(fits[copy])]
                own = Equations.drawn(factor, n, mirrors, before if step > 1 else None, *key)
                copies.append(Copy(self.predictors, order.tolist(), centre, own, logits, key))
            equations, history = (
                [each.equations for each in copies],
                [*history[-2:], np.array(factors)[:, -len(drawn) :]],
            )
            is_last_chance = step == STEPS or rounds >= _MOST_ROUNDS
            if last is None and step > 2 and not _is_drifting(history[-1], history[0]):
                last = max(least, step + step // 2)  # a drift fades below the noise before it is gone
            if last is not None and (step == last or is_last_chance):
                return copies, step
            if is_last_chance:
                break
            objectives = [[LogitPosterior(self.predictors, each, scales) for each in categories] for _ in copies]
            totals, fits = yield from self._refit(copies, objectives, fits)
            rounds += max((each.steps for of_copy in objectives for each in of_copy), default=1)
            factors = [cholesky(rounded_gram(moments, centre)[ordered]) for moments in totals]
            self._check_free(drawn, equations[0], factors[0])
        raise ModelError(
            f"The imputations had not settled after {step} steps. Drop a term that is mostly missing, or one that "
            "nearly follows from the others."
        )

    def _moments(self) -> Rounds[Moments]:
        [[total]] = yield [Query(self.predictors)]
        return cast("Moments", total)

    def _refit(
        self, copies: Sequence[Copy], objectives: Sequence[Sequence[LogitPosterior]], before: _Fits
    ) -> Rounds[tuple[list[Moments], _Fits]]:
        """Return each copy's moments, and the fits of its categories' models, which start from `before`."""
        jobs: list[Rounds[Any]] = []
        for own, fits in zip(objectives, before, strict=True):
            starts = [fit.estimate for fit in fits] or [np.zeros(len(each.names)) for each in own]
            jobs += [self._moments(), *map(newton, own, starts)]
        count = len(jobs) // len(copies)
        found = yield from in_shared_rounds(jobs, lambda i, query: self._on(query, copies[i // count]))
        return found[::count], [found[i + 1 : i + count] for i in range(0, len(found), count)]

    def _check_free(self, drawn: Integers, before: Equations | None, factor: Floats) -> None:
        """Refuse an imputed column that follows exactly from the others, which the copies would only approach."""
        if before and len(bound := drawn[(before.sigma > 0) & (np.diag(factor)[-len(drawn) :] == 0)]):
            names = listed(self.method.scope.titles(self.predictors.features[place] for place in bound))
            raise ModelError(f"Wherever it is not missing, {names} follows exactly from other columns. Drop the term.")
