"""`Components`: how much variance the leading components hold, and how exactly they were found."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field
from typing import Any

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Axis, Part, Plot, PointPlot, Series
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Statement
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class Components(Estimate):
    """The leading principal components. Their loadings are the result's `pca`, or its `pca_correlation` if `scaled`."""

    n: int
    width: int  # the number of columns
    scaled: bool
    sdev: Floats
    share: Floats
    converged: bool
    sdev_error: Floats  # estimated, as a share of `sdev`
    loading_error: Floats  # the estimated distance of each vector of loadings from the true one
    left_out: dict[str, str]
    warnings: tuple[str, ...] = ()
    found: Mapping[str, Any] = field(default_factory=dict, metadata={"json": False})

    rounded = frozenset({"sdev", "share", "sdev_error", "loading_error"})

    def result_fields(self) -> Mapping[str, Any]:
        return self.found

    def facts(self) -> Iterable[Statement]:
        return [Fact(FactKind.SPREAD, self.n, [("sdev",), ("share",)])]

    def tables(self) -> Sequence[Part]:
        lines = (
            [f"PC{i}", digits.significant(sdev, 4), digits.percent(share), digits.percent(total), f"{error:.1g}"]
            for i, (sdev, share, total, error) in enumerate(
                zip(self.sdev, self.share, np.cumsum(self.share), np.maximum(self.loading_error, 1e-6), strict=True), 1
            )
        )
        return [
            f"{self.width:,} {'standardised ' * self.scaled}columns, n = {self.n:,}",
            [["Component", "SD", "Variance", "Cumulative", "Error of loadings"], *lines],
            "The loadings are in result.json. `gramfed score` gives a site its own rows' scores.",
        ]

    def plots(self) -> Sequence[Plot]:
        numbers = np.arange(1.0, len(self.share) + 1)
        x = Axis("Component", marks={number: f"{number:.0f}" for number in numbers.tolist()})
        y = Axis("Share of the variance", is_share=True)
        return [PointPlot("The components' shares of the variance", x, y, [Series("", numbers, self.share)])]

    def methods(self) -> str:
        return (
            f"The first {len(self.sdev)} principal components of {self.width:,} centred"
            f"{' and standardised' * self.scaled} columns were found by block Krylov iteration."
        )
