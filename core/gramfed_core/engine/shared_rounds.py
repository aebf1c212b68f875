"""Several fits within one analysis, such as those of its folds or its imputations, in the rounds of one."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query

_T = TypeVar("_T")


def in_shared_rounds(running: Sequence[Rounds[_T]], adapted: Callable[[int, Query], Query]) -> Rounds[list[_T]]:
    """Run some fits side by side, and return their results. `adapted(i, query)` is what is summed for fit i."""
    asked, results = dict(enumerate(map(next, running))), {}
    while asked:
        totals = iter((yield [adapted(i, query) for i, queries in asked.items() for query in queries]))
        for i, queries in list(asked.items()):
            try:
                asked[i] = running[i].send([next(totals) for _ in queries])
            except StopIteration as finished:
                results[i] = finished.value
                del asked[i]
    return [results[i] for i in range(len(running))]
