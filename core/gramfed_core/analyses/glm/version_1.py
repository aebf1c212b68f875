"""Logistic and Poisson models as version 1 fits them, for old logs and for studies with an older party."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.analyses.families import Binomial, GlmFamily, Poisson
from gramfed_core.analyses.glm.irls import Irls, Step
from gramfed_core.analyses.glm.method import Reweighting
from gramfed_core.analyses.glm.rows import AtStep, Figures, Point
from gramfed_core.analyses.inference import rank_warnings
from gramfed_core.analyses.results.model import Model
from gramfed_core.data.features import Block
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments

FAMILIES = (Binomial(), Poisson())


class Deviance(AtStep):
    """Each row's deviance."""

    @property
    def width(self) -> int:
        return 1

    def describe(self) -> str:
        return f"each row's deviance at each {self.family.adjective} step"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows = self.source.read(block, site)
        return self.family.deviance(rows.y, self.predictor(rows))[:, None], rows.weights


@frozen
class Outcome(Transform):
    """y and, for counts, y·log y and log y!."""

    source: Columns
    is_count: bool

    @property
    def columns(self) -> Columns:
        return self.source

    @property
    def width(self) -> int:
        return 3 if self.is_count else 1

    def describe(self) -> str:
        return self.source.describe() + (", with the logs that its likelihood needs" if self.is_count else "")

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        from scipy.special import gammaln, xlogy

        y, prior = self.source.apply(block, site)
        if self.is_count:
            return np.hstack([y, xlogy(y, y), gammaln(y + 1)]), prior
        problem = "is not 0 or 1. A proportion needs a newer gramfed at every party."
        block.require((y[:, 0] == 0) | (y[:, 0] == 1), self.source.features[0].name, problem)
        return y, prior


def _null_deviance_and_best(outcome: Moments, family: GlmFamily, *, intercept: bool) -> tuple[float, float]:
    """The deviance with no regressors, and the log-likelihood of a perfect fit."""
    y, weight = float(outcome.mean()[0]), outcome.weight
    if isinstance(family, Binomial):
        share = y if intercept else 0.5
        return -2 * weight * (y * math.log(share) + (1 - y) * math.log1p(-share)), 0.0
    y_log_y, log_factorial = outcome.mean()[1:].tolist()
    rate = y if intercept else 1.0
    return 2 * weight * (y_log_y - y * math.log(rate) - y + rate), weight * (y_log_y - y - log_factorial)


class _Irls(Irls):
    last_move = 1e-20

    def queries(self, at: Point | None) -> list[Query]:
        return [Query(self.working(at)), Query(Deviance(self.source, self.family, at))]

    def figures(self, total: Any) -> Figures:
        return Figures(total.weight * float(total.mean()[0]), math.nan, 0.0, 0.0, 1.0)

    def is_worse(self, step: Step, last: Step) -> bool:
        return step.loss > last.loss * (1 + 1e-8) + 1e-8 * self.problem.unit

    def is_small(self, step: Step) -> bool:
        return step.gain < 1e-10 * self.problem.unit

    def examine(self, step: Step) -> Rounds[Point | None]:
        raise self.separation(step)


class FirstReweighting(Reweighting):
    """Any separation costs the whole model, and the likelihood comes from sums that cancel at huge counts."""

    def irls(self) -> Irls:
        return _Irls(self, self.source, self.family)

    def run(self) -> Rounds[Model]:
        design, is_count = self.design, isinstance(self.family, Poisson)
        response = Columns((design.response,), self.columns.weights)
        [outcome], [start] = yield [Query(Outcome(response, is_count)), Query(self.start)]
        if not start.n:
            raise ModelError("No row has a positive weight.")
        first, mean = self.solve(start, design.intercept), float(outcome.mean()[0])
        warnings, irls = rank_warnings(first, design.terms), self.irls()
        problem = self.problem(start, first, outcome.n, mean, outcome, 1.0, is_binary=response.weights is None)
        last = yield from irls.run(problem, start, None)
        null_deviance, best = _null_deviance_and_best(outcome, self.family, intercept=design.intercept)
        figures = last.figures._replace(loglik=best - last.figures.deviance / 2)
        model = yield from self.table(irls, replace(last, figures=figures), self.empty_levels(start, []), warnings)
        model = replace(model, null_deviance=null_deviance)
        if is_count and mean > 1e8:
            caution = "At counts this large, an older gramfed among the parties leaves the AIC few digits."
            return replace(model, cautions=(*model.cautions, caution))
        return model
