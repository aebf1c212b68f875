"""Small tables and plots, described with no word on how they are drawn.

An estimate's `tables()` is a list of parts, which the terminal, the page and the Word file show in order:

    ["What was done.", Caption("Hazards"), [["Term", "p"], ["Sex", ""], [indented("male"), "0.31"]], "A note."]

`digits.py` writes the numbers, and `Estimate.labels` gives the codebook's words for a column.
"""

from collections.abc import Sequence
from dataclasses import field

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import number as number
from gramfed_core.engine.digits import p_value as p_value
from gramfed_core.frozen import frozen
from gramfed_core.names import printable

Table = Sequence[Sequence[str]]  # the heading, then the rows; the first cell of each names it
Part = str | Table  # a paragraph or a table

INDENT = "  "
MOST_BANDS = 4  # a plot of more lines has no bands, which would hide them


class Caption(str):
    """A paragraph that is the title of the table after it. An estimate's first table needs none."""


def indented(name: str) -> str:
    """Write the first cell of a row that belongs to the row above it, as a level does to its category."""
    return INDENT + name


@frozen
class IntervalPlot:
    """Points with their 95% intervals, one to a line.

    A point with no interval is a reference level, and a line with no point is a heading. Names may be `indented`.
    """

    title: str
    axis: str
    names: Sequence[str]
    points: Floats
    intervals: Floats
    logarithmic: bool = False  # whether the numbers are logs of ratios, which the axis then shows
    figures: Sequence[str] = ()  # for each line, its numbers in words


@frozen
class Series:
    """The points of one group. NaN leaves a point or its interval out."""

    name: str
    x: Floats
    y: Floats
    intervals: Floats | None = None  # a row for each point, with its two ends


@frozen
class Axis:
    title: str
    is_share: bool = False  # whether it is shown in per cent
    span: tuple[float, float] | None = None  # by default, that of the points
    marks: dict[float, str] = field(default_factory=dict)  # by default, round numbers
    rule: float | None = None  # where a line crosses the plot: no effect, the event, the chosen penalty
    logarithmic: bool = False  # whether the numbers are logs of ratios, which the axis then shows


@frozen
class LinePlot:
    """A line for each series, with its intervals as a band."""

    title: str
    x: Axis
    y: Axis
    series: Sequence[Series]
    steps: bool = False  # whether each value holds until the next x, as in a survival curve
    at_risk: Sequence[Series] = ()  # counts to print under the axis, each `y` at its `x`; NaN is a hidden one


@frozen
class PointPlot:
    """A point for each value, with its interval as a bar."""

    title: str
    x: Axis
    y: Axis
    series: Sequence[Series]
    diagonal: bool = False  # whether both axes have one scale, and the line y = x, as in a calibration plot


Plot = IntervalPlot | LinePlot | PointPlot


def sentence(text: str) -> str:
    """Capitalise the first letter, and leave the rest as it is."""
    return text[:1].upper() + text[1:]


def with_and(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def text_table(table: Table) -> str:
    rows = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def text(parts: Sequence[Part]) -> str:
    return "\n".join(part if isinstance(part, str) else text_table(part) for part in parts)
