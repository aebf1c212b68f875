"""A result as a paper: chapters of paragraphs, numbered tables and numbered figures.

The page, the Word file and the CSV and SVG files are all made from it, so they agree.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np

from gramfed.render import covariance
from gramfed.render.figures import forest, scree
from gramfed.render.figures.charts import chart
from gramfed.render.figures.heatmap import heat_map
from gramfed.render.noise import guarantee_parts
from gramfed.render.sections import Section, estimate_sections, explained, flow_parts
from gramfed.render.side_by_side import side_by_side
from gramfed.render.typography import typeset
from gramfed_core.engine.display import Caption, IntervalPlot, Part, Plot, Table, sentence
from gramfed_core.frozen import frozen
from gramfed_core.result import Result

FILE_NAME = re.compile(r"(table|figure)-(flow|\d+(-[a-z0-9-]+)?)\.(csv|svg)")
_MATRIX_COLUMNS = 8
_LOADINGS = 30
_ALL_NAMED = range(52, 301)  # with so many columns, a second heat map names each; with fewer, the first does


@frozen
class Drawing:
    """A figure, drawn as SVG."""

    title: str
    svg: str
    enlarged: str = ""  # a larger version, which the page shows on request


@frozen
class Exhibit:
    """A table or a figure."""

    number: str  # "Table 2"
    title: str
    file: str
    content: Table | Drawing


@frozen
class Chapter:
    title: str
    blocks: list[str | Exhibit]


_Draft = tuple[str, str, Iterable[Part | Drawing]]  # a chapter's title, the name of its files, and its parts


def _drawn(plot: Plot) -> Drawing:
    if not isinstance(plot, IntervalPlot):
        return Drawing(plot.title, chart(plot))
    cut = f" (the first {forest.LINES} lines)" * (len(plot.names) > forest.LINES)
    return Drawing(plot.title + cut, forest.forest(plot))


def _draft(section: Section) -> _Draft:
    """Interleave a section's tables and plots. The first plot belongs to the first table, and follows it."""
    parts, drawings = section.parts, list(map(_drawn, section.plots))
    first = next((i for i, part in enumerate(parts) if not isinstance(part, str)), 0)
    second = next((i for i, part in enumerate(parts) if i > first and isinstance(part, Caption)), len(parts))
    return section.title, section.name or section.kind, [*parts[:second], *drawings[:1], *parts[second:], *drawings[1:]]


def _covariance(result: Result) -> Iterator[Part | Drawing]:
    count, names = len(result.columns), covariance.names(result)
    yield from explained(result, [Caption("Means and standard deviations"), covariance.means(result, count)])
    enlarged = heat_map(names, result.correlation, name_all=True) if count in _ALL_NAMED else ""
    yield Drawing("Correlations", heat_map(names, result.correlation), enlarged)
    if count <= _MATRIX_COLUMNS:
        yield from (Caption("Covariances"), covariance.matrix(result, "covariance"))
    else:
        yield from (Caption("The most correlated pairs"), covariance.strongest(result, 12))
        method = "Fisher's z, widened for the noise" if result.privacy else "Fisher's z"
        yield (
            f"Intervals are by {method}. " * (not result.survey)
            + "Every value is in correlation.csv and covariance.csv."
        )


def _components(result: Result) -> Iterator[Part | Drawing]:
    pca, most = result.pca_correlation or result.pca, scree.COMPONENTS
    matrix = "correlation" if result.pca_correlation else "covariance"
    first = f" (the first {most} of {len(pca.share):,})" * (len(pca.share) > most)
    yield Drawing(f"The components' shares of the variance, from the {matrix} matrix{first}", scree.scree(pca.share))
    if len(result.columns) <= _LOADINGS:
        yield from (Caption("Loadings of the first components"), covariance.loadings(result))
    yield "All loadings are in result.json."


def _drafts(result: Result) -> Iterator[_Draft]:
    if result.privacy:
        yield "Differential privacy", "privacy", guarantee_parts(result)
    for kind, sections in itertools.groupby(estimate_sections(result), lambda section: section.kind):
        yield from map(_draft, sections)
        if kind == "Model" and (parts := side_by_side(list(result.models.values()))):
            yield "Models side by side", "side by side", explained(result, parts)
    if is_asked := covariance.is_asked(result):
        yield "Means and correlations", "covariance", _covariance(result)
    if result.bootstrap and len(result.columns) > 1:
        pairs = covariance.bootstrap_pairs(result, result.bootstrap)
        yield (
            "Bootstrap intervals",
            "bootstrap",
            [Caption("The most correlated pairs"), pairs, "All are in result.json."],
        )
    if is_asked and len(result.columns) > 1 and np.isfinite((result.pca_correlation or result.pca).share).all():
        yield "Principal components", "components", _components(result)


def _flow(result: Result) -> Iterator[Chapter]:
    """Give the chapter on the flow of rows. Its table has no number, so that the baseline table is Table 1."""
    if parts := flow_parts(result):
        blocks = (each if isinstance(each, str) else Exhibit("", "", "table-flow.csv", each) for each in parts)
        yield Chapter("Flow of rows", list(blocks))


def _slug(name: str) -> str:
    """Make a name safe in a file's name on any system."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return "-".join(re.findall(r"[a-z0-9]+", plain[:40]))


def paper(result: Result) -> list[Chapter]:
    numbers = {"table": itertools.count(1), "figure": itertools.count(1)}

    def exhibit(kind: str, title: str, name: str, content: Table | Drawing) -> Exhibit:
        number = next(numbers[kind])
        stem = "-".join(filter(None, [kind, str(number), _slug(name)]))
        return Exhibit(f"{sentence(kind)} {number}", title, f"{stem}.{'csv' if kind == 'table' else 'svg'}", content)

    chapters = list(_flow(result))
    for title, name, parts in _drafts(result):
        blocks: list[str | Exhibit] = []
        caption = ""
        for part in parts:
            if isinstance(part, Caption):
                caption = part
            elif isinstance(part, str):
                blocks.append(part)
            elif isinstance(part, Drawing):
                blocks.append(exhibit("figure", part.title, name, part))
            else:
                blocks.append(exhibit("table", caption or sentence(name), name, typeset(part)))
                caption = ""
        chapters.append(Chapter(title, blocks))
    return chapters


def exhibits(chapters: Iterable[Chapter]) -> list[Exhibit]:
    return [block for chapter in chapters for block in chapter.blocks if isinstance(block, Exhibit)]
