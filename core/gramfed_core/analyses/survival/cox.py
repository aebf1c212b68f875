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
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.analyses.survival.common_baseline import CommonBaseline
from gramfed_core.analyses.survival.efron import portable_product
from gramfed_core.analyses.survival.follow_up import FollowUp, features_of
from gramfed_core.analyses.survival.life_table import count_groups
from gramfed_core.analyses.survival.likelihood import CoxColumns, CoxSlope, Fitted, Influence
from gramfed_core.analyses.survival.newton import STEPS, Step, Top, climb
from gramfed_core.analyses.survival.within_sites import OwnFit, WithinSites, unpacked
from gramfed_core.array_types import Floats
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.moments.moments import rounded_gram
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


class Cox(Method):
    """The first round gives a start, and counts the events. The likelihood says what rounds follow."""

    title = "a Cox model"
    keys = Method.keys | {"heterogeneity", "family", "times"}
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
        self.columns = Influence(self.model).columns
        [self.duration] = features_of(self.follow_up.time)
        self.likelihood = (WithinSites if self.follow_up.by_site else CommonBaseline)(self.model)

    @property
    def outcomes(self) -> tuple[Feature, ...]:
        strata = (variable for variable in self.follow_up.strata if variable.levels)
        return tuple(each for variable in (self.follow_up.status, *strata) for each in features_of(variable))

    def check(self, block: Block) -> None:
        self.follow_up.check(block)

    def later(self) -> Iterable[Sequence[Query]]:
        return [*self.likelihood.later(STEPS), *([[self._influence(None)]] if self.errors.is_robust else [])]

    def run(self) -> Rounds[Model]:
        [[plain], [own], [counted]], empty = yield from self.first_round(
            Query(Columns(tuple(filter(None, (*self.design.regressors, self.offset))))),
            Query(OwnFit(self.model), shape=Shape.SUMS),
            self.likelihood.first_query(),
        )
        names, end = self.design.terms, self.follow_up.end
        pulls, information = unpacked(own.total(), len(names))
        start = Step(information, pulls, empty.omitted).move
        coding = yield from self.likelihood.prepare(counted, plain, start)
        top = yield from climb(self.likelihood.slope_at, start, names, empty.omitted)
        vcov, clusters = (
            (yield from self._sandwich(top, plain.n)) if self.errors.is_robust else (top.last.inverse, None)
        )
        kept, slope = top.first.kept, top.slope
        strata = (SITE,) * self.follow_up.by_site + tuple(each.name for each in self.follow_up.strata)
        return tabulate(
            self,
            kept,
            top.coef[kept],
            vcov[np.ix_(kept, kept)],
            empty=empty,
            infinite=top.infinite,
            aliases={
                names[j]: {names[i]: multiple for i, multiple in zip(kept, each.tolist(), strict=True) if multiple}
                for j, each in top.first.aliases.items()
            },
            df=None,
            clusters=clusters,
            warnings=[*coding.warnings, *self.likelihood.warnings(top), *self._dropped(top)],
            n=plain.n,
            df_resid=plain.n - len(kept),
            events=slope.events,
            loglik=slope.loglik,
            null_loglik=slope.null_loglik,
            aic=2 * (len(kept) - slope.loglik),
            iterations=top.steps,
            baseline=Baseline(coding.words, strata, (), end if end < math.inf else None, self.likelihood.intervals),
            proportional_hazards=self._test(top),
        )

    def _dropped(self, top: Top[CoxSlope]) -> list[str]:
        dropped = listed(self.design.terms[j] for j in top.first.aliases)
        return [f"Dropped as constant within strata, or collinear with earlier terms: {dropped}."] if dropped else []

    def _test(self, top: Top[CoxSlope]) -> ProportionalHazards | None:
        terms: dict[str, list[int]] = {}
        for place in top.first.kept:
            terms.setdefault(":".join(self.design.parts[place]), []).append(place)
        return None if top.infinite else top.slope.trend.tested(terms, top.last.inverse, top.last.move)

    def _influence(self, at: Fitted | None) -> Query:
        grouping = self.cluster.grouping if self.cluster.column else None
        return Query(Influence(self.model, at), grouping, Shape.SUMS if self.cluster.is_shared else Shape.GRAM)

    def _sandwich(self, top: Top[CoxSlope], n: int) -> Rounds[tuple[Floats, int | None]]:
        """Return Lin and Wei's covariance, and the number of clusters. As in R, clusters bring no factor."""
        inverse = top.last.inverse
        scales = np.sqrt(np.where(np.diag(inverse) > 0, np.diag(inverse), 1.0))
        [totals] = yield [self._influence(Fitted(top.slope.residuals, inverse / scales))]
        if self.cluster.is_shared:
            levels = np.array([level.total() for level in totals if level.n])
            products, count = portable_product(levels, levels), len(levels)
        else:
            products = rounded_gram(totals[0], np.zeros(len(scales)))[1:, 1:]
            count = totals[0].n
        if self.cluster.column and count < 2:
            raise ModelError("Clustered errors need two clusters or more.")
        factor = n / (n - len(top.first.kept)) if self.stated.errors == "hc1" else 1.0
        return products * np.outer(scales, scales) * factor, count if self.cluster.column else None
