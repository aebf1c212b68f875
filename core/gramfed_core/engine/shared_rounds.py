"""Fits that the driver does not run itself: one on rows that are at hand, or several in the rounds of one analysis."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query

_T = TypeVar("_T")


def run_here(job: Rounds[_T], totals_of: Callable[[list[Query]], list[list[Any]]] | None = None) -> _T:
    """Run a fit to its end, with no other site. `totals_of` sums its queries, if it has any."""
    try:
        queries = next(job)
        while totals_of:
            queries = job.send(totals_of(queries))
    except StopIteration as finished:
        return cast("_T", finished.value)
    raise TypeError("This fit asks for totals, so it needs `totals_of`.")


def in_shared_rounds(
    jobs: Iterable[Rounds[_T]], adapted: Callable[[int, Query], Query] = lambda _, query: query
) -> Rounds[list[_T]]:
    """Run some fits side by side, and return their results. `adapted(i, query)` is what is summed for fit i."""
    running, results = list(jobs), {}
    answers: dict[int, Any] = dict.fromkeys(range(len(running)))
    while True:
        asked = {}
        for i, totals in answers.items():
            try:
                asked[i] = running[i].send(totals)
            except StopIteration as finished:
                results[i] = finished.value
        if not asked:
            return [results[i] for i in range(len(running))]
        summed = iter((yield [adapted(i, query) for i, queries in asked.items() for query in queries]))
        answers = {i: [next(summed) for _ in queries] for i, queries in asked.items()}
