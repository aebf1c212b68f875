"""The keys of a [[model]]: reading them, and refusing those that do not go together."""

import itertools
import math
from typing import Any, TypeVar

from gramfed_core import limits
from gramfed_core.analyses.families import FAMILIES
from gramfed_core.analyses.groups import checked_group, read_group
from gramfed_core.analyses.methods import method_of, wrappers_of
from gramfed_core.analyses.specification import Method, Specification
from gramfed_core.data.features import SITE
from gramfed_core.data.formula import parse_formula
from gramfed_core.data.vocabulary import read_expression
from gramfed_core.errors import PlanError
from gramfed_core.estimation.sandwich import COVARIANCES
from gramfed_core.names import fold
from gramfed_core.settings import Settings

_M = TypeVar("_M", bound=Specification)
EFFECTS = ("fixed", "random", "twoways", "differences", "between")
_FOLDS = 10


def _read_clusters(table: Settings, default: str) -> str | tuple[str, ...]:
    stated = table.values.get("cluster")
    if not isinstance(stated, list | tuple):
        return read_group(table, "cluster", default)
    if len(stated) not in (1, 2):
        raise table.error("cluster", 'takes one column or two, as in ["firm", "year"].')
    names = tuple(checked_group(table, "cluster", table.checked("cluster", name)) for name in stated)
    table.distinct("cluster", names, map(fold, names))
    return names if len(names) > 1 else names[0]


def read_times(table: Settings) -> tuple[float, ...]:
    stated = table.values.get("times", [1])
    are_numbers = isinstance(stated, list | tuple) and all(type(each) in (int, float) for each in stated)
    if not (are_numbers and 0 < len(stated) <= limits.TIMES and all(0 <= each < 1e300 for each in stated)):
        raise table.error("times", f"must be 1 to {limits.TIMES:,} numbers, none negative, such as [90, 180, 365].")
    if any(earlier >= later for earlier, later in itertools.pairwise(map(float, stated))):
        raise table.error("times", "must rise.")
    return tuple(table.values.get("times", ()))


def _read_penalty(table: Settings) -> dict[str, Any]:
    """Read the keys `penalty`, `alpha`, `lambdas` and `folds`."""
    kind, lambdas = table.choice("penalty", ("lasso", "ridge", "elastic-net"), ""), table.values.get("lambdas", [])
    is_list = isinstance(lambdas, list | tuple) and len(lambdas) <= limits.LAMBDAS
    if not is_list or not all(type(each) in (int, float) and 0 < each < math.inf for each in lambdas):
        raise table.error("lambdas", f"must be a list of up to {limits.LAMBDAS:,} numbers above 0.")
    falling = tuple(sorted(set(map(float, lambdas)), reverse=True))
    folds: int | str = ""
    if isinstance(table.values.get("folds"), str):
        folds = read_group(table, "folds")
    elif "folds" in table.values or (kind and len(falling) != 1):
        folds = table.whole("folds", _FOLDS, 3, limits.BOOTSTRAP_GROUPS)
    if folds and not (kind or table.flag("checks", False)):
        raise table.error("folds", "needs `checks` or a `penalty`.")
    if folds and len(falling) == 1:
        raise table.error("folds", "choose among several `lambdas`, and there is one.")
    alpha = table.values.get("alpha", 0.5 if kind == "elastic-net" else None)
    if alpha is not None and not (kind == "elastic-net" and type(alpha) in (int, float) and 0 <= alpha <= 1):
        raise table.error("alpha", 'is the lasso\'s share of penalty = "elastic-net", from 0 to 1.')
    return {"penalty": kind, "alpha": alpha if alpha is None else float(alpha), "lambdas": falling, "folds": folds}


def _read_effects(table: Settings) -> dict[str, Any]:
    """Read `exposure`, and the keys that are about it."""
    subgroups = tuple(checked_group(table, "subgroups", name) for name in table.texts("subgroups", limits.SUBGROUPS))
    table.distinct("subgroups", subgroups, map(fold, subgroups))
    asked = {"subgroups": subgroups, **{key: table.flag(key, False) or None for key in ("margins", "each_site")}}
    for key in (key for key, value in asked.items() if value and not table.text("exposure")):
        raise table.error(key, 'needs the term that it is about, as in exposure = "arm".')
    return {"exposure": table.text("exposure"), **asked}


def _read_imputation(table: Settings) -> dict[str, Any]:
    if "impute" not in table.values:
        if "seed" in table.values:
            raise table.error("seed", "is the seed of `impute`, which is missing.")
        return {}
    return {"impute": table.whole("impute", 0, 2, limits.IMPUTATIONS), "seed": table.whole("seed", 1, 0, (1 << 63) - 1)}


def _check_errors(table: Settings, model: Specification) -> None:
    needs = COVARIANCES[model.errors].needs
    if (model.errors == "cluster") != bool(model.cluster):
        raise table.error("cluster", f'(a column, or "{SITE}") and errors = "cluster" go together.')
    if not all(getattr(model, key) for key in needs):
        raise table.error("errors", f'= "{model.errors}" needs {" and ".join(f"`{key}`" for key in needs)}.')
    if model.lags is not None and not needs:
        raise table.error("lags", 'is for errors = "newey-west" or "driscoll-kraay". For a lagged term, write lag(x).')


def _check_instruments(table: Settings, model: Specification, method: type[Method]) -> None:
    if model.has_instruments and not method.takes_instruments:
        raise table.error("formula", f'has instruments after a "|", which cannot be combined with {method.title}.')
    if model.method in ("2sls", "gmm") and not model.has_instruments:
        raise table.error("method", f'= "{model.method}" needs instruments, as in y ~ x + w | z + w.')
    if model.method == "gmm" and model.errors in ("classical", "hc2", "hc3"):
        raise table.error("errors", 'must be "hc0", "hc1", or by cluster or period, to give GMM its weights.')


def _usual_errors(table: Settings, *, is_survival: bool) -> str:
    """Return the default errors, which for a Cox model are those of R's coxph and crr."""
    if not is_survival or "penalty" in table.values:
        return "classical"
    return "hc0" if "cause" in table.values else "auto" if "weights" in table.values else "classical"


def read_model(kind: type[_M], table: Settings, name: str) -> _M:
    if "formula" not in table.values:
        raise table.error("formula", 'is missing. Write, for example, formula = "y ~ a + b".')
    formula = table.text("formula", most=limits.FORMULA_LENGTH)
    try:
        is_survival = parse_formula(formula).time is not None
    except PlanError as error:
        raise PlanError(f"{table.where}: {error}") from None
    estimator = table.choice("method", ("2sls", "gmm"), "")
    usual = "hc0" if estimator == "gmm" else _usual_errors(table, is_survival=is_survival)
    choices = tuple(key for key, each in COVARIANCES.items() if each.is_choice)
    errors = table.choice("errors", choices, "cluster" if "cluster" in table.values else usual)
    unit, family = read_group(table, "unit"), table.choice("family", tuple(FAMILIES), "gaussian")
    links = tuple(FAMILIES[family])
    link = table.choice("link", links, links[0])
    model = kind(
        name=name,
        formula=formula,
        family=family,
        link="" if link == links[0] else link,
        errors=errors,
        method=estimator,
        cluster=_read_clusters(table, unit if errors == "cluster" else ""),
        lags=table.whole("lags", 0, 0, 10_000) if "lags" in table.values else None,
        effects=table.choice("effects", EFFECTS, ""),
        random_method=table.choice("random_method", ("harmonic", "plm"), ""),
        unit=unit,
        time=table.text("time"),
        weights=table.text("weights"),
        subset=read_expression(table, "subset"),
        times=read_times(table),
        ties=table.choice("ties", ("efron", "breslow"), ""),
        cause=table.text("cause"),
        heterogeneity=table.text("heterogeneity"),
        checks=table.flag("checks", False) or None,
        **_read_effects(table),
        **_read_penalty(table),
        **_read_imputation(table),
    )
    if errors == "auto" and not is_survival:
        raise table.error("errors", '= "auto" is for a Cox model. Choose "classical" or "hc0".')
    _check_errors(table, model)
    # Errors that need the periods alone suit repeated cross-sections too, which have no units.
    is_cross_section = COVARIANCES[errors].needs == ("time",) and not (unit or model.effects)
    if bool(model.effects or model.time) != bool(unit) and not is_cross_section:
        raise table.error("unit", f'(a column, or "{SITE}") and `effects` or `time` go together.')
    if model.effects in ("twoways", "differences") and not model.time:
        raise table.error("time", f'is missing: effects = "{model.effects}" needs the column of periods.')
    if model.time and fold(model.time) in (SITE, fold(unit)):
        raise table.error("time", "must be a column of periods, and another than `unit`.")
    _check_method(table, model)
    return model


def _check_method(table: Settings, model: Specification) -> None:
    try:
        method = method_of(model)
    except PlanError as error:
        raise PlanError(f"{table.where}: {error}") from None
    for wrapper in wrappers_of(model):
        wrapper.check_keys(table, model, method)
    honoured = method.keys.union(*(wrapper.own_keys for wrapper in wrappers_of(model)))
    for key, plain in vars(Specification(model.name, model.formula)).items():
        if key not in honoured and getattr(model, key) != plain:
            raise table.error(key, f"cannot be combined with {method.title}.")
    _check_instruments(table, model, method)
    if len(model.clustered_by) > 1 and not method.clusters_two_ways:
        raise table.error("cluster", f"takes only one column with {method.title}.")
