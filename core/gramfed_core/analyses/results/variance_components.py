"""`VarianceComponents`: how a mixed model's variance divides between its units and its rows."""

from collections.abc import Sequence

from gramfed_core.engine.digits import fixed, significant
from gramfed_core.engine.display import Caption, Part
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class VarianceComponents(Estimate):
    """Variances between and within units. In a logistic model they are of the log odds, and `within` is π²/3."""

    between: float
    within: float
    icc: float
    is_latent: bool = False
    is_exact: bool = True  # whether each unit counts with its own size and means
    bands: tuple[tuple[int, ...], ...] = ()  # the least and greatest size of each band that has several

    def tables(self) -> Sequence[Part]:
        named = {"Between units": self.between, "Logistic, π²/3" if self.is_latent else "Residual": self.within}
        rows = ([name, significant(value, 4), significant(value**0.5, 4)] for name, value in named.items())
        scale = ", on the scale of the log odds" if self.is_latent else ""
        return [
            Caption("Variance components"),
            [["Component", "Variance", "SD"], *rows],
            f"Intraclass correlation {fixed(self.icc, 3)}{scale}.",
        ]

    def methods(self) -> str:
        within = "π²/3" if self.is_latent else "the residual variance"
        approximate = " Not every unit counts with its own size and means, so the fit is approximate."
        return (
            f"The intraclass correlation is the units' variance over the sum of it and {within}."
            f"{'' if self.is_exact else approximate}"
        )
