"""`Shrinkage`: a Ledoit–Wolf covariance."""

from collections.abc import Sequence

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import significant
from gramfed_core.engine.display import Part
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class Shrinkage(Estimate):
    """The covariance of the result's columns, with the divisor n, drawn toward a multiple of the identity."""

    intensity: float
    covariance: Floats

    def facts(self) -> Sequence[Fact]:
        return ()  # it rests on the rows of the estimates that it belongs to, and is shown only with them

    def tables(self) -> Sequence[Part]:
        return [f"The Ledoit–Wolf covariance lies {significant(100 * self.intensity, 3)}% of the way to its target."]

    def methods(self) -> str:
        return (
            "The covariance was also shrunk toward a multiple of the identity by Ledoit and Wolf's method, with an "
            f"intensity of {significant(self.intensity, 3)}."
        )
