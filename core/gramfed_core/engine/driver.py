"""`Driver`: all of a question's analyses, run together so that they share their rounds."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gramfed_core import limits
from gramfed_core.array_types import Integers
from gramfed_core.engine import flow
from gramfed_core.engine.analysis import Analysis, Rounds
from gramfed_core.engine.count_round import CountRound
from gramfed_core.engine.guards import Terms
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.engine.remedies import Remedies
from gramfed_core.errors import ModelError, PlanError, ProtocolError
from gramfed_core.moments import codec
from gramfed_core.moments.moments import Moments, select

_DECLINED = "A site declined its sums of round {}, since they would rest on too few rows. That site is told why."
_USUALLY = (
    ' In a logistic or Poisson model it is the usual sign of separation, or of a small site without judge = "pooled"; '
    "with robust errors, of an outlier or a row of leverage 1. In a Cox model with a common baseline it is that of "
    "small sites, which strata(@site) allows."
)


@dataclass
class Totals:
    """Of one round."""

    parts: dict[Query, list[Any]]
    counts: Integers
    declined: dict[Query, str] = field(default_factory=dict)  # the queries that have no total, and why


class Driver:
    """Says what the next round sums, and takes its totals. It is the same in a study and on one machine.

    A round's vector holds its queries and then some plain counts. In a count round those are the cells. Otherwise
    they say whether a site wants a count round first, which queries it declines, and in the first round the flow of
    its rows. A site sends noise for a query that it declines, so that nobody can read the others' total.
    """

    def __init__(self, outline: Outline, terms: Terms | None, *, counts_first: bool = False) -> None:
        """Without `terms`, as at version 1 of a study, a vector holds the queries alone."""
        self.outline, self.terms = outline, terms
        self.rounds_done = self.sums_done = self._counts_done = 0
        self.counting: CountRound | None = None  # if the next round is one
        self.counted: CountRound | None = None  # the last
        self.remedies = Remedies()
        self.flow: flow.Flow | None = None
        self.exact = True  # whether no site rounded its first sums
        self.finished: dict[Analysis, Any] = {}
        self.failed: dict[Analysis, str] = {}
        self._running: dict[Analysis, Rounds[Any]] = {}
        self._asked: dict[Analysis, list[Query]] = {}
        self._weights: dict[Query, float] = {}
        if counts_first:
            self._count()
        else:
            self._start()

    def _count(self) -> None:
        self._asked = {}
        self.counting = CountRound(self.outline, self.terms or Terms())

    def _start(self) -> None:
        outline, terms = self.outline, self.terms or Terms()
        least, cover = terms.hidden_below, (1 + terms.colluders) * terms.hidden_below
        known: dict[str, Any] = {"min_count": least, "cover": cover, "min_cell": terms.min_cell}
        known |= {"rounds_before": self.rounds_done, "hints": {}}
        self._running = {
            each: each.run(
                replace(outline.scope(each), withheld=self.remedies.withheld.get(each, frozenset()), **known)
            )
            for each in outline.analyses
        }
        self._asked = {analysis: outline.bound(analysis, next(rounds)) for analysis, rounds in self._running.items()}

    @property
    def queries(self) -> list[Query]:
        """What the next round sums, each query once."""
        return list(dict.fromkeys(self.outline.sent_for(query) for asked in self._asked.values() for query in asked))

    @property
    def asks_flow(self) -> bool:
        return self.terms is not None and not self.sums_done and bool(self._asked)

    @property
    def _count_length(self) -> int:
        if self.counting:
            return self.counting.length
        if self.terms is None or not self._asked:
            return 0
        return 1 + len(self.queries) + self.asks_flow * flow.flow_length(self.outline.schema.columns)

    @property
    def size(self) -> int:
        """Of a submission to the next round, in bytes; 0 when all is done."""
        return sum(query.size for query in self.queries) + codec.count_bytes(self._count_length)

    def describe(self) -> list[str]:
        """What the next round sums, in words."""
        if self.counting:
            return [self.counting.describe()]
        asked = [f"{query.describe()}, over {query.rows.describe()}" for query in self.queries]
        return [*asked, *([flow.DESCRIPTION] if self.asks_flow else [])]

    def last_weight(self, query: Query) -> float | None:
        """The pooled sum of the weights when a query of that outline was last asked."""
        return self._weights.get(query.outline())

    def site_counts(self, declined: Collection[Query], of_flow: Integers, *, wants_cover: bool = False) -> Integers:
        """A site's plain counts in a round of sums."""
        flags = [wants_cover, *(query in declined for query in self.queries)]
        return np.concatenate([flags, of_flow if self.asks_flow else []]).astype(np.int64)[: self._count_length]

    def decode(self, vector: bytes) -> Totals:
        queries, start = self.queries, 0
        totals = Totals({}, codec.decode_counts(vector[sum(query.size for query in queries) :], self._count_length))
        for place, query in enumerate(queries, 1):
            if self.terms is not None and totals.counts[place]:
                totals.declined[query] = _DECLINED.format(self.rounds_done + 1) + (_USUALLY if self.sums_done else "")
            else:
                totals.parts[query] = query.decode(memoryview(vector)[start : start + query.size])
            start += query.size
        return totals

    def advance(self, totals: Totals) -> None:
        self.rounds_done += 1
        if self.counting:
            self._judge(self.counting, totals.counts)
        elif self.asks_flow and totals.counts[0] and self.counted is None:
            self._count()
        else:
            self._take_sums(totals)

    def _judge(self, counting: CountRound, counts: Integers) -> None:
        """Sharing rows makes new cells, which are counted in their turn."""
        self._counts_done += 1
        shared = self.remedies.applied = len(self.remedies.shared)
        self.remedies.can_recount = self._counts_done < limits.COUNT_ROUNDS
        counting.judge(counts, self.remedies)
        if not self.remedies.can_recount:
            for sharing in self.remedies.shared[shared:]:
                self.remedies.leave_out(sharing[1:], "its rows differ from another analysis's by too few people.")
            del self.remedies.shared[shared:], self.remedies.notes[shared:]
        self.counted, self.counting = counting, None
        self.outline = self.outline.remedied(self.remedies)
        if len(self.remedies.shared) > shared:
            self._count()
        else:
            self._start()

    def _take_sums(self, totals: Totals) -> None:
        if self.terms is not None and self.asks_flow:
            least = self.terms.hidden_below
            self.flow = flow.read_flow(totals.counts[1 + len(self.queries) :], self.outline.schema.columns, least)
        for query, parts in totals.parts.items():
            if query.is_plain:
                _check_possible(parts[0])
            self._weights[query.outline()] = sum(getattr(part, "weight", 0.0) for part in parts)
            self.exact &= bool(self.sums_done) or all(getattr(part, "exact", True) for part in parts)
        self.sums_done += 1
        waiting, self._asked = self._asked, {}
        for analysis, queries in waiting.items():
            try:
                asked = self._running[analysis].send([self._total(query, totals) for query in queries])
                self._asked[analysis] = self._declared(analysis, asked)
            except StopIteration as finished:
                self.finished[analysis] = finished.value
            except ModelError as error:
                self.failed[analysis] = str(error)

    def _total(self, query: Query, totals: Totals) -> list[Any]:
        whole = self.outline.sent_for(query)
        if whole in totals.declined:
            raise ModelError(totals.declined[whole])
        if whole == query:
            return totals.parts[query]
        places = {feature: place for place, feature in enumerate(whole.transform.columns.features)}
        return [select(totals.parts[whole][0], [places[feature] for feature in query.transform.columns.features])]

    def _declared(self, analysis: Analysis, asked: Sequence[Query]) -> list[Query]:
        """No site has judged a query that is not in the outline."""
        queries = self.outline.bound(analysis, asked)
        known = {query for declared in self.outline.rounds[analysis][1:] for query in declared}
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
