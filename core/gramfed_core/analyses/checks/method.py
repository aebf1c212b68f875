"""A model of a binary outcome with `checks`: the area under its ROC curve, and its calibration.

The area is Mann and Whitney's, from a histogram of the linear predictor by outcome. An event and another row in one
bin count as tied, so up to two more rounds split the bins that hold both. Once none does, the area is exact.

With `folds`, the model is first fitted without each fold, and each row is ranked by the fit that did not see it.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.checks.queries import (
    BINS,
    GROUPS,
    HISTOGRAMS,
    CheckedRows,
    Cuts,
    FittedRisk,
    RiskHistogram,
    RiskSums,
)
from gramfed_core.analyses.describe import Z_975
from gramfed_core.analyses.folds import planned_folds, without
from gramfed_core.analyses.glm.method import Reweighting
from gramfed_core.analyses.levels import is_flag
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_checks import ModelChecks
from gramfed_core.analyses.specification import Fitter, Method, Specification, Wrapper
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.errors import ModelError
from gramfed_core.moments.moments import Moments, gram_about
from gramfed_core.settings import Settings

_GROUP_ROWS = 20  # the fewest that a group of the calibration is planned to have
_FEWEST_GROUP_ROWS = 10  # which holds even where rows tie
_WIDEST = 3.0  # a predictor with a larger SD owes it to extreme rows

Fits = tuple[FittedRisk, ...]


class WithChecks(Wrapper):
    """A logistic or probit model, and then its checks."""

    method: Reweighting

    @classmethod
    def check_keys(cls, table: Settings, stated: Specification, method: type[Method]) -> None:
        if stated.family != "binomial" or parse_formula(stated.formula).failures is not None:
            raise table.error("checks", 'needs family = "binomial" and an outcome of 0 or 1.')
        if stated.weights:
            raise table.error("weights", "cannot be combined with `checks`.")

    def __init__(self, new_inner: Callable[[], Fitter]) -> None:
        super().__init__(new_inner)
        self._folds = planned_folds(self.method)

    def _risks(self, fits: Fits | None = None) -> Query:
        return Query(CheckedRows(self.method.source, self._folds, fits))

    def _histogram(self, fits: Fits | None = None, cuts: Cuts | None = None) -> Query:
        return Query(RiskHistogram(self.method.source, self._folds, fits, cuts), shape=Shape.COUNTS)

    def _sums(self, fits: Fits | None = None, groups: Cuts | None = None) -> Query:
        sums = RiskSums(self.method.source, self._folds, fits, family=self.method.family, groups=groups)
        return Query(sums, shape=Shape.SUMS)

    def _refit(self) -> Reweighting:
        """Return the method for one fold's fit, which needs no robust errors."""
        plain = replace(self.method.stated, errors="classical", cluster="", lags=None)
        return type(self.method)(plain, self.method.scope)

    def later(self) -> Iterable[Sequence[Query]]:
        yield from self.inner.later()
        if self._folds:
            first = [query.outline() for query in next(self._refit().run())]
            for queries in (first, *self._refit().later()):
                yield [without(self._folds, fold, query) for fold in range(self._folds.count) for query in queries]
        yield from [[self._risks()], [self._histogram()], *[[self._histogram(), self._sums()]] * (HISTOGRAMS - 1)]

    def run(self) -> Rounds[Model]:
        model = yield from self.inner.run()
        try:
            checks = yield from self._checks((yield from self._fits(model)))
        except ModelError as error:
            return replace(model, warnings=(*model.warnings, f"It has no checks, since {error}"))
        return replace(model, checks=replace(checks, folds=self.method.stated.folds or None))

    def _fits(self, model: Model) -> Rounds[Fits]:
        """Return the fits whose predictions are checked."""
        if not model.terms:
            return ()
        if not self._folds:
            if self.method.objective.separated:
                raise ModelError("some rows are separated, and so have no finite predictor.")
            return (FittedRisk(self.method.position),)
        refits = [self._refit() for _ in range(self._folds.count)]
        try:
            yield from in_shared_rounds([each.run() for each in refits], functools.partial(without, self._folds))
        except ModelError as error:
            raise ModelError(f"it cannot be fitted without one of its folds. {error}") from None
        return tuple(FittedRisk(each.position, each.objective.directions) for each in refits)

    def _first_cuts(self, risks: Moments) -> Cuts:
        """Cut at the quantiles of a logistic distribution, off centre so that no cut falls on a run of tied rows."""
        (centre, share), sd = risks.mean(), np.sqrt(max(risks.covariance()[0, 0], 1e-12))
        if sd > _WIDEST:
            centre, sd = float(self.method.family.predictor(np.array(share))), _WIDEST
        shares = (np.arange(1, BINS) - 0.382) / BINS
        return Cuts(centre + 0.6 * sd * np.log(shares / (1 - shares)))

    def _checks(self, fits: Fits) -> Rounds[ModelChecks]:
        [[moments]] = yield [self._risks(fits)]
        if not is_flag(gram_about(moments, np.zeros(2)), 2):
            raise ModelError("its outcome is not 0 or 1 in every row.")
        cuts = self._first_cuts(moments)
        [[total]] = yield [self._histogram(fits, cuts)]
        counts = total.reshape(2, -1)
        ends = _group_ends(counts.sum(axis=0))
        others, events = np.diff(np.cumsum(counts, axis=1)[:, ends], prepend=0)
        groups, cuts = Cuts(cuts.edges[ends[:-1]]), _refined(cuts, counts)
        [total], [risks] = yield [self._histogram(fits, cuts), self._sums(fits, groups)]
        for _ in range(HISTOGRAMS - 2):
            if len(finer := _refined(cuts, total.reshape(2, -1))) > len(cuts):
                [[total]] = yield [self._histogram(fits, cuts := finer)]
        counts, table = total.reshape(2, -1), np.array([others + events, events, risks.total()[: len(ends)]])
        return _estimate(_area(counts), int(counts.any(axis=0).sum()), table)


def _refined(cuts: Cuts, counts: Integers) -> Cuts:
    """Split the bins that hold both outcomes evenly, the more finely the more rows they hold, into `BINS` more at most.

    An open bin is taken to reach as far again as all the others.
    """
    tied = counts.sum(axis=0) * counts.all(axis=0)
    pieces, span = 1 + BINS * tied // max(tied.sum(), 1), cuts.edges[-1] - cuts.edges[0]
    ends = itertools.pairwise([cuts.edges[0] - span, *cuts.edges, cuts.edges[-1] + span])
    edges = (np.linspace(*pair, count + 1)[1:] for pair, count in zip(ends, pieces, strict=True))
    return Cuts(np.concatenate(list(edges))[:-1])


def _group_ends(counts: Integers) -> list[int]:
    """Return the last bin of each calibration group. Rows that tie stay together, so the sizes may differ."""
    below, n = np.cumsum(counts), int(counts.sum())
    wanted, ends, taken = min(n // _GROUP_ROWS, GROUPS), [], 0
    for group in range(1, wanted):
        end = int(np.argmin(abs(below * wanted - n * group)))
        if min(below[end] - taken, n - below[end]) >= _FEWEST_GROUP_ROWS:
            ends.append(end)
            taken = below[end]
    return [*ends, len(counts) - 1]


def _area(counts: Integers) -> tuple[float, float]:
    """Return the area under the ROC curve and DeLong's error, from the other rows and the events in each bin."""
    sizes = counts.sum(axis=1)
    shares = counts / sizes[:, None]
    # For a row of each outcome in each bin, the share of the other outcome's rows that lie below it.
    places = (np.cumsum(shares, axis=1) - shares / 2)[::-1]
    means = (shares * places).sum(axis=1)
    with np.errstate(all="ignore"):
        variances = (shares * (places - means[:, None]) ** 2).sum(axis=1) / (sizes - 1)
    return float(means[1]), float(np.sqrt(variances.sum()))


def _estimate(area: tuple[float, float], bins: int, table: Floats) -> ModelChecks:
    (auc, se), (n, events, risks) = area, table
    centre, reach = events + Z_975**2 / 2, Z_975 * np.sqrt(events * (n - events) / n + Z_975**2 / 4)
    intervals = np.clip(np.transpose([centre - reach, centre + reach]) / (n + Z_975**2)[:, None], 0, 1)
    rows, counted = (tuple(map(round, each.tolist())) for each in (n, events))
    interval = np.clip([auc - Z_975 * se, auc + Z_975 * se], 0, 1)
    return ModelChecks(auc, se, interval, bins, rows, counted, risks / n, events / n, intervals)
