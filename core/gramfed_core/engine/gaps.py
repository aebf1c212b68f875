"""The guarded cells of rows whose gaps are imputed.

Two completed copies differ in the rows that lack a value, and only there. So their totals subtract to a combination
of those rows under secret weights, and many copies give all such combinations. With as many rows as the model has
columns, the imputed column's squares then solve for those rows' Gram matrix. So the rows must be k more than that.
"""

from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Integers
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import Block
from gramfed_core.data.variable import Variable
from gramfed_core.engine.cells import Split, Tallied
from gramfed_core.engine.display import with_and
from gramfed_core.engine.remedies import labels
from gramfed_core.engine.transform import Columns, Guarded, SiteFacts
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted


def gap_name(variable: Variable) -> str:
    """The columns of a spline, or of a log, go by the name of the column that they read."""
    return variable.columns[0] if len(variable.columns) == 1 else variable.name


def gap_split(variable: Variable) -> Split:
    name = f"is.na({gap_name(variable)})"
    return Split(Variable(name, Expression("is.na", (variable.expression,), (), name), ("no", "yes")))


@frozen
class GapRows(Guarded):
    """For each of some variables, the rows that lack it or else those that have it."""

    source: Columns
    variables: tuple[Variable, ...]
    are_lacking: bool

    @property
    def columns(self) -> Columns:
        return self.source

    @property
    def width(self) -> int:
        return len(self.variables)

    def describe(self) -> str:
        return f"the rows with and without {listed(quoted(gap_name(each)) for each in self.variables)}"

    def cells(self, block: Block, site: SiteFacts) -> Integers:
        return np.nonzero([block.lacks(each) == self.are_lacking for each in self.variables])[0]

    def describe_cell(self, cell: int) -> str:
        return f"the rows that {'lack' if self.are_lacking else 'have'} {quoted(gap_name(self.variables[cell]))}"

    @property
    def advice(self) -> str:
        return "Leave those rows out, with `require` or the model's `subset`, or drop the term."


@frozen
class FewGaps(Tallied):
    """The rows that lack each variable. A site where they are few can keep one value for them in all copies."""

    tally: GapRows
    width: int  # the model's number of columns
    can_keep: bool  # not if the rows are cover for a cell within a level too

    def least(self, stated: int) -> int:
        return stated + self.width if stated > 1 else stated

    def columns(self, cell: int) -> Sequence[str]:
        return self.tally.variables[cell].columns

    def adjustment(self, cell: int) -> str:
        return self.adjustments([cell])[0] if self.can_keep else ""

    def adjustments(self, cells: Sequence[int]) -> list[str]:
        names = with_and(list(dict.fromkeys(quoted(gap_name(self.tally.variables[cell])) for cell in cells)))
        return [
            f"In {labels(self.owners)}, the gaps in {names} were too few at some site to be imputed, since the copies "
            "would differ by those people. There they got the site's median, or its commonest level, in every copy. "
            "The standard errors leave out that much uncertainty."
        ]
