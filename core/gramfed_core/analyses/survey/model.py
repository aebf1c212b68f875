"""A [[model]] under [survey]: the weighted fit with design-based errors, as R's svyglm and svycoxph give it."""

from collections.abc import Callable
from dataclasses import field, fields, replace
from typing import Any, Self

import numpy as np

from gramfed_core.analyses.describe import wald_p
from gramfed_core.analyses.inference import intervals, two_sided
from gramfed_core.analyses.regression import Regression
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.specification import Method
from gramfed_core.data.design import Catalogue
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Analysis, Rounds, Scope
from gramfed_core.engine.transform import required
from gramfed_core.errors import ModelError
from gramfed_core.estimation.sampling import Sampling
from gramfed_core.estimation.sandwich import DesignBased
from gramfed_core.frozen import frozen
from gramfed_core.settings import Settings

_KEYS = ("name", "formula", "family", "link", "weights", "subset", "ties", "times")  # any other is refused
# These take the rows to be independent, or the weights to be precisions.
_NOT_DESIGN_BASED = ("loglik", "null_loglik", "aic", "deviance", "null_deviance", "sigma", "adj_r2", "theta_se")
_REFUSED = "has no design-based errors, so it cannot be combined with [survey]."


@frozen
class SurveyRegression(Regression):
    """A regression whose weights and errors are those of the plan's design."""

    sampling_in: Callable[[Catalogue], Sampling] | None = field(default=None, compare=False)

    @classmethod
    def plan_keys(cls) -> tuple[str, ...]:
        return _KEYS

    @classmethod
    def under(
        cls, model: Analysis, table: Settings, weights: str, sampling_in: Callable[[Catalogue], Sampling]
    ) -> Self:
        """Put a model under a design, or refuse the key that does not allow it."""
        stated: dict[str, Any] = {key: getattr(model, key) for key in _KEYS}
        for key in (key for key, value in table.values.items() if key not in _KEYS and value is not False):
            problem = "is settled by [survey]." if key in ("errors", "cluster") else _REFUSED
            raise table.error(key, f"{problem} Leave it out.")
        formula = parse_formula(stated["formula"])
        for part, is_there in (
            ("a mixed model", formula.random),
            ("a model with instruments", formula.instruments is not None),
        ):
            if is_there:
                raise table.error("formula", f"is {part}, which {_REFUSED} Leave that model out.")
        return cls(**{**stated, "weights": weights}, errors="survey", sampling_in=sampling_in)

    def fitter(self, scope: Scope) -> Method:
        method = super().fitter(scope)
        method.errors = DesignBased(sampling=required(self.sampling_in)(scope.catalogue))
        return method

    def run(self, scope: Scope) -> Rounds[Model]:
        model = yield from super().run(scope)
        design_df, estimated = required(model.design_df), len(model.terms) - len(model.dropped)
        constants = len(getattr(model, "thresholds", ())) or 1  # as in svyolr, all thresholds count as the intercept
        if (df := design_df + constants - estimated) < 1:
            raise ModelError(
                f"Its rows have {design_df:,} degrees of freedom (primary units less strata), which are too few for "
                f"{estimated:,} coefficients. Drop terms, or widen its subset."
            )
        ci = intervals(model.coef, model.se, df)
        changes: dict[str, Any] = {each.name: None for each in fields(model) if each.name in _NOT_DESIGN_BASED}
        if model.f is not None:
            changes["f_p"] = wald_p(model.f, model.df_model, df)
        if model.baseline:  # its median follow-up has no weights
            changes["baseline"] = replace(model.baseline, median_follow_up=None)
        if model.ratio is not None:
            with np.errstate(over="ignore"):
                changes["ratio_ci"] = np.exp(ci)
        return replace(model, df=df, df_resid=df, p=two_sided(model.statistic, df)[0], ci=ci, **changes)
