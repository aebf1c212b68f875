"""`ModelFields`: the numbers that every fitted regression has. model_families.py adds those of each family."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from gramfed_core.analyses.families import Family, family_of
from gramfed_core.analyses.results.further_parameters import FurtherParameters
from gramfed_core.analyses.results.heterogeneity import Heterogeneity
from gramfed_core.analyses.results.impute_summary import Imputation
from gramfed_core.analyses.results.model_checks import ModelChecks
from gramfed_core.analyses.results.origin import Origin
from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.engine.estimate import Estimate

if TYPE_CHECKING:
    from gramfed_core.analyses.results.margins import Margins
    from gramfed_core.analyses.results.site_estimates import SiteEstimates
    from gramfed_core.analyses.results.subgroups import SubgroupEffects

# The released keys that only some families have. Every model still answers to them, and writes them to result.json.
_KEYS_OF_SOME_FAMILIES = (
    *("sigma", "r2", "adj_r2", "f", "f_p", "instruments"),
    *("effects", "units", "sigma_unit", "sigma_within", "random_method", "hausman"),
    *("within_columns", "within_covariance", "icc", "components", "penalty"),
    *("deviance", "null_deviance", "event_counts", "theta", "theta_se"),
    *("events", "null_loglik", "baseline", "proportional_hazards"),
)


@dataclass(frozen=True, eq=False, repr=False)
class ModelFields(Estimate):
    """A regression's coefficients, and the words that a family may replace.

    A field that is an `Estimate` itself, such as a test, is shown after the coefficients, with its own tables, plots
    and methods sentence. So a new kind of output is one such field.
    """

    name: str
    formula: str
    family: str
    errors: str
    n: int
    terms: tuple[str, ...]
    coef: Floats
    se: Floats
    statistic: Floats  # t, or z where `df` is None
    p: Floats
    ci: Floats  # 95%
    vcov: Floats
    df_resid: int
    df: int | None  # of the t distribution behind `p` and `ci`
    df_model: int
    warnings: tuple[str, ...] = ()
    # What the plan asked for
    link: str | None = None
    weights: str | None = None
    subset: str | None = None
    unit: str | None = None
    time: str | None = None
    cluster: str | tuple[str, ...] | None = None
    clusters: int | None = None  # of two groupings, the fewer
    cluster_counts: tuple[int, ...] | None = None  # of each, if there are two
    lags: int | None = None
    design_df: int | None = None  # under [survey]: the primary units less the strata, among its rows
    shared: tuple[str, ...] = ()  # those of `unit` and `cluster` whose groups the sites share
    # The fit
    ratio: Floats | None = None
    ratio_ci: Floats | None = None
    loglik: float | None = None
    aic: float | None = None
    iterations: int | None = None
    # The terms
    dropped: tuple[str, ...] = ()
    separated: tuple[str, ...] = ()  # the terms that have no finite estimate, and so NaN for their numbers
    aliases: dict[str, dict[str, float]] = field(default_factory=dict)  # each dropped term, in multiples of others
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)  # those among the terms, with their levels
    empty_levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by category; they have no terms
    level_counts: dict[str, dict[str, int]] = field(default_factory=dict)  # the rows of each level, with no weights
    site_counts: dict[str, dict[str, int]] | None = None  # the same for the categories that tell sites apart
    # Further output
    parameters: FurtherParameters | None = None
    margins: "Margins | None" = None
    subgroups: "dict[str, SubgroupEffects] | None" = None  # by column
    each_site: "SiteEstimates | None" = None
    heterogeneity: Heterogeneity | None = None
    checks: ModelChecks | None = None
    imputation: Imputation | None = None  # `df` is then the least of its own, which are by term
    origin: Origin | None = field(default=None, kw_only=True, metadata={"json": False})

    absent_keys: ClassVar[Mapping[str, object]] = {**dict.fromkeys(_KEYS_OF_SOME_FAMILIES), "cautions": ()}
    rounded = frozenset(
        {"p", "ci", "ratio", "ratio_ci", "f", "f_p", "null_deviance", "loglik", "null_loglik", "aic"}
        | {"theta", "theta_se", "parameters", "hausman", "instruments", "proportional_hazards"}
        | {"margins", "subgroups", "each_site", "heterogeneity", "checks", "penalty"}
    )

    # The classes of its fields that are imported only to read a result, since a small study is mostly start-up.
    lazy_types: ClassVar[tuple[str, ...]] = tuple(
        f"{__package__}.{path}"
        for path in ("margins:Margins", "subgroups:SubgroupEffects", "site_estimates:SiteEstimates")
    )

    def __getattr__(self, name: str) -> Any:
        if name in self.absent_keys:
            return self.absent_keys[name]
        raise AttributeError(f"A model has no attribute {name!r}")

    @classmethod
    def rounded_in(cls, stored: Mapping[str, object]) -> frozenset[str]:
        return cls.rounded | {"coef"} if stored.get("penalty") else cls.rounded

    def supplements(self) -> list[Estimate]:
        """Return the estimates among its fields: its family's own, and then those that any model may have."""
        names = sorted(vars(self), key=lambda name: name in ModelFields.__dataclass_fields__)
        return [value.labelled(self.labels) for name in names if isinstance(value := vars(self)[name], Estimate)]

    @property
    def likelihood(self) -> Family:
        return family_of(self.family, self.link)

    def is_constant(self, place: int) -> bool:
        """Tell whether a coefficient is an intercept or a threshold, whose exponential is no ratio."""
        return self.terms[place].endswith(INTERCEPT)

    def kind(self) -> str:
        """Name the model for a title, as in "logistic regression"."""
        return f"{self.likelihood.adjective} regression"

    def estimator(self) -> str:
        """Say what was fitted and how, to follow "The model is a" in the methods paragraph."""
        return f"{self.likelihood.adjective} regression, fitted by maximum likelihood"

    def fit_figures(self) -> dict[str, float | None]:
        """Return its family's measures of fit, under the names that they have below its table."""
        return {}
