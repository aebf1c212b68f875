"""Predictions for rows that the analyst holds. They are read, and their terms worked out, as a site's are."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gramfed.notebook.fitted import RebuiltModel, require_errors
from gramfed.notebook.frames import data_frame
from gramfed.notebook.intervals import reach, standard_errors
from gramfed.operations.inputs import as_sources
from gramfed.operations.reading import READING, read_options
from gramfed_client.sources import ReadStats, Table
from gramfed_core.analyses.families import Family
from gramfed_core.analyses.prediction import linear_predictor, mean_slope, variables_of, why_no_prediction
from gramfed_core.analyses.results.model import Model
from gramfed_core.arguments import exported_with, one_of
from gramfed_core.array_types import Booleans, Floats
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import SITE, Kind, Schema
from gramfed_core.errors import DataError, ModelError
from gramfed_core.names import listed, quoted

if TYPE_CHECKING:
    from gramfed_core.analyses.likelihoods.categorical import CategoricalLikelihood


@exported_with(READING)
def predict(
    self: Model,
    data: Any,
    *,
    scale: str = "response",
    time: float | None = None,
    se: bool = False,
    interval: str | None = None,
    level: float = 0.95,
    site: str | None = None,
    library: str | None = None,
    **reading: Any,
) -> Any:
    """Return the expected outcome in each row of a table, as an array; NaN where a row lacks a value that it needs.

    `scale="link"` gives the linear predictor. With `se=True`, or with an `interval` of "confidence" (for the mean)
    or "prediction" (for a new outcome), it is a data frame that has their columns too. An ordinal or multinomial model
    gives a column of probabilities for each of its `outcome_levels`. A Cox model takes a `time`, and gives the risk of
    its event by then. A model that has @site as a term needs the rows' `site`.
    """
    fitted, distance = RebuiltModel(self), reach(self, level)
    if time is not None:
        if se or interval or scale != "response":
            raise ModelError("The risk by a `time` has no standard error, interval or other scale. Leave those out.")
        return _risks(fitted, Table(as_sources(_as_columns(data)), read_options(reading)), site, time)
    if se or interval:
        require_errors(self)
    one_of("scale", scale, ("response", "link"))
    _check(fitted, interval and one_of("interval", interval, ("confidence", "prediction")))
    table = Table(as_sources(_as_columns(data)), read_options(reading))
    if fitted.method.family.predicts_levels:
        if se or interval:
            raise ModelError("An ordinal or multinomial prediction has no standard error or interval. Use contrast.")
        return _by_level(fitted, table, site, scale)
    eta, error = _linear_predictors(fitted, self, table, site, with_errors=bool(se or interval))

    family = fitted.method.family if scale == "response" else Family()
    mean = family.mean
    with np.errstate(over="ignore", invalid="ignore"):
        if not (se or interval):
            return mean(eta)
        columns = {"estimate": mean(eta), "std_error": error * mean_slope(family, eta)}
        if interval:
            spread = np.hypot(error, self.sigma or 0.0) if interval == "prediction" else error
            low, high = mean(eta - distance * spread), mean(eta + distance * spread)
            columns |= {f"{interval[:4]}_low": low, f"{interval[:4]}_high": high}
    return data_frame(columns, library, data.index if hasattr(data, "iloc") else None)


def _by_level(fitted: RebuiltModel, table: Table, site: str | None, scale: str) -> Floats:
    """Return each row's probabilities of an outcome's levels, or its linear predictors."""
    eta = np.array(
        [_linear_predictors(fitted, each, table, site, with_errors=False)[0] for each in fitted.equations.values()]
    )
    if scale == "link":
        return eta.T if len(eta) > 1 else eta[0]
    family = replace(cast("CategoricalLikelihood", fitted.method.family), further=tuple(fitted.model.thresholds))
    with np.errstate(invalid="ignore"):
        return family.probabilities(eta).T


def _risks(fitted: RebuiltModel, table: Table, site: str | None, time: float) -> Floats:
    """Return each row's risk by a time, from the baseline hazard of its stratum."""
    from gramfed_core.analyses.survival.cox import Cox
    from gramfed_core.analyses.survival.follow_up import features_of

    method = fitted.method
    if not isinstance(method, Cox):
        raise ModelError("Only a Cox model predicts a risk by a `time`. Leave that out.")
    fitted.require_understood("prediction")
    if not (hazards := getattr(fitted.model, "baseline_hazard", None)):
        raise ModelError(
            "This model has no baseline hazard. With strata(@site) that stays at the sites, and a model with "
            "imputation, a separated term or hardly any events has none."
        )
    if isinstance(time, bool) or not isinstance(time, numbers.Real) or not time >= 0:
        raise ModelError("`time` must be one number, and not negative.")
    links = _linear_predictors(fitted, fitted.model, table, site, with_errors=False)[0]
    features, strata = [each for variable in method.follow_up.strata for each in features_of(variable)], [np.zeros(0)]
    for block, complete in _blocks(fitted, table, site, features):
        strata.append(np.full(len(complete), -1.0))
        strata[-1][complete] = method.model.strata(block)
    own, risks = np.concatenate(strata), np.full(len(links), np.nan)
    for place, name in enumerate(method.model.stratum_names()):
        if not (rows := own == place).any():
            continue
        if hazards.get(name) is None:
            raise ModelError(
                f"The stratum {quoted(name)} has too few events for a baseline hazard. Leave its rows out."
            )
        if time > hazards[name].last:
            raise ModelError(f"Follow-up in {quoted(name)} ends at {hazards[name].last:g}. Choose no later `time`.")
        risks[rows] = hazards[name].risk(time, links[rows])
    return risks


def _check(fitted: RebuiltModel, interval: str | None) -> None:
    model = fitted.model
    fitted.require_understood("prediction")
    if obstacle := why_no_prediction(fitted.method, takes_levels=True):
        raise ModelError(f"This model {obstacle}. Use contrast for the difference that its terms make.")
    is_plain = model.sigma is not None and not (
        model.weights or model.effects or model.components or fitted.method.errors.is_robust
    )
    if interval == "prediction" and (model.instruments or not is_plain):
        raise ModelError(
            "An interval for a new outcome needs one variance for all rows: a linear model with classical errors, "
            'and no weights, effects or instruments. Use interval="confidence", which is for the mean.'
        )


def _as_columns(data: Any) -> object:
    """Make columns of a list of rows, or of a dictionary in which a single value holds in every row."""
    if isinstance(data, list | tuple) and data and all(map(_is_row, data)):
        return {name: [row.get(name) for row in data] for name in dict.fromkeys(key for row in data for key in row)}
    if not isinstance(data, Mapping):
        return data
    height = max((len(value) for value in data.values() if not _is_single(value)), default=1)
    return {name: _repeated(value, height) if _is_single(value) else value for name, value in data.items()}


def _repeated(value: object, times: int) -> object:
    return np.full(times, value) if isinstance(value, np.ndarray | np.generic) else [value] * times


def _is_single(value: object) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _is_row(item: object) -> bool:
    return isinstance(item, Mapping) and all(map(_is_single, item.values()))


def _linear_predictors(
    fitted: RebuiltModel, equation: Model, table: Table, site: str | None, *, with_errors: bool
) -> Floats:
    """Return two rows: one equation's linear predictor for each row of the data, and its standard error."""
    predictor, finite = linear_predictor(fitted.method, equation, fitted.named_aliases()), ~np.isnan(fitted.coef)
    blocks = [np.zeros((2, 0))]
    features = [Feature((Piece(variable, name=variable.name),)) for variable in variables_of(fitted.method)]
    for block, complete in _blocks(fitted, table, site, features):
        values = list(map(block.column, features))
        for term, is_unknown in predictor.violations(values, len(block)):
            if is_unknown.any():
                raise ModelError(
                    f"{block.rows.where(int(is_unknown.argmax()))}: the prediction depends on {term}. "
                    "Leave such rows out, or merge levels and fit the model again."
                )
        found = np.full((2, len(complete)), np.nan)
        found[0, complete] = link = predictor.link(values, len(block))
        block.require(np.isfinite(link), "the prediction", "is too large. Rescale the terms.")
        if with_errors:
            design = predictor.design(values, len(block))
            found[1, complete] = standard_errors(design, fitted.vcov[np.ix_(finite, finite)])
        blocks.append(found)
    return np.hstack(blocks)


def _blocks(
    fitted: RebuiltModel, table: Table, site: str | None, features: list[Feature]
) -> Iterator[tuple[Block, Booleans]]:
    """Return the rows that have all of the features, and which of a block's rows those are."""
    variables = [piece.variable for feature in features for piece in feature.pieces]
    names, sites = {name for each in variables for name in each.columns}, fitted.outline.question.sites
    if SITE in names and site not in sites:
        raise ModelError(
            f"The model has {SITE} as a term. Say whose rows these are with site=, one of: {listed(sites)}."
        )
    schema, stats = _schema(fitted, table, names - {SITE}), ReadStats()
    schema = replace(schema, site=sites.index(site) if site in sites else None)
    needed = RowSet.having(variables)
    for rows in table.read(schema, stats):
        complete = needed.holds(rows, schema)
        yield Block(rows.only(complete), schema), complete
    for name, kind in stats.kinds.items():
        if kind in (Kind.DAYS, Kind.SECONDS) and name not in schema.dates and fitted.origin.sites:
            raise DataError(f"Column {quoted(name)} holds dates here, and held numbers in the study. Convert it.")


def _schema(fitted: RebuiltModel, table: Table, names: set[str]) -> Schema:
    """Return the study's schema for these columns, with no row dropped. With none, any column counts the rows."""
    schema = fitted.outline.schema.for_prediction(names, fitted.origin.dates)
    counted = () if names else tuple(column.name for column in table.columns()[:1])
    return replace(schema, labels=counted, optional=schema.optional.union(counted))
