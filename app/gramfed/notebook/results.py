"""`PublicResult`: a result as the library hands it out, and the exported functions that read or make one."""

import os
from collections.abc import Sequence
from typing import Any

from gramfed.notebook.estimates import LazyMethod, ShownAsHtml, public_estimate
from gramfed.notebook.matrices import PublicMoments
from gramfed.notebook.naming import known_to_users
from gramfed.operations import result_files
from gramfed_core.arguments import exported
from gramfed_core.engine.estimate import Estimate
from gramfed_core.result import Result

_PathLike = str | os.PathLike[str]


@known_to_users
class PublicResult(ShownAsHtml, Result):
    """The findings of a study. `gramfed.load` reads them from its folder."""

    tidy, frame, save = LazyMethod("result_tables"), LazyMethod("result_tables"), LazyMethod("result_tables")


def _public(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _public(each) for key, each in value.items()}
    return public_estimate(value) if isinstance(value, Estimate) else value


def public_result(result: Result) -> PublicResult:
    """Return a copy of a result that has the library's methods, as its estimates and its moments then have."""
    public = object.__new__(PublicResult)
    vars(public).update(_public(vars(result)), moments=PublicMoments._like(result.moments))
    return public


@exported
def load(folder: _PathLike) -> PublicResult:
    """Read a finished study, from the coordinator's folder or from a site's results."""
    return public_result(result_files.load(folder))


@exported
def analyze(
    folders: Sequence[_PathLike] | _PathLike, formula: str | None = None, *, plain: bool = False
) -> PublicResult:
    """Add up finished studies and, given a formula, fit that linear model on their columns as "main".

    A study's own formula keeps its family, effects, weights and errors, or is refused, unless `plain` is set.
    """
    from gramfed.operations import batches

    return public_result(batches.analyze(folders, formula, plain=plain))
