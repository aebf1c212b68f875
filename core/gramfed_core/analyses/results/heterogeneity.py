"""`Heterogeneity`: Cochran's Q of the sites' own estimates, and their random-effects mean."""

import math
from collections.abc import Sequence

from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part, sentence
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class Heterogeneity(Estimate):
    """Heterogeneity of one term over the sites. `coef`, `se` and `ci` are those of the random-effects estimate."""

    term: str
    sites: int  # that take part
    sites_without: int  # that have rows, and no estimate of their own
    q: float
    df: int
    p: float
    i2: float  # a share, from 0 to 1
    tau2: float
    coef: float
    se: float
    ci: tuple[float, ...]  # 95%
    coef_p: float
    ratio_name: str = ""  # what exp(coef) is called, if the model has ratios

    def _estimate(self) -> str:
        if not self.ratio_name:
            return digits.with_interval(self.coef, self.ci[0], self.ci[1], digits.decimals(self.se, 2))
        value, low, high = (math.exp(min(each, 700)) for each in (self.coef, *self.ci))
        return digits.with_interval(value, low, high, max(digits.decimals(value * self.se, 1), 2))

    def tables(self) -> Sequence[Part]:
        heading = ["Sites", "Q", "df", "p", "I²", "τ²", f"Random-effects {self.ratio_name or 'estimate'} (95% CI)"]
        test = [digits.fixed(self.q), str(self.df), digits.p_value(self.p), digits.percent(self.i2)]
        row = [str(self.sites), *test, digits.significant(self.tau2) if self.tau2 else "0", self._estimate()]
        return [Caption(f"Heterogeneity of “{self.labels.label(self.term)}” over the sites"), [heading, row]]

    def methods(self) -> str:
        return sentence(
            f"the same model was fitted at each of {self.sites} sites, and their estimates of "
            f"“{self.labels.label(self.term)}” were compared by Cochran's Q and I², and combined with DerSimonian "
            "and Laird's τ², from masked sums."
        )
