"""`Surv(time, status)`: how long each row was followed, and whether that ended in the event."""

from typing import Self

import numpy as np

from gramfed_core.analyses.levels import level_pieces
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.categories import number_of
from gramfed_core.data.design import Catalogue
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.formula import Formula
from gramfed_core.data.syntax import THE_SITE, Literal, Tree, renamed
from gramfed_core.data.variable import Variable
from gramfed_core.engine.transform import IMPLIED, Columns, SiteFacts, Tally
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, quoted

_EVENT_WORDS = ("yes", "y", "event", "dead", "died", "death", "deceased", "failed", "failure", "relapse", "relapsed")
_CENSORED_WORDS = ("no", "n", "none", "censored", "censor", "alive", "living")


def features_of(variable: Variable) -> tuple[Feature, ...]:
    """A number as it is, or the indicators of a category's levels but the first."""
    return tuple(Feature((piece,)) for piece in level_pieces(variable)[1:] or [Piece(variable, name=variable.name)])


def values_of(variable: Variable, block: Block) -> Floats:
    """Of a category, the position of each row's level."""
    return block.column(Feature((Piece(variable, name=variable.name),)))


def bound(tree: Tree, catalogue: Catalogue) -> Variable:
    variable = catalogue.vocabulary.variable(renamed(tree, catalogue.spelled))
    if not variable.columns:
        raise PlanError(f"{quoted(str(tree))} reads no column. A column's name goes in backticks, not in quotes.")
    return variable


def _event_level(status: Variable) -> int:
    """The second of two, or the higher if they are numbers."""
    written = f"Say which level is the event, as in Surv(time, {status} == {Literal.of(status.levels[0])})."
    if len(status.levels) != 2:
        raise PlanError(f"the status {quoted(status.name)} has {len(status.levels)} levels, not two. {written}")
    first, second = map(number_of, status.levels)
    if first is not None and second is not None:
        return int(second > first)
    if fold(status.levels[0]) in _EVENT_WORDS or fold(status.levels[1]) in _CENSORED_WORDS:
        raise PlanError(
            f"the second level of a status is the event, which {quoted(status.levels[1])} is not. {written}"
        )
    return 1


@frozen
class Coding:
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
    times: tuple[float, ...]  # the plan's

    @classmethod
    def of(cls, formula: Formula, times: tuple[float, ...], catalogue: Catalogue) -> Self:
        if formula.time is None:
            raise PlanError("the outcome must be written Surv(time, status).")
        time, status = bound(formula.time, catalogue), bound(formula.response, catalogue)
        if time.levels:
            raise PlanError(f"the time {quoted(time.name)} must be numbers, not a category.")
        strata = tuple(bound(tree, catalogue) for tree in formula.strata if tree != THE_SITE)
        return cls(
            time, status, _event_level(status) if status.levels else 0, strata, THE_SITE in formula.strata, times
        )

    @property
    def guarded(self) -> tuple[Feature, ...]:
        """Only the order of the times counts, so their size and digits show nothing. But a time that is computed
        from other columns could set a person apart by those, so it is guarded as if it were summed."""
        is_simple = len(self.time.columns) == 1 and not self.time.conditions
        return () if is_simple else features_of(self.time)

    @property
    def event_flags(self) -> tuple[Variable, ...]:
        """The events that count, if `times` censor the later ones: a flag for each code that may be the event's."""
        status, flags = self.status, []
        codes = (self.event_level,) if status.levels else (1,) if self.has_fixed_coding else (1, 2)
        for code in codes if self.times else ():
            name = f"{status.name} = {status.levels[code] if status.levels else code}{IMPLIED}"
            tests = (
                Expression("compare", (variable.expression, constant(value)), (sign,), name)
                for variable, sign, value in ((self.time, "<=", self.times[-1]), (status, "==", code))
            )
            flags.append(Variable(name, Expression("and", tuple(tests), (), name)))
        return tuple(flags)

    def check(self, block: Block) -> None:
        block.require(values_of(self.time, block) >= 0, self.time.name, "is a negative time.")
        block.require(
            np.isin(values_of(self.status, block), (0, 1, 2)),
            self.status.name,
            "is no status: that is 0 or 1, 1 or 2, or FALSE or TRUE. Write a test, as in Surv(time, cause == 3).",
        )

    def codes(self, block: Block) -> Integers:
        """0, 1 or 2. A category's are 0 and 1."""
        values = values_of(self.status, block)
        return np.asarray(values == self.event_level if self.status.levels else values, dtype=np.int64)

    def intervals(self, block: Block, ends: Floats | tuple[float, ...]) -> Integers:
        """For each row, the first end that its time does not pass. Beyond them all is an interval too."""
        return np.searchsorted(ends, values_of(self.time, block))

    def events(self, block: Block, code: int) -> Booleans:
        """Those after the last of the plan's times are censored."""
        is_event: Booleans = self.codes(block) == code
        return is_event & (values_of(self.time, block) <= self.times[-1]) if self.times else is_event

    @property
    def has_fixed_coding(self) -> bool:
        return bool(self.status.levels) or self.status.expression.is_truth

    def coding(self, seen: Integers) -> Coding:
        """From the total of `StatusCodes`. As in R, 2 is the event if any row has it. A site that has only 1s could
        not tell that by itself."""
        name = self.status.name
        if self.has_fixed_coding:
            is_test = self.status.expression.is_truth
            return Coding(1, name if is_test else f"{name} = {self.status.levels[self.event_level]}")
        if seen[0] and seen[2]:
            raise ModelError(
                f"The status {quoted(name)} has both 0 and 2. If it tells causes apart, name the event, as in "
                f"Surv(time, {name} == 2). If the sites code it differently, have them agree, with --recode."
            )
        doubt = (
            f"Every row has {name} = 1, which is taken as an event. If it means censored, write "
            f"Surv(time, {name} == 2)."
        )
        code = 2 if seen[2] else 1
        return Coding(code, f"{name} = {code}", (doubt,) if seen[1] and not (seen[0] or seen[2]) else ())


@frozen
class StatusCodes(Tally):
    """Whether a site has each code of the status."""

    follow_up: FollowUp

    width, cap = 3, 1

    @property
    def columns(self) -> Columns:
        return Columns(())

    @property
    def unsummed(self) -> tuple[Variable, ...]:
        return self.follow_up.time, self.follow_up.status

    def describe(self) -> str:
        return f"the sites at which {quoted(self.follow_up.status.name)} has each of its codes"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return self.follow_up.codes(block)
