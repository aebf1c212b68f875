"""Room for more rows than memory holds, and sorting in it."""

import io
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import polars as pl
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gramfed_core import limits
from gramfed_core.errors import DataError

_IN_MEMORY = 8 * limits.MIB
_RUN_BYTES = 64 * limits.MIB  # sorted at once
_PIECES = 64  # of a run
_MERGED = 16  # pieces at once, beside what is left of one piece of each run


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
                    "a folder with more room, or select fewer columns with a query."
                ) from None
            self._ends.append(self._ends[-1] + len(sealed))
        return number

    def piece(self, number: int) -> bytes:
        with self._lock:
            self._file.seek(self._ends[number])
            sealed = self._file.read(self._ends[number + 1] - self._ends[number])
        return self._cipher.decrypt(number.to_bytes(12), sealed, None)

    def add_frame(self, frame: pl.DataFrame) -> int:
        return self.add(frame.write_ipc(None).getvalue())

    def frame(self, number: int) -> pl.DataFrame:
        return pl.read_ipc(io.BytesIO(self.piece(number)))


def in_order(frames: Iterable[pl.DataFrame], keys: Sequence[str]) -> Iterator[pl.DataFrame]:
    """Sort the rows of all the frames, on disk if memory does not hold them. The last key must be unique."""
    spool = Spool()
    starts: list[tuple[tuple[Any, ...], int]] = []
    run: list[pl.DataFrame] = []
    size = 0.0
    for frame in frames:
        run.append(frame)
        size += frame.estimated_size()
        if size > _RUN_BYTES:
            starts += _stored(pl.concat(run).sort(keys), keys, spool)
            run, size = [], 0
    # The pieces come back in the order of their first rows, so no later piece holds a row before the latest of those.
    starts.sort()
    for at in range(0, len(starts), _MERGED):
        some = starts[at : at + _MERGED]
        rows = pl.concat([*run, *(spool.frame(number) for _, number in some)]).sort(keys)
        settled = rows[keys[-1]].index_of(some[-1][0][-1])
        yield rows[:settled]
        run = [rows[settled:]]
    if run:
        yield pl.concat(run).sort(keys)


def _stored(rows: pl.DataFrame, keys: Sequence[str], spool: Spool) -> list[tuple[tuple[Any, ...], int]]:
    """Store sorted rows in pieces, and return the first keys and the number of each."""
    return [(piece[list(keys)].row(0), spool.add_frame(piece)) for piece in rows.iter_slices(len(rows) // _PIECES + 1)]


def in_blocks(frames: Iterable[pl.DataFrame], size: int) -> Iterator[pl.DataFrame]:
    """Cut the rows anew, so that all frames but the last have `size` of them."""
    held: list[pl.DataFrame] = []
    for frame in frames:
        blocks = list(pl.concat([*held, frame]).iter_slices(size))
        yield from blocks[:-1]
        held = blocks[-1:]
    yield from held
