"""[[curve]]: Kaplan–Meier estimates or cumulative incidence by group, on the exact times."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.model_keys import read_times
from gramfed_core.analyses.survival.exits import Exits
from gramfed_core.analyses.survival.follow_up import ENTRY, FollowUp, bound, tied_to
from gramfed_core.analyses.survival.kaplan_meier import Curve
from gramfed_core.analyses.survival.life_table import (
    ExitCounts,
    LifeTable,
    count_groups,
    group_names,
    life_table,
    weights_outline,
    with_weights,
)
from gramfed_core.analyses.survival.product_limit import (
    cumulative_incidence,
    median_follow_up,
    product_limit,
    restricted_mean,
)
from gramfed_core.analyses.survival.rank_tests import SiteRankScores, gray_causes, rank_scores, rank_test
from gramfed_core.array_types import Floats
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import SITE, Block
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.data.syntax import THE_SITE, Tree
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.digits import number
from gramfed_core.engine.query import Query, Shape
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted
from gramfed_core.settings import Settings

_EXAMPLE = 'formula = "Surv(time, status) ~ arm"'
_TOO_MANY_TIMES = (
    "There are too many distinct times to find each, so neighbouring ones were tied, in spans that hold a 10,000th of "
    "the rows at most. For an exact curve, round the time in the formula, as in Surv(round(time), status)."
)


def _group(tree: Tree, catalogue: Catalogue) -> Variable:
    """Bind a category. A comparison that is kept as a number becomes one of 0 and 1."""
    variable = bound(tree, catalogue)
    if variable.expression.is_truth and not variable.levels:
        return Variable(variable.name, variable.expression, ("0", "1"))
    if not variable.levels:
        raise PlanError(f"{quoted(variable.name)} is no category. List its [levels], or cut() it.")
    return variable


def _counts(values: Iterable[Floats]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(each.astype(np.int64).tolist()) for each in values)


def _events_between(group: Exits, times: Floats) -> Floats:
    """Return the events at or before each of `times`, and after the one before it."""
    return np.diff(np.append(0, np.cumsum(group.events))[np.searchsorted(group.times, times, side="right")], prepend=0)


def _incidence(groups: Sequence[Exits], causes: Sequence[str], times: Floats) -> dict[str, Any]:
    """Return the fields of a `Curve` that hold each cause's cumulative incidence."""
    steps = {cause: tuple(cumulative_incidence(each, k) for each in groups) for k, cause in enumerate(causes, 1)}
    keys = {"incidence": "survival", "incidence_se": "se", "incidence_ci": "ci"}
    return {
        key: {cause: np.array([getattr(each.at(times), part) for each in own]) for cause, own in steps.items()}
        for key, part in keys.items()
    } | {
        "incidence_steps": steps,
        "cause_events": {
            cause: tuple(int(each.rows[:, k].sum()) for each in groups) for k, cause in enumerate(causes, 1)
        },
    }


def _restricted_means(groups: Sequence[Exits], until: float) -> dict[str, Any]:
    """Return the fields of a `Curve` that hold the restricted means, and their differences from the first group's."""
    means, errors = np.array([restricted_mean(group, until) for group in groups]).T
    differences = {
        "rmst_difference": means[1:] - means[0],
        "rmst_difference_se": np.sqrt(errors[1:] ** 2 + errors[0] ** 2),
    }
    return {"rmst_time": until, "rmst": means, "rmst_se": errors, **differences}


@frozen
class KaplanMeier(Analysis):
    """A [[curve]]. `times` says where to report it, and follow-up ends at the last of them."""

    formula: str
    times: tuple[float, ...] = ()
    subset: str = ""
    weights: str = ""
    rmst: float | None = None  # the time to which the mean is restricted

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
        plain = Formula(text, formula.response, formula.terms, True, time=formula.time)
        if replace(formula, start=None, strata=()) != plain or formula.has_dot:
            raise table.error("formula", "can have only categories and strata() on its right, or 1 for all rows.")
        times, rmst = read_times(table), table.number("rmst", 1, 0, 1e300) if "rmst" in table.values else None
        if rmst is not None and not 0 < rmst <= (times[-1] if times else math.inf):
            raise table.error("rmst", "must be a time above 0, and not after the last of `times`.")
        return cls(name, text, times, read_expression(table, "subset"), table.text("weights"), rmst)

    @property
    def kinds(self) -> Iterable[str]:
        return (*super().kinds, *["weights"] * bool(self.weights))

    @property
    def formulas(self) -> Iterable[Formula]:
        return (parse_formula(self.formula),)

    @property
    def condition(self) -> str:
        return self.subset

    def _tally(self, scope: Scope) -> tuple[ExitCounts, tuple[Variable, ...]]:
        """Return the counts by strata and then by group, and the categories that make the groups."""
        formula, catalogue = parse_formula(self.formula), scope.catalogue
        try:
            by = tuple(dict.fromkeys(_group(tree, catalogue) for term in formula.terms for tree in term))
            follow_up = FollowUp.of(formula, self.times, catalogue, self.weights)
            strata = tuple(_group(tree, catalogue) for tree in formula.strata if tree != THE_SITE)
            if formula.strata and not by:
                raise PlanError("strata() stratifies the test of a curve's groups. For a curve in each, leave it out.")
            if count_groups(by) > limits.CURVE_GROUPS or count_groups(by + strata) > limits.LEVELS:
                raise PlanError(f"it has more than {limits.CURVE_GROUPS} groups, or {limits.LEVELS:,} with its strata.")
            return ExitCounts(follow_up, strata + by), by
        except PlanError as error:
            raise PlanError(f"Curve {quoted(self.name)}: {error}") from None

    def check(self, scope: Scope) -> Callable[[Block], None]:
        return self._tally(scope)[0].follow_up.check

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        tally, by = self._tally(scope)
        by_site = [[Query(SiteRankScores(tally, groups=count_groups(by)), shape=Shape.SUMS)]] * tally.follow_up.by_site
        return [*tally.later(), *weights_outline(tally), *by_site]

    def run(self, scope: Scope) -> Rounds[Curve]:
        tally, by = self._tally(scope)
        [[counts]] = yield [tally.first_query()]
        table = yield from with_weights(tally, (yield from life_table(tally, counts)))
        doubts = table.coding.doubts(tally.follow_up.status.name, scope.rows_read())
        groups, is_sampled = count_groups(by), table.exits.squares is not None
        if is_sampled and table.exits.has_entries:
            raise ModelError("A curve with late entry takes only whole numbers as `weights`. Fit a Cox model instead.")
        if tally.follow_up.by_site:
            [[sums]] = yield [Query(SiteRankScores(tally, table, groups=groups), shape=Shape.SUMS)]
            scores = sums.total().reshape(-1, 1 + groups, groups)
        else:
            scores = rank_scores(table.exits, groups, gray_causes(tally.follow_up, table.exits))
        curve = self._curve(tally.follow_up, by, table, scores)
        return replace(curve, warnings=(*doubts, *curve.warnings))

    def _warnings(self, table: LifeTable, groups: dict[str, Exits], *, lacks_gray: bool) -> Iterable[str]:
        if not table.is_exact:
            yield _TOO_MANY_TIMES
        if empty := [name for name, group in groups.items() if not len(group)]:
            yield f"No row is in {listed(map(quoted, empty))}, so the curve leaves that out."
        if lacks_gray:
            yield "Gray's test is not given, since it allows for neither late entry nor weights that are fractions."
        for name, group in groups.items():
            if self.rmst and len(group) and group.times[-1] < self.rmst and product_limit(group).survival[-1] > 0:
                yield (
                    f"Follow-up in {quoted(name)} ends before `rmst`, so its restricted mean assumes no further event "
                    f"until {number(self.rmst)}. Choose an earlier time."
                )

    def _curve(self, follow_up: FollowUp, by: Sequence[Variable], table: LifeTable, scores: Floats) -> Curve:
        names = group_names(by)
        exits = table.exits.regrouped(table.exits.groups % len(names))
        named = {name: exits.only(exits.groups == place) for place, name in enumerate(names)}
        groups = [group for group in named.values() if len(group)]
        distinct = np.unique(exits.times[exits.rows[:, :ENTRY].any(axis=1)])
        times = np.array(self.times, dtype=np.float64) if self.times else distinct
        tied, curves = tied_to(np.unique(exits.times), times), [product_limit(group) for group in groups]
        reported, medians = [curve.at(tied) for curve in curves], np.array([curve.medians() for curve in curves])
        sizes = [int(group.rows[:, :ENTRY].sum()) for group in groups]
        causes = follow_up.status.levels[1:] if follow_up.has_competing_risks else ()
        logrank, *gray = map(rank_test, scores)
        return Curve(
            name=self.name,
            formula=self.formula,
            time=follow_up.time.name,
            event=table.coding.words,
            by=tuple(variable.name for variable in by),
            n=sum(sizes),
            groups=tuple(name for name, group in named.items() if len(group)),
            times=times,
            at_risk=_counts(group.unweighted().at_risk_at(tied) for group in groups),
            events=_counts(_events_between(group.unweighted(), tied) for group in groups),
            survival=np.array([each.survival for each in reported]),
            se=np.array([each.se for each in reported]),
            ci=np.array([each.ci for each in reported]),
            median=medians[:, 0],
            median_ci=medians[:, 1:],
            logrank=logrank,
            subset=self.subset or None,
            warnings=tuple(self._warnings(table, named, lacks_gray=bool(causes and by and not gray))),
            sizes=tuple(sizes),
            steps=tuple(curves),
            end=float(times[-1]) if self.times else None,
            strata=(SITE,) * follow_up.by_site + tuple(each.name for each in follow_up.strata),
            weights=self.weights or None,
            is_robust=exits.squares is not None,
            has_late_entry=exits.has_entries,
            median_follow_up=median_follow_up(exits.regrouped(), follow_up.end),
            gray={cause: test for cause, test in zip(causes, gray, strict=False) if test},
            **_incidence(groups, causes, tied),
            **(_restricted_means(groups, self.rmst) if self.rmst else {}),
        )
