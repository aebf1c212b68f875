"""Guarded cells that count units or clusters."""

from collections.abc import Hashable, Sequence
from dataclasses import field

from gramfed_core.data.features import Feature
from gramfed_core.engine.cells import MOST_LISTED, SampleGuard, columns_of
from gramfed_core.engine.remedies import labels
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

UNIT_SIZES = 128


@frozen
class Groups(SampleGuard):
    """The units or clusters of a column."""

    label: str

    is_basic = True
    noun = "group"

    def describe(self, cell: int) -> str:
        return f"the units or clusters of {quoted(self.label)}{self.sample.describe()}"

    def columns(self, cell: int) -> Sequence[str]:
        return (self.label,)


@frozen
class VaryingUnits(SampleGuard):
    """For each column and pair of columns, the units within which they vary: demeaning leaves no others."""

    unit: str
    columns_read: tuple[Feature, ...]
    weights: Feature | None
    weighs_rows: bool
    events: Feature | None = None  # a count, if only the units in which it is ever above 0 are in the total

    noun = "unit"

    @property
    def size(self) -> int:
        return len(self.columns_read) ** 2

    @property
    def is_listed(self) -> bool:
        return self.size <= MOST_LISTED

    def _pair(self, cell: int) -> tuple[Feature, ...]:
        return tuple(dict.fromkeys(self.columns_read[place] for place in divmod(cell, len(self.columns_read))))

    def describe(self, cell: int) -> str:
        names = " and ".join(quoted(feature.name) for feature in self._pair(cell))
        events = f"some {quoted(self.events.name)} and " if self.events else ""
        return f"the units of {quoted(self.unit)} with {events}a change in {names}{self.sample.describe()}"

    def columns(self, cell: int) -> Sequence[str]:
        return (*columns_of(*self._pair(cell)), self.unit)

    def advice(self, cell: int) -> str:
        is_of_levels = all(piece.level is not None for feature in self._pair(cell) for piece in feature.pieces)
        if self.weighs_rows and is_of_levels and len(self._pair(cell)) == 2 and not self.events:
            return "Drop one of the two terms, or ask for classical errors, under which that entry is a bare count."
        return super().advice(cell)


@frozen
class UnitSizes(SampleGuard):
    """The units of each size, and last all larger ones. Random effects weigh the units' means by their size in
    several ways, and where there are few sizes those totals solve for each size's own."""

    unit: str
    weighings: set[Hashable] = field(default_factory=set, compare=False)  # those ways, beside by the size itself

    noun = "unit"
    size = UNIT_SIZES + 1

    @property
    def solvable(self) -> int:
        """The most sizes that the totals solve for."""
        return max(3, 1 + len(self.weighings))

    def describe(self, cell: int) -> str:
        return f"the units of {quoted(self.unit)} that have one and the same number of rows"

    def columns(self, cell: int) -> Sequence[str]:
        return (self.unit,)

    def adjustment(self, cell: int) -> str:
        return (
            f"In {labels(self.owners)}, a few units of {quoted(self.unit)} had a number of rows that set them apart. "
            "At their site, units were weighed by the mean size of a band, which moves the estimates slightly."
        )
