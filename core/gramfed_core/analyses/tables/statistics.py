"""The statistics of a table's column. Each is an analysis of its own, so a cell that is few costs that one alone."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import field, replace

import numpy as np

from gramfed_core.analyses.tables import quartiles, queries
from gramfed_core.analyses.tables.hiding import hidden_groups
from gramfed_core.analyses.tables.quartiles import Quartiles, Search, Turn
from gramfed_core.array_types import Booleans, Integers
from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Rounds, Scope, Subanalysis
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.names import quoted

MOST_ROUNDS = 1 + quartiles.SPLITS


@frozen
class Statistic(Subanalysis):
    """Its name is the column's."""

    variable: Variable = field(compare=False)
    by: Variable | None = field(compare=False)

    noun = ""

    @property
    def label(self) -> str:
        return f"the {self.noun} of {quoted(self.name)} in {self.whole.label}"


class LevelCounts(Statistic):
    """For each level and last for "missing", the rows of each group. A number has one level."""

    noun = "counts"

    def run(self, scope: Scope) -> Rounds[Integers]:
        value, levels = self.variable.expression, self.variable.levels
        name = f"{'the level of' if levels else 'whether they have'} {quoted(self.variable.name)}"
        code = Expression("is.na", (value,), (), name)
        if levels:
            code = Expression("ifelse", (code, constant(len(levels)), value), (), name)
        tally = queries.Crosstab(self.by, Variable(name, code, (*(levels or ["known"]), "missing")))
        [[counts]] = yield [tally.query]
        return np.reshape(counts, (-1, tally.groups))


class FlagCounts(Statistic):
    """If a number proves to be 0 or 1, or 1 or 2: the lower value, and the counts of the two and of "missing"."""

    noun = "counts of the two values"

    def _category(self) -> Variable:
        value, name = self.variable.expression, f"whether {quoted(self.variable.name)} is 0, 1 or 2"
        code = Expression("ifelse", (Expression("is.na", (value,), (), name), constant(4), constant(3)), (), name)
        for each in (0.0, 1.0, 2.0):
            code = Expression(
                "ifelse", (Expression("in", (value,), ((each,), False), name), constant(each), code), (), name
            )
        return Variable(name, code, queries.FLAG_VALUES)

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return [[queries.Crosstab(self.by, self._category()).query]]

    def run(self, scope: Scope) -> Rounds[tuple[int, Integers] | None]:
        [[sites]] = yield [queries.Unflagged(None, self._category()).query]
        if sites.all():
            return None
        [[counts]] = yield [queries.Crosstab(self.by, self._category()).query]
        low, counts = int(sites[0] > 0), np.reshape(counts, (len(queries.FLAG_VALUES), -1))
        return (low, counts[[low, low + 1, -1]]) if counts[:-1].any() else None


@frozen
class GroupMoments:
    """Of each group and last of all. A withheld group has none."""

    n: Integers  # of the groups alone
    moments: Sequence[Moments | None]


class Means(Statistic):
    """The sums of a numeric column and of its square."""

    noun = "means"
    takes_rows = True

    @property
    def divided_by(self) -> Variable | None:
        return self.by

    def _sizes(self, most: int | None = None) -> list[Query]:
        return [queries.Sizes(self.by).query, queries.Sizes(self.by, True, most).query]

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return [[*self._sizes(), queries.Values(self.variable, self.by).query]] if self.by else []

    def run(self, scope: Scope) -> Rounds[GroupMoments]:
        whole, grouped = queries.Values(self.variable), queries.Values(self.variable, self.by)
        withheld: tuple[int, ...] = ()
        if scope.withheld:
            [total], [sizes], [capped] = yield [whole.query, *self._sizes(scope.min_count)]
            scope.hints[self] = [None] * len(sizes) + [total]
            withheld = _withheld(sizes, capped >= scope.cover, scope)
            [groups] = yield [replace(grouped, withheld=withheld).query]
        else:
            [total], groups = yield [whole.query, grouped.query]
            scope.hints[self] = [*groups, total]
        shown = [None if group in withheld else moments for group, moments in enumerate(groups)]
        return GroupMoments(np.array([moments.n for moments in groups]), [*shown, total])


def _withheld(sizes: Integers, is_covered: Booleans, scope: Scope) -> tuple[int, ...]:
    """All less the groups that are sent gives the sums of the others. So those are two or more, and one is covered."""
    withheld = np.isin(np.arange(len(sizes)), list(scope.withheld)) & (sizes > 0)
    for group in np.argsort(sizes, kind="stable"):
        if withheld.any() and is_covered[group] and (withheld.sum() < 2 or not is_covered[withheld].any()):
            withheld[group] = True
    if withheld.any() and (withheld.sum() < 2 or not is_covered[withheld].any()):
        withheld[:] = True
    return tuple(np.flatnonzero(withheld).tolist())


class QuartileSearch(Statistic):
    """The quartiles of a numeric column in each group, and last in all."""

    noun = "quartiles"

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        return [[queries.Histogram(self.by, self.variable).query]] * quartiles.SPLITS

    def run(self, scope: Scope) -> Rounds[list[Quartiles]]:
        if scope.min_cell > 1:
            yield []
            raise ModelError("A site's `min_cell` is above 1, and a bin's count is known only once it is read.")
        tallies = queries.Magnitudes(self.by, self.variable), queries.Coarsest(None, self.variable)
        [magnitudes], [sites] = yield [tally.query for tally in tallies]
        searches = self._searches(np.reshape(magnitudes, (tallies[0].groups, -1)), sites, scope.min_count)
        known = scope.hints.get(Means(self.name, self.whole, self.variable, self.by), [None] * len(searches))
        hints = [_mean_and_sd(moments) or _mean_and_sd(known[-1]) for moments in known]
        planned = 2 if scope.rounds_before > 1 else 3
        for number in range(quartiles.SPLITS):
            is_tied = searches[-1] is not None and searches[-1].is_tied
            is_in_time = scope.rounds_before + 1 + number < MOST_ROUNDS
            turn = Turn(number, max(planned - number, 1), is_tied, 2 * max(scope.min_count, 3), is_in_time)
            edges = [search.edges(turn, hint) if search else () for search, hint in zip(searches, hints, strict=True)]
            if not any(edges):
                continue
            histogram = queries.Histogram(self.by, self.variable, tuple(edges))
            [[counts]] = yield [histogram.query]
            for search, own, found in zip(searches, edges, histogram.split(counts), strict=True):
                if search:
                    search.learn(own, found)
        return [search.quartiles() if search else quartiles.UNKNOWN for search in searches]

    def _searches(self, magnitudes: Integers, sites: Integers, min_count: int) -> list[Search | None]:
        """A group that is few has none, nor has a second, since all less the others would be its histogram."""
        step = (*queries.STEPS, None)[np.flatnonzero(sites).max(initial=0)]
        sizes = magnitudes.sum(axis=1)
        skipped = hidden_groups(sizes, np.zeros(len(sizes), dtype=bool), min_count) | (self.by is None)
        searches = [Search(counts, step) for counts in (*magnitudes, magnitudes.sum(axis=0))]
        return [
            search if search.n >= quartiles.fewest_rows(min_count) and search.is_possible and not skip else None
            for search, skip in zip(searches, (*skipped, False), strict=True)
        ]


def _mean_and_sd(moments: Moments | None) -> tuple[float, float] | None:
    if moments is None or moments.n < 2:
        return None
    return float(moments.mean()[0]), math.sqrt(moments.covariance()[0, 0])
