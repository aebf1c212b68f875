"""Reading one step ahead of the consumer."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def ahead(items: Iterator[T]) -> Iterator[Iterator[T]]:
    """The same items and errors in the same order, each made in a thread while the one before is in use."""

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
