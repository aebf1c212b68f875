"""The forest plot: a line for each term, with its interval drawn and written out."""

import math

import numpy as np

from gramfed.render.figures import svg
from gramfed_core.engine.display import INDENT, IntervalPlot, sentence

LINES = 60
_PITCH = 22.0
_WIDEST_LOGS = 14.0  # a ratio's interval that reaches beyond e^±14 leaves the plot


def _line(plot: IntervalPlot, row: int, at: svg.Scale, y: float) -> list[str]:
    point, (low, high) = plot.points[row], plot.intervals[row]
    if not math.isfinite(point):
        return []
    if math.isnan(low):
        return [svg.dot(at(point), y, svg.GREY, hollow=True)]
    parts = [svg.line(at(low), y, at(high), y, svg.BLUE, 1.8)]
    for x, way in ((at.start, 1), (at.end, -1)) if plot.logarithmic else ():
        if (low < at.low) if way == 1 else (high > at.high):
            parts.append(svg.path([(x + 6 * way, y - 4), (x, y), (x + 6 * way, y + 4)], stroke=svg.BLUE, fill="none"))
    return [*parts, svg.dot(at(point), y, svg.BLUE)] if at.low <= point <= at.high else parts


def forest(plot: IntervalPlot) -> str:
    names, figures = [svg.shortened(name, 44) for name in plot.names[:LINES]], plot.figures[:LINES]
    ends = np.append(plot.intervals[:LINES], plot.points[:LINES])
    ends = ends[np.isfinite(ends)]
    ends = ends.clip(-_WIDEST_LOGS, _WIDEST_LOGS) if plot.logarithmic else ends
    heading = f"{sentence(plot.axis)} (95% CI)"
    left = max(map(svg.width_of, names), default=0) + 26
    beside = max(map(svg.width_of, [heading, *figures])) + 24 if figures else 20
    right, top = max(svg.WIDTH - beside, left + 260), 24.0 if figures else 4.0
    base = top + _PITCH * len(names) + 4
    at = svg.Scale(*svg.padded(ends.min(initial=0), ends.max(initial=0)), left, right)

    parts = [svg.text(right + beside - 2, 9, heading, fill=svg.GREY)] if figures else []
    for value, text in (
        svg.ratio_marks(at.low, at.high) if plot.logarithmic else svg.marks(at.low, at.high, 5)
    ).items():
        parts.append(svg.line(at(value), top, at(value), base))
        parts.append(svg.text(at(value), base + 12, text, "middle", size=11, fill=svg.GREY))
    parts += [svg.line(at(0), top, at(0), base, svg.GREY), svg.line(left, base, right, base, svg.GREY)]
    for row, name in enumerate(names):
        y = top + _PITCH * (row + 0.5)
        parts.append(svg.text(15 if name.startswith(INDENT) else 1, y, name.strip(), "start"))
        parts += _line(plot, row, at, y)
        if figures and figures[row]:
            parts.append(svg.text(right + beside - 2, y, svg.with_minus(figures[row])))
    axis = sentence(plot.axis) + " (log scale)" * plot.logarithmic
    parts.append(svg.text((left + right) / 2, base + 31, axis, "middle"))
    return svg.picture(right + beside, base + 42, f"Coefficient plot. {plot.title}", parts)
