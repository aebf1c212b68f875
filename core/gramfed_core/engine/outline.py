"""`Outline`: every query that a question can give, known before any row is read."""

import difflib
import functools
import graphlib
import itertools
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gramfed_core import limits
from gramfed_core.data.date_units import check_date_units, check_durations
from gramfed_core.data.features import SITE, Block, Feature
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import Kind, Panel
from gramfed_core.data.vocabulary import own_fitted_values
from gramfed_core.engine.analysis import Analysis, Scope, design_among, whole_of
from gramfed_core.engine.collectors import Collector, Fold
from gramfed_core.engine.pooled_moments import PooledMoments
from gramfed_core.engine.query import Query
from gramfed_core.engine.question import Question
from gramfed_core.engine.reading import schema_of
from gramfed_core.engine.timeline import following, placed
from gramfed_core.engine.transform import Columns
from gramfed_core.errors import PlanError
from gramfed_core.names import fold, quoted, suggestion


class Outline:
    """The policy, the dry run and the ledger look at this, and never at an analysis's code.

    With common rows, the Gram matrix of all features is sent once, and stands in for any query that is a slice of it.

    The analyses run in stages: one that reads a model's fitted values runs in a stage after that model's. Each stage
    has an outline of its own, whose `fits` are the estimates of the stages before. Only its `due` analyses can be
    summed.
    """

    def __init__(
        self,
        question: Question,
        left_out: Collection[Analysis] = (),
        fits: Mapping[str, Any] | None = None,
        stage: int = 0,
        withheld: Mapping[Analysis, Mapping[str, str]] | None = None,
    ) -> None:
        self.question, self.stage = question, stage
        self._withheld = withheld or {}
        self._selected = {each: each.selection.among(question.selected) for each in question.analyses if each.selection}
        self.stages: dict[Analysis, int] = {}
        self.catalogue = catalogue = question.catalogue(fits)
        is_common = question.rows == "common"
        mentioned = [name for each in question.analyses for name in each.mentioned if not catalogue.levels(name)]
        mentioned = [name for name in mentioned if not catalogue.vocabulary.named(name).expression.fits]
        design = design_among(question.analyses)  # under which nothing is summed unweighted, or unasked
        named = question.columns or (mentioned if is_common and not design else ())
        self._columns = tuple(dict.fromkeys(feature for name in named for feature in catalogue.column(name)))
        for name in (each.name for each in self._columns if _is_fitted(each)):
            raise PlanError(f"`columns` cannot have {quoted(name)}, which is a fitted value. Put it in a [[table]].")
        for name in (each.name for each in self._columns if question.columns and _reads_site(each)):
            raise PlanError(f'`columns` cannot have {quoted(name)}. Write a [[table]] with by = "{SITE}".')
        self._columns = tuple(each for each in self._columns if not _reads_site(each))
        self._joint: tuple[Feature, ...] = ()
        stated = [each for whole in question.analyses for each in (whole, *whole.subanalyses(catalogue))]
        self._others = list(question.analyses)
        needs = {each: _distinct(itertools.chain(*self._rounds(each))) for each in stated}
        everywhere = RowSet.having(map(catalogue.vocabulary.named, question.require)) & self._subset(question.subset)
        panels = {each: Panel(*map(catalogue.spelled, each.panel)) for each in question.analyses if each.panel}
        subsets = {each: self._subset(each.condition) for each in stated}
        subsets |= {each: subsets[each] & placed(panel) for each, panel in panels.items()}
        for each in (each for each in panels if each.pairs_rows):
            subsets[each] &= following(everywhere & subsets[each], panels[each])
        asked = [query for queries in needs.values() for query in queries]
        schema = schema_of(question, catalogue, asked, [everywhere, *subsets.values()], panels.values())
        # For each analysis, the models whose fitted values it reads.
        self.reads = _models_read(question, needs, {each: everywhere & subsets[each] for each in stated})
        self.stages = _stages(self.reads)

        together = {each: queries for each, queries in needs.items() if not (each.stands_apart or each.imputes)}
        shared, apart = self._shared_features(together), everywhere
        if is_common:
            self._columns = self._columns or tuple(each for each in shared if not (design or _reads_site(each)))
            features = shared if self._imputes else catalogue.features
            # Differences are taken among the common rows, so they cost no other analysis a period.
            single = (query for each, queries in together.items() if not each.pairs_rows for query in queries)
            everywhere &= _rows_for([Query(Columns(features)), *single]).before_fitting()
            everywhere = functools.reduce(operator.and_, map(placed, panels.values()), everywhere)
        self.joint = PooledMoments("moments of all terms", shared, is_asked=False)
        weights = design.weights_in(catalogue) if design else None
        self.covariance = PooledMoments("covariance", self._columns, bool(question.columns), weights)
        # All that the plan gives, left out or not. The first to be left out takes the joint moments with it.
        self.planned: list[Analysis] = [self.covariance, *stated] if self._columns else list(needs)
        self.analyses = [each for each in self.planned if each not in left_out and whole_of(each) not in left_out]
        has_joint = is_common and bool(shared) and not design
        if has_joint and all(each.stands_apart or self.stage_of(each) for each in left_out):
            self._joint = shared
            self.analyses.insert(0, self.joint)
        self._others = [each for each in question.analyses if each not in left_out]
        self._columns = self._columns if self.covariance in self.analyses else ()

        needs[self.covariance] = [Query(Columns(self.covariance.features))]
        self.rows = {
            each: (apart if each.stands_apart or each.imputes else everywhere)
            & _rows_for(needs.get(each, ()))
            & subsets.get(each, RowSet())
            for each in (*([self.joint] if has_joint else []), *self.planned)
        }
        if design:
            self.rows[design] = RowSet()
        for part in (each for each in stated if each.stands_apart and whole_of(each) is not each):
            self.rows[part] &= self.rows[whole_of(part)]
        always = frozenset.intersection(*(rows.present for rows in self.rows.values()))
        self.schema = replace(schema, optional=frozenset(schema.columns) - always)
        # For each analysis, the outline of each round that it may take, with each query once.
        self.rounds = {
            each: [self.bound(each, _distinct(queries)) for queries in self._rounds(each)] for each in self.analyses
        }

    def stage_of(self, analysis: Analysis) -> int:
        return self.stages.get(analysis, 0)

    @property
    def due(self) -> list[Analysis]:
        """The analyses of this outline's stage."""
        return [each for each in self.analyses if self.stage_of(each) == self.stage]

    def _subset(self, text: str) -> RowSet:
        return RowSet.where(self.catalogue.vocabulary.condition(text)) if text else RowSet()

    @property
    def _imputes(self) -> bool:
        return any(analysis.imputes for analysis in self.question.analyses)

    def _shared_features(self, needs: Mapping[Analysis, Sequence[Query]]) -> tuple[Feature, ...]:
        """Return the features of the joint matrix, the reported columns first.

        It has no fitted value, and none that is imputed or summed only in a subset, since those may have gaps.
        """
        known = dict.fromkeys((*self._columns, *self.catalogue.features))
        features = tuple(each for each in known if not _is_fitted(each))
        if not self._imputes and not any(analysis.condition for analysis in needs):
            return features
        asked = (query for analysis, queries in needs.items() if not analysis.condition for query in queries)
        used = {*self._columns, *(feature for query in asked for feature in query.transform.columns.with_weights)}
        return tuple(feature for feature in features if feature in used)

    @functools.cached_property
    def by_site(self) -> list[Analysis]:
        """The analyses whose totals can be solved for each site's own sums."""
        found = (
            whole_of(analysis)
            for analysis, rounds in self.rounds.items()
            if analysis.shows_site_sums or any(query.reads_site for query in set().union(*rounds))
        )
        return [analysis for analysis in dict.fromkeys(found) if analysis is not self.joint]

    def scope(self, analysis: Analysis) -> Scope:
        others = [other for other in self._others if other is not analysis]
        joint, selected = () if self.stage_of(analysis) else self._joint, self._selected.get(analysis, ())
        return Scope(self.catalogue, others, self._columns, joint, selected, self._withheld.get(analysis, {}))

    def _rounds(self, analysis: Analysis) -> list[Sequence[Query]]:
        scope = self.scope(analysis)
        return [[query.outline() for query in next(analysis.run(scope))], *analysis.later(scope)]

    def bound(self, analysis: Analysis, queries: Iterable[Query]) -> list[Query]:
        """Narrow some queries to an analysis's rows."""
        rows = self.rows[analysis]
        return [each if each.transform.of_all_rows else replace(each, rows=each.rows & rows) for each in queries]

    @functools.cached_property
    def _in_joint(self) -> frozenset[Feature]:
        return frozenset(self._joint)

    def sent_for(self, query: Query) -> Query:
        """Return the query whose total holds this one's."""
        if self._joint and query.is_plain and query.rows == self.rows[self.joint] and not query.fits:
            whole = self.rounds[self.joint][0][0]
            return whole if self._in_joint.issuperset(query.transform.columns.features) else query
        return query

    @functools.cached_property
    def queries(self) -> dict[Query, list[Analysis]]:
        """Every query that may be sent, the first round's first, each with the analyses that it serves."""
        served: dict[Query, dict[Analysis, None]] = {}
        for number in range(self.most_rounds):
            for analysis, rounds in self.rounds.items():
                for query in rounds[number] if number < len(rounds) else ():
                    served.setdefault(self.sent_for(query), {})[analysis] = None
        return {query: list(analyses) for query, analyses in served.items()}

    @functools.cached_property
    def later_queries(self) -> dict[Analysis, set[Query]]:
        """For each analysis, the queries that it may ask after its first round."""
        return {each: {query for queries in rounds[1:] for query in queries} for each, rounds in self.rounds.items()}

    @property
    def first_round(self) -> list[Query]:
        return list(dict.fromkeys(self.sent_for(query) for each in self.due for query in self.rounds[each][0]))

    @property
    def most_rounds(self) -> int:
        """The most rounds of sums that all stages together can take."""
        longest: dict[int, int] = {}
        for analysis, rounds in self.rounds.items():
            longest[self.stage_of(analysis)] = max(len(rounds), longest.get(self.stage_of(analysis), 0))
        return sum(longest.values())

    def row_checks(self, analyses: Iterable[Analysis] | None = None) -> list[Collector]:
        """Return what refuses rows that some analyses, or the due ones, cannot take, for their first pass.

        In a later stage they also work out each column, so that a bad fitted value is found before any is summed.
        """
        looks: list[tuple[RowSet, Callable[[Block], None] | None]] = []
        for analysis in self.due if analyses is None else analyses:
            looks.append((self.rows[analysis], analysis.check(self.scope(analysis))))
            queries = _distinct(itertools.chain(*self.rounds[analysis])) if self.stage else ()
            looks += dict.fromkeys((query.rows, query.transform.columns.check) for query in queries)
        return [Fold(rows, look, lambda *_: None) for rows, look in looks if look]

    def check_dates(self, kinds: Mapping[str, Kind]) -> None:
        """Refuse expressions that misuse dates, given what a site's numeric columns turned out to hold."""
        summed = {piece.variable.expression: None for each in self.catalogue.features for piece in each.pieces}
        summed |= {variable.expression: None for query in self.queries for variable in query.read}
        tests = (test for rows in self.rows.values() for test in rows.subsets)
        check_date_units([*summed, *tests], self.schema, kinds)
        check_durations((each.expression for query in self.queries for each in query.transform.unsummed), kinds)

    def assumptions(self) -> list[str]:
        return list(dict.fromkeys(note for each in self.analyses for note in each.assumptions(self.scope(each))))

    def sizes(self) -> tuple[int, int]:
        """Return the most bytes that a site may send: in one round, and in all."""
        first = sum(query.size for query in self.first_round)
        rest = (self._rounds(each)[not self.stage_of(each) :] for each in self.rounds)
        later = [[sum(query.size for query in queries) for queries in rounds] for rounds in rest]
        largest = max(first, sum(max(sizes, default=0) for sizes in later))
        return largest, first + sum(map(sum, later))

    def check_size(self, sites: int) -> None:
        """Refuse a plan whose log could outgrow the limits."""
        largest, of_a_site = self.sizes()
        total = sites * of_a_site
        if largest > limits.SUBMISSION_BYTES or total > limits.STUDY_BYTES:
            raise PlanError(
                f"The study is too large: up to {largest / limits.MIB:,.0f} MiB a submission and "
                f"{total / limits.GIB:,.1f} GiB in all, where the limits are {limits.SUBMISSION_BYTES // limits.MIB} "
                f"MiB and {limits.STUDY_BYTES // limits.GIB} GiB. Use fewer columns, models or bootstrap groups."
            )

    def doubts(self) -> list[str]:
        """Warn of a misspelt name under [levels] or [column], which would leave codes to count as numbers."""
        question = self.question
        used = {*self.schema.columns, *question.derive, *question.selected}
        named = {"[levels]": question.levels if question.analyses else {}, "[column]": question.codebook}
        return [
            f"{table} names {quoted(name)}, which the plan does not use.{suggestion(name, self.schema.numbers)}"
            for table, names in named.items()
            for name in names
            if self.catalogue.vocabulary.known_as(name) not in used
            and difflib.get_close_matches(fold(name), list(map(fold, self.schema.numbers)), cutoff=0.7)
        ]


def _distinct(queries: Iterable[Query]) -> list[Query]:
    """Return each query once. Many fits that share a round repeat one object, which is slow to hash."""
    return list(dict.fromkeys({id(query): query for query in queries}.values()))


def _is_fitted(feature: Feature) -> bool:
    return any(piece.variable.expression.fits for piece in feature.pieces)


def _reads_site(feature: Feature) -> bool:
    return any(SITE in piece.variable.columns for piece in feature.pieces)


def _models_read(
    question: Question, needs: Mapping[Analysis, Sequence[Query]], rows: Mapping[Analysis, RowSet]
) -> dict[Analysis, list[Analysis]]:
    """Find the models whose fitted values each analysis reads. A part of an analysis also waits for the whole's."""
    names = {each: rows[each].fits.union(*(query.fits for query in set(queries))) for each, queries in needs.items()}
    return {
        each: [model for model in question.analyses if model.name in names[each] or model.name in names[whole_of(each)]]
        for each in needs
    }


def _stages(reads: Mapping[Analysis, Sequence[Analysis]]) -> dict[Analysis, int]:
    """Put each analysis one stage after the last model that it reads."""
    stages: dict[Analysis, int] = {}
    try:
        for analysis in graphlib.TopologicalSorter(reads).static_order():
            stages[analysis] = max((stages[model] + 1 for model in reads[analysis]), default=0)
    except graphlib.CycleError as error:
        raise own_fitted_values(model.name for model in error.args[1][:0:-1]) from None
    if max(stages.values(), default=0) > limits.FITTED_DEPTH:
        raise PlanError(f"Models may build on each other {limits.FITTED_DEPTH} deep at most.")
    return stages


def _rows_for(queries: Sequence[Query]) -> RowSet:
    """Return the rows that have a value for everything that the queries read."""
    groups = frozenset(name for query in queries for name in query.groups)
    read = (variable for query in queries for variable in query.read if variable not in query.rows.gaps)
    return RowSet(groups) & RowSet.having(read)
