"""The few SVG elements that the charts use. All text is escaped here."""

import html
import math
import unicodedata
from collections.abc import Iterable

from gramfed.render.typography import with_minus as with_minus
from gramfed_core.engine.digits import decimals, fixed
from gramfed_core.frozen import frozen
from gramfed_core.names import printable

BLUE, ORANGE, INK, GREY, FAINT = "#2166ac", "#b35806", "#1c2430", "#5b6675", "#e6e9ee"
WIDTH = 790.0
_FONTS = "Arial, Helvetica, 'Liberation Sans', sans-serif"


@frozen
class Scale:
    """A linear map from the values `low` to `high` onto the positions `start` to `end`, clipped at both ends."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        share = min(max((value - self.low) / (self.high - self.low), 0), 1)
        return float(self.start + share * (self.end - self.start))


def padded(low: float, high: float) -> tuple[float, float]:
    margin = max((high - low) * 0.05, abs(high) * 1e-9) or 1.0
    return low - margin, high + margin


def marks(low: float, high: float, most: int = 7, *, is_share: bool = False) -> dict[float, str]:
    """Choose round numbers within the range for an axis, each with its label."""
    rough = (high - low) / (most + 1)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(k * decade for k in (1, 2, 5, 10, 20) if k * decade >= rough)
    times, sign = (100, "%") if is_share else (1, "")
    values = (k * step for k in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1))
    return {value: with_minus(fixed(value * times, decimals(step * times, 1))) + sign for value in values}


def escaped(text: str) -> str:
    return html.escape(printable(text))


def element(name: str, content: str = "", **attributes: object) -> str:
    """Write an SVG element. The attributes are escaped here, and `content` must be escaped already."""
    shown = {key.replace("_", "-"): f"{v:.1f}" if isinstance(v, float) else str(v) for key, v in attributes.items()}
    return f"<{name}" + "".join(f' {key}="{escaped(v)}"' for key, v in shown.items()) + f">{content}</{name}>"


def shortened(name: str, most: int = 26) -> str:
    """Shorten a long name in the middle, since names often differ at their ends."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def ratio_marks(low: float, high: float) -> dict[float, str]:
    """Choose round ratios for a logarithmic axis, keyed by their logarithms."""
    if high - low < 1.5:
        plain = marks(math.exp(low), math.exp(high), 5)
        return {math.log(ratio): text for ratio, text in plain.items() if ratio > 0}
    decades = range(math.floor(low / math.log(10)), math.ceil(high / math.log(10)) + 1)
    stride = math.ceil(len(decades) / 7)
    ratios = [(k, d) for d in decades if d % stride == 0 for k in ((1, 2, 5) if high - low < 6 else (1,))]
    placed = {math.log(k * 10.0**d): f"{k * 10.0**d:g}" if abs(d) < 5 else f"{k}e{d}" for k, d in ratios}
    return {at: text for at, text in placed.items() if low <= at <= high}


def width_of(words: str, size: float = 12) -> float:
    """Estimate the width of some text generously, since the reader's font is unknown."""
    wide = sum(1 if unicodedata.east_asian_width(c) == "W" else 0.4 * (c.isupper() or c in "mw%") for c in words)
    return size * 0.56 * (len(words) + wide)


def text(
    x: float, y: float, words: str, anchor: str = "end", *, turn: int = 0, size: float = 12, fill: str = INK
) -> str:
    turned = {"transform": f"rotate({turn} {x:.1f} {y:.1f})"} if turn else {}
    return element(
        "text", escaped(words), x=x, y=y + 0.35 * size, text_anchor=anchor, font_size=size, fill=fill, **turned
    )


def line(x1: float, y1: float, x2: float, y2: float, stroke: str = FAINT, width: float = 1, dashes: str = "") -> str:
    dashed = {"stroke_dasharray": dashes} if dashes else {}
    return element("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=stroke, stroke_width=width, **dashed)


def path(points: Iterable[tuple[float, float]], **attributes: object) -> str:
    return element("polyline", "", points=" ".join(f"{x:.1f},{y:.1f}" for x, y in points), **attributes)


def dot(x: float, y: float, colour: str, *, hollow: bool = False) -> str:
    return element("circle", cx=x, cy=y, r=3.3, fill="#fff" if hollow else colour, stroke=colour, stroke_width=1.4)


def picture(width: float, height: float, description: str, parts: Iterable[str]) -> str:
    """Write a whole SVG picture, which can stand in a page or alone in a file."""
    size = {"viewBox": f"0 0 {width:.0f} {height:.0f}", "width": round(width), "height": round(height)}
    content = element("rect", width="100%", height="100%", fill="#fff") + "".join(parts)
    about = {"role": "img", "aria_label": description, "font_family": _FONTS}
    return element("svg", content, xmlns="http://www.w3.org/2000/svg", **size, **about)
