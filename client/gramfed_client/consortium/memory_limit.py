"""Declining a question that is too large for a site's memory, so that it cannot stop the site for all others."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from gramfed_client.consortium.record import MemberRecord, StoredQuestion
from gramfed_core import limits
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import PolicyError
from gramfed_core.plan import plan_of
from gramfed_core.protocol.messages import Charter

SIZE = "size"  # the rule that a site names when it has too little memory
_MEMORY_PER_BYTE = 8  # of a submission: the sums, their encoding, the masks and the total
_LARGE = 4 * limits.MIB  # of a submission, from which the work is counted in case it ends the process
_ATTEMPTS = 2
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """Return how much memory this process may have. On Windows only a failed allocation tells."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    bounds = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            bounds.append(int(Path(path).read_text(encoding="ascii")))
    return min(bound for bound in bounds if bound > 0)


@functools.lru_cache(maxsize=limits.OPEN_QUESTIONS)
def _largest_submission(charter: Charter) -> int | None:
    """Return a question's size in bytes, from its plan alone. It is None if the plan names no columns."""
    question = plan_of(charter).question
    return None if question.is_open else Outline(question).sizes()[0]


@contextlib.contextmanager
def within_memory(record: MemberRecord, stored: StoredQuestion) -> Iterator[None]:
    """Do work on a question, or raise `PolicyError` if that would, does or did run the site out of memory."""

    def too_large(why: str) -> PolicyError:
        return PolicyError(f"The question is too large for this machine: {why}.", rules=(SIZE,))

    size = _largest_submission(stored.asked.charter)
    if size and (needed := size * _MEMORY_PER_BYTE) > (most := memory_bytes()):
        raise too_large(f"it needs about {needed / limits.GIB:.1f} GiB of memory, of {most / limits.GIB:.1f}")
    if stored.attempts >= _ATTEMPTS:
        raise too_large(f"the client has died {stored.attempts} times while working on it")
    if is_counted := size is None or size >= _LARGE:
        record.update(stored.asked.id, attempts=stored.attempts + 1)
    try:
        yield
    except MemoryError:
        raise too_large("the memory ran out") from None
    finally:
        if is_counted:
            record.update(stored.asked.id, attempts=0)
