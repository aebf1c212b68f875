"""`Surv(time, status)`: how long each row was followed, and whether that ended in the event."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import Block, Feature, Piece, level_pieces
from gramfed_core.data.formula import Formula
from gramfed_core.data.status_words import cause_level, check_states, check_status_labels, event_level
from gramfed_core.data.syntax import THE_SITE, Tree, renamed
from gramfed_core.data.variable import Variable
from gramfed_core.engine.digits import number
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

# The kinds of record in a life table. Censoring is 0, and a curve has a kind for each cause.
EVENT, COMPETING, ENTRY = 1, 2, -1

_CODES = 3  # a status is 0, 1 or 2
_TIED = 2.0**-26  # times that differ by less are one, as in R: they may have been computed in two ways


def tie_reach(times: Floats) -> float:
    """Return the distance within which two of these times are tied."""
    return _TIED * max(1.0, float(times.sum()) / max(len(times), 1))


def is_later(times: Floats) -> Booleans:
    """Return whether each of some sorted times, from the second on, is later than the one before and not tied to it."""
    return np.diff(times) > tie_reach(times)


def tied_to(known: Floats, times: Floats) -> Floats:
    """Return `times`, with each that nearly equals one of the sorted `known` times replaced by it."""
    reach = tie_reach(known)
    nearest = known[np.minimum(np.searchsorted(known, times - reach), len(known) - 1)]
    return np.where(abs(nearest - times) <= reach, nearest, times)


def features_of(variable: Variable) -> tuple[Feature, ...]:
    """Return a number as it is, or the indicators of a category's levels but the first."""
    return tuple(Feature((piece,)) for piece in level_pieces(variable)[1:] or [Piece(variable, name=variable.name)])


def values_of(variable: Variable, block: Block) -> Floats:
    """Return each row's number or, for a category, the position of its level."""
    return block.column(Feature((Piece(variable, name=variable.name),)))


def bound(tree: Tree, catalogue: Catalogue) -> Variable:
    """Return the variable that a part of a formula names."""
    variable = catalogue.vocabulary.variable(renamed(tree, catalogue.spelled))
    if not variable.columns:
        raise PlanError(f"{quoted(str(tree))} reads no column. A column's name goes in backticks, not in quotes.")
    return variable


@frozen
class StatusCoding:
    """Which code of the status is the event."""

    code: int
    words: str  # for the result: "status = 2"
    ones: int = 0  # the number of rows, if the status is 1 in all of them and so could mean either

    def doubts(self, status: str, rows_read: int | None) -> list[str]:
        """Warn of a status that is 1 in every row. Refuse it if some rows were dropped, which may have had the 2s."""
        if not self.ones:
            return []
        if self.ones != rows_read:
            raise ModelError(
                f"Every row that is left, after any subset and missing values, has {status} = 1. If the status is "
                f"coded 1 and 2, those rows have no event. If 1 is the event, write Surv(time, {status} == 1)."
            )
        return [
            f"Every row has {status} = 1, which is taken as an event. If it means censored, write "
            f"Surv(time, {status} == 2)."
        ]


@frozen(eq=False)
class Spells:
    """Some rows' groups, times at risk, kinds of ending and weights."""

    groups: Integers
    entries: Floats | None
    times: Floats
    kinds: Integers
    weights: Floats

    def only(self, rows: Booleans | Integers | slice) -> "Spells":
        entries = None if self.entries is None else self.entries[rows]
        return Spells(self.groups[rows], entries, self.times[rows], self.kinds[rows], self.weights[rows])

    def records(self) -> tuple[Integers, Floats, Integers, Floats]:
        """Return the group, time, kind and weight of each exit, and then of each late entry."""
        if self.entries is None:
            return self.groups, self.times, self.kinds, self.weights
        kinds = np.append(self.kinds, np.full(len(self.kinds), ENTRY))
        return np.tile(self.groups, 2), np.append(self.times, self.entries), kinds, np.tile(self.weights, 2)


@frozen
class FollowUp:
    """The outcome of a survival formula, its strata and its weights."""

    start: Variable | None  # of Surv(start, stop, status)
    time: Variable
    status: Variable
    event_level: int | None  # if the status is a category. None if each level but the first is a cause
    has_competing_risks: bool  # whether the status is a category of states, of which the first is censoring
    strata: tuple[Variable, ...]  # beside the site
    by_site: bool
    end: float  # of follow-up: the last of the plan's `times`, or infinity
    weights: Feature | None

    @classmethod
    def of(
        cls, formula: Formula, times: Sequence[float], catalogue: Catalogue, weights: str, cause: str | None = None
    ) -> Self:
        """Bind a formula's outcome. `cause` is a model's key, even if empty, and None for a curve."""
        if formula.time is None:
            raise PlanError("the outcome must be written Surv(time, status).")
        time, status = bound(formula.time, catalogue), bound(formula.response, catalogue)
        start = None if formula.start is None else bound(formula.start, catalogue)
        for variable in (variable for variable in (start, time) if variable and variable.levels):
            raise PlanError(f"the time {quoted(variable.name)} must be numbers, not a category.")
        competes = bool(cause) or (cause is None and len(status.levels) > 2)
        event: int | None = None
        if competes:
            check_states(status)
            event = cause_level(status, cause) if cause else None
        elif status.levels:
            event = event_level(status)
        strata = tuple(bound(tree, catalogue) for tree in formula.strata if tree != THE_SITE)
        return cls(
            *(start, time, status, event, competes, strata, THE_SITE in formula.strata),
            end=float(times[-1]) if times else math.inf,
            weights=catalogue.number(weights, "the weights") if weights else None,
        )

    @property
    def time_variables(self) -> tuple[Variable, ...]:
        return (self.time,) if self.start is None else (self.start, self.time)

    @property
    def code_count(self) -> int:
        """The number of codes that `codes` can give."""
        return len(self.status.levels) if self.has_competing_risks else _CODES

    @property
    def causes(self) -> int:
        """The number of kinds of event. A model joins all that compete with its own."""
        if not self.has_competing_risks:
            return 1
        return self.code_count - 1 if self.event_level is None else COMPETING

    def check(self, block: Block) -> None:
        """Refuse rows whose times, weight or status make no sense."""
        if self.status.plain and not self.has_competing_risks:
            check_status_labels(
                self.status, block.rows.value_labels.get(self.status.columns[0], {}), block.rows.where(0)
            )
        times = values_of(self.time, block)
        for variable in self.time_variables:
            block.require(values_of(variable, block) >= 0, variable.name, "is a negative time.")
        if self.start is not None:
            advice = f'Mend it, or leave such rows out with subset = "{self.time} > {self.start}".'
            is_after = times - values_of(self.start, block) > _TIED * np.maximum(times, 1)
            block.require(is_after, self.time.name, f"is not after the row's start. {advice}")
        if self.weights:
            block.require(self.row_weights(block) >= 0, self.weights.name, "is a negative weight.")
        block.require(
            np.isin(values_of(self.status, block), range(self.code_count)),
            self.status.name,
            "is no status: that is 0 or 1, 1 or 2, or FALSE or TRUE. Write a test, as in Surv(time, cause == 3).",
        )

    def row_weights(self, block: Block) -> Floats:
        return np.ones(len(block)) if self.weights is None else block.column(self.weights)

    def codes(self, block: Block) -> Integers:
        """Return each row's state or, as 0, 1 or 2, its status. A category of two gives 1 for the event."""
        values, is_flag = values_of(self.status, block), self.status.levels and not self.has_competing_risks
        return np.asarray(values == self.event_level if is_flag else values, dtype=np.int64)

    def kinds(self, codes: Integers, code: int) -> Integers:
        """Return the kind of ending that each code stands for, given the code of an event."""
        if not self.has_competing_risks:
            return np.asarray(codes == code, dtype=np.int64)
        if self.event_level is None:
            return codes
        return np.asarray(np.where(codes == self.event_level, EVENT, COMPETING * (codes > 0)))

    def entries(self, block: Block) -> Floats | None:
        """Return each row's start, if it has one, cut off at the end of follow-up."""
        return None if self.start is None else np.minimum(values_of(self.start, block), self.end)

    def times(self, block: Block) -> Floats:
        """Return each row's time, cut off at the end of follow-up."""
        return np.minimum(values_of(self.time, block), self.end)

    def outlasts(self, block: Block) -> Booleans:
        """Return whether each row's time is after the end of follow-up, and not tied to it."""
        return values_of(self.time, block) > self.end + _TIED * max(1.0, self.end)

    def spells(self, block: Block, code: int, groups: Integers) -> Spells:
        """Return the rows as far as the end of follow-up, given the code of an event."""
        kinds = self.kinds(self.codes(block), code) * ~self.outlasts(block)
        return Spells(groups, self.entries(block), self.times(block), kinds, self.row_weights(block))

    @property
    def has_fixed_coding(self) -> bool:
        """Whether the plan alone says which status is the event."""
        return bool(self.status.levels) or self.status.expression.is_truth

    def coding(self, seen: Integers) -> StatusCoding:
        """Return which code is the event, from the pooled counts of the codes.

        As in R, 2 is the event if any row has it. A site that has only 1s could not tell that by itself.
        """
        if not seen.any():
            raise ModelError("No row is left: none has all of its columns, or meets the subset.")
        name = self.status.name
        if self.status.expression.is_truth:
            return StatusCoding(EVENT, name)
        if levels := self.status.levels:
            level = self.event_level
            return StatusCoding(EVENT, f"{name} is not {levels[0]}" if level is None else f"{name} = {levels[level]}")
        if seen[0] and seen[2]:
            raise ModelError(
                f"The status {quoted(name)} has both 0 and 2. If it tells causes apart, name the event, as in "
                f"Surv(time, {name} == 2), or for competing risks list its codes under [levels]. If the sites code it "
                "differently, have them recode it alike."
            )
        code = 2 if seen[2] else 1
        return StatusCoding(code, f"{name} = {code}", 0 if seen[0] or seen[2] else int(seen[1]))

    def too_few_events(self, coding: StatusCoding, events: int) -> ModelError:
        """Return the error for a model whose rows have no event, or so few that its sums would be theirs alone."""
        found = (
            f"There are too few events for a model ({coding.words})"
            if events
            else f"There is no event ({coding.words})"
        )
        if self.end < math.inf:
            return ModelError(f"{found} by the last of `times`, {number(self.end)}. Follow the rows for longer.")
        return ModelError(f"{found}.")
