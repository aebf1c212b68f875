"""`Overlap`: how the propensity scores of a weighted table's groups overlap."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gramfed_core.analyses.tables.facts import Counts
from gramfed_core.engine import digits
from gramfed_core.engine.display import Axis, Caption, LinePlot, Part, Series
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Total
from gramfed_core.frozen import frozen

EDGES = tuple(tenth / 10 for tenth in range(11))


@frozen(eq=False, repr=False)
class Overlap(Estimate):
    """A histogram of the score in each group, without weights."""

    model: str  # whose prediction the score is
    edges: tuple[float, ...]  # each bin holds its lower edge, and the last both
    counts: dict[str, Counts]  # by group, the rows in each bin
    sizes: dict[str, int | None]  # by group, the rows that have a score

    def facts(self) -> Iterator[Total]:
        for group, counts in self.counts.items():
            bins = [Fact(FactKind.COUNT, count or 0, [("counts", group, i)]) for i, count in enumerate(counts)]
            yield Total(bins, Fact(FactKind.COUNT, self.sizes[group] or 0, [("sizes", group)], worth=50))

    def tables(self) -> Sequence[Part]:
        bins = (f"{low:.1f} to {high:.1f}" for low, high in itertools.pairwise(self.edges))
        lines = zip(bins, *(map(digits.count, counts) for counts in self.counts.values()), strict=True)
        return [Caption("Overlap of the propensity scores"), [["Score", *self.counts], *lines]]

    def plots(self) -> Sequence[LinePlot]:
        series = [
            Series(group, np.array(self.edges), np.array([*counts, counts[-1]], dtype=np.float64) / size)
            for group, counts in self.counts.items()
            if (size := self.sizes[group])
        ]
        x, y = Axis("propensity score", span=(0, 1)), Axis("share of the group", is_share=True, rule=0)
        return [LinePlot("Overlap of the propensity scores", x, y, series, steps=True)]

    def methods(self) -> str:
        return f"The weights came from the propensity scores of model “{self.model}”."
