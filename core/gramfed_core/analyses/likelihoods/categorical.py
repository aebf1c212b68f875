"""Models of an outcome with three levels or more: what their likelihoods share, and the method that fits them."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np

from gramfed_core.analyses.inference import intervals, two_sided
from gramfed_core.analyses.likelihoods.likelihood import Likelihood
from gramfed_core.analyses.likelihoods.method import MaximumLikelihood
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_families import new_model
from gramfed_core.analyses.specification import Specification
from gramfed_core.array_types import Floats
from gramfed_core.engine.analysis import Scope
from gramfed_core.errors import PlanError
from gramfed_core.names import quoted


class CategoricalLikelihood(Likelihood):
    """A likelihood that gives each level of the outcome a probability."""

    link, ratio = "logit", "odds ratio"
    method = f"{__name__}:CategoricalOutcome"
    predicts_levels = True

    def for_levels(self, levels: tuple[str, ...]) -> Self:
        if len(levels) == 2:
            raise PlanError('its outcome has two levels, so write family = "binomial".')
        return replace(self, levels=levels)

    def start(self, y: Floats, trials: Floats | float) -> Floats:
        return np.zeros(len(y))

    @abstractmethod
    def probabilities(self, eta: Floats) -> Floats:
        """Return a row for each level of the outcome. `eta` has a row for each linear predictor."""


class CategoricalOutcome(MaximumLikelihood):
    """An ordinal or multinomial model. As in R, its coefficients are those of each equation, then any thresholds."""

    family: CategoricalLikelihood

    title = "an ordinal or multinomial model"

    def __init__(self, stated: Specification, scope: Scope) -> None:
        super().__init__(stated, scope)
        where = f"Model {quoted(stated.name)}"
        if not self.family.levels:
            raise PlanError(
                f'{where}: with family = "{stated.family}", the outcome {quoted(self.design.response.name)} must be '
                "a category. List its values in their order under [levels]."
            )
        if self.offset and self.family.has_several_equations:
            raise PlanError(f"{where}: a multinomial model takes no offset. Make it a term.")

    @property
    def coefficients(self) -> int:
        return super().coefficients * len(self.family.predictors) + len(self.family.further_names)

    def with_further_parameters(self, model: Model, estimate: Floats, vcov: Floats) -> Model:
        prefixes, thresholds = [name and f"{name}:" for name in self.family.predictors], self.family.further_names
        terms = (*(prefix + term for prefix in prefixes for term in model.terms), *thresholds)
        is_estimated = np.append(np.tile(~np.isnan(model.coef), len(prefixes)), np.ones(len(thresholds), dtype=bool))
        coef, covariance = np.full(len(terms), np.nan), np.full((len(terms),) * 2, np.nan)
        coef[is_estimated], covariance[np.ix_(is_estimated, is_estimated)] = estimate, vcov
        se = np.sqrt(np.maximum(np.diag(covariance), 0))
        with np.errstate(all="ignore"):
            ci, z = intervals(coef, se, None), coef / se
            numbers = {"coef": coef, "se": se, "statistic": z, "p": two_sided(z, None)[0], "ci": ci}
            numbers |= {"vcov": covariance, "ratio": np.exp(coef), "ratio_ci": np.exp(ci)}
        others = {
            "terms": terms,
            "dropped": tuple(prefix + term for prefix in prefixes for term in model.dropped),
            "df_model": model.df_model * len(prefixes),
            "deviance": model.loglik and -2 * model.loglik,
            "outcome_levels": self.family.levels,
        }
        return new_model(**vars(model) | numbers | others)
