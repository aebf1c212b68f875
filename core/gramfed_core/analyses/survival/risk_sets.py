"""The partial likelihood of one site's rows, whose risk sets stay within the site."""

import numpy as np

from gramfed_core.analyses.survival.efron import Efron
from gramfed_core.analyses.survival.follow_up import is_later
from gramfed_core.analyses.survival.likelihood import CoxColumns, without_constant_terms
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.estimation.objective import Quadratic
from gramfed_core.estimation.start import ridge_fit

OVERFLOW = -1e30  # stands for a log-likelihood that is out of range, since a site cannot send infinity
_LARGEST_LOG_RISK = 300.0
_STRETCH = 8_192  # rows, whose products stay in the cache


class TimeOrder:
    """A site's rows by stratum, and then by time."""

    def __init__(self, model: CoxColumns, block: Block) -> None:
        strata, times = model.strata(block), model.follow_up.times(block)
        self.rows = np.argsort(times)
        if model.follow_up.strata:
            short = strata.astype(np.min_scalar_type(strata.max()))  # which NumPy sorts by radix
            self.rows = self.rows[np.argsort(short[self.rows], kind="stable")]
        self.times = times[self.rows]
        self.opens_stratum: Booleans = np.append(True, np.diff(strata[self.rows]) != 0)
        self.opens_time: Booleans = self.opens_stratum | np.append(True, is_later(self.times))


class RiskSets:
    """The rows that are at risk at some event, each in its cell. efron.py explains the cells."""

    def __init__(self, model: CoxColumns, block: Block, code: int) -> None:
        order = TimeOrder(model, block)
        is_event = model.follow_up.events(block, code)[order.rows]
        strata, moments = np.cumsum(order.opens_stratum) - 1, np.cumsum(order.opens_time) - 1
        counts = np.bincount(moments[is_event], minlength=moments[-1] + 1)
        firsts = np.flatnonzero(order.opens_time)[counts > 0]  # the first row of each slot
        self.events, self.times = counts[counts > 0], order.times[firsts]
        self._lengths = np.unique(strata[firsts], return_counts=True)[1]
        slots = (np.cumsum(counts > 0) - 1)[moments]
        used = np.append(strata[firsts], -1)[slots] == strata
        self.rows, self.cells, self._is_event = order.rows[used], (2 * slots + ~is_event)[used], is_event[used]
        starts = np.flatnonzero(np.diff(strata[used], prepend=-1))
        self.x = np.empty((len(self.rows), len(model.regressors)), order="F")
        for column, feature in zip(self.x.T, model.regressors, strict=True):
            column[:] = _centred(block.column(feature).take(self.rows), starts)
        self.offset = _centred(model.offsets(block).take(self.rows), starts)

    def at(self, coef: Floats, *, with_offset: bool = True) -> "Risks":
        return Risks(self, self.x @ coef + self.offset * with_offset)

    def efron(self, risks: Floats, x: Floats) -> Efron:
        # A column at a time, since a product of all would be as large as the table.
        sums = [np.bincount(self.cells, risks * column, 2 * len(self.events)) for column in (1.0, *x.T)]
        return Efron(self._lengths, self.events, np.column_stack(sums))

    def loglik(self, eta: Floats, efron: Efron) -> float:
        is_in_range = eta.max() < _LARGEST_LOG_RISK and eta[self._is_event].min() > -_LARGEST_LOG_RISK
        return float(eta[self._is_event].sum()) - efron.log_sizes() if is_in_range else 2 * OVERFLOW

    def null_loglik(self) -> float:
        return self.loglik(self.offset, self.efron(_risks(self.offset), self.x[:, :0]))

    def own_fit(self) -> Quadratic | None:
        """Return the unpenalised derivatives near the fit under a ridge of 1 on each standardised term.

        It is only a start, so it leaves out any offset.
        """

        def derivatives(coef: Floats) -> tuple[float, Floats, Floats]:
            risks = self.at(coef, with_offset=False)
            return -2 * risks.loglik, *risks.derivatives()

        variances = np.einsum("ij,ij->j", self.x, self.x) / len(self.x)
        optimum = ridge_fit(derivatives, np.where(variances > 0, variances, 1.0))
        return optimum.last if optimum else None


def _centred(column: Floats, starts: Integers) -> Floats:
    """Centre a column in place within the strata that begin at `starts`. A constant becomes exactly 0."""
    if len(column):
        sizes = np.diff(starts, append=len(column))
        column -= np.repeat(column[starts], sizes)
        column -= np.repeat(np.add.reduceat(column, starts) / sizes, sizes)
    return column


def _risks(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))


class Risks:
    """A site's risk sets at one point."""

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self._sets, self._risks = sets, _risks(eta)
        self._efron = sets.efron(self._risks, sets.x)
        self.loglik = sets.loglik(eta, self._efron)

    def derivatives(self, scale: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the score and the information, with each slot's part multiplied by its `scale`."""
        x, cells = self._sets.x, self._sets.cells
        expected = self._risks * self._efron.hazard(scale)[cells]
        observed = (cells % 2 == 0) * (1.0 if scale is None else scale[cells // 2])
        parts = (slice(start, start + _STRETCH) for start in range(0, len(x), _STRETCH))
        squares = np.sum([x[part].T @ (expected[part, None] * x[part]) for part in parts], axis=0)
        information = squares - self._efron.mean_products(scale)
        return without_constant_terms((observed - expected) @ x, information, squares)

    def residuals(self) -> Floats:
        return self._efron.residuals(self._sets.cells, self._sets.x, self._risks)
