"""What a site sums for the strata of a Cox model that lie within it. Their partial likelihood is exact."""

from dataclasses import replace

import numpy as np

from gramfed_core.analyses.survival.cox_columns import FEWEST_IN_A_MODEL, CoxTransform, packed, packed_width
from gramfed_core.analyses.survival.cox_rows import Point, PointTransform
from gramfed_core.analyses.survival.follow_up import EVENT
from gramfed_core.analyses.survival.risks import CoxRows, Risks
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block
from gramfed_core.engine.transform import SiteFacts, Weighted, required
from gramfed_core.estimation.objective import Quadratic
from gramfed_core.estimation.start import ridge_fit


def _own_fit(rows: CoxRows) -> Quadratic | None:
    """Return the unpenalised derivatives near the fit under a ridge of 1 on each standardised term.

    It is only a start, so it leaves out any offset.
    """
    unit = float(rows.sets.events.weights.mean())

    def derivatives(coef: Floats) -> tuple[float, Floats, Floats]:
        risks = Risks(rows, coef @ rows.x)
        return -2 * risks.loglik(), *risks.plain_derivatives

    variances = np.einsum("ij,ij->i", rows.x, rows.x) / rows.sets.is_used.sum()
    optimum = ridge_fit(derivatives, unit * np.where(variances > 0, variances, 1.0))
    return optimum.last if optimum else None


class CoxStart(CoxTransform):
    """A site's part of the start: at its own ridge fit β, Hβ + g and H. A site with hardly any event gives zeros."""

    @property
    def width(self) -> int:
        return packed_width(self.model)

    def describe(self) -> str:
        return f"the site's score and information at its own ridge fit of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        follow_up, nothing = self.model.follow_up, (np.zeros((1, self.width)), None)
        codes = follow_up.codes(block)
        if (codes == 1).all() and not follow_up.has_fixed_coding:  # only the pool can tell what 1 means
            return nothing
        code = EVENT if follow_up.has_fixed_coding else max(int(codes.max()), 1)
        rows = Point(self.model, code, np.zeros(len(self.model.regressors))).local_rows(block, site)
        if rows is None or len(rows.sets.events) < FEWEST_IN_A_MODEL or (own := _own_fit(rows)) is None:
            return nothing
        return packed(own.information @ own.at + own.score, own.information)[None], None


class PartialLikelihood(PointTransform):
    """One row for the site: the weight of its events, its log-likelihood with and without the terms, and its score and
    information."""

    @property
    def width(self) -> int:
        return 3 + packed_width(self.model)

    def describe(self) -> str:
        return f"the site's events, partial likelihood, score and information at each step of {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        if (risks := required(self.at).local_risks(block, site)) is None:
            return np.zeros((1, self.width)), None
        rows = risks.rows
        null = site.kept("Cox: null", rows.sets, lambda: Risks(replace(rows, x=rows.x[:0]), rows.offset).loglik())
        figures = rows.sets.events.weights.sum(), risks.loglik(), null
        return np.append(figures, packed(*risks.plain_derivatives))[None], None
