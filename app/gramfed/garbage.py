"""Python's garbage collector, held back while the library imports and computes."""

import contextlib
import gc
from collections.abc import Iterator

RARELY = 200_000  # new objects between collections. Importing the libraries makes many objects and no garbage.


@contextlib.contextmanager
def collected_rarely() -> Iterator[None]:
    """Collect garbage rarely for a while, and then as the caller's program had it."""
    usual = gc.get_threshold()[0]
    if is_raised := 0 < usual < RARELY:
        gc.set_threshold(RARELY)
    try:
        yield
    finally:
        if is_raised:
            gc.set_threshold(usual)
