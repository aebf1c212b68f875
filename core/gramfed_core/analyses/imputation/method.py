"""Multiple imputation: a model, fitted to m completed copies of the rows in shared rounds.

A first round gives rough means. Each step then sums every copy's Gram matrix, from which all parties draw that
copy's next equations, and from those the sites draw its gaps. When the copies have settled, the model is fitted.

The equations are fitted to all rows, as completed, so that one Gram matrix gives all of a copy's equations.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.imputation.equations import Equations, cholesky
from gramfed_core.analyses.imputation.pooling import pooled
from gramfed_core.analyses.imputation.rows import Copy, Predictors, Present
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Fitter, Method, Specification, Wrapper
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Feature
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.names import listed, quoted
from gramfed_core.settings import Settings

STEPS = 40
_MOST_MIRRORED = 0.8
_LEAST_OBSERVED = 0.1  # of a column's rows. With fewer, the copies would not settle in `STEPS`.
_DRIFT = 3.0  # the F statistic above which the copies are still moving together
_FADING = 0.85  # the share of its residuals, after two steps, below which an equation is still closing in
_KEYS = ("name", "formula", "family", "link", "errors", "subset", "times", "impute", "seed")


def _gap_name(variable: Variable) -> str:
    """Return the name under which a variable's gaps are reported: for a spline or a log, the column that it reads."""
    return variable.columns[0] if len(variable.columns) == 1 else variable.name


def _is_drifting(now: Floats, before: Floats) -> bool:
    """Whether an equation has moved alike in the copies. Each array has, for each copy, their rows of the factor."""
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


def _curve_warnings(drawn: Sequence[Feature]) -> list[str]:
    """Warn of imputed interactions, and of several imputed terms of one number, as a spline's are."""
    numbers = [each.pieces[0].variable.columns for each in drawn if each.pieces[0].level is None]
    curved = [each.name for each in drawn if len(each.pieces) > 1 or numbers.count(each.pieces[0].variable.columns) > 1]
    if not curved:
        return []
    return [
        f"Each of {listed(curved)} was imputed as a column of its own. That is biased if the chance of a gap depends "
        "much on the outcome, so compare the model of the complete rows."
    ]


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
        rounds = [[Query(self.predictors)]] * STEPS + self._fitting
        copies = {query: 1 if self.rows.gaps.isdisjoint(query.variables) else self.m for qs in rounds for query in qs}
        return [[self._on(query, None) for query in queries for _ in range(copies[query])] for queries in rounds]

    def run(self) -> Rounds[Model]:
        groups = [tuple(places) for places in self._groups.values()]
        totals = yield [Query(Present(self.predictors, places), rows=self.rows) for places in groups]
        starts = {places: moments for places, [moments] in zip(groups, totals, strict=True)}
        n = max(moments.n for moments in starts.values())
        gaps = {self._name(places): n - moments.n for places, moments in starts.items() if moments.n < n}
        self._check_observed(gaps, n)
        copies, steps = (yield from self._settled(starts, n)) if gaps else ([None], 0)
        fits = yield from self._fits(copies)
        model = pooled(fits if gaps else fits * self.m, seed=self.seed, steps=steps, imputed=gaps)
        drawn = [self.predictors.features[at] for places in groups if starts[places].n < n for at in places]
        return replace(model, warnings=(*model.warnings, *_curve_warnings(drawn)))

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

    def _settled(self, starts: dict[tuple[int, ...], Moments], n: int) -> Rounds[tuple[list[Copy | None], int]]:
        """Return the copies to fit, and the number of steps."""
        width = self.predictors.width
        centre, shares, gram = np.zeros(width), np.ones(width), np.diag([float(n), *[0.0] * width])
        for places, moments in starts.items():
            centre[list(places)], shares[list(places)] = moments.mean(), moments.n / n
            inner = np.add(places, 1)
            gram[np.ix_(inner, inner)] = rounded_gram(moments, moments.mean())[1:, 1:] * (n / moments.n)
        order = np.argsort(-shares, kind="stable")
        observed, ordered = shares[order][shares[order] < 1], np.ix_(*[np.append(0, order + 1)] * 2)
        mirrors = np.minimum(1 / observed - 1, _MOST_MIRRORED)
        factors, history = [cholesky(gram[ordered])] * self.m, list[Floats]()
        equations: Sequence[Equations | None] = [None] * self.m
        # What is left of the start shrinks by about this much a step, from some √n standard errors.
        rate = max(1 - observed[-1] * (1 + mirrors[-1]) * 0.75, 0.3)
        least = next(step for step in range(4, 1_000) if rate**step * math.sqrt(n) * (1 - observed[-1]) < 0.1)
        last: int | None = None
        for step in range(STEPS + 1):
            equations = [
                Equations.drawn(factor, n, mirrors, before if step > 1 else None, self.seed, copy, step)
                for copy, (factor, before) in enumerate(zip(factors, equations, strict=True))
            ]
            copies: list[Copy | None] = [
                Copy(self.predictors, order.tolist(), centre, each, (self.seed, copy, step))
                for copy, each in enumerate(equations)
            ]
            history = [*history[-2:], np.array(factors)[:, -len(observed) :]]
            if last is None and step > 2 and not _is_drifting(history[-1], history[0]):
                last = min(max(least, step + step // 2), STEPS)  # a drift fades below the noise before it is gone
            if step == last:
                return copies, step
            if step < STEPS:
                totals = yield [self._on(Query(self.predictors), copy) for copy in copies]
                factors = [cholesky(rounded_gram(moments, centre)[ordered]) for [moments] in totals]
                self._check_free(order[-len(observed) :], equations[0], factors[0])
        raise ModelError(
            f"The imputations had not settled after {STEPS} steps. Drop a term that is mostly missing, or one that "
            "nearly follows from the others."
        )

    def _check_free(self, drawn: Integers, before: Equations | None, factor: Floats) -> None:
        """Refuse an imputed column that follows exactly from the others, which the copies would only approach."""
        if before and len(bound := drawn[(before.sigma > 0) & (np.diag(factor)[-len(drawn) :] == 0)]):
            names = listed(quoted(self.predictors.features[place].name) for place in bound)
            raise ModelError(f"Wherever it is not missing, {names} follows exactly from other columns. Drop the term.")

    def _fits(self, copies: Sequence[Copy | None]) -> Rounds[list[Model]]:
        """Fit the model to all copies, in shared rounds."""
        running = [self.new_inner().run() for _ in copies]
        return (yield from in_shared_rounds(running, lambda i, query: self._on(query, copies[i])))
