"""The likelihood-ratio test, and the proof that two models are nested and share their rows."""

import math

import numpy as np

from gramfed.notebook.fitted import RebuiltModel
from gramfed.notebook.hypotheses import JointTest
from gramfed_core.analyses.results import model_words
from gramfed_core.analyses.results.model import Model
from gramfed_core.arguments import exported, shown
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import Feature
from gramfed_core.errors import ArgumentError, ModelError
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.solve import solve
from gramfed_core.names import listed, quoted

_REMEDY = "Put both models in one plan, with common rows and the same subset, or use wald on the larger."


@exported
def lrtest(self: Model, other: Model) -> JointTest:
    """Return the likelihood-ratio test of the smaller of two nested models against the larger, by χ²."""
    if not isinstance(other, Model):
        raise ArgumentError(f'lrtest takes another model, such as result.models["full"], not {shown(other)}.')
    small, large = sorted(map(RebuiltModel, (self, other)), key=_rank)
    for fitted in (small, large):
        _check_likelihood(fitted)
    _check_alike(small, large)
    _check_rows(small, large)
    _check_nested(small, large)
    chisq = max(2 * (_loglik(large.model) - _loglik(small.model)), 0.0)
    title = f"Likelihood-ratio test of {small.model.formula} against {large.model.formula}"
    return JointTest(title, chisq, _rank(large) - _rank(small))


def _rank(fitted: RebuiltModel) -> int:
    return fitted.model.n - fitted.model.df_resid


def _loglik(model: Model) -> float:
    """Return the log-likelihood up to a constant of the rows and weights, which old linear results lack."""
    if (model.components or model.baseline) and model.loglik is not None:
        return model.loglik
    if model.sigma:
        return -model.n * (math.log(model.sigma) + math.log(model.df_resid) / 2)
    if model.deviance is None or model.loglik is None:
        raise ModelError(f"Model {quoted(model.name)} has no finite likelihood to compare.")
    return -model.deviance / 2 if model.family in ("binomial", "poisson") else model.loglik  # a deviance hides θ


def _check_likelihood(fitted: RebuiltModel) -> None:
    fitted.require_understood("likelihood-ratio test")
    if fitted.model.imputation:
        raise ModelError(
            f"There is no likelihood-ratio test for {fitted.label}, which has `impute`. Use wald or anova."
        )
    if fitted.model.instruments:
        raise ModelError(f"The {fitted.label} has instruments, and so no likelihood. Use wald or anova.")
    if fitted.model.components and fitted.model.sigma:
        raise ModelError(f"The {fitted.label} is fitted by REML, whose likelihoods do not compare. Use wald or anova.")
    if fitted.model.effects:
        raise ModelError(f"A likelihood-ratio test does not hold for the panel {fitted.label}. Use wald or anova.")
    if fitted.method.errors.is_robust:
        raise ModelError(
            f"A likelihood-ratio test assumes classical errors, and {fitted.label} has "
            f"{model_words.errors(fitted.model)}. Use wald or anova, which respect them."
        )


def _risk_sets(fitted: RebuiltModel) -> object:
    """Return what decides who is compared with whom in a Cox model, or None for any other model."""
    from gramfed_core.analyses.survival.cox import Cox

    method, baseline = fitted.method, fitted.model.baseline
    if not (isinstance(method, Cox) and baseline):
        return None
    return method.follow_up, method.model.is_efron, fitted.model.events, [times.tolist() for times in baseline.times]


def _check_alike(small: RebuiltModel, large: RebuiltModel) -> None:
    def traits(fitted: RebuiltModel) -> dict[str, object]:
        design = fitted.design
        return {
            "outcome": (design.response, design.response.name.casefold(), design.failures),
            "family or link": fitted.method.family,
            "weights": fitted.method.columns.weights,
            "random intercept": fitted.model.components and fitted.method.unit,
            "times or strata": _risk_sets(fitted),
        }

    for name, trait in traits(small).items():
        if trait != traits(large)[name]:
            raise ModelError(f"The two models differ in their {name}, so their likelihoods cannot be compared.")


def _check_rows(small: RebuiltModel, large: RebuiltModel) -> None:
    """Refuse two models that may have different rows.

    Equal counts prove equal rows only if the plans make one set part of the other, and the data is the same.
    """
    first, second = small.origin, large.origin
    if small.model.n != large.model.n:
        raise ModelError(f"The models have different rows: {small.model.n:,} and {large.model.n:,}. {_REMEDY}")
    for fitted in (small, large):
        if not fitted.has_planned_rows:
            raise ModelError(
                f"The rows of {fitted.label} are not known: its study, by gramfed 0.1.0, may have left some out to "
                "protect a few people. Run the study again, or use wald on the larger model."
            )
    if first.plan and second.plan and (small.rows & large.rows) not in (small.rows, large.rows):
        raise ModelError(
            f"The models may have different rows: {small.rows.describe()}; and {large.rows.describe()}. {_REMEDY}"
        )
    if first is second or (first.study_id and first.study_id == second.study_id):
        return
    features = list(small.design.regressors if small.model.baseline else small.method.columns.with_weights)
    if set(first.sites) != set(second.sites) or not _agree(small.moments(features), large.moments(features)):
        raise ModelError(f"The models come from two results, which do not show the same sites and sums. {_REMEDY}")


def _agree(first: Moments | None, second: Moments | None) -> bool:
    """Tell whether two sets of moments are equal to within the rounding of fast sums."""
    if first is None or second is None:
        return False
    if first == second:
        return True
    sd = np.sqrt(np.diag(first.covariance()))
    return bool(
        math.isclose(first.weight, second.weight, rel_tol=1e-12)
        and (abs(first.mean() - second.mean()) <= 1e-12 * (sd + abs(first.mean()))).all()
        and (abs(first.covariance() - second.covariance()) <= 1e-12 * np.outer(sd, sd)).all()
    )


def _form(feature: Feature | None) -> tuple[tuple[Expression, int | None], ...]:
    """Return what a feature computes, whatever it is named."""
    pieces = ((piece.variable.expression, piece.level) for piece in (feature.pieces if feature else ()))
    return tuple(sorted(pieces, key=hash))


def _check_nested(small: RebuiltModel, large: RebuiltModel) -> None:
    """Refuse models that neither their formulas nor the pooled moments show to be nested."""
    needed = small.features(small.kept)
    if _form(small.design.offset) != _form(large.design.offset):  # an offset is a regressor whose coefficient is 1
        needed += filter(None, (small.design.offset, large.design.offset))
    within = set(map(_form, large.design.regressors))
    if large.intercept:  # a natural spline and the intercept span every straight line
        alone = (each.pieces[0].variable.expression for each in large.design.regressors if len(each.pieces) == 1)
        within |= {((spline.operands[0], None),) for spline in alone if spline.operation == "ns"}
    extra = [each for each in needed if _form(each) not in within]
    lacks_intercept = small.intercept and not large.intercept
    if (extra or lacks_intercept) and not _spans(large, extra, small.intercept):
        names = ["the intercept"] * lacks_intercept + [each.name for each in extra]
        raise ModelError(
            f"The models are not nested, as far as the result shows: {large.model.formula} lacks {listed(names)}. "
            'Add that to it, or compare them by AIC. If it follows from other terms, rows = "common" can show so.'
        )
    if _rank(small) == _rank(large):
        raise ModelError("The two models are the same in effect, so there is nothing to test.")


def _spans(fitted: RebuiltModel, features: list[Feature], intercept: bool) -> bool:
    """Tell whether some features are linear combinations of a model's regressors."""
    moments = fitted.moments([*fitted.features(fitted.kept), *features, fitted.design.response])
    return moments is not None and len(solve(moments, intercept or fitted.intercept).coef) == _rank(fitted)
