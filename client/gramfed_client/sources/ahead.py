"""Reading ahead of the consumer."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from gramfed_core.errors import DataError

T = TypeVar("T")
U = TypeVar("U")

_WORKERS = 2


@contextmanager
def ahead(items: Iterator[T]) -> Iterator[Iterator[T]]:
    """Prefetch items in a thread, one ahead of the consumer. Items and errors keep their order."""

    def fetched(pool: ThreadPoolExecutor) -> Iterator[T]:
        def fetch() -> T | None:
            return next(items, None)

        coming = pool.submit(fetch)
        while (item := coming.result()) is not None:
            coming = pool.submit(fetch)
            yield item

    try:
        with ThreadPoolExecutor(1, thread_name_prefix="gramfed-read") as pool:
            yield fetched(pool)
    finally:
        if isinstance(items, Generator):
            items.close()


def in_parallel(work: Callable[[T], U], items: Iterator[T]) -> Iterator[U]:
    """Map `work` over the items in a few threads, in order.

    An error in `items` is raised after the results before it.
    """
    pending: deque[Future[U]] = deque()
    with ThreadPoolExecutor(_WORKERS, thread_name_prefix="gramfed-read") as pool:
        while True:
            try:
                item = next(items, None)
            except DataError:
                yield from (future.result() for future in pending)
                raise
            if item is None:
                break
            pending.append(pool.submit(work, item))
            if len(pending) > _WORKERS:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
