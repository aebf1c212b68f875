"""`RowSet`: which of a site's rows a query sums."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gramfed_core.array_types import Booleans
from gramfed_core.data.expression import Calculator, Expression
from gramfed_core.data.features import Block
from gramfed_core.data.folds import Split
from gramfed_core.data.rows import MISSING, Rows
from gramfed_core.data.schema import Schema
from gramfed_core.data.variable import Variable
from gramfed_core.frozen import frozen
from gramfed_core.names import listed


@frozen
class RowSet:
    """The rows that have a value in each of some columns and expressions, and meet some conditions."""

    present: frozenset[str] = frozenset()  # as the schema spells them
    defined: frozenset[Expression] = frozenset()  # those that can be missing although these columns are not
    subsets: frozenset[Expression] = frozenset()  # a row fails one that is 0 or missing
    gaps: frozenset[Variable] = frozenset()  # those that are imputed, so that a row need not have them
    split: Split | None = None

    @classmethod
    def having(cls, variables: Iterable[Variable]) -> "RowSet":
        """Return the rows in which none of the variables is missing."""
        expressions = [variable.expression for variable in variables]
        present = frozenset(name for each in expressions for name in each.required)
        return cls(present, frozenset(each for each in expressions if each.can_be_missing))

    @classmethod
    def where(cls, condition: Variable) -> "RowSet":
        return cls(condition.expression.required, subsets=frozenset([condition.expression]))

    def __and__(self, other: "RowSet") -> "RowSet":
        tests = self.defined | other.defined, self.subsets | other.subsets
        return RowSet(self.present | other.present, *tests, self.gaps | other.gaps, self.split or other.split)

    @property
    def fits(self) -> set[str]:
        """The models on whose fitted values these rows depend."""
        return {name for each in (*self.defined, *self.subsets) for name in each.fits}

    def before_fitting(self) -> "RowSet":
        """Return the same set without its conditions on fitted values, which are unknown until a model is fitted."""
        defined, subsets = (
            frozenset(each for each in tests if not each.fits) for tests in (self.defined, self.subsets)
        )
        return replace(self, defined=defined, subsets=subsets)

    def within(self, schema: Schema) -> "RowSet":
        """Return the same set, without the requirements that the reader has already applied."""
        return RowSet(self.present & schema.optional, self.defined, self.subsets, self.gaps, self.split)

    def holds(self, rows: Rows, schema: Schema) -> Booleans:
        """Return whether each row of a block is in the set."""
        chosen = np.ones(len(rows.numbers), dtype=bool)
        for name in schema.optional & self.present:
            if name in schema.numbers:
                chosen &= ~np.isnan(rows.numbers[:, schema.numbers.index(name)])
            else:
                chosen &= (rows.codes[name] if name in rows.codes else rows.groups[name]) != MISSING
        if self.defined or self.subsets:
            calculator = Calculator(rows, schema)
            conditions = [calculator.values(each) for each in sorted(self.subsets, key=lambda each: each.text)]
            for values in (*map(calculator.values, self.defined), *conditions):
                chosen &= ~values.missing
            for values in conditions:
                chosen &= values.numbers != 0
            for values in conditions:  # only now, since one may keep a row from another's log
                values.check(rows, chosen)
        if self.split:
            chosen &= self.split.holds(Block(rows, schema))
        return chosen

    def describe(self) -> str:
        needed = [*sorted(self.present), *sorted(each.text for each in self.defined)]
        having = f" that have {listed(needed)}" if needed else ""
        where = f" where {' and where '.join(sorted(each.text for each in self.subsets))}" if self.subsets else ""
        imputed = f", with any gaps in {listed(sorted(map(str, self.gaps)))} imputed" if self.gaps else ""
        split = f", {self.split.describe()}" if self.split else ""
        return f"the rows{having}{',' if having and where else ''}{where}{split}{imputed}"
