"""`FurtherParameters`: what a likelihood estimates beside its coefficients, such as thresholds or a dispersion."""

from collections.abc import Sequence

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import decimals, fixed
from gramfed_core.engine.display import Caption, Part, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class FurtherParameters(Estimate):
    """Estimates and standard errors, under the names that the likelihood gives them."""

    names: tuple[str, ...]
    estimate: Floats
    se: Floats

    def tables(self) -> Sequence[Part]:
        rows = [
            [name, fixed(value, decimals(se)), fixed(se, decimals(se))]
            for name, value, se in zip(self.names, self.estimate, self.se, strict=True)
        ]
        return [Caption("Further parameters"), [["Parameter", "Estimate", "Std. error"], *rows]]

    def methods(self) -> str:
        return f"Beside the coefficients, it estimates {with_and(self.names)}."
