"""A result class for each family of models, with the numbers and the words that only that family has."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from gramfed_core.analyses.groups import group_title
from gramfed_core.analyses.results.categorical_model import CategoricalModel
from gramfed_core.analyses.results.cox_figures import Baseline, BaselineHazard, ProportionalHazards
from gramfed_core.analyses.results.event_counts import EventCounts
from gramfed_core.analyses.results.hausman import Hausman
from gramfed_core.analyses.results.instrument_tests import Instruments
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.penalty import Penalty
from gramfed_core.analyses.results.variance_components import VarianceComponents
from gramfed_core.array_types import Floats
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.digits import significant
from gramfed_core.engine.display import Part, Plot
from gramfed_core.engine.facts import Fact, FactKind, Statement
from gramfed_core.engine.record import from_json

_EFFECTS = {
    "fixed": "fixed effects by {unit}",
    "random": "random effects by {unit}",
    "twoways": "fixed effects by {unit} and by {time}",
    "differences": "first differences over {time} by {unit}",
    "between": "one row of means for each {unit}",
}


def _effects(model: Model) -> str:
    return _EFFECTS[model.effects].format(unit=group_title(str(model.unit), model.shared), time=model.time)


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Model):
    """Least squares, perhaps with instruments."""

    sigma: float | None = None
    r2: float | None = None
    adj_r2: float | None = None
    f: float | None = None
    f_p: float | None = None
    instruments: Instruments | None = None

    def kind(self) -> str:
        return "weighted " * bool(self.weights) + (self.instruments.title if self.instruments else "least squares")

    def estimator(self) -> str:
        plain = f"{'weighted' if self.weights else 'ordinary'} least squares"
        return f"linear regression, fitted by {self.instruments.title if self.instruments else plain}"

    def fit_figures(self) -> dict[str, float | None]:
        return {"sigma": self.sigma, "R²": self.r2, "adjusted R²": self.adj_r2, "F": self.f}


@dataclass(frozen=True, eq=False, repr=False)
class PanelModel(LinearModel):
    """Least squares with effects of units or periods."""

    effects: str | None = None
    units: int | None = None
    sigma_unit: float | None = None
    sigma_within: float | None = None
    random_method: str | None = None
    hausman: Hausman | None = None
    within_columns: tuple[str, ...] | None = None
    within_covariance: Floats | None = None

    def kind(self) -> str:
        if self.instruments:
            return f"{super().kind()} with {_effects(self)}"
        return "between estimator, with " * (self.effects == "between") + _effects(self)

    def estimator(self) -> str:
        if self.instruments:
            return f"linear regression with {_effects(self)}, fitted by {self.instruments.title}"
        components = "" if self.sigma_unit is None else "; Swamy–Arora"
        components += ", in Baltagi and Chang’s form" if self.random_method == "plm" else ""
        return f"linear regression with {_effects(self)} ({self.units:,} units{components})"

    def fit_figures(self) -> dict[str, float | None]:
        r2 = "within R²" if self.within_columns else "R²"
        spreads = {"sigma": self.sigma, "sd of unit effects": self.sigma_unit}
        return {**spreads, r2: self.r2, "adjusted R²": self.adj_r2, "F": self.f}


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodModel(Model):
    """A fit by maximum likelihood. Its words come from its `Family`, so a new likelihood needs no class here."""

    deviance: float | None = None
    null_deviance: float | None = None
    event_counts: EventCounts | None = None
    theta: float | None = None
    theta_se: float | None = None

    def estimator(self) -> str:
        theta = "" if self.theta is None else f", with θ = {significant(self.theta, 4)}"
        return f"{super().estimator()} in {self.iterations} steps{theta}"

    def fit_figures(self) -> dict[str, float | None]:
        deviances = {"deviance": self.deviance, "null deviance": self.null_deviance}
        return {**deviances, "theta": self.theta, "its std. error": self.theta_se}


@dataclass(frozen=True, eq=False, repr=False)
class PanelLikelihoodModel(LikelihoodModel):
    """A fit by maximum likelihood with effects of units."""

    effects: str | None = None
    units: int | None = None

    def kind(self) -> str:
        return f"{super().kind()} with {_effects(self)}"

    def estimator(self) -> str:
        return f"{self.kind()} ({self.units:,} units)"


@dataclass(frozen=True, eq=False, repr=False)
class MixedModel(Model):
    """A linear or logistic regression with a random intercept, or a linear one with random slopes."""

    units: int | None = None
    sigma: float | None = None
    sigma_unit: float | None = None
    sigma_within: float | None = None
    icc: float | None = None
    components: VarianceComponents | None = None
    event_counts: EventCounts | None = None

    def kind(self) -> str:
        effects = "random slopes" if self.components and self.components.effects else "a random intercept"
        return f"{super().kind()} with {effects} by {group_title(str(self.unit), self.shared)}"

    def estimator(self) -> str:
        how = "REML" if self.family == "gaussian" else "maximum likelihood, using adaptive Gauss–Hermite quadrature"
        return f"{self.kind()} ({self.units:,} units), fitted by {how}"

    def fit_figures(self) -> dict[str, float | None]:
        return {"sigma": self.sigma, "sd of unit effects": None if self.icc is None else self.sigma_unit}


@dataclass(frozen=True, eq=False, repr=False)
class CoxModel(Model):
    """A proportional hazards model."""

    events: int | None = None
    null_loglik: float | None = None
    baseline: Baseline | None = None
    proportional_hazards: ProportionalHazards | None = None
    event_counts: EventCounts | None = None
    concordance: float | None = None
    gap: float | None = None  # in standard errors: how far an approximate fit's coefficients may be from the exact
    baseline_hazard: dict[str, BaselineHazard] | None = None  # by stratum

    rounded = Model.rounded | {"concordance", "gap", "baseline_hazard"}

    def kind(self) -> str:
        return "Fine–Gray regression" if self.baseline and self.baseline.cause else super().kind()

    def estimator(self) -> str:
        ties = self.baseline.ties.capitalize() if self.baseline else "Efron"
        gap = (
            "" if self.gap is None else f" (an estimated {significant(self.gap, 1)} standard errors from the exact fit)"
        )
        return f"{self.kind()}{gap}, with {ties}'s method for ties"

    def fit_figures(self) -> dict[str, float | None]:
        return {"concordance": self.concordance, "estimated gap from the exact fit, in std. errors": self.gap}

    def facts(self) -> Iterator[Statement]:
        yield from super().facts()
        yield Fact(FactKind.SPREAD, self.n, [("baseline", "median_follow_up")] * bool(self.baseline))
        for stratum, each in (self.baseline_hazard or {}).items():
            places = [("baseline_hazard", stratum)]
            yield from (Fact(FactKind.SPREAD, each.n, places), Fact(FactKind.COUNT, len(each.times), places))


@dataclass(frozen=True, eq=False, repr=False)
class PenalizedModel(Model):
    """A penalised regression, which has no standard errors."""

    penalty: Penalty | None = None

    def kind(self) -> str:
        family = "" if self.family == "gaussian" else f" {self.likelihood.adjective}"
        return f"{self.penalty.kind if self.penalty else 'penalised'}{family} regression"


@dataclass(frozen=True, eq=False, repr=False)
class PenalizedCategoricalModel(PenalizedModel, CategoricalModel):
    """A penalised ordinal or multinomial regression."""


@dataclass(frozen=True, eq=False, repr=False)
class FixedScoreModel(Model):
    """A published score, which has checks and no coefficients."""

    def coefficient_tables(self) -> Sequence[Part]:
        return [f"{self.formula}\nA fixed score, of which nothing was estimated; n = {self.n:,}."]

    def coefficient_plots(self) -> Sequence[Plot]:
        return ()

    def printed(self) -> Sequence[Part]:
        return self.tables()

    def methods(self) -> str:
        validated = f"Model “{self.name}” ({self.formula}) is a fixed score, which was validated without refitting."
        return " ".join([validated, *(each.methods() for each in self.supplements())])


def _class_of(values: Mapping[str, Any]) -> type[Model]:
    """Choose the class from a model's keys, since result.json does not name it."""
    if values.get("penalty"):
        return PenalizedCategoricalModel if values.get("outcome_levels") else PenalizedModel
    if not values.get("terms", True):
        return FixedScoreModel
    if values.get("outcome_levels"):
        return CategoricalModel
    if values["family"] == "cox":
        return CoxModel
    if "|" in values["formula"] and parse_formula(values["formula"]).random:
        return MixedModel
    if values["family"] == "gaussian":
        return PanelModel if values.get("effects") else LinearModel
    return PanelLikelihoodModel if values.get("effects") else LikelihoodModel


def new_model(**values: Any) -> Model:
    """Return a model of its family's class. A key of another family must be None."""
    kind = _class_of(values)
    own = {each.name for each in fields(kind)}
    return kind(**{key: value for key, value in values.items() if key in own or value is not None})


def model_from_json(stored: Mapping[str, Any]) -> Model:
    """Read a model of result.json. What release 0.1.0 stored as `cautions` joins the warnings."""
    if not {"family", "formula"} <= stored.keys():
        raise ValueError("A model needs a family and a formula.")
    warnings = dict.fromkeys([*stored.get("warnings", ()), *stored.get("cautions", ())])
    return from_json(_class_of(stored), stored, warnings=tuple(warnings))
