"""What a result gives for a single row: models' predictions and residuals, screens' residuals, component scores."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.screens.result import ScreenResult
from gramfed_core.analyses.screens.screen import Screen
from gramfed_core.array_types import Floats
from gramfed_core.data.expression import Calculator, Expression
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Schema
from gramfed_core.engine.analysis import Analysis, Scope
from gramfed_core.engine.display import sentence
from gramfed_core.engine.query import Query
from gramfed_core.engine.question import Question
from gramfed_core.engine.transform import Columns
from gramfed_core.engine.wide import wide_values
from gramfed_core.errors import DataError, ModelError, PlanError
from gramfed_core.names import fold, listed
from gramfed_core.result import Result


class Scorer(NamedTuple):
    """Some columns of the file of scores, with the function that computes them from a block of rows."""

    names: Sequence[str]
    score: Callable[[Rows, Schema], Floats]  # NaN where a row lacks a value that is needed
    reads: Collection[str] = ()
    wide: Sequence[str] = ()  # the many columns that it reads as one block


def scorers_of(result: Result, question: Question, own: Collection[str], note: Callable[[str], None]) -> list[Scorer]:
    """Return all that can be worked out from a table whose columns, by their folded names, are `own`."""
    scope, scorers, obstacles = Scope(question.catalogue(result.models)), [], []
    for analysis in question.analyses:
        try:
            if isinstance(analysis, Screen) and analysis.name in result.screens:
                scorers.append(_screen_residuals(analysis, scope, result, own))
            elif analysis.section == "models" and analysis.name in result.models:
                scorers += _model_values(analysis, scope, result, own)
        except (PlanError, ModelError) as error:
            obstacles.append(sentence(str(error)))
    if result.components:
        scorers.append(_leading_scores(result, own))
    elif question.columns and len(result.columns) > 1:
        by_name = {each.name: each for name in question.columns for each in scope.catalogue.column(name)}
        features = tuple(by_name[name] for name in result.columns)
        if lacking := sorted(name for name in _columns_of(features) if fold(name) not in own):
            obstacles.append(f"The components need columns that the data lacks: {listed(lacking)}.")
        else:
            scorers.append(_all_scores(result, features, question))
    if not scorers:
        raise ModelError(" ".join(["The result gives nothing for these rows.", *obstacles]))
    for obstacle in obstacles:
        note(f"Not scored: {obstacle}")
    return scorers


def _values(expression: Expression, rows: Rows, schema: Schema) -> Floats:
    values = Calculator(rows, schema).values(expression)
    values.check(rows)
    return values.numbers[:, None]


def _model_values(analysis: Analysis, scope: Scope, result: Result, own: Collection[str]) -> Iterator[Scorer]:
    """Yield a model's prediction and, if the table has its outcome, its residual."""
    model = result.models[analysis.name]
    if obstacle := model.why_no_fitted_values():
        raise ModelError(f"{analysis.label} {obstacle}")
    prediction, residual = (analysis.fitted_values(scope, model, kind) for kind in ("response", "residual"))
    unknown = {term for term, coef in zip(model.terms, model.coef, strict=True) if np.isnan(coef)}
    if hidden := unknown - {*model.dropped, *model.separated}:
        raise ModelError(f"{analysis.label} has no estimate of {listed(sorted(hidden))}, which rests on few people.")
    yield Scorer([f"{analysis.name}_prediction"], partial(_values, prediction), prediction.columns)
    if all(fold(name) in own or name in prediction.columns for name in residual.columns):
        yield Scorer([f"{analysis.name}_residual"], partial(_values, residual), residual.columns)


def _design(features: tuple[Feature, ...], rows: Rows, schema: Schema) -> Floats:
    """Return the features' values, with NaN throughout a row that lacks any."""
    complete = RowSet.having(Query(Columns(features)).variables).holds(rows, schema)
    values = np.full((len(complete), len(features)), np.nan)
    values[complete] = Block(rows.only(complete), schema).values(features)
    return values


def _screen_residuals(screen: Screen, scope: Scope, result: Result, own: Collection[str]) -> Scorer:
    found: ScreenResult = result.screens[screen.name]
    least = max(result.min_rows, result.min_count)
    if small := [site for site, rows in found.site_rows.items() if 0 < rows < least]:
        raise ModelError(f"{screen.label} has no estimates for {listed(small)}, which had fewer than {least} rows.")
    design = screen.design(scope)
    kept = [i for i, name in enumerate(found.outcomes) if fold(name) in own and name not in found.left_out]
    if not kept:
        raise DataError(f"The data has none of the outcomes of {screen.label}: {listed(found.outcomes, 5)}.")
    # A collinear term adds nothing to the fit of a row that was in the study, as in limma's removeBatchEffect.
    names, coef = tuple(found.outcomes[i] for i in kept), np.nan_to_num(found.coef[kept])

    def residuals(rows: Rows, schema: Schema) -> Floats:
        terms = _design(design.regressors, rows, schema)
        terms = np.column_stack([np.ones(len(terms)), terms]) if design.intercept else terms
        return wide_values(Block(rows, schema), names) - terms @ coef.T

    headings = names if len(result.screens) == 1 else [f"{screen.name}_{name}" for name in names]
    return Scorer(headings, residuals, _columns_of(design.regressors), names)


def _columns_of(features: tuple[Feature, ...]) -> set[str]:
    return {name for feature in features for piece in feature.pieces for name in piece.variable.columns}


def _weights(result: Result, *, scaled: bool) -> tuple[list[str], Floats]:
    """Return the components' names, and what multiplies the centred columns to give their scores."""
    pca = result.pca_correlation if scaled else None
    weights = pca.loadings / result.sd[:, None] if pca else result.pca.loadings
    return [f"PC{i + 1}" for i in range(weights.shape[1])], weights


def _leading_scores(result: Result, own: Collection[str]) -> Scorer:
    if lacking := [name for name in result.columns if fold(name) not in own]:
        raise DataError(f"The components need {len(lacking):,} columns that the data lacks: {listed(lacking, 8)}.")
    names, weights = _weights(result, scaled=result.components.scaled)

    def scores(rows: Rows, schema: Schema) -> Floats:
        centred = wide_values(Block(rows, schema), result.columns) - result.mean
        found = np.nan_to_num(centred) @ weights  # a missing value counts as the mean, as it did in the study
        return np.where(np.isnan(centred).all(axis=1, keepdims=True), np.nan, found)

    return Scorer(names, scores, wide=result.columns)


def _all_scores(result: Result, features: tuple[Feature, ...], question: Question) -> Scorer:
    names, weights = _weights(result, scaled=question.pca_correlation)

    def scores(rows: Rows, schema: Schema) -> Floats:
        return (_design(features, rows, schema) - result.mean) @ weights

    return Scorer(names, scores, _columns_of(features))
