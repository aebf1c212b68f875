"""`Bootstrap`: the intervals that resampling gives."""

from collections.abc import Sequence

from gramfed_core.array_types import Floats
from gramfed_core.engine.display import Part
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact
from gramfed_core.frozen import frozen


@frozen(eq=False)
class Bootstrap(Estimate):
    """95% percentile intervals; the last axis holds the two ends."""

    replicates: int
    seed: int
    covariance_ci: Floats
    correlation_ci: Floats
    coef_ci: dict[str, Floats]  # by model, in the order of its terms
    groups: int | None = None
    cluster: str | None = None
    warnings: tuple[str, ...] = ()
    shared: bool = False  # whether the sites share the clusters, which are then the groups

    rounded = frozenset({"covariance_ci", "correlation_ci", "coef_ci"})

    def facts(self) -> Sequence[Fact]:
        return ()  # it rests on the rows of the estimates that it belongs to, and is shown only with them

    def tables(self) -> Sequence[Part]:
        return ()  # its intervals stand beside the estimates that they belong to

    def methods(self) -> str:
        dealt = f"whole clusters of {self.cluster}" if self.cluster else "the rows"
        groups = f"{self.groups} groups, into which {dealt} were dealt at random within each site"
        if self.shared:
            groups = f"the {self.groups} clusters of {self.cluster}, which the sites share"
        return (
            f"Bootstrap percentile intervals come from {self.replicates:,} resamples (seed {self.seed}) of "
            f"{groups}, with the percentiles widened to match the t distribution."
        )
