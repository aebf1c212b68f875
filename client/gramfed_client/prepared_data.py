"""`PreparedData`: a site's rows under one plan. It is the only way from rows to a vector that may be sent."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from gramfed_client.earlier_studies import EarlierStudies, SentStudy
from gramfed_client.keyed_rows import KeyedRows, Provenance
from gramfed_client.offer import codings_offered, offer_of, selected_columns, with_block, with_selected
from gramfed_client.row_source import RowSource
from gramfed_client.site_data import SiteData, takes_several_passes
from gramfed_core.array_types import Integers
from gramfed_core.data.schema import Kind
from gramfed_core.disclosure.cover import STRAYS, Strays
from gramfed_core.disclosure.decision import Decision, Evidence, decide
from gramfed_core.disclosure.digits import Roundings
from gramfed_core.disclosure.numbers import Chunk
from gramfed_core.disclosure.objections import refuse
from gramfed_core.disclosure.other_sites import Sites
from gramfed_core.disclosure.policy import Policy, Strictest
from gramfed_core.disclosure.sent_matrix import matrix_numbers
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.driver import Driver
from gramfed_core.engine.evaluation import Evaluator, Faults
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.engine.question import Question
from gramfed_core.engine.site_totals import SiteTotals
from gramfed_core.errors import PolicyError, Remedy, sentences
from gramfed_core.moments import codec
from gramfed_core.moments.accumulator import Accumulator
from gramfed_core.moments.moments import Moments
from gramfed_core.plan import Plan

Note = Callable[[str], None]


class PreparedData:
    """Reads and sums the rows before anyone is contacted, and checks each round's vector against the policy."""

    def __init__(
        self,
        source: RowSource,
        plan: Plan,
        policy: Policy,
        provenance: Provenance = Provenance(),
        home: Path | None = None,
        *,
        site: str = "",
        selected: tuple[str, ...] = (),
    ) -> None:
        """Read the rows. `selected` are the site's own among the plan's many columns, if they are known already."""
        if plan.question.privacy:
            raise PolicyError("A plan with [privacy] gets no exact sums.")
        self._site = site
        self._source, self.policy, self._provenance, self.plan = source, policy, provenance, plan
        offer, question = None, plan.question
        if question.is_open:
            offer = {name: kind for name, kind in offer_of(source, question).items() if policy.allows(name)}
            question = question.with_found(name for name, kind in offer.items() if question.takes(name, kind))
            if question.is_open:
                raise PolicyError(
                    "This site's policy refuses the study (columns): it lists no numeric column of the data."
                )
        self.selected = selected or selected_columns(source, question, policy)
        question = replace(question, selected=question.selected or self.selected)
        self.outline = outline = Outline(question)
        outline.check_size(len(plan.roster.sites))
        if takes_several_passes(outline):
            source.keep(home)
        schema = with_block(outline.schema, question, self.selected)
        self.data = SiteData(source, schema, question, watched=True, site=site)
        self._evaluator = Evaluator(self.data, question.precision)
        self._first: dict[Query, SiteTotals] = {}
        rows = KeyedRows(source, outline.schema, self.scan, provenance)
        self.evidence = Evidence(outline, rows, policy)
        self.earlier = EarlierStudies(rows, provenance, outline.schema.columns)

        self.evidence.gather()
        if not self._first:
            self.scan([])
        # All that a join says of the data.
        offer = offer or {name: self.data.stats.kinds[name] for name in outline.schema.numbers}
        self.offer: Mapping[str, Kind] = with_selected(offer, self.selected)
        self.codings = codings_offered(self.data.stats.codings)
        self.digest = self.data.join_digest()

    @property
    def columns(self) -> tuple[str, ...]:
        """All of the site's columns that the study reads."""
        return (*self.outline.schema.columns, *self.selected)

    def scan(self, collectors: Sequence[Collector]) -> Sequence[Collector]:
        """Pass over the rows. The first pass also checks them, and sums the first round."""
        if self._first:
            return self._evaluator.collect(*collectors)
        checks = self.outline.row_checks()
        summed, watched = self._evaluator.totals(Driver(self.outline).queries, *checks, *collectors)
        self.outline.check_dates(self.data.stats.kinds)
        codec.encode((part for totals in summed for part in totals.parts), len(self.plan.roster.sites))
        self._first = {totals.query: totals for totals in summed}
        return watched[len(checks) :]

    def for_columns(self, agreed: Question) -> "PreparedData":
        """Return the data for the columns that the sites turn out to share, which may leave more rows complete."""
        if (agreed.columns, agreed.selected) == (self.outline.question.columns, self.outline.question.selected):
            return self
        plan = replace(self.plan, question=agreed)
        return PreparedData(self._source, plan, self.policy, self._provenance, site=self._site, selected=self.selected)

    def before_joining(self, past: Sequence[SentStudy] = ()) -> Decision:
        """Decide as far as can be known, so that no refusal comes after others depend on this site.

        Where the plan names no columns, dropped rows may count after all, so the earlier studies must wait.
        """
        roster = self.plan.roster
        sites = dict.fromkeys(roster.sites if roster.min_sites == len(roster.sites) else (), "")
        must_wait = self.plan.question.is_open and self.data.losses()
        return self.decision(() if must_wait else past, sites, len(roster.sites) - roster.dropouts)

    def decision(self, past: Sequence[SentStudy], sites: Sites, fewest: int, driver: Driver | None = None) -> Decision:
        to_round = None
        if driver is not None and STRAYS in driver.counted:
            check, counts = driver.counted[STRAYS]
            to_round = cast("Strays", check).to_round(counts)
        history = self.earlier.history(past, compares_rows=self.evidence.matrix is not None)
        decision = decide(self.evidence, history, sites, fewest, to_round)
        if decision.objections and decision.objections[0].rule.startswith("min_rows"):
            first, *others = decision.objections
            why = self.data.why_few_rows()
            settings = (*(part for part in why if isinstance(part, Remedy)), *first.settings)
            first = replace(first, remedy=sentences([first.remedy, *why]), settings=settings)
            return replace(decision, objections=[first, *others])
        return decision

    def vector(self, driver: Driver, decision: Decision, sites: int, note: Note = lambda _: None) -> bytes:
        """Return the plain vector of the next round, for masking."""
        refuse(decision.objections)
        return self._evaluator.despite_faults(driver, partial(self._vector, driver, decision, sites, note))

    def _vector(self, driver: Driver, decision: Decision, sites: int, note: Note, faults: Faults) -> bytes:
        if driver.counting:
            return codec.encode([np.concatenate([decision.counts(each, faults) for each in driver.counting.values()])])
        queries = driver.queries
        if not all(map(decision.permits, queries)):
            raise PolicyError("The study asks for more than the one matrix that this site approved.", rules=("trust",))
        wanted = decision.checks - driver.counted.keys() if driver.is_first_sum else frozenset()
        self._evaluator.collect(*driver.later_row_checks(but=faults))
        totals = {} if wanted else self._totals(driver, decision, note, faults)
        declined = [query for query in queries if query not in totals]
        parts = (codec.noise(q.size) if q in declined else codec.encode(totals[q], sites) for q in queries)
        flow = self._flow(decision) if driver.is_first_sum and not wanted else np.zeros_like(self.data.flow())
        counts = driver.site_counts(flow, declined, wanted, trusts=decision.relies_on_trust)
        return b"".join([*parts, codec.encode([counts])])

    def _totals(self, driver: Driver, decision: Decision, note: Note, faults: Faults) -> dict[Query, list[Any]]:
        """Return the parts of each query that this site can sum."""
        if decision.matrix is not None and decision.matrix.roundings:
            return {query: [self._rounded_moments(query, decision.matrix.roundings)] for query in driver.queries}
        spoilt = {query for analysis in faults for query in driver.queries_of(analysis)}
        queries = [query for query in driver.queries if query not in spoilt]
        fresh = [query for query in queries if query not in self._first]
        found = self._first | {totals.query: totals for totals in (self._evaluator.totals(fresh)[0] if fresh else ())}
        for cause in filter(None, dict.fromkeys([*faults.values(), *(found[query].declined for query in queries)])):
            note(f"This site cannot work out an analysis's sums, so the study goes on without that analysis. {cause}")
        return {query: found[query].parts for query in queries if not found[query].declined}

    def _rounded_moments(self, query: Query, roundings: Roundings) -> Moments:
        rows, precision = self.evidence.rows, self.outline.question.precision
        numbers = matrix_numbers(rows, self.outline.schema, query, rows.batches, roundings)

        def moments_of(chunk: Chunk) -> Moments:
            return Accumulator(query.names, precision=precision).update(chunk.values[:, : query.width]).moments()

        return cast("Moments", numbers.fold(moments_of, operator.add))

    def _flow(self, decision: Decision) -> Integers:
        """Return the counts of rows and missing values. Under trust, bare counts are free."""
        if decision.relies_on_trust or decision.matrix is None:
            return self.data.flow()
        return self.data.flow(Strictest([self.policy]).highest("min_cell"), len(decision.matrix.keys))
