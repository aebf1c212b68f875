"""`ModelFields`: the numbers of a fitted regression, which are its keys in result.json."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gramfed_core.analyses.results.cox_figures import Baseline, ProportionalHazards
from gramfed_core.analyses.results.event_counts import EventCounts
from gramfed_core.analyses.results.hausman import Hausman
from gramfed_core.analyses.results.heterogeneity import Heterogeneity
from gramfed_core.analyses.results.impute_summary import Imputation
from gramfed_core.analyses.results.instrument_tests import Instruments
from gramfed_core.analyses.results.model_checks import ModelChecks
from gramfed_core.analyses.results.origin import Origin
from gramfed_core.analyses.results.penalty import Penalty
from gramfed_core.analyses.results.variance_components import VarianceComponents
from gramfed_core.array_types import Floats
from gramfed_core.engine.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class ModelFields(Estimate):
    """A field that is an `Estimate` itself, such as a test, is shown after the coefficients, with its own tables,
    plots and methods sentence. model_words.py and model_display.py show the others."""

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
    dropped: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    weights: str | None = None
    subset: str | None = None
    cluster: str | tuple[str, ...] | None = None
    clusters: int | None = None  # of two groupings, the fewer
    cluster_counts: tuple[int, ...] | None = None  # of each, if there are two
    lags: int | None = None
    # Linear models
    sigma: float | None = None
    r2: float | None = None
    adj_r2: float | None = None
    f: float | None = None
    f_p: float | None = None
    instruments: Instruments | None = None
    # Panels
    effects: str | None = None
    unit: str | None = None
    time: str | None = None
    units: int | None = None
    sigma_unit: float | None = None
    sigma_within: float | None = None
    random_method: str | None = None
    hausman: Hausman | None = None
    within_columns: tuple[str, ...] | None = None
    within_covariance: Floats | None = None
    # Random intercepts, which have a unit and its sigma too
    icc: float | None = None
    components: VarianceComponents | None = None
    # Generalised linear models; least squares has a likelihood too
    ratio: Floats | None = None
    ratio_ci: Floats | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    loglik: float | None = None
    aic: float | None = None
    iterations: int | None = None
    link: str | None = None
    event_counts: EventCounts | None = None
    theta: float | None = None
    theta_se: float | None = None
    penalty: Penalty | None = None
    heterogeneity: Heterogeneity | None = None
    checks: ModelChecks | None = None
    # Cox models
    events: int | None = None
    null_loglik: float | None = None
    baseline: Baseline | None = None
    proportional_hazards: ProportionalHazards | None = None
    imputation: Imputation | None = None  # `df` is then the least of its own, which are by term
    separated: tuple[str, ...] = ()  # the terms that have no finite estimate, and so NaN for their numbers
    aliases: dict[str, dict[str, float]] = field(default_factory=dict)  # each dropped term, in multiples of others
    empty_levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by category; they have no terms
    shared: tuple[str, ...] = ()  # those of `unit` and `cluster` whose groups the sites share
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)  # those among the terms, with their levels
    level_counts: dict[str, dict[str, int]] = field(default_factory=dict)  # the rows of each level, with no weights
    cautions: tuple[str, ...] = ()  # what is amiss because an older release took part
    origin: Origin | None = field(default=None, kw_only=True, metadata={"json": False})

    rounded = frozenset(
        {
            "p",
            "ci",
            "f",
            "f_p",
            "hausman",
            "instruments",
            "ratio",
            "ratio_ci",
            "null_deviance",
            "loglik",
            "null_loglik",
            "proportional_hazards",
            "aic",
            "theta",
            "theta_se",
            "heterogeneity",
            "checks",
            "penalty",
        }
    )

    @classmethod
    def rounded_in(cls, stored: Mapping[str, object]) -> frozenset[str]:
        return cls.rounded | {"coef"} if stored.get("penalty") else cls.rounded

    def supplements(self) -> list[Estimate]:
        return [value.labelled(self.labels) for value in vars(self).values() if isinstance(value, Estimate)]
