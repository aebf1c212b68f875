"""`VarianceComponents`: how a mixed model's variance divides between its units and its rows."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import fixed, significant
from gramfed_core.engine.display import Caption, Part, Table
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class VarianceComponents(Estimate):
    """Variances between and within units. In a logistic model they are of the log odds, and `within` is π²/3."""

    between: float
    within: float
    icc: float | None  # None with random slopes, where it depends on the terms
    is_latent: bool = False
    is_exact: bool = True  # whether each unit counts with its own size and means
    bands: tuple[tuple[int, ...], ...] = ()  # the least and greatest size of each band that has several
    # With random slopes: the names of a unit's effects, and their covariance. `between` is the first one's variance.
    effects: tuple[str, ...] = ()
    covariance: Floats | None = None

    def _slope_table(self, covariance: Floats) -> Table:
        names, variances = list(map(self.labels.label, self.effects)), [*np.diag(covariance), self.within]
        with np.errstate(invalid="ignore"):
            correlations = covariance / np.sqrt(np.outer(variances[:-1], variances[:-1]))
        lines = [["Component", "Variance", "SD", *(f"Correlation with {name}" for name in names[:-1])]]
        for i, (name, variance) in enumerate(zip([*names, "Residual"], variances, strict=True)):
            others = (fixed(correlations[i, j], 2) if j < i < len(names) else "" for j in range(len(names) - 1))
            lines.append([name, significant(variance, 4), significant(variance**0.5, 4), *others])
        return lines

    def tables(self) -> Sequence[Part]:
        if self.covariance is not None:
            return [Caption("Variance components"), self._slope_table(self.covariance)]
        named = {"Between units": self.between, "Logistic, π²/3" if self.is_latent else "Residual": self.within}
        rows = ([name, significant(value, 4), significant(value**0.5, 4)] for name, value in named.items())
        scale = ", on the scale of the log odds" if self.is_latent else ""
        return [
            Caption("Variance components"),
            [["Component", "Variance", "SD"], *rows],
            f"Intraclass correlation {fixed(self.icc, 3)}{scale}.",
        ]

    def methods(self) -> str:
        if self.effects:
            return "The covariance of a unit's random effects was unstructured."
        within = "π²/3" if self.is_latent else "the residual variance"
        approximate = " Not every unit counts with its own size and means, so the fit is approximate."
        return (
            f"The intraclass correlation is the units' variance over the sum of it and {within}."
            f"{'' if self.is_exact else approximate}"
        )
