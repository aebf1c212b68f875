"""A joint test of each term, such as all levels of a category: Wald's tests of type II, as `car::Anova` has them.

Let D(S) be Wald's statistic that the model can do without the terms S, and R the interactions that contain a
term t. The statistic for t is D(R and t) − D(R).
"""

import math
from typing import Any

import numpy as np

from gramfed.notebook.fitted import RebuiltModel, require_errors
from gramfed.notebook.frames import data_frame, labels
from gramfed.notebook.hypotheses import JointTest, chi_squared
from gramfed_core.analyses.results.model import Model
from gramfed_core.arguments import exported


@exported
def anova(self: Model, *, library: str | None = None) -> Any:
    """A data frame with a joint Wald test of each term, given all other terms but the interactions that contain it.

    It uses the model's own errors. The statistic is F if there is `df_denominator`, and otherwise χ².
    """
    from scipy import linalg

    require_errors(self)
    fitted = RebuiltModel(self)
    terms, multiples, variances = fitted.terms(), fitted.aliases(), np.diag(fitted.vcov)
    spreads = np.where(variances > 0, variances, 1) ** -0.5  # so that the columns' units do not decide a rank

    def without(names: set[str]) -> tuple[float, int]:
        tested = [fitted.intercept + i for i, name in enumerate(fitted.kept) if name in names]
        weights: Any = np.eye(len(tested))
        # A dropped regressor that stays can stand in for some of those that go, and that part is not tested.
        stand_ins = multiples[np.ix_(tested, [j for j, name in enumerate(fitted.dropped) if name not in names])]
        stand_ins = stand_ins[:, stand_ins.any(axis=0)] * spreads[tested, None]
        if stand_ins.size:
            weights = linalg.null_space((stand_ins / abs(stand_ins).max(axis=0)).T, 1e-7).T * spreads[tested]
        equations = len(fitted.equations)  # a term is tested in all of them at once
        tested = [equation * len(fitted.estimated) + i for equation in range(equations) for i in tested]
        weights = np.kron(np.eye(equations), weights)
        return chi_squared(weights, fitted.coef[tested], fitted.vcov[np.ix_(tested, tested)]), len(weights)

    tests = []
    for parts, own in terms.items():
        containing = {name for other, names in terms.items() if set(parts) < set(other) for name in names}
        (both, df_both), (rest, df_rest) = without(containing | set(own)), without(containing)
        chisq = float(np.maximum(both - rest, 0)) if df_both > df_rest else math.nan
        tests.append(JointTest(":".join(parts), chisq, df_both - df_rest, self.df))
    columns = {
        "term": labels([test.title for test in tests]),
        "statistic": [test.statistic for test in tests],
        "df": [test.df for test in tests],
        **({} if self.df is None else {"df_denominator": [self.df] * len(tests)}),
        "p_value": [test.p for test in tests],
    }
    return data_frame(columns, library)
