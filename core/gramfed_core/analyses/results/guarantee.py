"""`Guarantee`: what a result under differential privacy promises, and what it cost."""

from gramfed_core.array_types import Floats
from gramfed_core.frozen import frozen


@frozen(eq=False)
class Guarantee:
    """The key `privacy` of result.json."""

    epsilon: float
    delta: float
    rho: float
    unit: str | None = None
    max_rows: int = 1
    # The largest ε that a further plan with this δ could have at all these sites. A rehearsal has none.
    epsilon_left: float | None = None
    # Of the plan's `columns`: 95% intervals, and the share of their variance that is noise.
    mean_ci: Floats | None = None
    mean_noise_share: Floats | None = None
    covariance_ci: Floats | None = None
    correlation_noise_share: Floats | None = None

    def sentence(self) -> str:
        person = f"one {self.unit}, of whom up to {self.max_rows} rows count" if self.unit else "one row"
        return (
            f"All numbers, n too, come from totals with discrete Gaussian noise. Together they are differentially "
            f"private with ε = {self.epsilon:g} and δ = {self.delta:g} (ρ = {self.rho:g} in zero-concentrated "
            f"differential privacy), for adding or removing {person}. Values were clipped to the plan's ranges."
        )

    def lines(self) -> list[str]:
        left = "" if self.epsilon_left is None else f"The sites have enough budget left for ε = {self.epsilon_left:g}."
        return list(filter(None, [self.sentence(), left]))
