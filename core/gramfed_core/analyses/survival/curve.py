"""[[curve]]: survival by group, on a public grid of times."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.model_keys import read_times
from gramfed_core.analyses.survival.curve_rows import CODES, DepartureCover, Departures, LifeTable, Spans, runs_over
from gramfed_core.analyses.survival.follow_up import Coding, FollowUp, StatusCodes, bound
from gramfed_core.analyses.survival.kaplan_meier import Curve, log_rank, median_of, product_limit
from gramfed_core.analyses.survival.runs import LADDER
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.digits import number
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Tally
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted
from gramfed_core.settings import Settings

_EXAMPLE = 'formula = "Surv(time, status) ~ arm"'
_FEWEST_TIMES = 10


def _counts(*tallies: Tally) -> list[Query]:
    return [Query(tally, shape=Shape.COUNTS) for tally in tallies]


def chosen_grid(spans: Integers, least: int) -> tuple[float, ...]:
    """Even steps of a round size, about one for every `least` rows, to a time that fewer than `least` outlast."""
    beyond = spans.sum() - np.cumsum(spans)[:-1]
    if beyond[-1] >= least:
        raise ModelError("Its times are too large for a grid that gramfed chooses. Give `times`, or rescale them.")
    horizon = Decimal(LADDER[np.argmax(beyond < least)])
    smallest = horizon / min(max(int(spans.sum()) // least, _FEWEST_TIMES), limits.CHOSEN_TIMES)
    step = next(each for factor in (1, 2, 5, 10) if (each := Decimal(factor).scaleb(smallest.adjusted())) >= smallest)
    return tuple(float(step * i) for i in range(1, math.ceil(horizon / step) + 1))


@frozen
class _Counted:
    """A life table."""

    coding: Coding
    grid: Floats
    edges: Integers  # of the merged intervals, among the grid's
    events: Integers  # by group and merged interval
    leaving: Integers  # the same, with the censored rows


@frozen
class KaplanMeier(Analysis):
    """With `times` it takes one round, and a grid of its own choice takes another."""

    formula: str
    times: tuple[float, ...] = ()
    subset: str = ""

    table, section, estimate = "curve", "curves", Curve

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        if "formula" not in table.values:
            raise table.error("formula", f"is missing. Write, for example, {_EXAMPLE}.")
        text = table.text("formula", most=limits.FORMULA_LENGTH)
        try:
            formula = parse_formula(text)
        except PlanError as error:
            raise PlanError(f"{table.where}: {error}") from None
        if formula.time is None:
            raise table.error("formula", f"needs Surv() on its left, as in {_EXAMPLE}.")
        if formula != Formula(text, formula.response, formula.terms, True, time=formula.time) or formula.has_dot:
            advice = "For a comparison within strata, fit a Cox model."
            raise table.error("formula", f"can have only categories on its right, or 1 for all rows. {advice}")
        return cls(name, text, read_times(table), read_expression(table, "subset"))

    @property
    def formulas(self) -> Iterable[Formula]:
        return (parse_formula(self.formula),)

    @property
    def condition(self) -> str:
        return self.subset

    def _bound(self, scope: Scope) -> tuple[FollowUp, tuple[Variable, ...]]:
        formula = parse_formula(self.formula)
        try:
            by = tuple(dict.fromkeys(bound(tree, scope.catalogue) for term in formula.terms for tree in term))
            for variable in (variable for variable in by if not variable.levels):
                raise PlanError(f"{quoted(variable.name)} is no category. List its [levels], or cut() it.")
            if math.prod(len(variable.levels) for variable in by) > limits.CURVE_GROUPS:
                raise PlanError(f"it has more than {limits.CURVE_GROUPS} groups.")
            return FollowUp.of(formula, self.times, scope.catalogue), by
        except PlanError as error:
            raise PlanError(f"Curve {quoted(self.name)}: {error}") from None

    def check(self, scope: Scope) -> Callable[[Block], None]:
        return self._bound(scope)[0].check

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        kinds = (DepartureCover, Departures) if self.times else (LifeTable,)
        return [_counts(kind(*self._bound(scope))) for kind in kinds]

    def run(self, scope: Scope) -> Rounds[Curve]:
        counted = yield from (self._guarded_counts if scope.min_cell > 1 else self._bare_counts)(scope)
        return self._curve(counted, scope)

    def _bare_counts(self, scope: Scope) -> Rounds[_Counted]:
        """The grid's own intervals are counted, and then merged until each group has no events or enough."""
        (follow_up, by), grid = self._bound(scope), self.times
        [[seen], [counts]] = yield _counts(StatusCodes(follow_up), (LifeTable if grid else Spans)(follow_up, by))
        coding = _coding(follow_up, seen)
        if not grid:
            grid = chosen_grid(counts, scope.min_count)
            [[counts]] = yield _counts(LifeTable(follow_up, by, grid))
        counts = counts.reshape(-1, CODES, len(grid) + 1)
        leaving = np.add.reduceat(counts.sum(axis=1), np.arange(len(grid)), axis=1)
        used = len(grid) if self.times else 1 + int(np.flatnonzero(leaving.any(axis=0))[-1])
        events, runs = counts[:, coding.code, :used], runs_over(used)
        shown = events[events.sum(axis=1) >= scope.min_count]
        sums = runs.totals(shown)
        edges = runs.merged((sums == 0) | (sums >= scope.min_count), shown.sum(axis=0))
        edges = np.array([0, used]) if edges is None else edges
        events, leaving = (np.add.reduceat(each, edges[:-1], axis=1) for each in (events, leaving))
        return _Counted(coding, np.array(grid[:used], dtype=np.float64), edges, events, leaving)

    def _guarded_counts(self, scope: Scope) -> Rounds[_Counted]:
        """Where no count may be few, the intervals are merged before they are counted, for their censored rows too."""
        follow_up, by = self._bound(scope)
        [[seen]] = yield _counts(StatusCodes(follow_up))
        coding = _coding(follow_up, seen)
        if not self.times:
            raise ModelError("A site's `min_cell` guards the counts from which a grid is chosen. Give it `times`.")
        cover = DepartureCover(follow_up, by, coding.code, least=scope.min_count)
        [[total]] = yield _counts(cover)
        found = cover.read(total, scope)
        edges = cover.runs.merged(found.is_safe, cover.runs.singles(found.counts).sum(axis=0))
        if edges is None:
            raise ModelError("A group has too few events or censored rows for a site's `min_cell`. Merge groups.")
        ends = tuple(self.times[edge - 1] for edge in edges[1:])
        [[counts]] = yield _counts(Departures(follow_up, by, coding.code, ends))
        counts = counts.reshape(-1, 2, len(ends))
        return _Counted(coding, np.array(self.times, dtype=np.float64), edges, counts[:, 1], counts.sum(axis=1))

    def _curve(self, counted: _Counted, scope: Scope) -> Curve:
        (follow_up, by), times = self._bound(scope), counted.grid[counted.edges[1:] - 1]
        names = np.array([", ".join(each) or "all" for each in itertools.product(*(v.levels for v in by))], object)
        has_rows = counted.leaving.any(axis=1)
        groups, events = names[has_rows], counted.events[has_rows]
        at_risk = np.cumsum(counted.leaving[has_rows, ::-1], axis=1)[:, ::-1]
        is_hidden = events.any(axis=1) & (events.sum(axis=1) < scope.min_count)
        survival, se, ci = product_limit(at_risk, events)
        survival[is_hidden] = se[is_hidden] = ci[is_hidden] = np.nan
        merged, warnings = np.setdiff1d(counted.grid, times), list(counted.coding.warnings)
        if not has_rows.all():
            warnings.append(f"No row is in {listed(map(quoted, names[~has_rows]))}, so the curve leaves that out.")
        if is_hidden.any():
            warnings.append(f"Too few people have an event in {listed(map(quoted, groups[is_hidden]))} to show when.")
        if self.times and len(merged):
            lost = listed(map(number, merged), 12)
            warnings.append(f"Some intervals had too few people, and were merged. That drops these times: {lost}.")
        return Curve(
            name=self.name,
            formula=self.formula,
            time=follow_up.time.name,
            event=counted.coding.words,
            by=tuple(variable.name for variable in by),
            n=int(at_risk[:, 0].sum()),
            groups=tuple(groups),
            times=times,
            at_risk=tuple(map(tuple, at_risk.tolist())),
            events=tuple(map(tuple, np.where(is_hidden[:, None], np.array(None), events).tolist())),
            survival=survival,
            se=se,
            ci=ci,
            median=np.array([median_of(each, times) for each in survival]),
            median_ci=np.array([[median_of(end, times) for end in each.T] for each in ci]),
            logrank=log_rank(at_risk, events),
            step=None if self.times else float(counted.grid[0]),
            merged=merged,
            subset=self.subset or None,
            warnings=tuple(warnings),
        )


def _coding(follow_up: FollowUp, seen: Integers) -> Coding:
    if not seen.any():
        raise ModelError("No row is left: none has all of its columns, or meets the subset.")
    return follow_up.coding(seen)
