"""`Surv(time, status)`: how long each row was followed, and whether that ended in the event."""

import math
from typing import Self

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import Block, Feature, Piece, level_pieces
from gramfed_core.data.formula import Formula
from gramfed_core.data.status_words import check_status_labels, event_level
from gramfed_core.data.syntax import THE_SITE, Tree, renamed
from gramfed_core.data.variable import Variable
from gramfed_core.engine.digits import number
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

CODES = 3  # a status is 0, 1 or 2

_TIED = 2.0**-26  # times that differ by less are one, as in R: they may have been computed in two ways


def is_later(times: Floats) -> Booleans:
    """Return whether each of some sorted times, from the second on, is later than the one before and not tied to it."""
    return np.diff(times) > _TIED * max(1.0, float(times.mean()))


def tied_to(known: Floats, times: Floats) -> Floats:
    """Return `times`, with each that nearly equals one of the sorted `known` times replaced by it."""
    reach = _TIED * max(1.0, float(known.mean()))
    nearest = known[np.minimum(np.searchsorted(known, times - reach), len(known) - 1)]
    return np.where(abs(nearest - times) <= reach, nearest, times)


def features_of(variable: Variable) -> tuple[Feature, ...]:
    """Return a number as it is, or the indicators of a category's levels but the first."""
    return tuple(Feature((piece,)) for piece in level_pieces(variable)[1:] or [Piece(variable, name=variable.name)])


def values_of(variable: Variable, block: Block) -> Floats:
    """Return each row's number or, for a category, the position of its level."""
    return block.column(Feature((Piece(variable, name=variable.name),)))


def bound(tree: Tree, catalogue: Catalogue) -> Variable:
    variable = catalogue.vocabulary.variable(renamed(tree, catalogue.spelled))
    if not variable.columns:
        raise PlanError(f"{quoted(str(tree))} reads no column. A column's name goes in backticks, not in quotes.")
    return variable


@frozen
class StatusCoding:
    """Which code of the status is the event."""

    code: int
    words: str  # for the result: "status = 2"
    warnings: tuple[str, ...] = ()


@frozen
class FollowUp:
    """The outcome of a survival formula, and its strata."""

    time: Variable
    status: Variable
    event_level: int  # if the status is a category
    strata: tuple[Variable, ...]  # beside the site
    by_site: bool
    end: float  # of follow-up: the last of the plan's `times`, or infinity
    has_subset: bool

    @classmethod
    def of(cls, formula: Formula, times: tuple[float, ...], catalogue: Catalogue) -> Self:
        if formula.time is None:
            raise PlanError("the outcome must be written Surv(time, status).")
        time, status = bound(formula.time, catalogue), bound(formula.response, catalogue)
        if time.levels:
            raise PlanError(f"the time {quoted(time.name)} must be numbers, not a category.")
        strata = tuple(bound(tree, catalogue) for tree in formula.strata if tree != THE_SITE)
        event, end = event_level(status) if status.levels else 0, float(times[-1]) if times else math.inf
        return cls(time, status, event, strata, THE_SITE in formula.strata, end, catalogue.has_subset)

    def check(self, block: Block) -> None:
        if self.status.plain:
            check_status_labels(
                self.status, block.rows.value_labels.get(self.status.columns[0], {}), block.rows.where(0)
            )
        block.require(values_of(self.time, block) >= 0, self.time.name, "is a negative time.")
        block.require(
            np.isin(values_of(self.status, block), (0, 1, 2)),
            self.status.name,
            "is no status: that is 0 or 1, 1 or 2, or FALSE or TRUE. Write a test, as in Surv(time, cause == 3).",
        )

    def codes(self, block: Block) -> Integers:
        """Return each row's status as 0, 1 or 2. A category gives 1 for the event, and otherwise 0."""
        values = values_of(self.status, block)
        return np.asarray(values == self.event_level if self.status.levels else values, dtype=np.int64)

    def times(self, block: Block) -> Floats:
        """Return each row's time, cut off at the end of follow-up."""
        return np.minimum(values_of(self.time, block), self.end)

    def outlasts(self, block: Block) -> Booleans:
        """Return whether each row's time is after the end of follow-up, and not tied to it."""
        return values_of(self.time, block) > self.end + _TIED * max(1.0, self.end)

    def events(self, block: Block, code: int) -> Booleans:
        """Return whether each row has the event within follow-up."""
        return np.asarray((self.codes(block) == code) & ~self.outlasts(block))

    @property
    def has_fixed_coding(self) -> bool:
        return bool(self.status.levels) or self.status.expression.is_truth

    def coding(self, seen: Integers) -> StatusCoding:
        """Return which code is the event, from the pooled counts of the codes.

        As in R, 2 is the event if any row has it. A site that has only 1s could not tell that by itself.
        """
        if not seen.any():
            raise ModelError("No row is left: none has all of its columns, or meets the subset.")
        name = self.status.name
        if self.has_fixed_coding:
            is_test = self.status.expression.is_truth
            return StatusCoding(1, name if is_test else f"{name} = {self.status.levels[self.event_level]}")
        if seen[0] and seen[2]:
            raise ModelError(
                f"The status {quoted(name)} has both 0 and 2. If it tells causes apart, name the event, as in "
                f"Surv(time, {name} == 2). If the sites code it differently, have them agree, with --recode."
            )
        if self.has_subset and not (seen[0] or seen[2]):
            raise ModelError(
                f"Every row in the subset has {name} = 1. If the status is coded 1 and 2, there are no events in the "
                f"subset. Say which code is the event: Surv(time, {name} == 2) or Surv(time, {name} == 1)."
            )
        doubt = (
            f"Every row has {name} = 1, which is taken as an event. If it means censored, write "
            f"Surv(time, {name} == 2)."
        )
        code = 2 if seen[2] else 1
        return StatusCoding(code, f"{name} = {code}", (doubt,) if seen[1] and not (seen[0] or seen[2]) else ())

    def no_event(self, coding: StatusCoding) -> ModelError:
        """Return the error for a model whose rows have no event."""
        within = f" by the last of `times`, {number(self.end)}" if self.end < math.inf else ""
        return ModelError(f"There is no event ({coding.words}){within}.")
