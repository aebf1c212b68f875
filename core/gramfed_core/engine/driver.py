"""`Driver`: runs all of a question's analyses together, so that they share their rounds."""

from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from gramfed_core.array_types import Integers
from gramfed_core.engine import flow
from gramfed_core.engine.analysis import Analysis, Scope
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError, PlanError, ProtocolError
from gramfed_core.moments import codec
from gramfed_core.moments.moments import Moments, select

_DECLINED = "A site could not work out its sums of round {}, and is told why. {}"
_BY_LEVERAGE = "With hc2 or hc3 errors, the usual cause is a row of leverage 1: use hc1."
_BY_FITTED_VALUE = (
    "The usual cause is a fitted value: it gives a negative or infinite weight, or its model never saw a row's level."
)


class PooledCheck(Protocol):
    """A rule that is judged on the sites' counts added up, before any value is summed."""

    description: str  # of its counts, for the ledger

    @property
    def length(self) -> int:
        """How many counts each site sends."""

    def refusals(self, counts: Integers) -> Mapping[Analysis, str]:
        """Return the analyses that the pooled counts rule out, each with the reason."""

    def notes(self, counts: Integers) -> list[str]:
        """Return what the result must say of what the sites do on account of those counts."""


@runtime_checkable
class ColumnCheck(Protocol):
    """A pooled check that also judges each of an analysis's many columns."""

    def withheld(self, counts: Integers) -> Mapping[Analysis, Mapping[str, str]]:
        """Return each analysis's columns that may not be summed, each with the reason."""


Checks = Mapping[str, Callable[[Outline], PooledCheck]]  # by name, in the order of their counts


@dataclass
class Totals:
    """The sum of the sites' vectors in one round, decoded."""

    parts: dict[Query, list[Any]]
    counts: Integers
    declined: dict[Query, str] = field(default_factory=dict)  # the queries that have no total, and why


class Driver:
    """Says what the next round sums, and takes its totals. It is the same in a study and on one machine.

    A count round holds only the counts of the pooled checks that some site has asked for. Any other round holds the
    queries' totals, and then these counts:

        for each query    the sites that declined it. They sent noise, so nobody can read the other sites' total
        for each check    the sites that ask for it only now. The round is then repeated after a count round
        one               the sites that rely on their trust in the members
        the flow of rows

    All but the first of those are in the first round of sums alone.

    When a stage of the outline is done, the next begins with a count round, since no site could judge its fitted values
    before they existed.
    """

    def __init__(
        self, outline: Outline, checks: Checks | None = None, wanted: Collection[str] = (), staged: Collection[str] = ()
    ) -> None:
        """Begin the first stage. `wanted` names the checks that the sites asked for when they joined.

        Each later stage must pass those checks again, and those in `staged` too.
        """
        self.planned = self.outline = outline  # the second is without the analyses that were left out
        self._checks, self._staged = checks or {}, staged
        self._begins = False  # whether the next round is the first in which a stage sums values
        self._fits: dict[str, Any] = {}  # the estimates whose fitted values can be read
        self._unready: set[Analysis] = set()  # the analyses that read a model which has no such estimate
        self.rounds_done = self.sums_done = 0
        self.counting: dict[str, PooledCheck] = {}  # empty unless the next round is a count round
        self.counted: dict[str, tuple[PooledCheck, Integers]] = {}  # each check with its pooled counts
        self.flow: flow.Flow | None = None
        self.exact = True  # whether every site's first sums were in exact arithmetic
        self.relies_on_trust = False  # whether any site does
        self.finished: dict[Analysis, Any] = {}
        self.left_out: dict[Analysis, str] = {}  # by a pooled check
        self._withheld: dict[Analysis, Mapping[str, str]] = {}  # the single columns that one left out
        self.notes: list[str] = []  # of the pooled checks
        self.failed: dict[Analysis, str] = {}
        self._running: dict[Analysis, Generator[Any, Any, Any]] = {}
        self._asked: dict[Analysis, list[Query]] = {}
        self._start(wanted)

    def _start(self, wanted: Collection[str]) -> None:
        """Begin a count round for the `wanted` checks or, if there is none, the sums of the outline's stage."""
        outline = self.outline
        judged = outline if outline.stage else self.planned
        self.counting = {name: check(judged) for name, check in self._checks.items() if name in wanted and judged.due}
        self._begins = not self.counting
        self._running = {} if self.counting else {each: each.run(self._scope(each)) for each in outline.due}
        self._asked = {each: self._declared(each, next(rounds)) for each, rounds in self._running.items()}
        if not (self.counting or self._asked):
            self._next_stage()

    def _scope(self, analysis: Analysis) -> Scope:
        return replace(self.outline.scope(analysis), rows_read=lambda: self.flow.rows if self.flow else None)

    def _next_stage(self) -> None:
        """Go on to the analyses that read the models just fitted. One whose model failed fails with it."""
        outline, stage = self.outline, self.outline.stage + 1
        if not any(outline.stage_of(each) >= stage for each in outline.analyses):
            return
        for analysis in (each for each in outline.analyses if outline.stage_of(each) == stage):
            for model in outline.reads[analysis]:
                if obstacle := self._why_unreadable(model):
                    self.failed.setdefault(analysis, f"It reads the fitted values of {model.label}, which {obstacle}")
                    self._unready.add(analysis)
                else:
                    self._fits[model.name] = self.finished[model]
        self._redraw_outline(stage)
        self._start({*self.counted, *self._staged})

    def _why_unreadable(self, model: Analysis) -> str:
        if model in self.finished:
            return str(self.finished[model].why_no_fitted_values())
        return f"has no estimate. {(self.left_out | self.failed)[model]}"

    def _redraw_outline(self, stage: int) -> None:
        left_out = {*self.left_out, *self._unready}
        self.outline = Outline(self.planned.question, left_out, self._fits, stage, self._withheld)

    def later_row_checks(self, but: Collection[Analysis] = ()) -> list[Collector]:
        """Return the checks of rows for the next round, if a later stage begins with it."""
        due = self.outline.due if self._begins and self.outline.stage else ()
        return self.outline.row_checks(each for each in due if each not in but)

    @property
    def queries(self) -> list[Query]:
        """The queries that the next round sums, each once."""
        return list(dict.fromkeys(query for analysis in self._asked for query in self.queries_of(analysis)))

    def queries_of(self, analysis: Analysis) -> list[Query]:
        """Return the queries of the next round that one analysis needs."""
        return [self.outline.sent_for(query) for query in self._asked.get(analysis, ())]

    @property
    def is_first_sum(self) -> bool:
        """Whether the next round is the first that sums values."""
        return not self.sums_done and bool(self._asked)

    @property
    def _count_length(self) -> int:
        if self.counting:
            return sum(check.length for check in self.counting.values())
        once = len(self._checks) + 1 + flow.flow_length(self.outline.schema.columns)
        return len(self.queries) + self.is_first_sum * once

    @property
    def size(self) -> int:
        """The bytes of a submission to the next round; 0 when all is done."""
        return sum(query.size for query in self.queries) + codec.count_bytes(self._count_length)

    def describe(self) -> list[str]:
        """Return what the next round sums, in words."""
        asked = [f"{query.describe()}, over {query.rows.describe()}" for query in self.queries]
        counted = [check.description for check in self.counting.values()]
        return [*counted, *asked, *([flow.DESCRIPTION] if self.is_first_sum else [])]

    def site_counts(
        self, of_flow: Integers, declined: Collection[Query] = (), wanted: Collection[str] = (), *, trusts: bool = False
    ) -> Integers:
        """Return the counts that follow a site's totals in a round of sums."""
        once = [*(name in wanted for name in self._checks), trusts, *of_flow] if self.is_first_sum else []
        return np.array([*(query in declined for query in self.queries), *once], dtype=np.int64)

    def decode(self, vector: bytes) -> Totals:
        queries, start = self.queries, 0
        totals = Totals({}, codec.decode_counts(vector[sum(query.size for query in queries) :], self._count_length))
        cause = _BY_FITTED_VALUE if self._begins and self.outline.stage else _BY_LEVERAGE
        for query, is_declined in zip(queries, totals.counts, strict=False):
            if is_declined:
                totals.declined[query] = _DECLINED.format(self.rounds_done + 1, cause)
            else:
                totals.parts[query] = query.decode(memoryview(vector)[start : start + query.size])
            start += query.size
        return totals

    def advance(self, totals: Totals) -> None:
        self.rounds_done += 1
        if self.counting:
            self._take_counts(totals.counts)
            return
        if self.is_first_sum:
            asking, [trusting], of_flow = np.split(totals.counts[len(self.queries) :], len(self._checks) + np.arange(2))
            if wanted := {name for name, sites in zip(self._checks, asking, strict=True) if sites} - set(self.counted):
                self._start(wanted)
                return
            self.relies_on_trust = bool(trusting)
            self.flow = flow.read_flow(of_flow, self.outline.schema.columns)
        self._take_sums(totals)

    def _take_counts(self, counts: Integers) -> None:
        for name, check in self.counting.items():
            own, counts = np.split(counts, [check.length])
            self.counted[name] = check, own
            self.left_out = {**check.refusals(own), **self.left_out}
            self.notes += check.notes(own)
            if isinstance(check, ColumnCheck):
                self._withheld |= check.withheld(own)
        if self.left_out or self._withheld:
            self._redraw_outline(self.outline.stage)
        self._start(())

    def _take_sums(self, totals: Totals) -> None:
        for query, parts in totals.parts.items():
            if query.is_plain:
                _check_possible(parts[0])
            self.exact &= bool(self.sums_done) or all(getattr(part, "exact", True) for part in parts)
        self.sums_done, self._begins = self.sums_done + 1, False
        asked = self._resume(self._asked, lambda each: [self._total(query, totals) for query in self._asked[each]])
        self._asked = {each: self._declared(each, queries) for each, queries in asked.items()}
        if not self._asked:
            self._next_stage()

    def _resume(self, waiting: Collection[Analysis], totals_of: Callable[[Analysis], object]) -> dict[Analysis, Any]:
        """Send each waiting analysis its totals. Return what it asks next, unless it has finished or failed."""
        asked = {}
        for analysis in waiting:
            try:
                asked[analysis] = self._running[analysis].send(totals_of(analysis))
            except StopIteration as finished:
                self.finished[analysis] = finished.value
            except ModelError as error:
                self.failed[analysis] = str(error)
        return asked

    def _total(self, query: Query, totals: Totals) -> list[Any]:
        whole = self.outline.sent_for(query)
        if whole in totals.declined:
            raise ModelError(totals.declined[whole])
        if whole == query:
            return totals.parts[query]
        places = {feature: place for place, feature in enumerate(whole.transform.columns.features)}
        return [select(totals.parts[whole][0], [places[feature] for feature in query.transform.columns.features])]

    def _declared(self, analysis: Analysis, asked: Sequence[Query]) -> list[Query]:
        """Bind an analysis's next queries to its rows. The sites approved the outline, so all must be in it."""
        queries = self.outline.bound(analysis, asked)
        known = set(self.outline.rounds[analysis][0]) if self._begins else self.outline.later_queries[analysis]
        for query in queries:
            if query.outline() not in known:
                raise PlanError(f"The code of {analysis.label} asks for what it did not declare: {query.describe()}.")
        return queries


def _check_possible(moments: Moments) -> None:
    if moments.weight == moments.n:
        if moments.n < 2:
            return
        covariance = moments.covariance()
        sd = np.sqrt(np.diag(covariance))
        if (abs(covariance) <= np.outer(sd, sd) * (1 + 1e-9)).all():
            return
    raise ProtocolError("No data could give this total, so a site sent false sums. Nothing is published.")
