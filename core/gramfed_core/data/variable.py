"""`Variable`: an expression under a name."""

import functools
from dataclasses import field

from gramfed_core import limits
from gramfed_core.data.expression import Expression, column
from gramfed_core.frozen import KeepsHash, frozen


@frozen
class Variable(KeepsHash):
    """A column of the table, a derived variable, or a part of a model's term."""

    name: str
    expression: Expression
    levels: tuple[str, ...] = field(default=(), compare=False)  # if it is a category, whose value is a position in them

    @classmethod
    @functools.lru_cache(2 * limits.COLUMNS)  # a wide plan asks for each many times
    def of_column(cls, name: str, levels: tuple[str, ...] = ()) -> "Variable":
        return cls(name, column(name), levels)

    def __str__(self) -> str:
        return self.name

    @property
    def plain(self) -> bool:
        """Return whether the variable is one of the table's columns, unchanged."""
        return self.expression.operation == "column"

    @property
    def columns(self) -> tuple[str, ...]:
        """Return the table's columns that the variable reads."""
        return self.expression.columns
