"""`Survey`: the guarded cells of an outline, counted on a site's rows."""

import hashlib
from collections.abc import Sequence

import numpy as np

from gramfed_client.disclosure.crosstab import Crosstab, Numeric, on_both_sides, per_cell
from gramfed_client.disclosure.past_releases import Release, differing_sides
from gramfed_client.disclosure.policy import Policy
from gramfed_client.disclosure.profile import Column, Profile, Variation
from gramfed_client.disclosure.shifted_cells import ShiftedCrosstab
from gramfed_client.disclosure.sketch import Sketch
from gramfed_client.disclosure.stored_variables import stored
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Feature
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import Lag
from gramfed_core.data.variable import Variable
from gramfed_core.engine import cells, group_cells, outside_cells
from gramfed_core.engine.cells import GRIDS, Guard, Sample, Split
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.crossings import Crossed, Levels, RowWeighted
from gramfed_core.engine.evaluation import Evaluator
from gramfed_core.engine.group_cells import UNIT_SIZES
from gramfed_core.engine.guards import Guards, Terms, crossings_of, samples_of, splits_of
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.site_totals import GroupAssignment
from gramfed_core.frozen import frozen
from gramfed_core.names import fold

_STEPS = np.divide(*np.transpose(GRIDS))
_COARSE_STEPS = 10  # that a column must span before steps of 5 or more count as its rounding


@frozen
class Counts:
    """Of one guard's cells."""

    found: Integers  # 0 for a cell that no total can single out at this site
    cover: Integers  # what this site can add to the cover of a cell that is few elsewhere


class Survey:
    """The first pass also sums the first round. Flags take a second, since only the first shows which they are."""

    def __init__(self, outline: Outline, rows: Evaluator, policy: Policy, terms: Terms, sketch_key: bytes) -> None:
        self.outline, self.rows, self._policy, self.terms = outline, rows, policy, terms
        self.guards = simple = self.local_guards(terms)  # their crossings are listed only when they are counted
        varying = [guard for guard in simple if isinstance(guard, group_cells.VaryingUnits)]
        levels = [guard for guard in simple if isinstance(guard, Levels)]
        watchers: list[Sequence[Collector]] = [
            outline.row_checks(),
            self._profiles(simple),
            self._sketches(sketch_key),
            [Variation(guard, self._dealt(guard.sample)) for guard in varying],
            [self._crosstab(guard, {}) for guard in levels],
        ]
        tallied = [guard.query for guard in simple if isinstance(guard, cells.Tallied)]
        found, watched = rows.totals([*tallied, *outline.first_round], *(each for kind in watchers for each in kind))
        rest = iter(watched)
        _, profiles, sketches, variations, crosstabs = ([next(rest) for _ in kind] for kind in watchers)
        self.first = {totals.query: totals for totals in found[len(tallied) :]}
        self._tallied = {totals.query: totals.parts[0] for totals in found[: len(tallied)]}
        self.profiles: dict[Sample, Profile] = {profile.sample: profile for profile in profiles}
        self._sketch: dict[RowSet, Sketch] = {sketch.row_set: sketch for sketch in sketches}
        self._variations: dict[Guard, Variation] = dict(zip(varying, variations, strict=True))
        self._levels: dict[object, Crosstab] = {
            tuple(g.products): tab for g, tab in zip(levels, crosstabs, strict=True)
        }
        self._crosstabs: dict[Guard, Crosstab] = {}
        self._observed: dict[Guard, Crosstab] = {}  # among the rows that have a guard's imputed value
        self._stored = {
            rows: [stored(each.expression, outline.schema) for each in variables]
            for rows, variables in self.summed().items()
        }
        self.numerics = self._numerics()

    def local_guards(self, terms: Terms) -> list[Guard]:
        """With only the splits that divide this site's rows."""
        return list(Guards(self.outline, terms, self._divides))

    def _divides(self, split: Split) -> bool:
        return bool(split.levels) or self.numerics[split].low is not None

    def _is_flag(self, split: Split) -> bool:
        return bool(split.levels) or self.numerics[split].is_flag

    def _is_unsure(self, split: Split) -> bool:
        return not split.levels and self.numerics[split].is_unsure

    def _dealt(self, sample: Sample) -> GroupAssignment | None:
        return self.rows.assignment(sample.dealt, sample.rows)

    def _splits(self) -> dict[Sample, dict[Split, None]]:
        found: dict[Sample, dict[Split, None]] = {}
        for query in self.outline.queries:
            for sample in samples_of(query):
                splits = (*splits_of(query, self.outline), *map(Split, query.transform.implied_flags))
                found.setdefault(sample, {}).update(dict.fromkeys(splits))
        return found

    def _profiles(self, guards: Sequence[Guard]) -> list[Profile]:
        splits = self._splits()
        columns: dict[Sample, dict[Column, None]] = {sample: {} for sample in splits}
        digits: dict[Sample, list[Feature]] = {sample: [] for sample in splits}
        labels: dict[Sample, list[str]] = {sample: [] for sample in splits}
        for guard in guards:
            if isinstance(guard, cells.Differing):
                columns[guard.sample][guard.feature, guard.weights] = None
            elif isinstance(guard, cells.Digits):
                digits[guard.sample].append(guard.split.feature)
            elif isinstance(guard, group_cells.Groups):
                labels[guard.sample].append(guard.label)
        for sample, found in columns.items():
            numeric = [split.feature for split in splits[sample] if not split.levels]
            found |= dict.fromkeys((feature, None) for feature in (*numeric, *digits[sample]))
        limits = [self._policy.max_leverage, *(rules.get("max_leverage", 1) for rules in self._policy.column.values())]
        cap, leverage = 2 * self.terms.min_count, min(limits) < 1
        # Only where three variables meet in an entry does it matter which rows differ from a usual value.
        read = [query.transform.columns for query in self.outline.queries]
        usual = any(each.weights or any(len(feature.pieces) > 1 for feature in each.features) for each in read)
        usual |= any(analysis.divided_by for analysis in self.outline.analyses)
        return [
            Profile(s, self._dealt(s), list(columns[s]), digits[s], labels[s], cap, leverage=leverage, usual=usual)
            for s in splits
        ]

    def _sketches(self, key: bytes) -> list[Sketch]:
        columns: dict[RowSet, dict[str, None]] = {}
        lags: dict[RowSet, list[Lag]] = {}
        splits: dict[RowSet, dict[tuple[Split, ...], None]] = {}
        for query in self.outline.queries:
            summed = splits_of(query, self.outline)
            splits.setdefault(query.rows, {}).update(dict.fromkeys(crossings_of(query, self.outline)))
            read = [(name, split) for split in summed for name in split.variable.columns]
            if query.transform.is_bare:  # to count the levels of a number sends none of its values
                read = [
                    (name, split) for name, split in read if not split.levels or self.outline.catalogue.levels(name)
                ]
            columns.setdefault(query.rows, {}).update(dict.fromkeys(name for name, _ in read))
            summed_lags = (lag for _, split in read for lag in split.variable.expression.lags)
            lags.setdefault(query.rows, []).extend(
                lag for lag in summed_lags if lag.column in self.outline.schema.numbers
            )
        return [Sketch(rows, list(columns[rows]), list(splits[rows]), key, lags[rows]) for rows in columns]

    def _numerics(self) -> dict[Split, Numeric]:
        seen: dict[Feature, list[tuple[Profile, int]]] = {}
        for profile in self.profiles.values():
            for (feature, weights), place in profile.place.items():
                if weights is None and len(feature.pieces) == 1 and feature.pieces[0].level is None:
                    seen.setdefault(feature, []).append((profile, place))
        numerics = {}
        for feature, places in seen.items():
            values = {value for profile, place in places for value in profile.tallies.get(place, (-1, -2, -3))}
            profile, place = max(places, key=lambda pair: pair[0].rows)
            numeric = Numeric.of(values if len(values) <= 2 else None, profile.usual(place))
            numerics[Split(feature.pieces[0].variable)] = numeric
        return numerics

    def is_value(self, *features: Feature) -> bool:
        pieces = (piece for feature in features for piece in feature.pieces if piece.level is None)
        return any(not self.numerics[Split(piece.variable)].is_bare for piece in pieces)

    def constants(self) -> list[str]:
        """The numeric variables that have one value here."""
        found = (
            feature.name
            for profile in self.profiles.values()
            for (feature, weights), place in profile.place.items()
            if not (weights or profile.sample.dealt) and profile.rows > 1 and profile.low[place] == profile.high[place]
            if len(feature.pieces) == 1 and feature.pieces[0].level is None
        )
        return list(dict.fromkeys(found))

    def _crosstab(self, guard: Crossed, numerics: dict[Split, Numeric], inverse: Floats | None = None) -> Crosstab:
        sample, weights = next(iter(guard.products)).sample, None
        if isinstance(guard, RowWeighted) and guard.cluster:
            cap, sizes = self.terms.min_count, self.profiles[sample].group_sizes[guard.cluster]
            weights = guard.cluster, np.where(sizes < cap, 1, cap)
        if any(each.sample.shift for each in guard.products):
            return ShiftedCrosstab(guard, numerics, self._dealt(sample), inverse=inverse)
        return Crosstab(guard, numerics, self._dealt(sample), cluster_weights=weights, inverse=inverse)

    def carries_value(self, guard: Crossed) -> bool:
        if guard.rule == "min_cell" or guard.is_basic:
            return True
        return self.is_value(*(split.feature for split in guard.values))

    def crosstabs(self, guards: Sequence[Guard]) -> None:
        """Count these guards' crossings, in one pass."""
        wanted = [g for g in guards if isinstance(g, Crossed) and not (g.is_basic or g in self._crosstabs)]
        observed = {guard: self._crosstab(guard, self.numerics) for guard in wanted if guard.imputed}
        for guard, crosstab in observed.items():
            crosstab.row_set = guard.imputed or RowSet()
        found = self.rows.collect(*(self._crosstab(guard, self.numerics) for guard in wanted), *observed.values())
        self._crosstabs |= zip(wanted, found, strict=False)
        self._observed |= zip(observed, found[len(wanted) :], strict=True)

    def leverages(self, guards: Sequence[Crossed], kept: Sequence[Booleans]) -> list[Crosstab]:
        """Of the rows, in the matrix that has an indicator for each kept cell of a guard."""
        grams = (self._crosstabs[guard].gram * np.outer(keep, keep) for guard, keep in zip(guards, kept, strict=True))
        inverses = (np.linalg.pinv(gram, 1e-11, hermitian=True).astype(np.float64) for gram in grams)
        return self.rows.collect(*(self._crosstab(g, self.numerics, i) for g, i in zip(guards, inverses, strict=True)))

    def level_counts(self) -> dict[str, Integers]:
        """For each category, over the largest row set that has it."""
        found: dict[str, Integers] = {}
        for guard in (guard for guard in self.guards if isinstance(guard, Levels)):
            counts = self.counts(guard).found
            for crossing in guard.crossings:
                mine, counts = np.split(counts, [int(np.prod(crossing.shape))])
                if len(crossing.splits) == 1 and not crossing.sample.dealt:
                    name = str(crossing.splits[0].variable)
                    found[name] = max(mine, found.get(name, mine), key=np.sum)
        return found

    def summed(self) -> dict[RowSet, list[Variable]]:
        """The numeric variables of each row set. A truth value is one."""
        found: dict[RowSet, dict[Variable, None]] = {}
        for query in self.outline.queries:
            numeric = (each for each in query.variables if not each.levels or each.expression.is_truth)
            found.setdefault(query.rows, {}).update(dict.fromkeys(numeric))
        return {rows: list(variables) for rows, variables in found.items()}

    def releases(self) -> dict[RowSet, Release]:
        deals = {
            query.rows: self.rows.assignment(query.grouping, query.rows) for query in self.first if query.parts > 1
        }
        return {
            rows: Release(
                sorted(map(fold, rows.present)),
                rows.describe(),
                sketch.whole,
                sketch.within,
                hashlib.sha256(deal.groups.tobytes()).hexdigest() if (deal := deals.get(rows)) else "",
                frozenset(sketch.values),
                variables=self._stored[rows],
            )
            for rows, sketch in self._sketch.items()
        }

    def counts(self, guard: Guard, past: Sequence[Release] = ()) -> Counts:
        if isinstance(guard, Crossed):
            return self._crossed(guard)
        if isinstance(guard, cells.Tallied):
            return Counts(self._tallied[guard.query], self._tallied[guard.query])
        if isinstance(guard, outside_cells.PastRows):
            sketch, now = self._sketch[guard.sample.rows], self.releases()[guard.sample.rows]
            then = next((then for then in past if then.name == guard.release), None)
            sides = [sketch.name_of(cell) for cell in guard.sides] if then else []
            found = differing_sides(self._policy, now, then, sides) if then else np.zeros(guard.size, dtype=np.int64)
            return Counts(found, found)
        if not isinstance(guard, cells.SampleGuard):
            raise TypeError(f"No way to count {type(guard).__name__}")
        counted = self._in_profile(guard, self.profiles[guard.sample])
        return Counts(*(np.atleast_1d(each).astype(np.int64) for each in counted))

    def _in_profile(self, guard: cells.SampleGuard, profile: Profile) -> tuple[int | Integers, int | Integers]:
        match guard:
            case cells.AllRows():
                return profile.rows, profile.rows
            case cells.ZeroWeights():
                return (profile.zeros(profile.place[guard.weights, None]),) * 2
            case group_cells.Groups():
                return (int(np.count_nonzero(profile.group_sizes[guard.label])),) * 2
            case cells.Differing():
                place = profile.place[guard.feature, guard.weights]
                differing = profile.differing(place)
                # A site of a few rows may be alone in having a value other than 0.
                return differing or profile.rows * bool(profile.high[place]), differing
            case cells.Digits():
                place, off = profile.place[guard.split.feature, None], profile.off_grid(guard.split.feature)
                counts = (_STEPS <= 1) | (profile.high[place] - profile.low[place] >= _COARSE_STEPS * _STEPS)
                return off * counts * self.is_value(guard.split.feature), off
            case group_cells.VaryingUnits():
                both = self._variations[guard].both_vary()
                values = np.array([self.is_value(feature) for feature in guard.columns_read])
                shown = np.logical_or.outer(values, values) | (values.any() and guard.weighs_rows)
                np.fill_diagonal(shown, values.any())
                return np.tril(both * shown).ravel(), np.tril(both).ravel()
            case group_cells.UnitSizes():
                return _units_by_size(profile.group_sizes[guard.unit], self.terms.min_count, guard.solvable)
            case outside_cells.SitesWithRows():
                return (min(profile.rows, 1),) * 2
            case outside_cells.OtherSites():
                if guard.split.levels:
                    present = np.minimum(self.level_counts().get(str(guard.split.variable), np.zeros(guard.size)), 1)
                    return present, present
                place = profile.place[guard.split.feature, None]
                return int(profile.low[place] == profile.high[place]), int(profile.low[place] < profile.high[place])
        raise TypeError(f"No way to count {type(guard).__name__}")

    def _crossed(self, guard: Crossed) -> Counts:
        """A variable that mostly has one value sets the other rows apart, but its sums cancel no other variable's.
        One that is varied sets none apart, so all its rows cover both sides of a flag elsewhere."""
        if isinstance(guard, Levels):
            found = self._levels[tuple(guard.products)].counts()
            return Counts(found, found)
        self.crosstabs([guard])
        counts, is_pair = self._crosstabs[guard].counts(), np.arange(guard.size) >= guard.singles
        flags, divides = per_cell(guard, self._is_flag), per_cell(guard, self._divides)
        is_shown = flags | (divides & ~is_pair & (type(guard) is Crossed))
        if guard in self._observed:
            is_shown &= ~is_pair | (self._observed[guard].counts() > 0)
        cover = on_both_sides(guard, counts, lambda split: not self._divides(split))
        cover[is_pair & ~flags] = counts[: guard.singles].max(initial=0)
        found = on_both_sides(guard, counts, self._is_unsure) * is_shown * self.carries_value(guard)
        return Counts(found, cover * per_cell(guard, lambda split: not self._is_unsure(split)))


def _units_by_size(sizes: Integers, cap: int, solvable: int) -> tuple[Integers, Integers]:
    """With more sizes than the totals can be solved for, no size is few, and the site covers every size elsewhere."""
    distinct, units = np.unique(sizes[sizes > 0], return_counts=True)
    found = np.zeros(UNIT_SIZES + 1, dtype=np.int64)
    if len(distinct) > solvable + 1:
        return found, found + cap
    for size, count in sorted(zip(distinct, units, strict=True), key=lambda pair: -pair[1]):
        found[min(size, UNIT_SIZES + 1) - 1] = count
    return found * (len(distinct) <= solvable), np.append(found[:-1], 0)
