"""A Cox model with strata(@site). Each site has its own baseline, so it sums its own likelihood, on exact times."""

import math
from typing import Any

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.follow_up import CODES, StatusCoding
from gramfed_core.analyses.survival.likelihood import CoxColumns, CoxObjective, CoxQuadratic, OfCox
from gramfed_core.analyses.survival.risk_sets import OVERFLOW, RiskSets
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import SiteFacts, Tally, Weighted, fitted, required
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.moments import Moments
from gramfed_core.names import quoted

# 1, 1.5, 2, 3, 4, 6, 8, …: the times at which g(t) may rise, so that it is much like log t in any unit.
_LADDER = np.ldexp([1.0, 1.5], np.arange(-10, 40)[:, None]).ravel()


def _packed(score: Floats, information: Floats) -> Floats:
    return np.append(score, information[fixed.triangle(len(score))])


def unpacked(values: Floats, terms: int) -> tuple[Floats, Floats]:
    """Return a vector, and the symmetric matrix whose triangle follows it."""
    return values[:terms], fixed.symmetric(values[terms:], terms)


def _packed_width(model: CoxColumns) -> int:
    return len(model.regressors) * (len(model.regressors) + 3) // 2


@frozen
class CoxStart(OfCox):
    """A site's part of the start: at its own ridge fit β, Hβ + g and H. A site with no events gives zeros."""

    at_once = True

    @property
    def width(self) -> int:
        return _packed_width(self.model)

    def describe(self) -> str:
        return f"the site's score and information at its own ridge fit of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        follow_up, nothing = self.model.follow_up, (np.zeros((1, self.width)), None)
        codes = follow_up.codes(block)
        if (codes == 1).all() and not follow_up.has_fixed_coding:  # only the pool can tell what 1 means
            return nothing
        sets = RiskSets(self.model, block, max(int(codes.max()), 1))
        if not len(sets.events) or (own := sets.own_fit()) is None:
            return nothing
        return _packed(own.information @ own.at + own.score, own.information)[None], None


@frozen
class SpanCounts(Tally, OfCox):
    """Counts the rows by the code of their status and their span of `_LADDER`. A last span has those that outlast
    follow-up."""

    width = CODES * (len(_LADDER) + 2)

    def describe(self) -> str:
        follow_up = self.model.follow_up
        return f"the rows in broad spans of {quoted(follow_up.time.name)}, by {quoted(follow_up.status.name)}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        follow_up, spans = self.model.follow_up, self.width // CODES
        span = np.where(follow_up.outlasts(block), spans - 1, np.searchsorted(_LADDER, follow_up.times(block)))
        return follow_up.codes(block) * spans + span


@frozen(eq=False)
class _SitePoint:
    model: CoxColumns
    code: int
    coef: Floats
    steps: Floats  # the times at which g(t) rises by 1

    def residuals(self, block: Block) -> Floats:
        sets = RiskSets(self.model, block, self.code)
        scores = np.zeros((len(block), len(self.coef)))
        if len(sets.events):
            scores[sets.rows] = sets.at(self.coef).residuals()
        return scores


@frozen
class PartialLikelihood(OfCox):
    """One row for the site: its events, its log-likelihood with and without the terms, and then the score and the
    information with each event weighed by 1, by g(t) and by g(t)²."""

    at: _SitePoint | None = fitted()

    at_once = True

    @property
    def width(self) -> int:
        return 3 + 3 * _packed_width(self.model) - len(self.model.regressors)

    def describe(self) -> str:
        return f"the site's events, partial likelihood, score and information at each step of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        at = required(self.at)
        sets = RiskSets(self.model, block, at.code)
        if not len(sets.events):
            return np.zeros((1, self.width)), None
        risks, scale = sets.at(at.coef), np.searchsorted(at.steps, sets.times).astype(np.float64)
        plain, once, twice = (_packed(*risks.derivatives(each)) for each in (None, scale, scale**2))
        figures = sets.events.sum(), risks.loglik, sets.null_loglik()
        return np.concatenate([figures, plain, once, twice[len(at.coef) :]])[None], None


class WithinSites(CoxObjective):
    """The sum of the sites' own partial likelihoods. A step takes one round."""

    def first_query(self) -> Query:
        return Query(SpanCounts(self.model), shape=Shape.COUNTS)

    def prepare(self, total: Integers, plain: Moments, start: Floats) -> Rounds[StatusCoding]:
        """Find the coding, and let g(t) rise after each span that has events, but the last."""
        yield from ()
        follow_up, counts = self.model.follow_up, total.reshape(CODES, -1)
        coding = follow_up.coding(counts.sum(axis=1))
        spans = np.flatnonzero(counts[coding.code, :-1])
        if not len(spans):
            raise follow_up.no_event(coding)
        self._code, self._rises = coding.code, _LADDER[spans[:-1]]
        self.events = float(counts[coding.code, :-1].sum())
        return coding

    def _point(self, coef: Floats) -> _SitePoint:
        return _SitePoint(self.model, self._code, coef, self._rises)

    def queries(self, at: Floats | None) -> list[Query]:
        return [Query(PartialLikelihood(self.model, None if at is None else self._point(at)), shape=Shape.SUMS)]

    def quadratic(self, at: Floats, totals: list[list[Any]]) -> CoxQuadratic:
        [[sums]], terms = totals, len(at)
        figures, plain, once, twice = np.split(sums.total(), 3 + _packed_width(self.model) * np.arange(3))
        events, loglik, null_loglik = figures.tolist()
        trend = Trend(*unpacked(once, terms), fixed.symmetric(twice, terms), self._rises)
        loss = -2 * loglik if loglik > OVERFLOW else math.inf
        return CoxQuadratic(at, loss, *unpacked(plain, terms), events, null_loglik, trend, self._point(at).residuals)
