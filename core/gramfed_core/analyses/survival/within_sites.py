"""A Cox model with strata(@site). Each site has its own baseline, so it sums its own likelihood, on exact times."""

from collections.abc import Iterable, Sequence

import numpy as np

from gramfed_core.analyses.results.cox_figures import Trend
from gramfed_core.analyses.survival.likelihood import CoxColumns, CoxSlope, Likelihood, OfCox
from gramfed_core.analyses.survival.risk_sets import RiskSets, TimeOrder
from gramfed_core.analyses.survival.runs import LADDER, Cover, Runs
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import SiteFacts, Weighted, fitted, required
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.moments.moments import Moments
from gramfed_core.names import quoted


def _packed(score: Floats, information: Floats) -> Floats:
    return np.append(score, information[fixed.triangle(len(score))])


def unpacked(values: Floats, terms: int) -> tuple[Floats, Floats]:
    """A vector, and the symmetric matrix whose triangle follows it."""
    return values[:terms], fixed.symmetric(values[terms:], terms)


def _packed_width(model: CoxColumns) -> int:
    return len(model.regressors) * (len(model.regressors) + 3) // 2


@frozen
class OwnFit(OfCox):
    """A site's part of the start: at its own ridge fit β, Hβ + g and H. A site with few events gives none."""

    least: int | None = fitted()

    at_once = weighs_rows = True

    @property
    def width(self) -> int:
        return _packed_width(self.model)

    def describe(self) -> str:
        return (
            f"the site's score and information at its own ridge fit of {self.model.describe()}, if it has enough events"
        )

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        follow_up, nothing = self.model.follow_up, (np.zeros((1, self.width)), None)
        codes = follow_up.codes(block)
        if self.least is None or ((codes == 1).all() and not follow_up.has_fixed_coding):
            return nothing
        sets = RiskSets(self.model, block, max(int(codes.max()), 1))
        if sets.telling < self.least:
            return nothing
        coef, score, information = sets.ridge_fit()
        return _packed(information @ coef + score, information)[None], None


@frozen
class TellingEvents(Cover, OfCox):
    """The events at which another row is at risk, by interval: if 1 is the event's code, and if 2 is."""

    sequences = 2

    @property
    def ends(self) -> Floats:
        return np.array(self.model.follow_up.times[:-1]) if self.model.follow_up.times else LADDER

    @property
    def runs(self) -> Runs:
        return Runs(len(self.ends) + 1, every=False)

    def describe_cells(self) -> str:
        return f"the events in spans of {quoted(self.model.follow_up.time.name)}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        follow_up = self.model.follow_up
        tells = TimeOrder(self.model, block).has_company() & (follow_up.events(block, 1) | follow_up.events(block, 2))
        return ((follow_up.codes(block) - 1) * self.runs.cells + follow_up.intervals(block, self.ends))[tells]


@frozen(eq=False)
class _Point:
    model: CoxColumns
    code: int
    coef: Floats
    steps: Floats  # the times at which g(t) rises by 1

    def residuals(self, block: Block) -> tuple[Floats, Floats]:
        sets = RiskSets(self.model, block, self.code)
        scores, surprises = np.zeros((len(block), len(self.coef))), np.zeros(len(block))
        if len(sets.events):
            scores[sets.rows], surprises[sets.rows] = sets.at(self.coef).residuals()
        return scores, surprises


@frozen
class PartialLikelihood(OfCox):
    """One row for the site: its events, its log-likelihood with and without the terms, and then the score and the
    information with each event weighed by 1, by g(t) and by g(t)²."""

    at: _Point | None = fitted()

    at_once = weighs_rows = True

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


class WithinSites(Likelihood):
    def _events(self) -> TellingEvents:
        return TellingEvents(self.model, least=self.scope.min_count)

    def first_query(self) -> Query:
        return Query(self._events(), shape=Shape.COUNTS)

    def later(self, steps: int) -> Iterable[Sequence[Query]]:
        return [[Query(PartialLikelihood(self.model), shape=Shape.SUMS)]] * steps

    def prepare(self, total: Integers, code: int, plain: Moments, start: Floats) -> Rounds[None]:
        """g(t) rises between runs that each have enough events, so that its sums single out no few of them."""
        yield from ()
        tally, times = self._events(), self.model.follow_up.times
        runs, found = tally.runs, tally.read(total, self.scope)
        has_events = runs.singles(found.has_rows[code - 1])
        if not has_events.any():
            raise ModelError("There is no event at which another row of the same site and stratum is at risk.")
        edges = runs.merged(found.is_safe[code - 1], runs.singles(found.counts[code - 1]))
        if edges is None:
            raise ModelError(
                "Its sums would rest on too few people: the events at which another row of the same site and stratum "
                "is at risk. Use more rows, fewer strata or longer `times`."
            )
        stops = edges[1:][np.logical_or.reduceat(has_events, edges[:-1])]
        self._code, self._steps = code, tally.ends[stops[:-1] - 1]
        self.times = (np.array(times),) if times else ()

    def slope_at(self, coef: Floats) -> Rounds[CoxSlope]:
        point, terms = _Point(self.model, self._code, coef, self._steps), len(coef)
        [[sums]] = yield [Query(PartialLikelihood(self.model, point), shape=Shape.SUMS)]
        figures, plain, once, twice = np.split(sums.total(), 3 + _packed_width(self.model) * np.arange(3))
        events, loglik, null_loglik = figures.tolist()
        trend = Trend(*unpacked(once, terms), fixed.symmetric(twice, terms), self._steps)
        return CoxSlope(coef, loglik, null_loglik, *unpacked(plain, terms), round(events), True, trend, point.residuals)
