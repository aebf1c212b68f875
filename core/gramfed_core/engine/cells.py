"""Guarded cells: the sets of rows that a total can single out. docs/policy.md is the guide.

A cell is few at a site if it has some rows there, but fewer than its rule asks. A `Guard` is a list of cells of one
kind. The guards follow from the queries alone, so every party derives the same; only a site can count them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import field, replace
from typing import ClassVar

from gramfed_core.array_types import Booleans
from gramfed_core.data.features import Feature, Piece
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import Panel
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Analysis, whole_of
from gramfed_core.engine.query import AtRandom, Query, Shape
from gramfed_core.engine.remedies import Remedies
from gramfed_core.engine.transform import Guarded
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, quoted

# Steps to which values may have been rounded, as (a, b) for a/b. Each divides the one before it.
GRIDS = (
    *((10**e // half, 1) for e in range(6, 0, -1) for half in (1, 2)),
    *((1, 10**e * half) for e in range(9) for half in (1, 2)),
)
MOST_LISTED = 500_000  # cells of one guard, in a count round


@frozen
class Shift:
    """From some rows to the same units' rows some periods earlier. With `ends`, only those that are not among them."""

    periods: int
    panel: Panel
    ends: bool = False


@frozen
class Sample:
    """The rows of one total: a row set, or one random group of it. Or the rows that their lags read."""

    rows: RowSet
    dealt: AtRandom | None = None
    group: int = 0
    shift: Shift | None = None

    def read_by(self, value: "Split") -> list["Sample"]:
        """The rows whose values a variable reads for these, the latest first."""
        parts = value.variable.expression.read
        shifts = {Shift(part.lags[0].periods, part.lags[0].panel) if part.lags else None for part in parts}
        return [replace(self, shift=each) for each in sorted(shifts, key=_periods)]

    def ends(self, later: "Sample", earlier: "Sample") -> "Sample":
        """As many rows as one of two shifted samples has and the other lacks."""
        panel = next(each.shift.panel for each in (later, earlier) if each.shift)
        return replace(self, shift=Shift(_periods(earlier.shift) - _periods(later.shift), panel, ends=True))

    def describe(self) -> str:
        return f" in one of the {self.dealt.parts} {self.dealt.noun}" if self.dealt else ""


def _periods(shift: Shift | None) -> int:
    return shift.periods if shift else 0


@frozen
class Split:
    """A way to divide rows: by a category's levels, or by the two values of a numeric variable that is a flag."""

    variable: Variable

    @property
    def levels(self) -> tuple[str, ...]:
        return self.variable.levels

    @property
    def sides(self) -> int:
        return len(self.levels) or 2

    @property
    def order(self) -> tuple[str, str]:
        return fold(self.variable.name), self.variable.name

    @property
    def feature(self) -> Feature:
        """A numeric variable on its own."""
        return Feature((Piece(self.variable, name=str(self.variable)),))

    def describe(self, side: int) -> str:
        name = quoted(str(self.variable))
        return f"level {quoted(self.levels[side])} of {name}" if self.levels else f"the {_SIDES[side]} value of {name}"


_SIDES = ("lower", "higher")


def columns_of(*features: Feature | None) -> tuple[str, ...]:
    return tuple(name for each in features if each for piece in each.pieces for name in piece.variable.columns)


@frozen
class Guard(ABC):
    """Cells of one kind, and the analyses whose totals can single them out."""

    owners: list[Analysis] = field(default_factory=list, compare=False, kw_only=True)

    # Whether a site with judge = "mixed" judges these on its own rows, where it leaves others to the pool.
    is_basic: ClassVar[bool] = False
    noun: ClassVar[str] = "row"

    @property
    def rule(self) -> str:
        """The key of the policy that says how few is too few."""
        return "min_count"

    @property
    def size(self) -> int:
        return 1

    @property
    def is_listed(self) -> bool:
        """Whether a count round can hold its cells. If not, each site judges its own rows."""
        return True

    @abstractmethod
    def describe(self, cell: int) -> str: ...

    @abstractmethod
    def columns(self, cell: int) -> Sequence[str]:
        """Those that set the cell apart. A policy can relax its rule for one of them."""

    def dealt(self, cell: int) -> AtRandom | None:
        """The random groups, if the cell lies within one."""
        return None

    def least(self, stated: int) -> int:
        """The fewest rows that a cell may have, given its rule's number."""
        return stated

    @property
    def spare_sites(self) -> int:
        """By how many sites the pool must exceed its usual cover."""
        return 0

    def owners_of(self, cell: int) -> Sequence[Analysis]:
        return self.owners

    def adjustment(self, cell: int) -> str:
        """If the sites where it is few can mend it in their own sums: what they do, in words."""
        return ""

    def can_adjust(self, cell: int, covered: Booleans) -> bool:
        """Given which of its cells the pool covers."""
        return bool(self.adjustment(cell))

    def adjustments(self, cells: Sequence[int]) -> Iterable[str]:
        return map(self.adjustment, cells)

    def reason(self, cell: int) -> str:
        """Why an analysis is left out."""
        if self.noun == "site":
            return f"it could show one site's own sums: too few are {self.describe(cell)}."
        return f"a total would rest on too few people: {self.describe(cell)}. {self.advice(cell)}"

    def advice(self, cell: int) -> str:
        return "Merge levels or drop a term."

    def remedy(self, cell: int, remedies: Remedies) -> None:
        """For a cell that is not covered, and has no adjustment."""
        remedies.leave_out(self.owners_of(cell), self.reason(cell))


@frozen
class SampleGuard(Guard):
    """Cells within the rows of one total."""

    sample: Sample

    def dealt(self, cell: int) -> AtRandom | None:
        return self.sample.dealt


@frozen
class AllRows(SampleGuard):
    """All rows of a total. They must also outnumber its columns."""

    width: int

    is_basic = True
    rule = "min_rows"

    def least(self, stated: int) -> int:
        return max(stated, self.width + 1) if stated > 1 else stated

    def describe(self, cell: int) -> str:
        return f"the rows without a missing value{self.sample.describe()}"

    def advice(self, cell: int) -> str:
        return "Use more rows or fewer columns, or have the sites lower their `min_rows`."

    def columns(self, cell: int) -> Sequence[str]:
        return ()


@frozen
class Differing(SampleGuard):
    """The rows that differ from the rest of a column. A weighted total makes each weight × column a column too."""

    feature: Feature
    weights: Feature | None = None

    is_basic = True

    @property
    def name(self) -> str:
        return f"{self.weights.name} × {self.feature.name}" if self.weights else self.feature.name

    def describe(self, cell: int) -> str:
        return f"the rows that differ from the rest of {quoted(self.name)}{self.sample.describe()}"

    def columns(self, cell: int) -> Sequence[str]:
        return columns_of(self.feature, self.weights)


@frozen
class ZeroWeights(SampleGuard):
    """The rows by which a weighted total and a plain one differ."""

    weights: Feature

    is_basic = True
    rule = "min_rows"

    def describe(self, cell: int) -> str:
        return f"the rows to which {quoted(self.weights.name)} gives a weight of 0{self.sample.describe()}"

    def columns(self, cell: int) -> Sequence[str]:
        return columns_of(self.weights)


@frozen
class Digits(SampleGuard):
    """For each of `GRIDS`, the rows that lie off it. An exact total, modulo that step, is their sum alone."""

    split: Split

    size = len(GRIDS)

    def _step(self, cell: int) -> str:
        return f"{GRIDS[cell][0] / GRIDS[cell][1]:.10f}".rstrip("0").rstrip(".")

    def describe(self, cell: int) -> str:
        name = quoted(str(self.split.variable))
        return f"the rows whose {name} has more digits than a multiple of {self._step(cell)}{self.sample.describe()}"

    def columns(self, cell: int) -> Sequence[str]:
        return self.split.variable.columns

    def adjustment(self, cell: int) -> str:
        if self.sample.dealt:  # rounding whole groups could change many values
            return ""
        return (
            f"A few values of {quoted(str(self.split.variable))} had more digits than the rest at their site, which "
            f"the total's last digits would have shown. They were rounded to a multiple of {self._step(cell)}."
        )

    def can_adjust(self, cell: int, covered: Booleans) -> bool:
        """Nobody's values are changed for the sake of a covariance that the plan only implies."""
        return super().can_adjust(cell, covered) and any(whole_of(owner).is_asked for owner in self.owners)

    def advice(self, cell: int) -> str:
        start = f"Use fewer {self.sample.dealt.noun}, or have" if self.sample.dealt else "Have"
        return f"{start} the sites round that column."

    def adjustments(self, cells: Sequence[int]) -> Iterable[str]:
        return [self.adjustment(min(cells))]  # the coarsest step says the most that a value can have moved


@frozen
class Tallied(SampleGuard):
    """The cells that a transform declares."""

    tally: Guarded

    @property
    def size(self) -> int:
        return self.tally.width

    @property
    def query(self) -> Query:
        """What counts them. It stays at the site."""
        return Query(self.tally, shape=Shape.COUNTS, rows=self.sample.rows)

    def describe(self, cell: int) -> str:
        return self.tally.describe_cell(cell)

    def columns(self, cell: int) -> Sequence[str]:
        return self.query.columns

    def advice(self, cell: int) -> str:
        return self.tally.advice
