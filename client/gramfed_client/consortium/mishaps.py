"""Telling a question that a site can never answer from a fault that passes, before either costs the site anything."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from gramfed_client.consortium.record import Held, MemberRecord
from gramfed_client.row_source import RowSource
from gramfed_core import limits
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import DataError, PolicyError
from gramfed_core.names import fold, quoted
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
def within_memory(record: MemberRecord, held: Held) -> Iterator[None]:
    """Do work on a question, or raise `PolicyError` if that would, does or did run the site out of memory."""

    def too_large(why: str) -> PolicyError:
        return PolicyError(f"The question is too large for this machine: {why}.", rules=(SIZE,))

    size = _largest_submission(held.asked.charter)
    if size and (needed := size * _MEMORY_PER_BYTE) > (most := memory_bytes()):
        raise too_large(f"it needs about {needed / limits.GIB:.1f} GiB of memory, of {most / limits.GIB:.1f}")
    if held.attempts >= _ATTEMPTS:
        raise too_large(f"the client has died {held.attempts} times while working on it")
    if is_counted := size is None or size >= _LARGE:
        record.note(held.asked.id, attempts=held.attempts + 1)
    try:
        yield
    except MemoryError:
        raise too_large("the memory ran out") from None
    finally:
        if is_counted:
            record.note(held.asked.id, attempts=0)


def diagnose(error: DataError, open_rows: Callable[[], RowSource], question: Question) -> tuple[bool, list[str]]:
    """Return whether an error lies in the site's data, whatever is asked, and which of the question's columns it lacks.

    It does if the rows cannot be opened, if there are none, or if reading plain numbers gives the same error.
    """
    wanted = () if question.is_open else Outline(question).schema.columns
    try:
        source = open_rows()
        if question.privacy:  # the error is then of the header or the flags, and no row may decide what is said
            return False, [name for name in wanted if f"no column {quoted(name)}" in str(error)]
        kinds = {fold(column.name): column for column in source.columns(question.missing)}
    except DataError:
        return True, []
    lacking = [name for name in wanted if fold(name) not in kinds]
    if any(quoted(name) in str(error) for name in lacking):
        return False, lacking
    numbers = [column.name for column in kinds.values() if column.kind is Kind.NUMBER]
    probed = [name for name in wanted if fold(name) in map(fold, numbers)] or numbers[:1]
    if not probed:
        return all(column.kind is Kind.EMPTY for column in kinds.values()), []
    try:
        return not source.scan(Schema(numbers=tuple(probed), missing=question.missing), [])[1].rows_read, []
    except DataError as again:
        return str(again) == str(error), []
