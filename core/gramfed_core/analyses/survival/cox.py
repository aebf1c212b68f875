"""Cox regression, with Efron's method for ties."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core import limits
from gramfed_core.analyses.families import ProportionalHazard
from gramfed_core.analyses.inference import tabulate
from gramfed_core.analyses.results.cox_figures import Baseline, ProportionalHazards
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method, Problem, Specification
from gramfed_core.analyses.survival.common_baseline import CommonBaseline
from gramfed_core.analyses.survival.follow_up import FollowUp, features_of
from gramfed_core.analyses.survival.life_table import count_groups
from gramfed_core.analyses.survival.likelihood import CoxColumns, CoxQuadratic, ScoreResiduals
from gramfed_core.analyses.survival.within_sites import CoxStart, WithinSites, unpacked
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import PlanError
from gramfed_core.estimation.newton import Optimum
from gramfed_core.estimation.scores import ScoreSolution
from gramfed_core.names import listed, quoted

_ERRORS = ("classical", "hc0", "hc1", "cluster")


def _check(stated: Specification, follow_up: FollowUp) -> None:
    if stated.family not in ("gaussian", "cox"):
        raise PlanError(f'Surv() makes it a Cox model, so leave out family = "{stated.family}".')
    if stated.errors not in _ERRORS:
        raise PlanError(f'a Cox model has no errors = "{stated.errors}". For R\'s robust = TRUE, write "hc0".')
    if not parse_formula(stated.formula).terms:
        raise PlanError("a Cox model has no intercept, so it needs a term. For survival alone, write a [[curve]].")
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
    """A Cox model. Its first round gives a start and counts the events, and the objective says what rounds follow."""

    title = "a Cox model"
    keys = Method.keys | {"impute", "heterogeneity", "family", "times"}
    absorbs_intercept = True

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        return (ProportionalHazard.kind,)

    def __init__(self, stated: Specification, scope: Scope) -> None:
        try:
            self.follow_up = FollowUp.of(parse_formula(stated.formula), stated.times, scope.catalogue)
            _check(stated, self.follow_up)
        except PlanError as error:
            raise PlanError(f"Model {quoted(stated.name)}: {error}") from None
        super().__init__(replace(stated, family="cox"), scope)
        self.model = CoxColumns(self.follow_up, self.design.regressors, self.offset)
        self.columns = ScoreResiduals(self.model).columns
        [self.duration] = features_of(self.follow_up.time)
        self.objective = (WithinSites if self.follow_up.by_site else CommonBaseline)(self.model, self.term_titles)

    @property
    def outcomes(self) -> tuple[Feature, ...]:
        strata = (variable for variable in self.follow_up.strata if variable.levels)
        return tuple(each for variable in (self.follow_up.status, *strata) for each in features_of(variable))

    def check(self, block: Block) -> None:
        self.follow_up.check(block)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.objective.later(), *self.errors.later(ScoreResiduals(self.model))]

    def run(self) -> Rounds[Model]:
        [[plain], [own], [counted]], empty = yield from self.first_round(
            Query(Columns(tuple(filter(None, (*self.design.regressors, self.offset))))),
            Query(CoxStart(self.model), shape=Shape.SUMS),
            self.objective.first_query(),
        )
        names, end = self.design.terms, self.follow_up.end
        pulls, information = unpacked(own.total(), len(names))
        self.objective.omit = empty.omitted
        start = self.objective.solve(information, pulls).move
        coding = yield from self.objective.prepare(counted, plain, start)
        optimum, aliases = yield from self.objective.maximise(start)
        kept, last = optimum.first_step.kept, optimum.last
        influence, loglik = optimum.step.inverse[:, kept], -last.loss / 2
        solution = _CoxSolution(ScoreResiduals(self.model, last.residuals), plain.n, influence[kept], influence)
        variance = yield from self.errors.covariance(solution)
        strata = (SITE,) * self.follow_up.by_site + tuple(each.name for each in self.follow_up.strata)
        return tabulate(
            self,
            kept,
            optimum.estimate[kept],
            variance.vcov,
            empty=empty,
            infinite=optimum.infinite,
            aliases={
                names[j]: {names[i]: multiple for i, multiple in zip(kept, each.tolist(), strict=True) if multiple}
                for j, each in aliases.items()
            },
            df=None,
            clusters=variance.clusters,
            warnings=[*coding.warnings, *self.objective.warnings(optimum), *self._dropped(aliases)],
            n=plain.n,
            df_resid=plain.n - len(kept),
            events=round(last.size),
            loglik=loglik,
            null_loglik=last.null_loglik,
            aic=2 * (len(kept) - loglik),
            iterations=self.objective.steps,
            baseline=Baseline(coding.words, strata, (), end if end < math.inf else None, self.objective.intervals),
            proportional_hazards=self._test(optimum),
        )

    def problem_outline(self) -> Sequence[Sequence[Query]]:
        rounds = self.objective.later()
        return rounds[: len(rounds) - self.objective.most_steps + 1]

    def problem(self, like: Problem | None) -> Rounds[Problem]:
        columns = Columns(tuple(filter(None, (*self.design.regressors, self.offset))))
        [[plain], [counted]], empty = yield from self.first_round(Query(columns), self.objective.first_query())
        objective, terms = self.objective, list(range(len(self.design.terms)))
        objective.omit, start = (like.empty if like else empty).omitted, np.zeros(len(terms))
        yield from objective.prepare(counted, plain, start)
        kept, objective.most_gain = [j for j in terms if j not in objective.omit], 4 * objective.events
        given = plain, plain.weight, objective.events, plain.n, empty, lambda at: at[kept], kept
        return Problem(objective, start, terms, *given)

    def _dropped(self, aliases: Iterable[int]) -> list[str]:
        dropped = listed(self.term_titles[j] for j in aliases)
        return [f"Dropped as constant within strata, or collinear with earlier terms: {dropped}."] if dropped else []

    def _test(self, optimum: Optimum[CoxQuadratic]) -> ProportionalHazards | None:
        terms: dict[str, list[int]] = {}
        for place in optimum.first_step.kept:
            terms.setdefault(":".join(self.design.parts[place]), []).append(place)
        step = optimum.step
        return None if optimum.infinite else optimum.last.trend.tested(terms, step.inverse, step.move)
