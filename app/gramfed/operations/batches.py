"""Finished studies added up, such as monthly batches, with no site online."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from gramfed.operations.planned_models import own_model
from gramfed.operations.result_files import load
from gramfed_core.analyses.refit import ColumnNames, from_moments
from gramfed_core.arguments import exported
from gramfed_core.data.syntax import parse_expression, renamed
from gramfed_core.errors import DataError
from gramfed_core.moments.moments import Moments, select
from gramfed_core.names import fold, level_key, listed, name_key, quoted, twins_among
from gramfed_core.result import Result, build_result
from gramfed_core.settings import load_toml

_T = TypeVar("_T")


def _folded(table: Mapping[str, _T]) -> dict[str, _T]:
    return {fold(name): value for name, value in table.items()}


def _ids(result: Result) -> tuple[str, ...]:
    """Return the ids of the studies in a result. A local result has no id, so a hash of its numbers stands in."""
    numbers = result.mean.tobytes() + result.covariance.tobytes()
    return result.batches or (result.study_id or "local-" + hashlib.sha256(numbers).hexdigest()[:26],)


def _check_pair(names: str, first: Result, second: Result) -> None:
    """Refuse two studies that hold the same rows, or whose columns do not mean the same."""
    if set(_ids(first)) & set(_ids(second)):
        raise DataError(f"{names} hold the same study, whose rows would count twice. Give it once.")
    twins = twins_among([first.columns, second.columns])
    if len({frozenset(name_key(name, twins) for name in each.columns) for each in (first, second)}) > 1:
        raise DataError(f"The columns of {names} differ: {listed(first.columns)} against {listed(second.columns)}.")
    if first.n == second.n and _only(first, first.columns) == _only(second, first.columns):
        raise DataError(f"{names} hold the same rows, which would count twice. Give one of them.")
    for name, labels in first.levels.items():
        are_distinct = len(set(map(level_key, labels))) == len(labels)  # unlike 0389 and 389, or AA and Aa
        key = level_key if are_distinct else str
        if list(map(key, _folded(second.levels).get(fold(name), labels))) != list(map(key, labels)):
            raise DataError(f"{names} differ in the levels of {quoted(name)}, or in their order.")
    for name in first.columns:
        if _folded(first.dates).get(fold(name)) != _folded(second.dates).get(fold(name)):
            raise DataError(f"{names} differ in the unit of {quoted(name)}: days, seconds or plain numbers.")


def _check_derived(names: str, first: Result, second: Result) -> None:
    one, other = (
        _folded(load_toml(each.plan or "", "The result's plan").get("derive", {})) for each in (first, second)
    )
    for name in one.keys() & other.keys():
        if renamed(parse_expression(one[name]), fold) != renamed(parse_expression(other[name]), fold):
            raise DataError(
                f"{names} derive {quoted(name)} differently: {quoted(one[name])} and {quoted(other[name])}."
            )


def _only(result: Result, names: Sequence[str]) -> Moments:
    """Select the moments of some columns, in that order and under those spellings."""
    return replace(
        select(result.moments, list(map(ColumnNames(result.moments.columns, by_case=True).place, names))),
        columns=tuple(names),
    )


@exported
def analyze(
    folders: Sequence[str | os.PathLike[str]] | str | os.PathLike[str],
    formula: str | None = None,
    *,
    plain: bool = False,
) -> Result:
    """Add up finished studies and, given a formula, fit that linear model on their columns as "main".

    A study's own formula keeps its family, effects, weights and errors, or is refused, unless `plain` is set.
    """
    folders = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    if not folders:
        raise DataError("There is no study to add up. Name a folder.")
    results = [load(folder) for folder in folders]
    for folder in (folder for folder, result in zip(folders, results, strict=True) if result.survey):
        raise DataError(
            f"{folder} is a survey, whose design-based errors need the sites' rows. Put the model in a plan with "
            "[survey], and run that."
        )
    for folder in (folder for folder, result in zip(folders, results, strict=True) if result.privacy):
        raise DataError(f"The sums in {folder} carry noise, which new intervals would ignore. Ask a new question.")
    for later, second in enumerate(results):
        for earlier, first in enumerate(results[:later]):
            _check_pair(f"{folders[earlier]} and {folders[later]}", first, second)
            _check_derived(f"{folders[earlier]} and {folders[later]}", first, second)
    first = results[0]
    twins = twins_among(result.moments.columns for result in results)
    common = set.intersection(*({name_key(name, twins) for name in result.moments.columns} for result in results))
    terms = [name for name in first.moments.columns if name_key(name, twins) in common]
    total = sum((_only(result, terms) for result in results[1:]), _only(first, terms))
    models = {}
    planned, cautions = own_model(results, formula) if formula and not plain else (None, [])
    if not (terms or planned or any(result.tables for result in results)):
        raise DataError(
            'There are no stored sums to add up or fit: with rows = "own", a study has them only for the `columns` '
            "of its plan. Name the columns there, and run it again."
        )
    if formula:
        model = planned or from_moments(total, formula, first.levels, is_unweighted=True, by_case=True)
        models["main"] = replace(model, warnings=(*cautions, *model.warnings))
    warnings = [
        f"Sites left out of {folder}: {listed(result.sites_left_out)}."
        for folder, result in zip(folders, results, strict=True)
        if result.sites_left_out
    ]
    if any(result.tables for result in results):
        refusal = "Tables cannot be worked out from stored sums. Run one study on all the rows."
        if not terms:
            raise DataError(refusal)
        warnings.insert(0, refusal)
    return build_result(
        select(total, range(len(first.columns))),
        warnings + [f'Model "main": {warning}' for model in models.values() for warning in model.warnings],
        study=" + ".join(dict.fromkeys(result.study for result in results)),
        sites=tuple(dict.fromkeys(site for result in results for site in result.sites)),
        models=models,
        levels=first.levels,
        dates=first.dates,
        protection=max((each.protection for each in results if each.protection), key="trusted".__eq__, default=None),
        min_count=max(each.min_count for each in results),
        min_rows=max(each.min_rows for each in results),
        batches=tuple(name for result in results for name in _ids(result)),
        moments=total,
    )
