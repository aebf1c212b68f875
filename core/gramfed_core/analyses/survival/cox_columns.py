"""The columns of a Cox model, and the form in which a site sends a score and its information."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gramfed_core.analyses.survival.follow_up import FollowUp, features_of
from gramfed_core.analyses.survival.life_table import group_names, groups_of
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted, fitted, required
from gramfed_core.estimation.objective import Quadratic
from gramfed_core.frozen import frozen
from gramfed_core.moments import fixed
from gramfed_core.names import listed, quoted

FEWEST_IN_A_MODEL = 3  # events. The score of fewer is about single people
_CONSTANT = 1e-13  # of a term's squares: what rounding leaves of its information, if it varies in no risk set


@frozen
class CoxColumns:
    """All that a Cox model reads."""

    follow_up: FollowUp
    regressors: tuple[Feature, ...]
    offset: Feature | None
    is_efron: bool  # or else ties are handled by Breslow's method

    @functools.cached_property
    def columns(self) -> Columns:
        """The terms and the offset, and the status and the strata, by which rows are summed."""
        follow_up = self.follow_up
        others = (each for variable in (follow_up.status, *follow_up.strata) for each in features_of(variable))
        return Columns(tuple(dict.fromkeys(filter(None, (*self.regressors, self.offset, *others)))), follow_up.weights)

    def offsets(self, block: Block) -> Floats:
        return np.zeros(len(block)) if self.offset is None else block.column(self.offset)

    def strata(self, block: Block) -> Integers:
        return groups_of(self.follow_up.strata, block)

    def stratum_names(self) -> list[str]:
        return group_names(self.follow_up.strata)

    def describe(self) -> str:
        terms, time = listed((each.name for each in self.regressors), len(self.regressors)), self.follow_up.time.name
        strata = listed(quoted(each.name) for each in self.follow_up.strata)
        within = f", within the strata of {strata}" if strata else ""
        return f"a Cox model of {terms} on {quoted(time)} and {quoted(self.follow_up.status.name)}{within}"


@frozen
class CoxTransform(Transform):
    """A transform of all of a site's rows in a Cox model."""

    model: CoxColumns

    at_once = True

    @property
    def columns(self) -> Columns:
        return self.model.columns

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.model.follow_up.time_variables


def packed(score: Floats, information: Floats) -> Floats:
    """Return a vector, followed by the triangle of a symmetric matrix."""
    return np.append(score, information[fixed.triangle(len(score))])


def unpacked(values: Floats, terms: int) -> tuple[Floats, Floats]:
    """Return a vector, and the symmetric matrix whose triangle follows it."""
    return values[:terms], fixed.symmetric(values[terms:], terms)


def packed_width(model: CoxColumns) -> int:
    return len(model.regressors) * (len(model.regressors) + 3) // 2


def without_constant_terms(score: Floats, information: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """Return the score and information with exact zeros for each term that varies in no risk set."""
    varies = np.diag(information) > _CONSTANT * np.diag(squares)
    return score * varies, information * np.outer(varies, varies)


Residuals = Callable[[Block, SiteFacts], Floats]  # gives each row's score residual


@frozen
class ScoreResiduals(CoxTransform):
    """Each row's score residual, from which Lin and Wei's robust errors are made."""

    at: Residuals | None = fitted()

    @property
    def width(self) -> int:
        return len(self.model.regressors)

    def describe(self) -> str:
        return f"each row's score residual in {self.model.describe()}"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        follow_up = self.model.follow_up
        return required(self.at)(block, site), np.sign(follow_up.row_weights(block)) if follow_up.weights else None


@frozen(eq=False)
class CoxQuadratic(Quadratic):
    """A partial likelihood near one point. Its `size` is the weight of the events."""

    null_loglik: float  # where all coefficients are 0
    closing: dict[Transform, Any] | None = None  # the totals of `CoxObjective.closing`, if they went along
