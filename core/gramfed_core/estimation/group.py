"""`Group`: a model's units or clusters. Those under [levels] are shared by the sites; others lie within one site."""

from typing import Self

from gramfed_core.array_types import Integers
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import SITE, Block, Feature, level_pieces
from gramfed_core.data.variable import Variable
from gramfed_core.engine.query import ByLevel, ByUnit
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted


@frozen
class Group:
    """A model's column of units or of clusters."""

    column: str = ""  # or `SITE`
    indicators: tuple[Feature, ...] = ()  # of its levels but the first, if the sites share them

    @classmethod
    def named(cls, name: str, catalogue: Catalogue) -> Self:
        """Return the group that a key of the plan names. It is shared if its column is under [levels]."""
        if name and catalogue.vocabulary.is_derived(name):
            raise PlanError(f"{quoted(name)} is derived, but a unit or a cluster must be a column of the data.")
        return cls(SITE) if name == SITE else cls.shared(catalogue.vocabulary.named(name))

    @classmethod
    def shared(cls, column: Variable) -> Self:
        """Return a column's group, which is shared if the column has levels."""
        return cls(column.name, tuple(Feature((piece,)) for piece in level_pieces(column)[1:]))

    @property
    def is_shared(self) -> bool:
        return bool(self.indicators)

    @property
    def levels(self) -> int:
        """The number of groups that the sites share, or 1 if they share none."""
        return len(self.indicators) + 1

    @property
    def grouping(self) -> ByLevel | ByUnit:
        return ByLevel(self.column, self.levels) if self.is_shared else ByUnit(self.column)

    def ids(self, block: Block) -> Integers:
        return block.rows.codes[self.column] if self.is_shared else block.groups(self.column)
