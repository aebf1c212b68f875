"""[[curve]]: Kaplan–Meier estimates by group, on the exact times."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.model_keys import read_times
from gramfed_core.analyses.survival.follow_up import FollowUp, bound, tied_to
from gramfed_core.analyses.survival.kaplan_meier import Curve
from gramfed_core.analyses.survival.life_table import ExitCounts, LifeTable, count_groups, life_table
from gramfed_core.analyses.survival.product_limit import log_rank, product_limit
from gramfed_core.data.features import Block
from gramfed_core.data.formula import Formula, parse_formula
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.query import Query
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted
from gramfed_core.settings import Settings

_EXAMPLE = 'formula = "Surv(time, status) ~ arm"'
_TOO_MANY_TIMES = (
    "There are too many distinct times to find each, so neighbouring ones were tied, in spans that hold a 10,000th of "
    "the rows at most. For an exact curve, round the time in the formula, as in Surv(round(time), status)."
)


@frozen
class KaplanMeier(Analysis):
    """A [[curve]]. `times` says where to report it, and follow-up ends at the last of them."""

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

    def _tally(self, scope: Scope) -> ExitCounts:
        formula = parse_formula(self.formula)
        try:
            by = tuple(dict.fromkeys(bound(tree, scope.catalogue) for term in formula.terms for tree in term))
            for variable in (variable for variable in by if not variable.levels):
                raise PlanError(f"{quoted(variable.name)} is no category. List its [levels], or cut() it.")
            if count_groups(by) > limits.CURVE_GROUPS:
                raise PlanError(f"it has more than {limits.CURVE_GROUPS} groups.")
            return ExitCounts(FollowUp.of(formula, self.times, scope.catalogue), by)
        except PlanError as error:
            raise PlanError(f"Curve {quoted(self.name)}: {error}") from None

    def check(self, scope: Scope) -> Callable[[Block], None]:
        return self._tally(scope).follow_up.check

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return self._tally(scope).later()

    def run(self, scope: Scope) -> Rounds[Curve]:
        tally = self._tally(scope)
        [[counts]] = yield [tally.first_query()]
        return self._curve(tally, (yield from life_table(tally, counts)))

    def _curve(self, tally: ExitCounts, table: LifeTable) -> Curve:
        names = [", ".join(each) or "all" for each in itertools.product(*(variable.levels for variable in tally.by))]
        groups = [group for group in table.groups if len(group.times)]
        empty = [name for name, group in zip(names, table.groups, strict=True) if not len(group.times)]
        warnings = [*table.coding.warnings, *([] if table.is_exact else [_TOO_MANY_TIMES])]
        if empty:
            warnings.append(f"No row is in {listed(map(quoted, empty))}, so the curve leaves that out.")
        distinct = np.unique(np.concatenate([group.times for group in groups]))
        times = np.array(self.times, dtype=np.float64) if self.times else distinct
        tied = tied_to(distinct, times)
        curves, sizes = [product_limit(group) for group in groups], [int(group.leaving.sum()) for group in groups]
        reported, medians = [curve.at(tied) for curve in curves], np.array([curve.medians() for curve in curves])
        return Curve(
            name=self.name,
            formula=self.formula,
            time=tally.follow_up.time.name,
            event=table.coding.words,
            by=tuple(variable.name for variable in tally.by),
            n=sum(sizes),
            groups=tuple(name for name, group in zip(names, table.groups, strict=True) if len(group.times)),
            times=times,
            at_risk=tuple(tuple(group.at_risk(tied).tolist()) for group in groups),
            events=tuple(tuple(group.events_between(tied).tolist()) for group in groups),
            survival=np.array([each.survival for each in reported]),
            se=np.array([each.se for each in reported]),
            ci=np.array([each.ci for each in reported]),
            median=medians[:, 0],
            median_ci=medians[:, 1:],
            logrank=log_rank(groups),
            subset=self.subset or None,
            warnings=tuple(warnings),
            sizes=tuple(sizes),
            steps=tuple(curves),
            end=float(times[-1]) if self.times else None,
        )
