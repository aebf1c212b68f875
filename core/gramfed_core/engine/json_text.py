"""Floats as JSON, each in the fewest digits that give it back. One that is not finite is null.

A wide result holds millions, which Polars writes twenty times faster than Python. Small arrays are not worth its
import. Both ways give the same text.
"""

import io
import itertools
import math
from collections.abc import Iterator

import numpy as np

from gramfed_core.array_types import Floats

_MANY = 10_000
_STRIP = 100_000


def number(value: float) -> bytes:
    if not math.isfinite(value):
        return b"null"
    digits, _, exponent = repr(value).partition("e")
    if exponent == "-05":
        return ("-" if value < 0 else "").encode() + b"0.0000" + digits.lstrip("-").replace(".", "").encode()
    return (f"{digits}e{int(exponent):+}" if exponent else digits).encode()


def rows(matrix: Floats) -> Iterator[bytes]:
    """Write the numbers of each row, with commas between them."""
    return itertools.chain.from_iterable(strips(matrix))


def strips(matrix: Floats) -> Iterator[list[bytes]]:
    """Write `rows`, as many at a time as take a few megabytes."""
    if matrix.size < _MANY:
        yield [b",".join(map(number, row)) for row in matrix.tolist()]
        return
    import polars as pl

    for strip in np.array_split(matrix, min(len(matrix), 1 + matrix.size // _STRIP)):
        text = io.BytesIO()
        pl.Series("", np.ascontiguousarray(strip, dtype=np.float64)).to_frame("a").write_ndjson(text)
        yield text.getvalue()[len(b'{"a":[') : -len(b"]}\n")].split(b']}\n{"a":[')
