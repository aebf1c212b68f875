"""`Penalty`: what a penalised model adds to its coefficients."""

from collections.abc import Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import significant
from gramfed_core.engine.display import Axis, LinePlot, Part, Plot, Series
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class Penalty(Estimate):
    """The coefficients at every penalty and, if there were several, how well each predicts the folds."""

    kind: str  # "lasso", "ridge" or "elastic-net"
    lambdas: Floats  # falling
    coef: Floats  # a row for each
    chosen: float
    folds: int | None = None
    mse: Floats | None = None
    mse_se: Floats | None = None
    lambda_1se: float | None = None
    alpha: float | None = None  # the lasso's share of an elastic net
    measure: str = "mean squared error"  # what `mse` holds

    def tables(self) -> Sequence[Part]:
        if self.mse is None or self.lambda_1se is None:
            return [f"λ = {significant(self.chosen, 4)}, as the plan states it."]
        return [
            f"λ = {significant(self.chosen, 4)} has the least {self.measure} over {self.folds} folds, "
            f"{significant(float(self.mse.min()), 4)}. The largest λ within one standard error of that is "
            f"{significant(self.lambda_1se, 4)}."
        ]

    def plots(self) -> Sequence[Plot]:
        if self.mse is None or self.mse_se is None:
            return ()
        band = np.column_stack([self.mse - self.mse_se, self.mse + self.mse_se])
        x, y = Axis("log λ", rule=float(np.log(self.chosen))), Axis(f"{self.measure.capitalize()} ± 1 std. error")
        curve = Series(self.kind, np.log(self.lambdas[::-1]), self.mse[::-1], band[::-1])
        return [LinePlot(f"Cross-validation of the {self.kind} penalty", x, y, [curve])]

    def methods(self) -> str:
        how = (
            "was stated in advance"
            if self.folds is None
            else f"had the least error in {self.folds}-fold cross-validation"
        )
        share = "" if self.alpha is None else f" with α = {self.alpha:g}"
        return f"Its penalty on the standardised coefficients, λ = {significant(self.chosen, 4)}{share}, {how}."
