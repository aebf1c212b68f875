"""`PublicResult`: a result as the library hands it out, and the exported functions that read or make one."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

from gramfed.notebook import result_tables
from gramfed.notebook.estimates import ShownAsHtml, public_estimate
from gramfed.notebook.matrices import PublicMoments
from gramfed.operations import batches, result_files
from gramfed_core.engine.estimate import Estimate
from gramfed_core.result import Result

_Arguments = ParamSpec("_Arguments")


class PublicResult(ShownAsHtml, Result):
    """The findings of a study. `gramfed.load` reads them from its folder."""

    tidy, frame, save = result_tables.tidy, result_tables.frame, result_tables.save


def _public(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _public(each) for key, each in value.items()}
    return public_estimate(value) if isinstance(value, Estimate) else value


def public_result(result: Result) -> PublicResult:
    """Return a copy of a result that has the library's methods, as its estimates and its moments then have."""
    public = object.__new__(PublicResult)
    vars(public).update(_public(vars(result)), moments=PublicMoments._like(result.moments))
    return public


def _returning_public(function: Callable[_Arguments, Result]) -> Callable[_Arguments, PublicResult]:
    @functools.wraps(function)
    def call(*positional: _Arguments.args, **named: _Arguments.kwargs) -> PublicResult:
        return public_result(function(*positional, **named))

    call.__module__ = __name__  # where pickle looks for it
    return call


load, analyze = _returning_public(result_files.load), _returning_public(batches.analyze)
