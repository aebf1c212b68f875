"""`SurveySummary`: a survey's design as the result holds it, with the errors of the plan's `columns`."""

from collections.abc import Iterator, Sequence

import numpy as np

from gramfed_core.analyses.tables.design_based import HEADING, cells
from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class SurveySummary(Estimate):
    """The design's columns and size. The fields from `columns` on are empty unless the plan has `columns`."""

    weights: str
    strata: str | None
    psu: str | None
    fpc: str | None
    n_rows: int
    n_strata: int
    n_psu: int
    df: int
    columns: tuple[str, ...] = ()
    column_rows: int | None = None
    column_df: int | None = None
    mean: Floats | None = None
    se: Floats | None = None
    deff: Floats | None = None
    total: Floats | None = None
    total_se: Floats | None = None
    total_deff: Floats | None = None
    covariance_se: Floats | None = None
    warnings: tuple[str, ...] = ()

    def facts(self) -> Iterator[Fact]:
        people = self.column_rows or 0
        yield Fact(FactKind.MEAN, people, [("mean",), ("total",)])
        spreads = ("se", "deff", "total_se", "total_deff", "covariance_se")
        yield Fact(FactKind.SPREAD, people, [(key,) for key in spreads])

    def tables(self) -> Sequence[Part]:
        sizes = {"Strata": self.n_strata, "Primary units": self.n_psu, "Degrees of freedom": self.df}
        parts: list[Part] = [
            Caption("Design of the sample"),
            [["", "n"], *([k, digits.count(n)] for k, n in sizes.items())],
        ]
        if self.columns:
            figures = np.array([self.mean, self.se, self.deff, self.total, self.total_se]).T.tolist()
            lines = (
                [self.labels.label(name), *cells(own, self.column_df)]
                for name, own in zip(self.columns, figures, strict=True)
            )
            parts += [Caption("Design-based means and totals"), [["Variable", *HEADING], *lines]]
        return parts

    def methods(self) -> str:
        label = self.labels.label
        strata = f"{self.n_strata:,} strata of {label(self.strata)}" if self.strata else "no strata"
        units = f"{self.n_psu:,} primary units of {label(self.psu)}" if self.psu else "each row as a primary unit"
        fpc = f"a finite-population correction from {label(self.fpc)}" if self.fpc else "sampling with replacement"
        return (
            f"All estimates were weighted by {label(self.weights)}. Standard errors are design-based, by Taylor "
            f"linearisation, for {strata}, {units}, and {fpc} ({self.df:,} degrees of freedom). Subsets and rows "
            "without missing values were analysed as domains of the whole sample. Design effects compare with simple "
            "random sampling without replacement."
        )
