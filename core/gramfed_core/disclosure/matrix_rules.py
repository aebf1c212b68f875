"""Rules 1 to 5 for one matrix, on a site's own rows. They look at numbers, never at how a column was computed.

    1  There are `min_rows` people, and more people than columns.
    2  Each level, and each side of a flag, has `min_count` people or none.
    3  Nobody's leverage exceeds `max_leverage`. No combination of values rests on fewer than `min_rows` people, and
       none of values, levels and flags on fewer than `min_count`.
    4  No entry sums a value over a cell of fewer than `min_count` people, and no two flags differ in so few.
    5  No fewer than `min_count` people have more digits than the rest. (`one_matrix` adds converted columns.)

Rules 1 to 3 give objections. The other sites' rows can cover 4 and 5, so those give the small cells.
"""

import math
from collections.abc import Iterator

import numpy as np

from gramfed_core.array_types import Booleans
from gramfed_core.disclosure import digits
from gramfed_core.disclosure.cells import DIFFER, Cells, cell_words
from gramfed_core.disclosure.digits import Roundings
from gramfed_core.disclosure.dominance import Dominance, Span
from gramfed_core.disclosure.numbers import Numbers
from gramfed_core.disclosure.objections import Objection, counted
from gramfed_core.disclosure.policy import Policy, Strictest, line
from gramfed_core.disclosure.profile import Profile, profile_of
from gramfed_core.errors import Remedy
from gramfed_core.names import listed

DROP = "Drop the column from the plan."
IGNORE = (Remedy("If the plan names no columns", "ignore", "COLUMN", is_complete=False),)
SHOWS_THEM = "the totals show those people's values"


class Findings:
    """What rules 1 to 5 find in some rows."""

    def __init__(self, numbers: Numbers, profile: Profile, policy: Policy) -> None:
        self.numbers, self.profile, self._policy = numbers, profile, policy
        self.cells = Cells(numbers, profile)
        self.small = self.cells.small(policy)  # by rule: the small cells of each two columns that have sides
        self.strays = self._strays()  # for each column and grid: whether a few values are off it
        self._stray_values: dict[object, Roundings] = {}
        self._small_columns: set[int] = set()  # those that rule 2 objects to, and rule 3 need not
        self.objections = list(self._size()) or [*self._sides(), *self._dominance()]

    def _counted(self, count: int) -> str:
        return counted(count, are_people=self.numbers.are_people)

    def _least(self, rule: str, column: int) -> int:
        return self._policy.least(rule, self.numbers.sources[column])

    def _size(self) -> Iterator[Objection]:
        people, width, least = self.profile.people, self.numbers.sent, self._policy.min_rows
        if people < least or (least > 1 and people <= width):
            against = f", no more than its {width:,} columns" if people >= least else ""
            yield Objection(
                line("min_rows", least),
                f"the matrix has only {self._counted(people)}{against}.",
                "Use more rows, or fewer columns.",
                (line("min_rows", max(people - width, 1)),),
                "so few rows can be recovered from their sums",
            )

    def _sides(self) -> Iterator[Objection]:
        """Apply rule 2, and rule 3 to each value on its own."""
        told: set[tuple[str, ...]] = set()
        for column, sides in zip(self.cells.sided.tolist(), self.cells.sides.tolist(), strict=True):
            sources, name, count = self.numbers.sources[column], self.numbers.name(column), min(sides)
            is_value = self.cells.is_value[column] and self._leverage_limit(column) < 1
            rules = ("min_count", "min_rows") if is_value else ("min_count",)
            if not (broken := [rule for rule in rules if count < self._least(rule, column)]):
                continue
            self._small_columns.add(column)
            is_level = all(piece.level is not None for piece in self.numbers.features[column].pieces)
            if sources not in told and not (is_level and count != sides[0]):  # the other levels are then the small ones
                told.add(sources)
                yield Objection(
                    line(broken[0], self._least(broken[0], column)),
                    f"{name} has only {self._counted(count)}."
                    if is_level
                    else f"{name} has the same value in all but {self._counted(count)}.",
                    "Ask the coordinator to merge levels, or to drop that term." if is_level else DROP,
                    tuple(line(rule, count, sources[0]) for rule in broken),
                    SHOWS_THEM,
                    settings=() if is_level else IGNORE,
                )

    def _leverage_limit(self, column: int) -> float:
        return float(max(self._policy.of_column("max_leverage", name) for name in self.numbers.sources[column]))

    def _tests(self) -> dict[tuple[int, ...], tuple[float, int, str]]:
        """Return rule 3's sets of columns, each with its limit on leverage, its fewest people and their rule.

        A column's own number holds for it beside the columns that have stricter ones.
        """
        columns = (each for each in range(self.numbers.sent) if each not in self._small_columns)
        limits = {each: limit for each in columns if (limit := self._leverage_limit(each)) < 1}
        tests = {
            tuple(each for each in limits if limits[each] <= limit): (limit, 1, "")
            for limit in sorted(set(limits.values()), reverse=True)
        }
        # Two flags that nearly agree are such a combination, but rule 4 lets the pool cover those.
        twins = set(self.cells.sided[np.argwhere(self.small["min_count"][:, :, DIFFER:])[:, :2]].ravel())
        values = [each for each in limits if self.cells.is_value[each]]
        for rule, among in (("min_count", [each for each in limits if each not in twins]), ("min_rows", values)):
            least = {each: self._least(rule, each) for each in among} if values else {}
            for fewest in set(least.values()):
                limit, known, _ = tests.get(key := tuple(each for each in least if least[each] >= fewest), (1, 1, ""))
                if fewest > known:
                    tests[key] = limit, fewest, rule
        return tests

    def _dominance(self) -> Iterator[Objection]:
        for columns, (limit, fewest, rule) in self._tests().items():
            if found := Span(self.numbers, self.profile, np.array(columns)).dominance(limit, fewest - 1):
                yield self._one_person(found, limit) if found.where else self._few(found, len(columns), fewest, rule)
                return

    def _one_person(self, found: Dominance, limit: float) -> Objection:
        names, relaxed = listed(map(self.numbers.name, found.columns)), math.ceil(found.leverage * 100 + 1e-6) / 100
        return Objection(
            line("max_leverage", limit),
            f"one row ({found.where}) stands out in {names or 'the constant'}, with leverage {found.leverage:.3f}.",
            "Check that row for a wrong value. If it is right, drop the column from the plan.",
            tuple(line("max_leverage", min(relaxed, 1.0), self.numbers.sources[c][-1]) for c in found.columns[:1]),
            "the totals show that row's values",
            settings=IGNORE,
        )

    def _few(self, found: Dominance, width: int, fewest: int, rule: str) -> Objection:
        if self.profile.people < width + fewest:
            problem = (
                f"with {self._counted(self.profile.people)} and {width:,} columns, some combination of the columns "
                f"rests on fewer than {fewest} of them."
            )
            remedy, relaxed = (
                f"Use {width + fewest:,} or more, or fewer columns.",
                line(rule, max(self.profile.people - width, 1)),
            )
        else:
            names = listed(map(self.numbers.name, found.columns))
            names = (
                f"a combination of {names}" if len(found.columns) > 1 else f"{names}, less a part of the other columns,"
            )
            problem = f"{names} has the same value in all but {self._counted(fewest - 1)} or fewer."
            remedy, relaxed = DROP, line(rule, 1, self.numbers.sources[found.columns[0]][-1] if found.columns else "")
        return Objection(
            line(rule, fewest), problem, remedy, (relaxed,), SHOWS_THEM, settings=IGNORE * (remedy == DROP)
        )

    def _strays(self) -> Booleans:
        profile, features = self.profile, self.numbers.features
        least = [self._least("min_count", column) * digits.is_variable(each) for column, each in enumerate(features)]
        is_rounding = (digits.STEPS <= 1) | (
            (profile.high - profile.low)[:, None] >= digits.COARSE_STEPS * digits.STEPS
        )
        return np.asarray((profile.off_grid > 0) & (profile.off_grid < np.array(least)[:, None]) & is_rounding)

    def stray_values(self, among: Booleans | bool = True) -> Roundings:
        """Return the stray values, each with the coarsest grid that it is off. `among` picks columns and grids."""
        grids = digits.coarsest_grids(self.strays & among)
        if (key := tuple(grids.items())) not in self._stray_values:
            self._stray_values[key] = digits.values_off(self.numbers, grids)
        return self._stray_values[key]

    @property
    def has_small_cells(self) -> bool:
        return any(small.any() for small in self.small.values())

    def small_cells(self, among: Booleans | bool = True) -> Iterator[Objection]:
        """Object to rule 4's cells, where no other site's rows can cover them. `among` picks pairs of columns."""
        sided, told = self.cells.sided, set[frozenset[str]]()
        picked = np.broadcast_to(among, (len(self.numbers.features),) * 2)[np.ix_(sided, sided)]
        for rule, small in self.small.items():
            for first, second, cell in np.argwhere(small & picked[:, :, None]).tolist():
                count, pair = int(self.cells.pairs[first, second, cell]), sided[[first, second]].tolist()
                sources = [name for column in pair for name in self.numbers.sources[column]]
                if frozenset(sources) not in told:
                    told.add(frozenset(sources))
                    words = cell_words(self.numbers.name(pair[0]), self.numbers.name(pair[1]), cell)
                    yield Objection(
                        line(rule, self._policy.least(rule, sources)),
                        f"the people {words} are only {count}.",
                        "Ask the coordinator to drop one of those terms, or to merge levels.",
                        (line(rule, count, sources[0]),),
                        SHOWS_THEM if rule == "min_count" else "the totals show how few they are",
                    )


def examine(numbers: Numbers, policy: Policy, salt: int = 0) -> Findings | None:
    """Apply rules 1 to 5. None if there is no row, so that the site would send only zeros."""
    strictest = Strictest([policy])
    profile = profile_of(numbers, strictest.highest("min_rows"), strictest.highest("min_count"), salt)
    return None if profile is None else Findings(numbers, profile, policy)
