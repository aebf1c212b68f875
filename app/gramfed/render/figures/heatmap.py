"""The correlation heat map. Orange to blue stays apart in the common kinds of colour blindness."""

import base64
import math
import struct
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from gramfed.render.figures import svg
from gramfed_core.array_types import Floats

_SCALE = np.array([(140, 62, 4), (235, 155, 70), (248, 248, 246), (110, 170, 212), (18, 72, 140)])
_UNDEFINED = (170, 170, 170)
_CHANNELS = [np.interp(np.linspace(-1, 1, 201), np.linspace(-1, 1, 5), channel) for channel in _SCALE.T]
_PALETTE = np.vstack([np.column_stack(_CHANNELS), _UNDEFINED]).round().astype(np.uint8)
_WITH_FIGURES = 16
_PIXELS = 600  # beyond this, a pixel shows the strongest correlation among several


def _shades(values: Floats) -> np.ndarray:
    """Map correlations to their colours' positions in the palette."""
    return np.asarray(np.nan_to_num(values * 100 + 100.5, nan=201), dtype=np.uint8)


def _image(values: Floats, **place: float) -> str:
    """Draw a PNG with a pixel for each value. As rectangles, 200 columns would take megabytes."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    height, width = values.shape
    rows = np.pad(_shades(values), ((0, 0), (1, 0)))
    head = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0)) + chunk(b"PLTE", _PALETTE.tobytes())
    png = b"\x89PNG\r\n\x1a\n" + head + chunk(b"IDAT", zlib.compress(rows.tobytes(), 1)) + chunk(b"IEND", b"")
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return svg.element(
        "image", "", href=source, preserveAspectRatio="none", style="image-rendering: pixelated", **place
    )


def _shrunk(matrix: Floats) -> Floats:
    if len(matrix) <= _PIXELS:
        return matrix
    starts = np.linspace(0, len(matrix), _PIXELS, endpoint=False).astype(int)
    low, high = (pick.reduceat(pick.reduceat(matrix, starts, 0), starts, 1) for pick in (np.fmin, np.fmax))
    return np.where(-low > high, low, high)


def _cells(matrix: Floats, left: float, top: float, cell: float) -> Iterator[str]:
    colours = _PALETTE[_shades(matrix)]
    for (i, j), value in np.ndenumerate(matrix):
        x, y, fill = left + j * cell, top + i * cell, "#" + colours[i, j].tobytes().hex()
        yield svg.element("rect", x=x + 1, y=y + 1, width=cell - 2, height=cell - 2, rx=3, fill=fill)
        figure = "NA" if np.isnan(value) else f"{value:z.2f}".replace("-", "−")
        ink = "#fff" if abs(value) > 0.7 else svg.INK
        yield svg.text(x + cell / 2, y + cell / 2, figure, "middle", size=min(13.0, cell * 0.29), fill=ink)


def heat_map(columns: Sequence[str], matrix: Floats, *, name_all: bool = False) -> str:
    """Draw a heat map that fits the page and names the columns that it has room for, or all with `name_all`."""
    count, names = len(columns), [svg.shortened(name) for name in columns]
    cell = 12.0 if name_all else min(62.0, 620 / count)
    size, side, stride = (12 if cell >= 16 else 10), cell * count, math.ceil(12 / cell)
    turn = -45 if count <= _WITH_FIGURES else -90
    reach = max(map(len, names)) * size * 0.6
    left, top = reach + 14, reach * (0.75 if turn == -45 else 1) + 18
    if count <= _WITH_FIGURES:
        parts = list(_cells(matrix, left, top, cell))
    else:
        parts = [_image(_shrunk(matrix), x=left, y=top, width=side, height=side)]
    for i in range(0, count, stride):
        middle = (i + 0.5) * cell
        parts.append(svg.text(left - 8, top + middle, names[i], size=size))
        parts.append(svg.text(left + middle, top - 8, names[i], "start", turn=turn, size=size))
        if stride > 1:
            parts.append(svg.line(left - 5, top + middle, left, top + middle, svg.GREY))
            parts.append(svg.line(left + middle, top - 5, left + middle, top, svg.GREY))
    key, length = left + side + 22, min(side, 240.0)
    parts.append(_image(np.linspace(1, -1, 101)[:, None], x=key, y=top, width=12.0, height=length))
    for share, label in ((0, "1"), (0.5, "0"), (1, "−1")):
        parts.append(svg.text(key + 18, top + 5 + share * (length - 10), label, "start", size=11, fill=svg.GREY))
    width = max(key + 44, left + side + reach * 0.75 * (turn == -45))
    return svg.picture(width, top + side + 4, f"Heat map of the correlations of {count} columns", parts)
