"""Room for more rows than memory holds, and sorting in it."""

import heapq
import itertools
import marshal
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import TypeVar

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gramfed_core import limits
from gramfed_core.errors import DataError

T = TypeVar("T")

_IN_MEMORY = 8 * limits.MIB
_RUN_BYTES = 32 * limits.MIB  # sorted at once
_PIECES = 512  # of a run; a merge holds one of each run
_OVERHEAD = 48  # of a `bytes` in a list


class Spool:
    """An encrypted temporary file of numbered pieces. It has no name, and only this process has its key."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)
        self._cipher = AESGCM(AESGCM.generate_key(256))
        self._ends = [0]
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._ends) - 1

    def add(self, piece: bytes) -> int:
        """Append a piece, and return its number."""
        with self._lock:
            number = len(self)
            sealed = self._cipher.encrypt(number.to_bytes(12), piece, None)
            try:
                self._file.seek(self._ends[-1])
                self._file.write(sealed)
                self._file.flush()
            except OSError as error:
                raise DataError(
                    f"The database's rows cannot be kept in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to "
                    "a folder with more room, or select fewer columns with --query."
                ) from None
            self._ends.append(self._ends[-1] + len(sealed))
        return number

    def piece(self, number: int) -> bytes:
        with self._lock:
            self._file.seek(self._ends[number])
            sealed = self._file.read(self._ends[number + 1] - self._ends[number])
        return self._cipher.decrypt(number.to_bytes(12), sealed, None)


def batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    items = iter(items)
    while batch := list(itertools.islice(items, size)):
        yield batch


def in_order(chunks: Iterable[list[bytes]]) -> Iterator[bytes]:
    """Sort the records of all the chunks, on disk if memory does not hold them."""
    spool = Spool()

    def stored(numbers: list[int]) -> Iterator[bytes]:
        for number in numbers:
            yield from marshal.loads(spool.piece(number))

    runs = []
    run: list[bytes] = []
    size = 0
    for chunk in chunks:
        run += chunk
        size += sum(map(len, chunk)) + _OVERHEAD * len(chunk)
        if size > _RUN_BYTES:
            run.sort()
            runs.append(stored([spool.add(marshal.dumps(piece)) for piece in batches(run, len(run) // _PIECES + 1)]))
            run, size = [], 0
    run.sort()
    return heapq.merge(run, *runs)
