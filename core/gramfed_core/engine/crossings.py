"""The cells that levels and flags make, alone and crossed, and the rows on which two of them differ.

An entry of a Gram matrix multiplies two features. If one holds a value, such as age, the entry is that value's sum
over the rows that have all their levels and flags. So the entries for one value are its sums over a family of cells,
and any two of them subtract to its sum over the rows where the two cells differ.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import field

import numpy as np

from gramfed_core.array_types import Booleans
from gramfed_core.data.row_set import RowSet
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.cells import MOST_LISTED, Guard, Sample, Split
from gramfed_core.engine.query import AtRandom, Query
from gramfed_core.engine.remedies import Remedies, labels
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

Term = frozenset[Split]
_MOST_PAIRED = 4_200  # enough for every side of as many flags as a study can have columns
_OTHER_PERIODS = "Keep to other periods with a `subset`, merge levels or drop a term."


@frozen
class Products:
    """Each of some terms times each of some others, over one sample."""

    sample: Sample
    left: tuple[Term, ...]
    right: tuple[Term, ...]

    def __hash__(self) -> int:
        return hash((self.sample, self.left[:4], self.right[:4]))  # there may be thousands, hashed thousands of times


@frozen
class Crossing:
    """Some splits, crossed. Its cells are in C order, the last split's sides varying fastest."""

    sample: Sample
    splits: tuple[Split, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(split.sides for split in self.splits)

    def sides(self, cell: int) -> list[tuple[Split, int]]:
        return list(zip(self.splits, map(int, np.unravel_index(cell, self.shape)), strict=True))

    def describe(self, cell: int) -> str:
        return " with ".join(split.describe(side) for split, side in self.sides(cell)) or "all rows"


def _with_subsets(terms: Iterable[Term]) -> list[Term]:
    """A level's margin follows from its crossings, and a numeric variable need not be a flag."""
    found: dict[Term, None] = {}
    for term in terms:
        splits = sorted(term, key=lambda split: split.order)
        sizes = range(len(splits) + 1) if len(splits) <= 8 else (0, 1, 2, len(splits))
        found |= dict.fromkeys(frozenset(some) for size in sizes for some in itertools.combinations(splits, size))
    return list(found)


def _cells(terms: Iterable[Term]) -> int:
    return sum(math.prod(split.sides for split in term) for term in terms)


@frozen(eq=False)
class Crossed(Guard):
    """The cells of some products, then for each pair of them the rows where the two differ."""

    products: dict[Products, list[Analysis]]
    # The numeric variables that are summed over these cells. If none is a value at a site, the sums are bare counts.
    values: tuple[Split, ...] = ()
    # The splits to list: at a site, only those that divide its own rows need be.
    keep: Callable[[Split], bool] = field(default=lambda split: True, kw_only=True)

    has_pairs = True
    lag_advice = f'{_OTHER_PERIODS} If the periods are a term, effects = "twoways" can take its place.'

    @property
    def imputed(self) -> RowSet | None:
        """If its one value is imputed in some of several samples: the rows that have that value. Two cells that differ
        in none of those subtract to no one's value."""
        samples = {each.sample for each in self.products}
        variables = [split.variable for split in self.values]
        is_imputed = len(samples) > 1 and len(variables) == 1 and any(variables[0] in s.rows.gaps for s in samples)
        return RowSet.having(variables) if is_imputed and self.has_pairs else None

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def _terms(self, terms: Sequence[Term]) -> list[Term]:
        return _with_subsets(frozenset(filter(self.keep, term)) for term in terms)

    @functools.cached_property
    def is_listed(self) -> bool:
        products = [(each.sample, _with_subsets(each.left), _with_subsets(each.right)) for each in self.products]
        if sum(len(left) * len(right) for _, left, right in products) > MOST_LISTED // 2:
            return False
        crossings = {(sample, a | b) for sample, left, right in products for a in left for b in right}
        singles = _cells(term for _, term in crossings)
        return (singles * singles // 2 if self.has_pairs else singles) <= MOST_LISTED

    @functools.cached_property
    def crossings(self) -> dict[Crossing, list[Analysis]]:
        """The simplest first, each with the analyses that send it."""
        found: dict[Crossing, dict[Analysis, None]] = {}
        for each, owners in self.products.items():
            for left, right in itertools.product(self._terms(each.left), self._terms(each.right)):
                splits = tuple(sorted(left | right, key=lambda split: split.order))
                found.setdefault(Crossing(each.sample, splits), {}).update(dict.fromkeys(owners))
        return {crossing: list(found[crossing]) for crossing in sorted(found, key=lambda each: len(each.splits))}

    @functools.cached_property
    def _starts(self) -> tuple[list[Crossing], list[int]]:
        sizes = (math.prod(crossing.shape) for crossing in self.crossings)
        return list(self.crossings), [0, *itertools.accumulate(sizes)]

    @property
    def singles(self) -> int:
        return self._starts[1][-1]

    @property
    def paired(self) -> int:
        """How many of the first cells are compared in pairs."""
        return min(self.singles, _MOST_PAIRED) if self.has_pairs else 0

    @property
    def size(self) -> int:
        return self.singles + self.paired * (self.paired - 1) // 2

    def parts(self, cell: int) -> list[tuple[Crossing, int]]:
        """One cell of a crossing, or the two that are compared. Pairs are in the order of `numpy.tril_indices`."""
        singles = [cell]
        if cell >= self.singles:
            later = (1 + math.isqrt(1 + 8 * (cell - self.singles))) // 2
            singles = [cell - self.singles - later * (later - 1) // 2, later]
        crossings, starts = self._starts
        places = [bisect.bisect_right(starts, single) - 1 for single in singles]
        return [(crossings[place], single - starts[place]) for place, single in zip(places, singles, strict=True)]

    def dealt(self, cell: int) -> AtRandom | None:
        return self.parts(cell)[0][0].sample.dealt

    def describe(self, cell: int) -> str:
        (first, *others), names = zip(*((part, part.describe(i)) for part, i in self.parts(cell)), strict=True)
        if not others:
            return f"{names[0]}{first.sample.describe()}"
        if first.sample.shift != others[0].sample.shift:
            within = f" ({' against '.join(dict.fromkeys(names))})" if first.splits or others[0].splits else ""
            return f"the units that enter, leave or have a gap, as a value's sum less its lag's shows them{within}"
        if first.sample.rows == others[0].sample.rows:
            return f"the rows where {names[0]} and {names[1]} differ{first.sample.describe()}"
        within = "" if not (first.splits or others[0].splits) else f" ({' against '.join(dict.fromkeys(names))})"
        return f"the rows that one analysis has and another lacks{within}"

    def columns(self, cell: int) -> Sequence[str]:
        crossings = [crossing for crossing, _ in self.parts(cell)]
        apart = crossings[0].sample.rows.apart_from(crossings[-1].sample.rows)
        return [
            *(name for each in crossings for split in each.splits for name in split.variable.columns),
            *sorted(apart),
        ]

    def is_of_lags(self, cell: int) -> bool:
        return any(crossing.sample.shift for crossing, _ in self.parts(cell))

    def advice(self, cell: int) -> str:
        if self.is_of_lags(cell):
            return self.lag_advice
        crossings = [crossing for crossing, _ in self.parts(cell)]
        first, last = crossings[0].sample.rows, crossings[-1].sample.rows
        if first == last:
            return super().advice(cell)
        if not first.can_share(last):
            return "Give both the same `subset`, or subsets that differ by more people, or drop one of the two."
        apart = listed(sorted(first.apart_from(last)))
        return f"Drop one of the two, or give both the same rows: name {apart} in the plan's `require`."

    def owners_of(self, cell: int) -> Sequence[Analysis]:
        return list(dict.fromkeys(owner for crossing, _ in self.parts(cell) for owner in self.crossings[crossing]))

    def remedy(self, cell: int, remedies: Remedies) -> None:
        parts = self.parts(cell)
        crossings = parts[0][0], parts[-1][0]
        sides = [[(split.variable, side) for split, side in each.sides(place)] for each, place in (parts[0], parts[-1])]

        def sending() -> list[list[Analysis]]:
            return [remedies.remaining(self.crossings[each], own) for each, own in zip(crossings, sides, strict=True)]

        first, second = sending()
        rows = [each.sample.rows for each in crossings]
        if self._shares(cell, [first, second], rows, remedies):
            return
        self._follows(cell, [first, second], rows, remedies)
        if rows[0] != rows[1] and any(map(remedies.is_moving, first + second)):
            return  # the next count has this cell on their new rows
        remedies.leave_out([owner for owner in first if owner in second], self.reason(cell), sides[0] + sides[1])
        if all(both := sending()):  # either alone is safe, so the side that comes first in the plan stays
            later = max((0, 1), key=lambda side: min(map(self.owners.index, both[side])))
            remedies.leave_out(both[later], f"beside another analysis, {self.reason(cell)}", sides[later])

    def _shares(self, cell: int, owners: list[list[Analysis]], rows: list[RowSet], remedies: Remedies) -> bool:
        """Puts the two sides on the same rows, if that can change them. One that stands apart narrows no other."""
        first, second = ([each for each in side if each.takes_rows and not each.imputes] for side in owners)
        if not (first and second and rows[0] != rows[1] and rows[0].can_share(rows[1])):
            return False
        follows = [all(each.stands_apart for each in side) for side in (first, second)]
        is_one_way = follows[0] != follows[1]
        if is_one_way and rows[0] & rows[1] == rows[follows[1]]:
            return False
        if all(follows) and (tied := remedies.ties_of(first + second)):
            return tied[-1] >= remedies.applied  # they keep to that analysis's rows, and may yet be counted on those
        if not (remedies.applied or any(follows)) and any(map(remedies.is_moving, first + second)):
            return True  # on their new rows they may differ by enough. Counts are limited, so only the first waits
        sharing = [owner for owner in self.owners if owner in first + second]
        remedies.share(sharing, self.describe(cell), is_one_way=is_one_way)
        return True

    def _follows(self, cell: int, owners: list[list[Analysis]], rows: list[RowSet], remedies: Remedies) -> None:
        """A model that imputes gives up the rows that another analysis lacks, if they are few in all."""
        if not remedies.can_recount or any(crossing.splits for crossing, _ in self.parts(cell)):
            return
        for side, (own, other) in enumerate((rows, rows[::-1])):
            leading = [each for each in owners[1 - side] if not each.stands_apart]
            if leading and own.gaps and not other.gaps and own.can_share(other) and own & other != own:
                for each in (each for each in owners[side] if not remedies.is_moving(each)):
                    remedies.follow(each, leading[0], own & other, self.describe(cell))


@frozen(eq=False)
class Levels(Crossed):
    """Each level of a term's categories, the reference too, whatever is summed over it."""

    is_basic = True
    has_pairs = False


@frozen(eq=False)
class Bends(Crossed):
    """The sides of a spline's knots, or of a pmin, pmax or abs. No value jumps there, so two do not subtract."""

    has_pairs = False


@frozen(eq=False)
class RunEnds(Crossed):
    """The runs of a unit's rows within each cell. Over a run, differences add up to its last value less its first."""

    has_pairs = False
    lag_advice = _OTHER_PERIODS

    def describe(self, cell: int) -> str:
        return f"the units' runs of periods in {super().describe(cell)}, whose ends a sum of differences shows"


@frozen(eq=False)
class AcrossPeriods(Crossed):
    """The cells of every period that a value reads, demeaned or not. It takes three sums or more to tell these
    apart, so only a site with judge = "site" counts them."""

    is_listed = False
    lag_advice = f'{_OTHER_PERIODS} `judge = "mixed"` guards single sums and their differences alone.'


@frozen(eq=False)
class BareCounts(Crossed):
    """The cells whose rows are only counted."""

    rule = "min_cell"


@frozen(eq=False)
class Patterns(BareCounts):
    """Each combination of all of a model's columns. Where all are levels or flags, the digits of the model's
    rounds solve for every such count."""

    has_pairs = False

    def _terms(self, terms: Sequence[Term]) -> list[Term]:
        return [term for term in terms if all(map(self.keep, term))]

    @functools.cached_property
    def is_listed(self) -> bool:
        return sum(_cells(each.left) for each in self.products) <= MOST_LISTED


@frozen(eq=False)
class RowWeighted(Crossed):
    """Two levels under a weight that depends on the row. Their entry is the weight of the people who have both."""

    queries: list[Query] = field(default_factory=list)
    cluster: str = ""  # if the rows are first added up by it. A large cluster hides its rows.

    has_pairs = False

    def adjustment(self, cell: int) -> str:
        [(crossing, _)] = self.parts(cell)
        terms = (term for each in self.products for term in each.left)
        if self.cluster or len(crossing.splits) != 2 or any(term >= set(crossing.splits) for term in terms):
            return ""  # no one entry holds the cell
        return self.adjustments([cell])[0]

    def adjustments(self, cells: Sequence[int]) -> list[str]:
        crossings = dict.fromkeys(self.parts(cell)[0][0] for cell in cells)
        pairs = listed((" with ".join(quoted(str(split.variable)) for split in each.splits) for each in crossings), 6)
        return [
            f"In {labels(self.owners)}, too few people share some combination of {pairs}. In those entries they "
            "were given the mean weight, so the standard errors are approximate. The coefficients are exact."
        ]

    def partner(self, cell: int, covered: Booleans) -> tuple[int, int] | None:
        """Another side of each split, such that the three cells that they make with this one are covered."""
        [(crossing, place)] = self.parts(cell)
        table = covered[cell - place :][: math.prod(crossing.shape)].reshape(crossing.shape)
        (_, first), (_, second) = crossing.sides(place)
        found = np.argwhere(table & table[:, [second]] & table[[first], :])
        return (int(found[0, 0]), int(found[0, 1])) if len(found) else None

    def can_adjust(self, cell: int, covered: Booleans) -> bool:
        return super().can_adjust(cell, covered) and self.partner(cell, covered) is not None
