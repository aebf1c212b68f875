"""Plots on two axes: lines or steps with bands and the numbers at risk, and points with bars."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gramfed.render.figures import svg
from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import count
from gramfed_core.engine.display import MOST_BANDS, Axis, LinePlot, PointPlot, Series, sentence

# They stay apart in the common kinds of colour blindness and, with their dashes, in grey.
_COLOURS = (svg.BLUE, "#d55e00", "#00876a", "#a8508a", "#8c6d00", "#3d3d3d", "#3b9ad1")
_DASHES = ("", "7 3", "2 3", "9 3 2 3")
_ROW = 18.0
_WIDEST_LOGS = 7.0  # a band of ratios is cut off beyond about 1,000


def _style(place: int) -> tuple[str, str]:
    return _COLOURS[place % len(_COLOURS)], _DASHES[place % len(_DASHES)]


def _heights(series: Series) -> Floats:
    return series.y if series.intervals is None else np.append(series.y, series.intervals)


def _span(axis: Axis, values: Sequence[Floats], *, tight: bool = False) -> tuple[float, float]:
    if axis.span and axis.span[0] < axis.span[1]:
        return axis.span
    known = np.concatenate([*values, list(axis.marks), [] if axis.rule is None else [axis.rule]])
    known = known[np.isfinite(known)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    if axis.logarithmic:
        low, high = max(low, -_WIDEST_LOGS), min(high, _WIDEST_LOGS)
    if not (tight and low < high):
        low, high = svg.padded(low, high)
    return (max(low, 0.0), min(high, 1.0)) if axis.is_share and low < 1 and high > 0 else (low, high)


def _marks(axis: Axis, at: svg.Scale) -> dict[float, str]:
    given = {value: svg.with_minus(text) for value, text in sorted(axis.marks.items()) if at.low <= value <= at.high}
    if axis.logarithmic:
        return svg.ratio_marks(at.low, at.high)
    return given or svg.marks(at.low, at.high, is_share=axis.is_share)


def _spaced(texts: dict[float, str], at: svg.Scale) -> list[float]:
    """Choose the values whose labels do not overlap."""
    kept: list[float] = []
    for value, text in sorted(texts.items()):
        if not kept or at(value) - at(kept[-1]) > (svg.width_of(text, 11) + svg.width_of(texts[kept[-1]], 11)) / 2 + 6:
            kept.append(value)
    return kept


def _frame(plot: LinePlot | PointPlot, x: svg.Scale, y: svg.Scale, x_marks: dict[float, str]) -> Iterator[str]:
    y_marks = _marks(plot.y, y)
    for value, text in y_marks.items():
        yield svg.line(x.start, y(value), x.end, y(value))
        yield svg.text(x.start - 7, y(value), text, size=11, fill=svg.GREY)
    for value, text in x_marks.items():
        yield svg.line(x(value), y.start, x(value), y.start + 4, svg.GREY)
        yield svg.text(x(value), y.start + 14, text, "middle", size=11, fill=svg.GREY)
    yield svg.path([(x.start, y.end), (x.start, y.start), (x.end, y.start)], fill="none", stroke=svg.GREY)
    if plot.x.rule is not None:
        yield svg.line(x(plot.x.rule), y.start, x(plot.x.rule), y.end, svg.GREY, dashes="4 4")
    if plot.y.rule is not None:
        yield svg.line(x.start, y(plot.y.rule), x.end, y(plot.y.rule), svg.GREY)
    yield svg.text((x.start + x.end) / 2, y.start + 34, svg.shortened(sentence(plot.x.title), 90), "middle")
    beside = x.start - max((svg.width_of(text, 11) for text in y_marks.values()), default=0) - 22
    yield svg.text(beside, (y.start + y.end) / 2, svg.shortened(sentence(plot.y.title), 52), "middle", turn=-90)


def _runs(xs: Floats, values: Floats, steps: bool) -> Iterator[Floats]:
    """Split a series into stretches with no missing value, each as rows of x and the values."""
    rows = np.column_stack([xs, values])
    if steps:
        rows = np.column_stack([np.repeat(xs, 2)[1:], np.repeat(values, 2, axis=0)[:-1]])
    for is_known, run in itertools.groupby(rows, lambda row: bool(np.isfinite(row).all())):
        if is_known:
            yield np.array(list(run))


def _lines(plot: LinePlot, x: svg.Scale, y: svg.Scale) -> Iterator[str]:
    for place, series in enumerate(plot.series if len(plot.series) <= MOST_BANDS else ()):
        for run in () if series.intervals is None else _runs(series.x, series.intervals, plot.steps):
            outline = [*run[:, :2], *run[::-1, ::2]]
            yield svg.path(((x(a), y(b)) for a, b in outline), fill=_style(place)[0], fill_opacity="0.14")
    for place, series in enumerate(plot.series):
        colour, dashes = _style(place)
        for run in _runs(series.x, series.y, plot.steps):
            points = [(x(a), y(b)) for a, b in run]
            yield svg.path(points, fill="none", stroke=colour, stroke_width=2, stroke_dasharray=dashes or "none")


def _points(plot: PointPlot, x: svg.Scale, y: svg.Scale) -> Iterator[str]:
    if plot.diagonal:
        yield svg.line(x.start, y.start, x.end, y.end, svg.GREY, dashes="4 4")
    for place, series in enumerate(plot.series):
        colour, shift = _style(place)[0], 0 if plot.diagonal else 7 * (place - (len(plot.series) - 1) / 2)
        for i in np.flatnonzero(np.isfinite(series.x) & np.isfinite(series.y)):
            across, ends = x(series.x[i]) + shift, None if series.intervals is None else series.intervals[i]
            is_bare = ends is not None and bool(np.isnan(ends).any())
            if ends is not None and not is_bare:
                yield svg.line(across, y(ends[0]), across, y(ends[1]), colour, 1.6)
            yield svg.dot(across, y(series.y[i]), colour, hollow=is_bare)


def _legend(plot: LinePlot | PointPlot, left: float, right: float) -> tuple[list[str], float]:
    """Draw the legend above the plot, and return its height too."""
    parts, across, down = [], left, 10.0
    for place, series in enumerate(plot.series if len(plot.series) > 1 else ()):
        (colour, dashes), name = _style(place), svg.shortened(series.name, 44)
        if across > left and across + svg.width_of(name) + 32 > right:
            across, down = left, down + _ROW
        is_line = isinstance(plot, LinePlot)
        parts.append(
            svg.line(across, down, across + 26, down, colour, 2, dashes)
            if is_line
            else svg.dot(across + 20, down, colour)
        )
        parts.append(svg.text(across + 32, down, name, "start"))
        across += svg.width_of(name) + 52
    return parts, down + 20 if parts else 12.0


def _at_risk(rows: Sequence[Series], times: Sequence[float], x: svg.Scale, top: float) -> Iterator[str]:
    yield svg.text(1, top, "Number at risk", "start", fill=svg.GREY)
    for place, series in enumerate(rows):
        colour, down = _style(place)[0], top + _ROW * (place + 1)
        yield svg.text(1, down, svg.shortened(series.name), "start", fill=colour)
        for time, number in zip(series.x, series.y, strict=True):
            if time in times:
                yield svg.text(x(time), down, count(number), "middle", size=11)


def chart(plot: LinePlot | PointPlot) -> str:
    at_risk = plot.at_risk if isinstance(plot, LinePlot) else ()
    is_square = isinstance(plot, PointPlot) and plot.diagonal
    xs, ys = [series.x for series in (*plot.series, *at_risk)], [_heights(series) for series in plot.series]
    y_span = _span(plot.y, [*xs, *ys] if is_square else ys)
    x_span = y_span if is_square else _span(plot.x, xs, tight=isinstance(plot, LinePlot))
    y = svg.Scale(*y_span, 0, 0)
    left = max((svg.width_of(text, 11) for text in _marks(plot.y, y).values()), default=0) + 34
    left = max([left, *(svg.width_of(svg.shortened(series.name)) + 28 for series in at_risk)])
    height = 340.0 if is_square else 280.0
    x = svg.Scale(*x_span, left, left + height if is_square else svg.WIDTH - 26)
    parts, top = _legend(plot, left, x.end)
    y = replace(y, start=top + height, end=top)

    x_marks = _marks(plot.x, x)
    shown = _spaced(x_marks, x)
    if at_risk:  # each count stands under a mark
        x_marks = {time: x_marks.get(time, f"{time:,g}") for time in at_risk[0].x.tolist()}
        shown = _spaced({time: text.rjust(6) for time, text in x_marks.items()}, x)
        parts += _at_risk(at_risk, shown, x, y.start + 50)
    parts += _frame(plot, x, y, {value: x_marks[value] for value in shown})
    parts += _lines(plot, x, y) if isinstance(plot, LinePlot) else _points(plot, x, y)
    below = 62 + _ROW * len(at_risk) if at_risk else 46
    return svg.picture(x.end + 26, y.start + below, plot.title, parts)
