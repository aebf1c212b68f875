"""`Heterogeneity`: Cochran's Q of the sites' own estimates, and their random-effects mean."""

from collections.abc import Sequence
from typing import Self

from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part, sentence
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen


def between_variance(q: float, sites: int, weight: float, squares: float) -> float:
    """Return DerSimonian and Laird's τ², from Cochran's Q and the sums of the weights 1/se² and of their squares."""
    return (q - (sites - 1)) / (weight - squares / weight) if q > sites - 1 else 0.0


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

    @classmethod
    def of(
        cls, term: str, sites: int, without: int, q: float, tau2: float, coef: float, se: float, ratio_name: str
    ) -> Self:
        """Add the tests and the interval to Q, τ² and the random-effects estimate."""
        from scipy import special

        df, reach = sites - 1, se * float(special.ndtri(0.975))
        p, coef_p = float(special.chdtrc(df, q)), float(2 * special.ndtr(-abs(coef / se)))
        i2, ci = 1 - df / q if q > df else 0.0, (coef - reach, coef + reach)
        return cls(term, sites, without, q, df, p, i2, tau2, coef, se, ci, coef_p, ratio_name)

    def tables(self) -> Sequence[Part]:
        from gramfed_core.analyses.results.effect_lines import EffectLine

        heading = ["Sites", "Q", "df", "p", "I²", "τ²", f"Random-effects {self.ratio_name or 'estimate'} (95% CI)"]
        test = [digits.fixed(self.q), str(self.df), digits.p_value(self.p), digits.percent(self.i2)]
        estimate = EffectLine("", "", self.coef, self.ci).in_words(is_ratio=bool(self.ratio_name))
        row = [str(self.sites), *test, digits.significant(self.tau2) if self.tau2 else "0", estimate]
        return [Caption(f"Heterogeneity of “{self.labels.label(self.term)}” over the sites"), [heading, row]]

    def methods(self) -> str:
        return sentence(
            f"the same model was fitted at each of {self.sites} sites, and their estimates of "
            f"“{self.labels.label(self.term)}” were compared by Cochran's Q and I², and combined with DerSimonian "
            "and Laird's τ², from masked sums."
        )
