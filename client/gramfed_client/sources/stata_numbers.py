"""The numbers of a Stata file, taken straight from its rows, which all have one length.

pyreadstat makes a Python object of every cell, which takes twenty times as long. It still reads the names, labels and
text, and any file whose layout is not found here. Stata's `help dta` describes the formats.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from gramfed_core import limits
from gramfed_core.array_types import Floats

# Each type with its greatest number. Anything greater is a missing value, from . to .z.
_GREATEST = {"i1": 100, "i2": 32_740, "i4": 2_147_483_620, "f4": 2.0**127 - 2.0**103, "f8": 2.0**1023 - 2.0**970}
# The codes of those types, before and since format 117. Any other code is the length of a text.
_OLD_TYPES = dict(zip(range(251, 256), _GREATEST, strict=True))
_NEW_TYPES = dict(zip(range(65_530, 65_525, -1), _GREATEST, strict=True)) | {32_768: "V8"}  # which refers to a text
_NEW_HEADER = re.compile(rb"(?s)<stata_dta><header><release>11[789]</release><byteorder>([LM])SF.*?</header><map>")
_PIECE = 4 * limits.MIB

# Where the rows begin, and the type of one row.
Layout = tuple[int, np.dtype[Any]]


def layout_of(path: Path, width: int) -> Layout | None:
    """Return the layout of a file of so many columns, if it is from Stata 8 or later."""
    with path.open("rb") as file:
        start = file.read(limits.KIB)
        if header := _NEW_HEADER.match(start):
            order = "<" if header[1] == b"L" else ">"
            sections = np.frombuffer(start, f"{order}i8", 14, header.end()).tolist()
            if not _follows(file, sections[2], b"<variable_types>"):
                return None
            types = [_NEW_TYPES.get(code, f"V{code}") for code in np.fromfile(file, f"{order}u2", width).tolist()]
            if not _follows(file, sections[9], b"<data>"):
                return None
        elif start[0] in (113, 114, 115):
            order = "<" if start[1] == 2 else ">"
            file.seek(109)
            types = [_OLD_TYPES.get(code, f"V{code}") for code in file.read(width)]
            # Each column has a name, a place in the sort order, a format, a set of labels and a label.
            file.seek(width * (33 + 2 + (12 if start[0] == 113 else 49) + 33 + 81) + 2, 1)
            _skip_notes(file, "little" if order == "<" else "big")
        else:
            return None
        return file.tell(), np.dtype([(str(position), order + kind) for position, kind in enumerate(types)])


def _follows(file: IO[bytes], offset: int, tag: bytes) -> bool:
    file.seek(max(0, offset))
    return file.read(len(tag)) == tag


def _skip_notes(file: IO[bytes], order: Literal["little", "big"]) -> None:
    """Pass the expansion fields, each of which begins with its kind and its length. Five zeros end them."""
    while any(field := file.read(5)):
        file.seek(int.from_bytes(field[1:], order), 1)


def numbers_of(path: Path, layout: Layout, positions: Sequence[int], rows: range) -> Floats:
    """Return these rows of these columns of numbers, one column after another, with NaN for a missing value."""
    start, row = layout
    numbers, step = np.empty((len(positions), len(rows))), _PIECE // row.itemsize + 1
    with path.open("rb") as file:
        file.seek(start + rows.start * row.itemsize)
        for first in range(0, len(rows), step):
            count = min(step, len(rows) - first)
            if len(piece := np.fromfile(file, row, count)) < count:
                raise ValueError("it is cut short")
            for column, position in zip(numbers, positions, strict=True):
                column[first : first + count] = piece[str(position)]
    for column, position in zip(numbers, positions, strict=True):
        column[column > _GREATEST[row[position].str[1:]]] = np.nan
    return numbers
