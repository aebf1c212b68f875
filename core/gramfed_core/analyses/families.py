"""`Family`: what a model's `family` and `link` stand for, and the table of those that a plan can name."""

import functools
import pkgutil
from typing import ClassVar

from gramfed_core.array_types import Floats
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen

_GLM = "gramfed_core.analyses.glm.families"

# For each family of a plan, its classes by link, the usual one first. A class is imported only when it is needed.
FAMILIES: dict[str, dict[str, str]] = {
    "gaussian": {"identity": f"{__name__}:Family"},
    "binomial": {"logit": f"{_GLM}:Binomial", "probit": f"{_GLM}:Probit"},
    "poisson": {"log": f"{_GLM}:Poisson"},
    "negative-binomial": {"log": f"{_GLM}:NegativeBinomial"},
    "ordinal": {"logit": f"{__package__}.likelihoods.ordinal:Ordinal"},
    "multinomial": {"logit": f"{__package__}.likelihoods.multinomial:Multinomial"},
    "cox": {"log-hazard": f"{__name__}:ProportionalHazard"},
}


@frozen
class Family:
    """The words for a family of models, and the way to fit it. On its own it is the normal family."""

    kind: ClassVar[str] = "linear"  # in a policy's `analyses`
    adjective: ClassVar[str] = "linear"
    link: ClassVar[str] = "identity"
    ratio: ClassVar[str] = ""  # what exp(coefficient) is called
    method: ClassVar[str] = "gramfed_core.analyses.linear:LeastSquares"  # which fits it, if it has no structure
    takes_category: ClassVar[bool] = True  # whether a category of two levels can be the outcome, as 0 and 1
    takes_failures: ClassVar[bool] = False  # whether cbind(successes, failures) can
    has_thresholds: ClassVar[bool] = False  # whether its further parameters are thresholds, in place of an intercept
    predicts_levels: ClassVar[bool] = False  # whether it predicts a probability for each level, and no one mean
    has_several_equations: ClassVar[bool] = False  # whether each term has a coefficient for each of several outcomes

    def for_levels(self, levels: tuple[str, ...]) -> "Family":
        """Return the family for an outcome that is a category of these levels, or raise `PlanError`."""
        if len(levels) != 2 or not self.takes_category:
            takes = "a number, or a category with two levels" if self.takes_category else "a number, not a category"
            raise PlanError(f"the outcome of a {self.adjective} model must be {takes}.")
        return self

    def mean(self, eta: Floats) -> Floats:
        """Return the expected outcome at each linear predictor."""
        return eta


class ProportionalHazard(Family):
    """The words for a Cox model, whose partial likelihood is in survival/."""

    kind, adjective, link, ratio = "cox", "Cox", "log-hazard", "hazard ratio"
    method = "gramfed_core.analyses.survival.cox:Cox"


@functools.cache
def _loaded(path: str) -> Family:
    family: Family = pkgutil.resolve_name(path)()
    return family


def family_of(name: str, link: str | None) -> Family:
    """Return the family that a plan names. With no link, it has its usual one."""
    links = FAMILIES[name]
    return _loaded(links[link or next(iter(links))])
