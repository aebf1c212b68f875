"""Cox regression, and Fine and Gray's for competing risks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.families import ProportionalHazard
from gramfed_core.analyses.inference import tabulate
from gramfed_core.analyses.results.cox_figures import Baseline, ProportionalHazards, Trend
from gramfed_core.analyses.results.event_counts import EventCounts, count_events
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Problem, Specification
from gramfed_core.analyses.survival.cox_columns import CoxColumns, ScoreResiduals, unpacked
from gramfed_core.analyses.survival.follow_up import FollowUp, features_of
from gramfed_core.analyses.survival.life_table import count_groups
from gramfed_core.analyses.survival.objective import CoxObjective, queries_of
from gramfed_core.analyses.survival.product_limit import median_follow_up
from gramfed_core.analyses.survival.review import EventsByTerm
from gramfed_core.analyses.survival.reviewed_fit import diagnose, fit_cox, fit_outline
from gramfed_core.analyses.survival.within_sites import CoxStart
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.shared_rounds import in_shared_rounds
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import PlanError
from gramfed_core.estimation.sandwich import Covariance
from gramfed_core.estimation.scores import ScoreSolution
from gramfed_core.estimation.step import NewtonStep
from gramfed_core.names import listed, quoted

_ERRORS = ("classical", "auto", "hc0", "hc1", "cluster", "survey")


def _check(stated: Specification, follow_up: FollowUp) -> None:
    if stated.family not in ("gaussian", "cox"):
        raise PlanError(f'Surv() makes it a Cox model, so leave out family = "{stated.family}".')
    if stated.errors not in _ERRORS:
        raise PlanError(f'a Cox model has no errors = "{stated.errors}". For R\'s robust = TRUE, write "hc0".')
    if not parse_formula(stated.formula).terms:
        raise PlanError("a Cox model has no intercept, so it needs a term. For survival alone, write a [[curve]].")
    if stated.cause and follow_up.start:
        raise PlanError("Fine and Gray's model takes no late entry. Leave out `cause`, and censor the other causes.")
    if stated.cause and stated.errors == "classical" and not stated.penalty:
        raise PlanError("Fine and Gray's model needs robust errors. Leave out `errors`.")
    if follow_up.by_site:
        return
    for variable in (variable for variable in follow_up.strata if not variable.levels):
        raise PlanError(f"the sites share the strata of {quoted(variable.name)}, so list them under [levels].")
    if count_groups(follow_up.strata) > limits.LEVELS:
        raise PlanError(f"the sites can share {limits.LEVELS:,} strata at most. Use fewer, or add strata(@site).")


class _CoxSolution(ScoreSolution):
    """A Cox fit. As in R, its clustered errors have no small-sample factor."""

    def cluster_factor(self, clusters: int) -> float:
        return 1.0


class Cox(Method):
    """A Cox model. Its first round gives a start and the life table, and reviewed_fit.py has the rest."""

    title = "a Cox model"
    keys = Method.keys | {"impute", "heterogeneity", "family", "times", "weights", "ties", "cause"}
    absorbs_intercept = True

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return (ProportionalHazard.kind,)

    def __init__(self, stated: Specification, scope: Scope) -> None:
        try:
            formula = parse_formula(stated.formula)
            self.follow_up = FollowUp.of(formula, stated.times, scope.catalogue, stated.weights, stated.cause)
            _check(stated, self.follow_up)
        except PlanError as error:
            raise PlanError(f"Model {quoted(stated.name)}: {error}") from None
        super().__init__(replace(stated, family="cox"), scope)
        self.ties = stated.ties or ("breslow" if stated.cause else "efron")  # as in R's crr and coxph
        self.model = CoxColumns(self.follow_up, self.design.regressors, self.offset, self.ties == "efron")
        self.columns = self.model.columns
        [self.duration] = features_of(self.follow_up.time)
        self.objective = CoxObjective(self.model, self.term_titles)

    @property
    def outcomes(self) -> tuple[Feature, ...]:
        strata = (variable for variable in self.follow_up.strata if variable.levels)
        return tuple(each for variable in (self.follow_up.status, *strata) for each in features_of(variable))

    def check(self, block: Block) -> None:
        self.follow_up.check(block)

    @property
    def _moments_query(self) -> Query:
        return Query(Columns(tuple(filter(None, (*self.design.regressors, self.offset))), self.follow_up.weights))

    def later(self) -> Iterable[Sequence[Query]]:
        table, fit = self.objective.table_outline(), fit_outline(self.objective)
        # The life table is found before the steps or, with strata(@site), beside them. The errors go beside the last.
        before, counts = table, queries_of([EventsByTerm(self.model)])
        if self.follow_up.by_site:
            before, fit = [], [queries + table[0] for queries in fit[: len(table)]] + fit[len(table) :]
        errors = ([*queries, *fit[-1]] for queries in self.errors.later(ScoreResiduals(self.model)))
        return [*before, fit[0] + counts, *fit[1:], *errors]

    def run(self) -> Rounds[Model]:
        objective, names = self.objective, self.design.terms
        [[plain], [own], *counted], empty = yield from self.first_round(
            self._moments_query,
            Query(CoxStart(self.model), shape=Shape.SUMS),
            *objective.first_queries(),
        )
        pulls, information = unpacked(own.total(), len(names))
        objective.omit, objective.expects_one_step = empty.omitted, own.n == 1  # one site's start is its own fit
        yield from objective.prepare(counted, plain, self.scope.rows_read())
        start = objective.solve(information, pulls).move
        jobs: list[Rounds[Any]] = [objective.finish_table(), fit_cox(objective, start), self._count_events()]
        _, fit, counts = yield from in_shared_rounds(jobs)
        optimum, aliases, step, kept = fit.optimum, fit.aliases, fit.step, fit.optimum.first_step.kept

        influence = step.inverse[:, kept]
        solution = _CoxSolution(ScoreResiduals(self.model, fit.last.residuals), plain.n, influence[kept], influence)
        jobs = [diagnose(objective, fit), self.errors.covariance(solution)]
        diagnostics, variance = yield from in_shared_rounds(jobs)
        loglik = float(diagnostics.review.loglik + step.gain / 2)
        return tabulate(
            self,
            kept,
            fit.estimate[kept],
            variance.vcov,
            empty=empty,
            infinite=optimum.infinite,
            aliases={
                names[j]: {names[i]: multiple for i, multiple in zip(kept, each.tolist(), strict=True) if multiple}
                for j, each in aliases.items()
            },
            df=None,
            clusters=variance.clusters,
            warnings=[*objective.warnings, *self._dropped(aliases)],
            n=plain.n,
            df_resid=plain.n - len(kept),
            loglik=loglik,
            null_loglik=optimum.last.null_loglik,
            aic=2 * (len(kept) - loglik),
            iterations=objective.steps,
            baseline=self._baseline(median_follow_up(objective.table.exits.regrouped(), self.follow_up.end)),
            baseline_hazard=diagnostics.hazards or None,
            gap=fit.gap,
            concordance=diagnostics.concordance,
            proportional_hazards=None if optimum.infinite else self._test(diagnostics.review.trend, step),
            events=objective.events,
            event_counts=counts,
            **variance.figures,
        )

    def _count_events(self) -> Rounds[EventCounts | None]:
        """Count the events by group. The same sums settle errors = "auto"."""
        [[sums]] = yield queries_of([EventsByTerm(self.model, self.objective.origin)])
        total = sums.total()
        if self.stated.errors == "auto":
            self.stated = replace(self.stated, errors="hc0" if total[0] else "classical")
            self.errors = self.errors if total[0] else Covariance()
        return count_events(self.design, *np.split(total[1:], 3), is_share=False)

    def _baseline(self, follow_up: float) -> Baseline:
        intervals, end = self.objective.origin.intervals, self.follow_up.end
        return Baseline(
            event=self.objective.table.coding.words,
            strata=(SITE,) * self.follow_up.by_site + tuple(each.name for each in self.follow_up.strata),
            times=(),
            end=end if end < math.inf else None,
            intervals=len(intervals) if intervals else None,
            ties=self.ties,
            cause=self.stated.cause or None,
            median_follow_up=None if math.isnan(follow_up) else follow_up,
        )

    def problem_outline(self) -> Sequence[Sequence[Query]]:
        table = [] if self.follow_up.by_site else self.objective.table_outline()
        return [*table, self.objective.later()[0]]

    def problem(self, like: Problem | None) -> Rounds[Problem]:
        objective, terms = self.objective, list(range(len(self.design.terms)))
        [[plain], *counted], empty = yield from self.first_round(self._moments_query, *objective.first_queries())
        objective.omit, start = (like.empty if like else empty).omitted, np.zeros(len(terms))
        yield from objective.prepare(counted, plain, self.scope.rows_read())
        objective.halve_intervals()  # since a path has no rounds left to be fitted again
        objective.unit = plain.weight / plain.n
        objective.most_gain = 4 * objective.unit * objective.events
        kept = [j for j in terms if j not in objective.omit]
        return Problem(objective, start, terms, plain, plain.weight, plain.n, empty, lambda at: at[kept], kept)

    def _dropped(self, aliases: Iterable[int]) -> list[str]:
        dropped = listed(self.term_titles[j] for j in aliases)
        return [f"Dropped as constant within strata, or collinear with earlier terms: {dropped}."] if dropped else []

    def _test(self, trend: Trend, step: NewtonStep) -> ProportionalHazards | None:
        """Test proportional hazards. With sampling weights or competing risks, the test is not valid."""
        if self.stated.cause or (self.stated.weights and self.errors.is_robust):
            return None
        terms: dict[str, list[int]] = {}
        for place in step.kept:
            terms.setdefault(":".join(self.design.parts[place]), []).append(place)
        return trend.tested(terms, step.inverse, step.move)
