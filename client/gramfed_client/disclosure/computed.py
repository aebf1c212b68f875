"""The rule that a computed variable singles nobody out, although it has no test in it that could be a guarded cell.

1/(1 + 1e9*(age - 87)^2) is `age == 87` in all but name, and so is a steep exp. Such a cell cannot be listed for the
pool, so each site looks at what the variable does on its own rows. Fewer than `min_count` rows must not carry

- nearly all the variation of the variable, or of any part of it; nor
- nearly all that it adds to the variables that other totals hold, in this study or an earlier one; nor
- nearly all that it adds to those and to the columns that it reads, which a later study may sum.

The rows on the small side of one of its own tests are set aside, since that test is a guarded cell.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from gramfed_client.disclosure.concentration import Basis, Spread
from gramfed_client.disclosure.objections import Objection, rows
from gramfed_client.disclosure.past_releases import Release, alike
from gramfed_client.disclosure.policy import Policy, line
from gramfed_client.disclosure.stored_variables import restored
from gramfed_client.disclosure.survey import Survey
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.expression import Calculator, Expression, constant
from gramfed_core.data.features import Block
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.collectors import Collector
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

_LEFT_OF_A_PART = 1e-4  # of its variation, without the few rows. A skewed part may have a log taken of it later.
_LEFT_OF_A_COMBINATION = 0.02
_MOST_ROWS = 10  # in a set that is looked for
_MOST_KNOWN = 500  # variables of other totals, the latest first
_LARGEST = 1e100
_CANDIDATE = 0.01  # the leverage from which a row is kept

Sides = Sequence[tuple[Expression, float]]  # conditions, each with one of its two values


def _values(block: Block, expression: Expression) -> Floats:
    """0 where it has none, as in the rows that an ifelse keeps from it."""
    values = Calculator(block.rows, block.schema).values(expression).numbers
    return np.clip(np.nan_to_num(values), -_LARGEST, _LARGEST)


def _outside(block: Block, sides: Sides) -> Booleans:
    kept = np.ones(len(block), dtype=bool)
    for condition, value in sides:
        kept &= _values(block, condition) != value
    return kept


class _SideCounts(Collector):
    def __init__(self, row_set: RowSet, conditions: Iterable[Expression]) -> None:
        self.row_set = row_set
        self._counts = {(condition, value): 0 for condition in conditions for value in (0.0, 1.0)}

    def add(self, block: Block) -> None:
        for condition, value in self._counts:
            self._counts[condition, value] += int(np.sum(_values(block, condition) == value))

    def merge(self, other: Self) -> None:
        for side, count in other._counts.items():
            self._counts[side] += count

    def below(self, least: int) -> Sides:
        """Of two sides, never the larger."""
        counts = self._counts
        return [side for side, count in counts.items() if 0 < count < min(least, counts[side[0], 1 - side[1]])]


class _Parts(Collector):
    def __init__(self, row_set: RowSet, parts: Iterable[Expression], aside: Sides, few: int) -> None:
        self.row_set, self._aside = row_set, aside
        self.spreads = {part: Spread(few) for part in parts}
        self._switching = {part for part in self.spreads if Variable("", part).conditions}

    def add(self, block: Block) -> None:
        kept = _outside(block, self._aside)
        for part, spread in self.spreads.items():
            spread.add(_values(block, part)[kept if part in self._switching else slice(None)])

    def merge(self, other: Self) -> None:
        for part, spread in self.spreads.items():
            spread.merge(other.spreads[part])


@frozen
class _Table:
    row_set: RowSet
    columns: Sequence[Expression]
    aside: Sides

    def rows(self, block: Block) -> Floats:
        return np.column_stack([_values(block, each) for each in self.columns])[_outside(block, self.aside)]


class _Triangle(Collector):
    def __init__(self, table: _Table) -> None:
        self.row_set, self._table = table.row_set, table
        self.rows, self.r = 0, np.zeros((0, len(table.columns)))

    def add(self, block: Block) -> None:
        values = self._table.rows(block)
        self._stack(values, len(values))

    def merge(self, other: Self) -> None:
        self._stack(other.r, other.rows)

    def _stack(self, values: Floats, count: int) -> None:
        if count:
            self.rows, self.r = self.rows + count, np.asarray(np.linalg.qr(np.vstack([self.r, values]), mode="r"))


class _Candidates(Collector):
    def __init__(self, table: _Table, basis: Basis) -> None:
        self.row_set, self._table, self._weights = table.row_set, table, basis.weights
        self.turned = np.zeros((0, basis.weights.shape[1]))

    def add(self, block: Block) -> None:
        turned = self._table.rows(block) @ self._weights
        self.turned = np.vstack([self.turned, turned[(turned**2).sum(axis=1) > _CANDIDATE]])

    def merge(self, other: Self) -> None:
        self.turned = np.vstack([self.turned, other.turned])


def _is_rescaled_column(part: Expression) -> bool:
    """Such a part has the shape of the column, which the plan did not choose."""
    varying = [place for place, operand in enumerate(part.operands) if operand.columns]
    if part.operation == "arithmetic" and len(varying) == 1:
        signs = ("+", *part.settings[0])
        is_linear = set(signs) <= set("+-*/") and signs[varying[0]] != "/"
        return is_linear and _is_rescaled_column(part.operands[varying[0]])
    if part.operation in ("negative", "date", "relabel"):
        return _is_rescaled_column(part.operands[0])
    return part.is_read


def _parts_of(expression: Expression) -> Iterator[Expression]:
    """Those outside its tests, the outermost first."""
    if expression.columns and not (expression.is_truth or _is_rescaled_column(expression)):
        yield expression
        for operand in () if expression.operation == "cut" else expression.operands:
            yield from _parts_of(operand)


class _Check:
    """Of the variables that are summed over one row set."""

    def __init__(self, policy: Policy, survey: Survey, row_set: RowSet, elsewhere: Sequence[Expression]) -> None:
        self._policy, self._survey, self._row_set = policy, survey, row_set
        summed = [each for each in survey.summed()[row_set] if not each.plain and self._least(each) > 1]
        own = {variable.expression for variable in summed}
        known = [each for each in elsewhere if each not in own]
        computed = [each for each in (*summed, *(Variable("", each) for each in known)) if each.is_computed]
        involved = {name for each in computed for name in each.columns}
        self._new = [each for each in summed if involved.intersection(each.columns)]
        read = {name for each in self._new for name in each.columns}
        self._known = [each for each in known if read.intersection(each.columns)][:_MOST_KNOWN]
        self._few = min(max(map(self._least, self._new), default=1) - 1, _MOST_ROWS)

    def _least(self, variable: Variable) -> int:
        return self._policy.least("min_count", variable.columns)

    def objections(self) -> Iterator[Objection]:
        if not self._new:
            return
        tests = [condition.expression for each in self._new for condition in each.conditions]
        tests += [each.expression for each in self._new if each.expression.is_truth]
        counts = _SideCounts(self._row_set, tests)
        [counts] = self._survey.rows.collect(counts) if tests else [counts]
        yield from self._to_parts(counts.below(self._few + 1))
        # The tail beyond a threshold is skewed, so a short one is always carried by its farthest rows.
        yield from self._to_combinations(counts.below(max(self._few + 1, self._policy.min_rows)))

    def _to_parts(self, aside: Sides) -> Iterator[Objection]:
        parts = {each: list(_parts_of(each.expression)) for each in self._new if each.is_computed}
        every = (part for found in parts.values() for part in found)
        [found] = self._survey.rows.collect(_Parts(self._row_set, every, aside, self._few))
        for variable, own in parts.items():
            for part in own:
                if 0 < (count := found.spreads[part].carriers(_LEFT_OF_A_PART)) < self._least(variable):
                    within = "" if part == variable.expression else f"{quoted(part.text)} in "
                    yield self._objection([variable], count, f"the variation of {within}{quoted(variable.name)}")
                    break

    def _to_combinations(self, aside: Sides) -> Iterator[Objection]:
        read = list(dict.fromkeys(part for each in self._new for part in each.expression.read))
        known = [constant(1), *self._known, *read]
        table = _Table(self._row_set, [*known, *(each.expression for each in self._new)], aside)
        [triangle] = self._survey.rows.collect(_Triangle(table))
        new = range(len(known), len(table.columns))
        bases = {"the columns that it reads": Basis(triangle.r, range(len(known)), new)}
        if self._known:
            bases = {
                "another total, of this study or an earlier one": Basis(triangle.r, range(1 + len(self._known)), new)
            } | bases
        searches = self._survey.rows.collect(*(_Candidates(table, basis) for basis in bases.values()))
        for (beside, basis), search in zip(bases.items(), searches, strict=True):
            for some, weights in basis.isolated(search.turned, triangle.rows, self._few, _LEFT_OF_A_COMBINATION):
                pulls = (abs(weights) * np.linalg.norm(triangle.r, axis=0))[len(known) :]
                blamed = [each for each, pull in zip(self._new, pulls, strict=True) if pull >= 0.01 * pulls.max()]
                if len(some) < max(map(self._least, blamed)):
                    names = listed(quoted(each.name) for each in blamed)
                    yield self._objection(blamed, len(some), f"what sets {names} apart from {beside}")

    def _objection(self, blamed: Sequence[Variable], count: int, carried: str) -> Objection:
        asked = (
            (each, query)
            for each, rounds in self._survey.outline.rounds.items()
            for queries in rounds
            for query in queries
        )
        owners = (each for each, query in asked if set(blamed).intersection(query.variables))
        return Objection(
            line("min_count", max(map(self._least, blamed))),
            f"nearly all of {carried} lies in {rows(count)}.",
            "Check the data for a wrong value. Or ask for a gentler function, or for a threshold that is written as a "
            "comparison, which the other sites' rows can cover.",
            tuple(dict.fromkeys(line("min_count", count, each.columns[0]) for each in blamed)),
            "the total shows those rows' values",
            tuple(dict.fromkeys(owners)),
            is_basic=False,
        )


def objections(policy: Policy, survey: Survey, past: Sequence[Release]) -> Iterator[Objection]:
    schema, summed = survey.outline.schema, survey.summed()
    if all(variable.plain for variables in summed.values() for variable in variables):
        return
    earlier = [
        each
        for then, *_ in alike(reversed(past))
        for each in restored(then.variables, schema)
        if not all(policy.of_column("allow_repeat", name) for name in each.columns)
    ]
    for row_set in summed:
        others = [each.expression for rows, variables in summed.items() if rows != row_set for each in variables]
        yield from _Check(policy, survey, row_set, list(dict.fromkeys([*others, *earlier]))).objections()
