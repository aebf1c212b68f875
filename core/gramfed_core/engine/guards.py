"""From the queries of an outline to its guarded cells."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from gramfed_core.data.expression import Expression, constant
from gramfed_core.data.features import SITE, Feature
from gramfed_core.data.lags import lag_name
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Switch, Variable
from gramfed_core.engine import cells, group_cells, outside_cells
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.cells import Guard, Sample, Split
from gramfed_core.engine.crossings import (
    AcrossPeriods,
    BareCounts,
    Bends,
    Crossed,
    Levels,
    Patterns,
    Products,
    RowWeighted,
    RunEnds,
    Term,
)
from gramfed_core.engine.gaps import FewGaps, GapRows, gap_split
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import AtRandom, ByLevel, ByUnit, Query, Shape
from gramfed_core.engine.transform import Columns
from gramfed_core.engine.value_sums import ValueSums
from gramfed_core.frozen import frozen

_G = TypeVar("_G", bound=Guard)
_NONE: Term = frozenset()
_MOST_CROSSINGS = 2_000  # that are compared with earlier studies


@frozen
class Terms:
    """The numbers of a count round: for each, the strictest that any site's join states."""

    min_rows: int = 1
    min_count: int = 1
    min_cell: int = 1
    colluders: int = 0
    hides_site_sums: bool = False
    releases: tuple[bytes, ...] = ()  # the earlier totals from which some site differs by few rows

    def __or__(self, other: "Terms") -> "Terms":
        numbers = {name: max(value, getattr(other, name)) for name, value in vars(self).items() if name != "releases"}
        return Terms(**numbers, releases=tuple(sorted({*self.releases, *other.releases})))

    @property
    def hidden_below(self) -> int:
        """The smallest count that a result shows."""
        return max(self.min_count, self.min_cell)

    def cap(self, guard: Guard) -> int:
        """The most that one site counts in a cell."""
        return guard.least(getattr(self, guard.rule, 1))


def samples_of(query: Query) -> list[Sample]:
    if isinstance(query.grouping, AtRandom):
        return [Sample(query.rows, query.grouping, group) for group in range(query.parts)]
    return [Sample(query.rows)]


def _order(split: Split) -> tuple[str, str]:
    return split.order


def term_of(feature: Feature | None) -> Term:
    """The variables that a feature multiplies."""
    return frozenset(Split(piece.variable) for piece in feature.pieces) if feature else _NONE


def _common(query: Query, outline: Outline) -> Term:
    """What multiplies every entry of a query: its weights, and its public grouping."""
    by = query.grouping if isinstance(query.grouping, ByLevel) else None
    grouping = {Split(by.category or outline.catalogue.vocabulary.named(by.column))} if by else set()
    return term_of(query.transform.columns.weights) | grouping


def _branches(query: Query, switch: Switch) -> tuple[Term, ...]:
    """Each term within each such condition of its variables, as if the formula had crossed the two."""
    found = (
        term_of(feature) | {Split(condition)}
        for feature in query.transform.columns.with_weights
        for piece in feature.pieces
        for condition in piece.variable.conditions
        if condition.switch is switch
    )
    return tuple(dict.fromkeys(found))


def _terms_in(query: Query) -> tuple[Term, ...]:
    return tuple(dict.fromkeys([*map(term_of, query.transform.columns.features), *_branches(query, Switch.STEP)]))


def splits_of(query: Query, outline: Outline) -> list[Split]:
    return sorted(_common(query, outline).union(*_terms_in(query)), key=_order)


def crossings_of(query: Query, outline: Outline) -> list[tuple[Split, ...]]:
    """Each split alone, and then the splits that are crossed in an entry beside a numeric variable."""
    common, terms = _common(query, outline), (_NONE, *_terms_in(query))
    whole = (term | common for term in terms)
    beside = dict.fromkeys(
        term - {split} for term in whole if len(term) > 1 for split in sorted(term, key=_order) if not split.levels
    )
    crossed = itertools.islice((left | right for left in beside for right in terms), _MOST_CROSSINGS)
    ordered = {tuple(sorted(term, key=_order)) for term in crossed if len(term) > 1}
    singles = [(split,) for split in (*splits_of(query, outline), *map(Split, query.transform.implied_flags))]
    return [*singles, *sorted(ordered, key=lambda splits: [split.order for split in splits])]


def _tested_columns(query: Query, outline: Outline) -> set[str]:
    """Those by which it sets rows apart, in a level, a test or a subset, where it sums a value."""
    if query.transform.is_bare:
        return set()
    variables = (split.variable for split in splits_of(query, outline))
    tests = (each.expression for each in variables if each.levels or each.expression.is_truth)
    return {name for test in (*tests, *query.rows.subsets) for name in test.columns}


def _digits(value: Expression, rows: RowSet) -> Split:
    """A column's values or lags, with 0 in the rows that need none."""
    name = lag_name(value.lags[0]) if value.lags else value.columns[0]
    if value.lags or name not in rows.present:
        value = Expression("ifelse", (Expression("is.na", (value,), (), ""), constant(0), value), (), name)
    return Split(Variable(name, value))


class Guards:
    """All guards of an outline, in an order that every party shares. A site lists only the splits that it `keep`s."""

    def __init__(self, outline: Outline, terms: Terms, keep: Callable[[Split], bool] = lambda split: True) -> None:
        self._outline, self._terms, self._keep = outline, terms, keep
        self._found: dict[object, Guard] = {}
        self._sums, self._in_all_periods = ValueSums(), ValueSums()
        asking: dict[Query, list[Analysis]] = {}
        for analysis in outline.by_priority:
            for query in dict.fromkeys(query for queries in outline.rounds[analysis] for query in queries):
                asking.setdefault(query, []).append(analysis)
        self._asked = list(asking)
        for rows in dict.fromkeys(query.rows for query in asking if query.rows.gaps):
            self._guard_gaps({query: owners for query, owners in asking.items() if query.rows == rows})
        for query, owners in asking.items():
            for sample in samples_of(query):
                self._guard_columns(owners, query, sample)
                self._guard_units(owners, query, sample)
                self._guard_products(owners, query, sample)
        for kind, sums in ((Crossed, self._sums), (AcrossPeriods, self._in_all_periods)):
            self._found |= {guard: guard for guard in sums.guards(kind, outline.by_priority, keep)}
        if len(asking) > 1:
            rank = {id(analysis): place for place, analysis in enumerate(outline.by_priority)}
            for guard in self._found.values():
                guard.owners[:] = sorted({id(each): each for each in guard.owners}.values(), key=lambda a: rank[id(a)])

    def __iter__(self) -> Iterator[Guard]:
        """The simplest first, since a result names the first cause that it meets."""
        found = self._found.values()
        return iter(sorted(found, key=lambda each: (not isinstance(each, cells.AllRows | Levels), not each.is_basic)))

    def _add(self, owners: list[Analysis], guard: _G, key: object = None) -> _G:
        known = self._found.setdefault(guard if key is None else key, guard)
        known.owners.extend(owners)
        return known  # type: ignore[return-value]

    def _cross(self, owners: list[Analysis], guard: Crossed, key: object, products: Products) -> Crossed:
        known = self._add(owners, replace(guard, keep=self._keep), (type(guard), key))
        known.products.setdefault(products, []).extend(owners)
        return known

    def _terms_of(self, features: Iterable[Feature]) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(term_of(feature) for feature in features))

    def _guard_columns(self, owners: list[Analysis], query: Query, sample: Sample) -> None:
        read, splits = query.transform.columns, splits_of(query, self._outline)
        common = _common(query, self._outline)
        self._add(owners, cells.AllRows(sample, len(read.with_weights) if query.shape is Shape.GRAM else 0))
        summed = Columns(()) if query.transform.is_bare else read
        for term in (common, *self._terms_of(summed.features)):
            if categories := frozenset(split for split in term if split.levels):
                self._cross(owners, Levels({}), (sample, categories), Products(sample, (categories,), (_NONE,)))
        for feature in summed.with_weights:
            self._add(owners, cells.Differing(sample, feature))
        if read.weights:
            self._add(owners, cells.ZeroWeights(sample, read.weights))
            for feature in read.features:
                self._add(owners, cells.Differing(sample, feature, read.weights))
        may_lack_rows = self._outline.question.sites_may_lack_rows or self._outline.schema.lags
        if self._terms.hides_site_sums and may_lack_rows and not sample.dealt:
            self._add(owners, outside_cells.SitesWithRows(sample))
        for split in splits:
            for value in () if query.transform.is_bare else split.variable.digits_of:
                if not self._outline.catalogue.levels(value.columns[0]):
                    self._add(owners, cells.Digits(sample, _digits(value, sample.rows)))
            if self._terms.hides_site_sums and not (sample.dealt or split.variable.switch):
                self._add(owners, outside_cells.OtherSites(sample, split))
        for release in () if sample.dealt else self._terms.releases:
            self._add(owners, outside_cells.PastRows(sample, release, tuple(crossings_of(query, self._outline))))

    def _guard_gaps(self, asking: dict[Query, list[Analysis]]) -> None:
        """Of all queries on one row set. Beside a value within a level, the gaps within that level are cells too."""
        owners = list(dict.fromkeys(itertools.chain(*asking.values())))
        widest = max(asking, key=lambda query: len(query.transform.columns.features))
        sample, read = Sample(widest.rows), widest.transform.columns
        gaps = tuple(sorted(sample.rows.gaps, key=str))
        crossed = tuple(term for term in _terms_in(widest) if len(term) > 1 and not all(each.levels for each in term))
        self._add(owners, FewGaps(sample, GapRows(read, gaps, True), len(read.features), can_keep=not crossed))
        self._add(owners, cells.Tallied(sample, GapRows(read, gaps, False)))
        if crossed:
            within = Products(sample, tuple(dict.fromkeys(frozenset([gap_split(each)]) for each in gaps)), crossed)
            values = tuple(split for split in splits_of(widest, self._outline) if not split.levels)
            self._cross(owners, Bends({}, values), within, within)

    def _guard_units(self, owners: list[Analysis], query: Query, sample: Sample) -> None:
        transform, grouping = query.transform, query.grouping
        for label in query.labels:
            if label != SITE:
                self._add(owners, group_cells.Groups(sample, label))
        if transform.unit_means and transform.unit_means.by != SITE and transform.columns.features:
            read, unit = transform.columns, transform.unit_means.by
            varying = group_cells.VaryingUnits(sample, unit, read.features, read.weights, transform.weighs_rows)
            self._add(owners, replace(varying, events=transform.events))
            if transform.unit_weighing:
                self._add(owners, group_cells.UnitSizes(sample, unit)).weighings.add(transform.unit_weighing)
        if isinstance(grouping, ByUnit) and grouping.averaged and grouping.column != SITE:
            self._add(owners, group_cells.UnitSizes(sample, grouping.column)).weighings.add("alike")
        for tally in transform.guarded:
            self._add(owners, cells.Tallied(Sample(query.rows), tally))

    def _guard_products(self, owners: list[Analysis], query: Query, sample: Sample) -> None:
        common, terms = _common(query, self._outline), (_NONE, *_terms_in(query))
        if query.transform.is_bare:
            if self._terms.min_cell > 1:
                self._cross(owners, BareCounts({}), None, Products(sample, terms, (_NONE,)))
            return
        others = terms if query.shape is Shape.GRAM or query.transform.weighs_rows else (_NONE,)
        apart = sample if sample.dealt else None
        own_terms: dict[Split, list[Term]] = {split: list(terms) for split in common if not split.levels}
        for term in terms:
            for split in term - common:
                own_terms.setdefault(split, []).append(term)
        products: dict[tuple[Term, ...], Products] = {}
        for split in sorted((split for split in own_terms if not split.levels), key=_order):
            left = tuple((term | common) - {split} for term in own_terms[split])
            if left not in products:
                products[left] = Products(sample, left, self._with_implied(query, others))
            self._note_sums(owners, query, split, products[left])

        for switch, right in ((Switch.KNOTS, (_NONE,)), (Switch.BEND, others)):
            if branches := tuple(term | common for term in _branches(query, switch)):
                bends = Products(sample, branches, right)
                values = tuple(split for split in splits_of(query, self._outline) if not split.levels)
                self._cross(owners, Bends({}, values), (bends, values), bends)
        if query.transform.weighs_rows and query.shape is Shape.GRAM:
            self._guard_row_weights(owners, query, sample)
        if self._terms.min_cell > 1:
            left = tuple(term | common for term in terms)
            self._cross(owners, BareCounts({}), apart, Products(sample, left, others))
            if query.transform.weighs_rows:
                whole = Products(sample, (common.union(*terms),), (_NONE,))
                self._cross(owners, Patterns({}), whole, whole)

    def _with_implied(self, query: Query, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Where another total tests what a query's implied flags do, as death within a year does a Cox model's
        time, they take the place of the term that they narrow."""
        flags, own = query.transform.implied_flags, query.transform.unsummed
        if not flags or terms == (_NONE,):
            return terms
        tested = {name for variable in own for name in variable.columns}
        others = (other for other in self._asked if not other.transform.implied_flags or other.rows != query.rows)
        unshared = (replace(each, rows=RowSet(subsets=each.rows.subsets - query.rows.subsets)) for each in others)
        if all(tested.isdisjoint(_tested_columns(other, self._outline)) for other in unshared):
            return terms
        narrowed = {each for flag in flags for each in flag.expression.parts()}
        kept = (term for term in terms if not (term and narrowed >= {split.variable.expression for split in term}))
        return (*kept, *(frozenset([Split(flag)]) for flag in flags))

    def _note_sums(self, owners: list[Analysis], query: Query, value: Split, products: Products) -> None:
        """A lag's sum over a cell is its column's sum over the rows that it reads, so it is compared as that.

        A difference is compared by its latest period. Within a unit its sum leaves only the ends of each run of rows.
        """
        transform = query.transform
        # A row's own weight keeps two sums apart. That of a count model's first step is its unit's.
        may_subtract = self._outline.schema.lags and (transform.events or not transform.weighs_rows)
        read = self._sums.read_by(value, products) if may_subtract else []
        # Less its unit's mean, a value is in no one period's cell.
        self._sums.add(owners, value, read[0] if read and not transform.unit_means else products)
        for each in read:
            self._in_all_periods.add(owners, value, each)
        for each in read[1:]:
            ends = replace(products, sample=products.sample.ends(read[0].sample, each.sample))
            self._cross(owners, RunEnds({}, (value,)), (ends, value), ends)

    def _guard_row_weights(self, owners: list[Analysis], query: Query, sample: Sample) -> None:
        cluster = query.grouping.column if isinstance(query.grouping, ByUnit) else ""
        if cluster != SITE and not query.transform.unit_means:  # demeaned levels are no cells: see `VaryingUnits`
            terms = self._terms_of(query.transform.weighed)
            values = tuple(split for split in splits_of(query, self._outline) if not split.levels)
            products = Products(sample, terms, terms)
            guard = self._cross(owners, RowWeighted({}, values, [], cluster), (products, values, cluster), products)
            if isinstance(guard, RowWeighted):
                guard.queries.append(query)
